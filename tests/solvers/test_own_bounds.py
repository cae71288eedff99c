"""A user's functions are never called outside the bounds, and streams under bounds end near SLSQP's optimum."""

import numpy as np
import pytest
from scipy import optimize

import ssqp_stream as ssqp
from ssqp_stream.problem.custom.leverage import outlying

PRINTED = {"precondition": False, "L": 4.0, "mu": 1.0, "batch_size": 32}
STREAMS = [{}, {"method": "skip"}, {"method": "ssqp"}, {"L": 2.0}, PRINTED]


def guarded_problem(size, derivatives, limit=2.0):
    """It starts outside its bounds, of which one pair is equal and one is very close."""
    lower = np.append([0.3, 0.1], np.zeros(size - 2))
    upper = np.append([0.3, 0.1 + 1e-9], np.ones(size - 2))

    def guarded(function):
        def call(x, *arguments):
            assert ((lower <= x) & (x <= upper)).all(), "called outside the bounds"
            return function(x, *arguments)

        return call

    given = {"jac": lambda x, rows: x - rows.mean(axis=0), "hess": lambda x, rows: np.eye(size)}
    ball = optimize.NonlinearConstraint(
        guarded(lambda x: x @ x), -np.inf, limit, **({"jac": guarded(lambda x: 2 * x)} if derivatives else {})
    )
    return ssqp.Problem(
        guarded(lambda x, rows: 0.5 * ((rows - x) ** 2).sum(axis=1).mean()),
        np.full(size, -3.0),
        samples=np.random.default_rng(0).normal(np.linspace(-1, 2, size), 3, (600, size)),
        bounds=optimize.Bounds(lower, upper),
        constraints=ball,
        **{name: guarded(given[name]) for name in derivatives},
    )


@pytest.mark.parametrize("derivatives", [(), ("jac",), ("jac", "hess")])
@pytest.mark.parametrize("solver", STREAMS)
def test_a_stream_stays_within_the_bounds(solver, derivatives):
    settings = {f"solver.{key}": value for key, value in solver.items()}
    assert ssqp.run(guarded_problem(5, derivatives), settings).feasible


def test_probes_of_many_variables_stay_within_the_bounds():
    assert ssqp.run(guarded_problem(50, ("jac",))).feasible


@pytest.mark.parametrize("method", ["newton", "varas", "skip", "ssqp"])
def test_a_solve_stays_within_the_bounds(method):
    result = ssqp.solve(guarded_problem(5, ("jac",)), method, max_passes=30 if method in ("newton", "varas") else 4)
    assert result.feasible
    assert result.status == "optimal" or method != "newton"


def test_a_conflict_is_found_within_the_bounds():
    assert ssqp.solve(guarded_problem(5, ("jac",), limit=0.01)).status == "infeasible"


def test_a_kelly_portfolio_skips_most_qps():
    rng = np.random.default_rng(7)
    returns = rng.uniform(0, 1e-3, 20) + 0.01 * rng.normal(size=(8000, 1)) + 0.015 * rng.normal(size=(8000, 20))
    start = np.full(20, 0.05)
    limits = {"bounds": [(0, 1)] * 20, "constraints": optimize.LinearConstraint(np.ones(20), 1, 1)}

    def loss(x, rows):
        return -1000 * np.log1p(rows @ x).mean()

    def gradient(x, rows):
        return -1000 / (1 + rows @ x) @ rows / len(rows)

    best = optimize.minimize(loss, start, returns, "SLSQP", gradient, tol=1e-12, **limits).fun
    result = ssqp.run(ssqp.Problem(loss, start, jac=gradient, samples=returns, **limits), {"solver.method": "skip"})
    assert result.skipped_share > 0.8
    assert result.sfo_calls < 4 * len(returns)
    assert loss(result.x, returns) == pytest.approx(best, rel=0.01)


def test_a_far_row_does_not_hide_the_next_farthest():
    samples = np.random.default_rng(0).normal(size=(300, 3))
    samples[:2, 0] = 1e9, 50
    assert outlying(samples, 0.01)[:2].all()
