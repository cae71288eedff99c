import json
import math

import numpy as np
import pytest
from scipy import optimize

import ssqp_stream as ssqp
from benchmarks.datasets import DATA, example, maros_meszaros, maros_meszaros_optima
from tests.support import needs_data, plant

vessel = example("vessel/vessel.py")


@needs_data
@pytest.mark.parametrize("number", range(6))
def test_hock_schittkowski(number):
    problem = json.loads((DATA / "qp" / "hock_schittkowski.json").read_text())[number]

    def function(formula):
        return lambda x: eval(formula, {"__builtins__": {}, "exp": np.exp, **{f"x{j}": v for j, v in enumerate(x, 1)}})

    constraints = [{"type": "ineq", "fun": function(f"-({formula})")} for formula in problem["constraints_le_0"]]
    result = ssqp.minimize(
        function(problem["minimise"]), problem["x0"], bounds=problem["bounds"], constraints=constraints
    )
    assert result.success
    assert result.fun == pytest.approx(problem["f_published"], rel=1e-6)
    assert min(constraint["fun"](result.x) for constraint in constraints) >= -1e-6


@needs_data
@pytest.mark.parametrize("as_bounds", [False, True])
@pytest.mark.slow
def test_maros_meszaros(as_bounds):
    for name, optimum in maros_meszaros_optima().items():
        problem = maros_meszaros(name, as_bounds)
        result, rows = ssqp.minimize(**problem), problem["constraints"]
        assert result.success, name
        assert result.fun == pytest.approx(optimum, rel=1e-6, abs=1e-6), name
        assert min(part.min() for part in rows.residual(result.x)) >= -1e-6, name


@pytest.mark.parametrize("setting", [vessel.setting_a, vessel.setting_b])
@pytest.mark.slow
def test_vessel_matches_slsqp(setting):
    problem = setting()
    result = ssqp.solve(problem)
    limit, ends = problem.constraints
    # Started from our answer, SLSQP must find nothing better.
    peer = optimize.minimize(
        lambda x: vessel.energy(x, problem.samples) / result.objective, result.x, method="SLSQP",
        jac=lambda x: vessel.energy_gradient(x, problem.samples) / result.objective,
        bounds=optimize.Bounds(ends.lower, ends.upper), options={"ftol": 1e-14, "maxiter": 60},
        constraints=optimize.NonlinearConstraint(limit.fun, -np.inf, limit.upper, lambda x: limit.jac(x).toarray()),
    )  # fmt: skip
    assert (result.status, result.passes <= 20, result.constraints[0]["binding"] >= 5) == ("optimal", True, True)
    assert peer.fun == pytest.approx(1, abs=1e-6)
    assert vessel.speeds_squared(result.x).max() <= limit.upper * (1 + 1e-6)


def test_a_paths_fixed_ends_do_not_put_every_row_in_its_hessian():
    problem = vessel.setting_b()
    result = ssqp.solve(problem)
    assert result.sfo_calls < 3 * result.passes * len(problem.samples)


@needs_data
def test_vessel_on_measured_currents():
    problem = vessel.voyage(vessel.measured_currents(DATA / "ocean" / "monterey_uv.npz"), 60, 4.2)
    result = ssqp.solve(problem)
    assert result.status == "optimal"
    assert result.objective < vessel.energy(problem.x0, problem.samples)


@pytest.mark.slow
def test_five_thousand_waypoints_need_no_dense_qp(monkeypatch):
    monkeypatch.setattr("daqp.solve", lambda *arguments, **options: pytest.fail("a dense QP was made"))
    result = ssqp.solve(vessel.voyage(vessel.generated_currents(20) * 0.008, 5000, 0.064))
    assert (result.status, result.constraints[0]["binding"] > 100) == ("optimal", True)


def squares(x, rows):
    return 0.5 * np.mean((rows[:, :3] @ x - rows[:, 3]) ** 2)


def squares_gradient(x, rows):
    return (rows[:, :3] @ x - rows[:, 3]) @ rows[:, :3] / len(rows)


