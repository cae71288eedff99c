"""The least-energy path of a surface vessel through uncertain currents, from the paper's section V-A.

    python examples/vessel/vessel.py a|b|monterey [CURRENTS.npz] [--plot FILE]

Each ensemble member is a linear current v(p) = W·p + z. A leg from p to q costs ‖p − q − v(p)‖³, so the
water carries the vessel along −v. No leg may be longer than the speed limit.
"""

import argparse

import numpy as np
import scipy.sparse as sp

import ssqp_stream as ssqp

START, DESTINATION = np.array([20.0, 20.0]), np.array([180.0, 180.0])


def generated_currents(members, seed=0):
    """The paper's ensemble, as (n, 3, 2) with v(p) = [p, 1]·member. It gives no scale; at this one, limits bind."""
    rng = np.random.default_rng(seed)
    truth = np.array([[0.018, -0.0525], [0.06, 0.012], [-6.75, 3.75]])
    sites = np.array([[20.0, 20.0, 1.0], [180.0, 40.0, 1.0], [60.0, 180.0, 1.0]])
    return np.linalg.solve(sites, (1 + rng.standard_normal((members, 1, 2))) * (sites @ truth))


def measured_currents(path, seconds_a_leg=2500.0):
    """A linear fit to each hour of measured currents, with the grid's side as 200 units."""
    data = np.load(path)
    east, north = data["u"], data["v"]
    rows, columns = np.indices(east.shape[1:])
    sites = np.stack([columns * 200 / columns.max(), rows * 200 / rows.max(), np.ones_like(rows)], axis=-1)
    units = -seconds_a_leg * 200 / (2000.0 * columns.max())
    seen = np.isfinite(east + north)
    return np.array(
        [
            np.linalg.lstsq(sites[ok], units * np.column_stack([u[ok], v[ok]]))[0]
            for u, v, ok in zip(east, north, seen, strict=True)
            if ok.sum() > 50
        ]
    )


def misses(x, currents):
    path = x.reshape(-1, 2)
    return path[:-1] - path[1:] - path[:-1] @ currents[:, :2] - currents[:, None, 2]


def energy(x, currents):
    return ((misses(x, currents) ** 2).sum(axis=2) ** 1.5).sum(axis=1).mean()


def energy_gradient(x, currents):
    miss = misses(x, currents)
    pull = 3 * np.sqrt((miss**2).sum(axis=2, keepdims=True)) * miss
    gradient = np.zeros((len(x) // 2, 2))
    gradient[:-1] = (pull - pull @ currents[:, :2].transpose(0, 2, 1)).mean(axis=0)
    gradient[1:] -= pull.mean(axis=0)
    return gradient.ravel()


def speeds_squared(x):
    return (np.diff(x.reshape(-1, 2), axis=0) ** 2).sum(axis=1)


def speeds_jacobian(x):
    legs = 2 * np.diff(x.reshape(-1, 2), axis=0)
    columns = 2 * np.arange(len(legs))[:, None] + np.arange(4)
    return sp.csr_array((np.hstack([-legs, legs]).ravel(), columns.ravel(), 4 * np.arange(len(legs) + 1)))


def voyage(currents, waypoints, limit):
    lower, upper = np.full((waypoints, 2), -np.inf), np.full((waypoints, 2), np.inf)
    lower[[0, -1]] = upper[[0, -1]] = START, DESTINATION
    return ssqp.Problem(
        energy,
        np.linspace(START, DESTINATION, waypoints).ravel(),
        jac=energy_gradient,
        samples=currents,
        constraints=[
            ssqp.ConvexConstraint(speeds_squared, speeds_jacobian, upper=limit**2, name="speed limit"),
            ssqp.CoefficientBounds(lower.ravel(), upper.ravel(), name="ends"),
        ],
    )


def setting_a():
    return voyage(generated_currents(100), 40, 8.1)


def setting_b():
    return voyage(generated_currents(1000) * 0.4, 100, 3.3)


def draw(problem, result, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 6), layout="constrained")
    axes, (east, north) = figure.subplots(), np.meshgrid(*[np.linspace(0, 200, 17)] * 2)
    flow = -np.stack([east, north, np.ones_like(east)], axis=-1) @ problem.samples.mean(axis=0)
    axes.quiver(east, north, flow[..., 0], flow[..., 1], color="#8fb4d4")
    path = result.x.reshape(-1, 2)
    at_limit = speeds_squared(result.x) > problem.constraints[0].upper * (1 - 1e-6)
    axes.plot(*problem.x0.reshape(-1, 2).T, "--", color="grey", label="straight")
    axes.plot(*path.T, ".-", color="#1b3a57", label="least energy")
    axes.plot(*path[1:][at_limit].T, "o", color="#d1495b", markersize=4, label="at the speed limit")
    axes.set(aspect="equal", title="The path over the mean current")
    axes.legend(loc="best")
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("setting", choices=["a", "b", "monterey"])
    parser.add_argument("currents", nargs="?", help="hourly u and v in m/s on a 2 km grid, as (hours, north, east)")
    parser.add_argument("--plot")
    given = parser.parse_args()
    if given.setting == "monterey" and not given.currents:
        parser.error("monterey needs the file of currents")
    makers = {"a": setting_a, "b": setting_b, "monterey": lambda: voyage(measured_currents(given.currents), 60, 4.2)}
    problem = makers[given.setting]()
    result = ssqp.solve(problem)
    saving = 1 - result.objective / energy(problem.x0, problem.samples)
    print(f"{result.status} in {result.passes} passes: {saving:.1%} less energy than the straight path,")
    print(f"with {result.constraints[0]['binding']} legs at the speed limit")
    if given.plot:
        draw(problem, result, given.plot)
