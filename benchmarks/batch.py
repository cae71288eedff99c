"""Solves to a tolerance: beside SciPy, CVXPY and an expert's script, and as the table or the path grows."""

import os
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression

import ssqp_stream as ssqp
from benchmarks import datasets
from benchmarks.datasets import example, table
from benchmarks.harness import (
    ONE_THREAD,
    critical_rows,
    gram_then_qp,
    markdown,
    race,
    regression,
    regression_job,
    run_command,
    timed,
    write_parquet,
)
from benchmarks.reference import Whitened
from ssqp_actors.cluster import connection
from tests.convex_problems import CODES, draw, verdict

HEADERS = ["", "Seconds", "Times ours", "Relative gap", "Violation"]


def compared(results, objective, violation):
    best, ours = min(objective(x) for _, x in results.values()), next(iter(results.values()))[0]
    lines = [
        [name, seconds, seconds / ours, objective(x) / best - 1, violation(x)] for name, (seconds, x) in results.items()
    ]
    return markdown(HEADERS, lines)


class Logistic:
    """KDD Cup 2004, with log-odds of at least −2 on 100 positive rows. The peers get whitened columns."""

    def __init__(self):
        self.X, self.y = table("kdd")
        self.space = Whitened(self.X)
        self.A = self.space.design(self.X)
        self.unwhiten = np.linalg.pinv(self.space.basis)
        self.rows = np.flatnonzero(self.y)[:100]

    def objective(self, u):
        return self.with_gradient(u)[0]

    def with_gradient(self, u):
        z = self.A @ u
        return np.mean(np.logaddexp(0, z) - self.y * z), (special.expit(z) - self.y) @ self.A / len(z)

    def violation(self, u):
        return max(0.0, -2 - (self.A[self.rows] @ u).min())

    def ours(self):
        model = ssqp.ConstrainedClassifier([ssqp.PredictionBound(self.X[self.rows], lower=-2)]).fit(self.X, self.y)
        return np.append(self.unwhiten @ model.coef_[0], model.intercept_ + model.coef_ @ self.space.mean)

    def scipy(self, method, scale=1.0, **options):
        """SLSQP starts from a unit Hessian, so the objective's `scale` matters to it."""
        constraint = optimize.LinearConstraint(self.A[self.rows], -2, np.inf)
        start = np.append(np.zeros(self.A.shape[1] - 1), -2.0)

        def scaled(u):
            return tuple(scale * part for part in self.with_gradient(u))

        return optimize.minimize(scaled, start, jac=True, method=method, constraints=constraint, **options).x

    def hessian(self, u):
        p = special.expit(self.A @ u)
        weighted = self.A * np.sqrt(p * (1 - p) / len(p))[:, None]
        return weighted.T @ weighted


def logistic_scipy(folder):
    problem = Logistic()
    peers = {
        f"SLSQP, objective × {scale:,}": partial(
            problem.scipy, "SLSQP", scale, options={"ftol": 1e-9 * scale, "maxiter": 500}
        )
        for scale in (30, 100, 300, 1000)
    }
    tried = race(peers, 1)
    least = min(problem.objective(u) for _, u in tried.values())
    best = min(
        (name for name in peers if problem.objective(tried[name][1]) < least * (1 + 1e-6)), key=lambda n: tried[n][0]
    )
    exact = partial(problem.scipy, "trust-constr", hess=problem.hessian, options={"gtol": 1e-8})
    entrants = {"`fit`": problem.ours, best: peers[best], "trust-constr, exact Hessian": exact}
    table = compared(race(entrants, 5), problem.objective, problem.violation)
    free = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
    columns = np.ascontiguousarray(problem.A[:, :-1])
    ours, theirs = (own[0] for own in race({0: problem.ours, 1: lambda: free.fit(columns, problem.y)}, 5).values())
    return (
        f"{table}\n\nWith no constraints, scikit-learn's `newton-cholesky` takes {theirs / ours:.2g} times as long"
        " as `fit` does with them."
    )


def least_squares(folder):
    X, y = regression(515_345)
    rows, target, bound = critical_rows()

    def ours():
        model = ssqp.ConstrainedRegressor([ssqp.ResidualBound(rows, target, bound)]).fit(X, y)
        return np.append(model.coef_, model.intercept_)

    return compared(
        race({"`fit`": ours, "Gram matrix, then one QP": lambda: gram_then_qp(X, y, rows, target, bound)}, 5),
        lambda x: np.mean((X @ x[:-1] + x[-1] - y) ** 2),
        lambda x: max(0.0, np.abs(rows @ x[:-1] + x[-1] - target).max() - bound),
    )


def waypoints(folder):
    vessel, lines = example("vessel/vessel.py"), []
    for count in (500, 1500, 5000):
        seconds, result = timed(
            lambda n=count: ssqp.solve(vessel.voyage(vessel.generated_currents(100) * 40 / n, n, 320 / n))
        )
        lines.append([count, result.status, result.passes, seconds, 1e6 * seconds / result.version / count])
    return markdown(["Waypoints", "Status", "Passes", "Seconds", "µs a step and waypoint"], lines)