@pytest.mark.parametrize("rows", [500, 50_000])
@pytest.mark.parametrize(("method", "error"), [("varas", 1e-6), ("skip", 0.03), ("ssqp", 0.03)])
@pytest.mark.slow
def test_every_method_takes_a_sampled_problem(method, error, rows):
    samples = plant(rows).to_numpy()
    constraints = [
        optimize.LinearConstraint([1, 1, 1], 0, 0),
        optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 4),
    ]
    given = {"jac": squares_gradient, "constraints": constraints, "bounds": [(None, 1.2)] * 3}
    peer = optimize.minimize(squares, np.zeros(3), (samples,), "SLSQP", options={"ftol": 1e-14}, **given)
    result = ssqp.minimize(squares, np.zeros(3), method=method, samples=samples, options={"maxiter": 25}, **given)
    np.testing.assert_allclose(result.x, peer.x, atol=error)
    assert result.feasible
    assert result.success == (result.kkt_residual <= 1e-6)
    assert result.success or method != "varas"


def test_scipys_other_arguments():
    seen = []
    result = ssqp.minimize(
        lambda x, c: (np.sum((x - c) ** 4), 4 * (x - c) ** 3), [0.0, 0.0], args=(3.0,), method="SLSQP", jac=True,
        bounds=optimize.Bounds(0, 2), constraints={"type": "eq", "fun": lambda x, k: x[0] - k * x[1], "args": (2,)},
        callback=seen.append, options={"disp": False},
    )  # fmt: skip
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-7)
    assert isinstance(result, optimize.OptimizeResult)
    assert seen[-1].shape == (2,)


@pytest.mark.parametrize("log", [math.log, np.log])
def test_a_trial_point_outside_the_domain_shortens_the_step(log):
    result = ssqp.minimize(lambda x: x[0] - 0.01 * log(x[0]), [5.0])
    assert (result.success, result.x[0]) == (True, pytest.approx(0.01, rel=1e-5))


def test_honest_statuses():
    assert ssqp.minimize(lambda x: -x[0] + x[1] ** 2, [0.0, 1.0]).status == 3
    assert (
        ssqp.minimize(lambda x: x @ x, [0.0], bounds=[(0, 1)], constraints=optimize.LinearConstraint([1], 2, 3)).status
        == 2
    )
    limited = ssqp.minimize(lambda x: np.sum(np.cosh(x)), [9.0, 9.0], options={"maxiter": 3})
    assert (limited.status, limited.success, limited.fun < 2 * np.cosh(9)) == (1, False, True)


def broken(x):
    raise KeyError("gone")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"fun": broken}, r"The objective \(broken\) raised KeyError\('gone'\) at x = \[1"),
        ({"fun": lambda x: np.nan}, "The objective returned NaN or infinity at x"),
        ({"fun": lambda x: x}, r"returned shape \(3,\), not \(\)"),
        ({"jac": lambda x: x[:2]}, r"gradient returned shape \(2,\), not \(3,\)"),
        ({"jac": lambda x: 2 * x * [1, 1, 1.01]}, r"gradient is wrong in entry \[2\]"),
        ({"x0": np.ones(500), "jac": lambda x: 2 * x + (np.arange(500) == 321)}, r"wrong in entry \[321\]"),
        (
            {"constraints": ssqp.ConvexConstraint(lambda x: x**2 - 9, lambda x: np.diag(2 * x * [1, 0, 1]))},
            r"entry \[1, 1\]",
        ),
        ({"bounds": [(0, 1), (0, 1)]}, "3 pairs"),
        ({"options": {"tolerence": 1}}, "Did you mean 'tolerance'"),
    ],
)
def test_a_faulty_function_is_named(given, words):
    with pytest.raises(ssqp.InputError, match=words):
        ssqp.minimize(**{"fun": lambda x: x @ x, "x0": np.ones(3)} | given)


def quartic(**more):
    return ssqp.minimize(lambda x: (x[0] - 1) ** 4 + x[0] ** 2, [5.0], **more)


def test_the_result_has_scipys_gradient_and_violation():
    result = quartic(bounds=[(2, None)])
    assert (result.jac[0], result.constr_violation) == (pytest.approx(8), 0)


def stop(intermediate_result):
    raise StopIteration


@pytest.mark.parametrize("callback", [stop, lambda x, state: state.nit == 2 and x[0] == state.x[0]])
def test_a_callback_can_stop_the_solve(callback):
    result = quartic(callback=callback)
    assert (result.status, result.success, result.nit <= 2) == (99, False, True)


def test_back_ends_print_nothing(capfd):
    assert ssqp.minimize(
        lambda x: (x - 1) @ (x - 1), np.zeros(500), jac=lambda x: 2 * (x - 1), bounds=[(-5, 5)]
    ).success
    assert capfd.readouterr() == ("", "")