def workers(folder):
    """Passes that take a whole Hessian are compute-bound."""
    write_parquet(folder / "data.parquet", 1_000_000)
    job, times = regression_job(folder, folder / "data.parquet"), {1: [], 2: []}
    job["model"]["loss"] = "huber"
    with connection(None):
        for count in (1, 2):
            stamps = []
            ssqp.solve(
                job,
                engine="ray",
                workers=count,
                batch_size=10**6,
                callback=lambda _, s=stamps: s.append(time.perf_counter()),
            )
            times[count] += list(np.diff(stamps))
    product = "import timeit, numpy; A = numpy.ones((512, 91)); print(timeit.timeit(lambda: A.T @ A, number=8000))"

    def control(count):
        options = {"stdout": subprocess.PIPE, "env": os.environ | ONE_THREAD}
        processes = [subprocess.Popen([sys.executable, "-c", product], **options) for _ in range(count)]
        return max(float(process.communicate()[0]) for process in processes) / count

    one, two = min(times[1]), min(times[2])
    return markdown(
        ["Seconds a pass, 1 Ray worker", "2 workers", "Speed-up", "The control's"],
        [[one, two, one / two, control(1) / control(2)]],
    )


def from_disk(folder):
    job, lines = regression_job(folder, write_parquet(folder / "data.parquet", 1_500_000)), []
    for budget in (2000, 100):
        seconds, peak, result = run_command(folder, job | {"run": {"worker_memory": budget}}, "solve")
        lines.append([budget, result["status"], f"{result['objective']:.12f}", seconds, peak])
    return markdown(["`worker_memory`, MiB", "Status", "Objective", "Seconds", "Peak MiB"], lines)


def maros_meszaros(folder):
    """With the gradient and the Hessian given. Clarabel gets the matrices, and is timed by its own clock."""
    lines = []
    for name, optimum in datasets.maros_meszaros_optima().items():
        problem = datasets.maros_meszaros(name, as_bounds=True)
        seconds, result = race({name: lambda p=problem: ssqp.minimize(**p)})[name]
        x, zero, rows = cp.Variable(len(result.x)), 0 * result.x, datasets.maros_meszaros(name)["constraints"]
        low, high = np.isfinite(rows.lb), np.isfinite(rows.ub)
        objective = 0.5 * cp.quad_form(x, cp.psd_wrap(problem["hess"](zero))) + problem["jac"](zero) @ x
        equal = rows.ub - rows.lb < 1e-10
        low, high = low & ~equal, high & ~equal
        ends = [rows.A[low] @ x >= rows.lb[low], rows.A[high] @ x <= rows.ub[high], rows.A[equal] @ x == rows.ub[equal]]
        peer = cp.Problem(cp.Minimize(objective), [end for end in ends if end.size])
        peer.solve(cp.CLARABEL)
        error = abs(result.fun - optimum) / max(1, abs(optimum))
        lines.append([result.success and error <= 1e-6, error, seconds, seconds / peer.solver_stats.solve_time])
    solved, errors, times, ratios = np.transpose(lines)
    return markdown(
        ["Solved to 1e-6", "Worst error", "Median seconds", "Worst seconds", "Median time over Clarabel's"],
        [[f"{solved.sum():.0f} of {len(lines)}", errors.max(), np.median(times), times.max(), np.median(ratios)]],
    )


def statuses(folder):
    with ProcessPoolExecutor(2) as pool:
        counts = Counter(pool.map(_judged, range(5000), chunksize=50))
    return markdown(
        ["The true status", "Found", "`limit`", "A false status"],
        [[f"`{status}`", *(counts[status, kind] for kind in ("right", "limit", "false"))] for status in CODES],
    )


def _judged(seed):
    return str((drawn := draw(seed)).status), verdict(drawn)


def methods(folder):
    vessel, (X, y), lines = example("vessel/vessel.py"), table("kdd"), []
    floor = ssqp.PredictionBound(X[y == 1][:100], lower=-2)
    problems = {
        "KDD Cup 2004": lambda method: ssqp.ConstrainedClassifier(floor, solver={"method": method}).fit(X, y).result_,
        "Vessel (a)": partial(ssqp.solve, vessel.setting_a()),
        "Vessel (b)": partial(ssqp.solve, vessel.setting_b()),
    }
    for name, solve in problems.items():
        for method, (seconds, result) in race(
            {method: partial(solve, method) for method in ("newton", "varas")}
        ).items():
            lines.append(
                [name, f"`{method}`", result.status, result.passes, result.sfo_calls / result.rows["used"], seconds]
            )
    return markdown(["Problem", "Method", "Status", "Passes", "Gradients a row", "Seconds"], lines)
