"""Tails, and the user's own constraints over a Problem's samples, against CVXPY."""

from functools import cache

import numpy as np
import pytest

import ssqp_stream as ssqp
from tests.support import required

cp = required("cvxpy")
ASSETS = 8
BUDGET = ssqp.LinearBound(np.ones(ASSETS), 1, 1)
EQUAL = np.full(ASSETS, 1 / ASSETS)


@cache
def losses(count=20_000):
    rng = np.random.default_rng(0)
    scales = np.linspace(0.005, 0.03, ASSETS)
    return scales * (rng.standard_t(5, (count, ASSETS)) + rng.normal(size=(count, 1)) - 0.1)


def true_cvar(values, level):
    ordered, tail = np.sort(values)[::-1], (1 - level) * len(values)
    return (ordered[: int(tail)].sum() + tail % 1 * ordered[int(tail)]) / tail


def portfolio(objective, *constraints, samples):
    keys = DERIVATIVES.get(objective, {})
    return ssqp.Problem(
        objective, EQUAL, samples=samples, bounds=[(0, None)], constraints=[BUDGET, *constraints], **keys
    )


def mean_loss(x, rows):
    return rows.mean(axis=0) @ x


def peer(objective, constraint, samples):
    """Both are functions of the rows' losses, in percent. Returns the optimum and the multiplier."""
    x = cp.Variable(ASSETS, nonneg=True)
    each = 100 * samples @ x
    cap = constraint(each) if constraint else cp.sum(x) <= 2
    problem = cp.Problem(cp.Minimize(objective(each)), [cp.sum(x) == 1, cap])
    return problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11) / 100, np.sum(cap.dual_value)


def tail(each, level=0.95):
    threshold = cp.Variable()
    return threshold + cp.sum(cp.pos(each - threshold)) / each.size / (1 - level)


@pytest.mark.parametrize(("count", "level"), [(20_000, 0.95), (333, 0.9), (40, 0.99)])
def test_the_least_cvar(count, level):
    samples = losses()[:count]
    result = ssqp.solve(portfolio(ssqp.Cvar(level), samples=samples))
    assert (result.status, result.rows["used"], result.intercept) == ("optimal", count, 0)
    assert result.objective == pytest.approx(true_cvar(samples @ result.x, level), rel=1e-9)
    assert result.objective == pytest.approx(peer(lambda each: tail(each, level), None, samples)[0], rel=1e-6)
    at_risk = result.constraints[-1]["value_at_risk"]
    assert np.mean(samples @ result.x > at_risk) <= 1 - level <= np.mean(samples @ result.x >= at_risk - 1e-12) + 1e-9


def test_a_cap_on_cvar():
    result = ssqp.solve(portfolio(mean_loss, ssqp.Cvar(0.95, 0.03), samples=losses()))
    best, multiplier = peer(lambda each: cp.sum(each) / each.size, lambda each: tail(each) <= 3, losses())
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-6))
    assert result.constraints[1]["multiplier"] == pytest.approx(multiplier, rel=0.01)
    assert true_cvar(losses() @ result.x, 0.95) <= 0.03
    assert ssqp.solve(portfolio(mean_loss, ssqp.Cvar(0.95, 0.001), samples=losses())).status == "infeasible"


def test_the_cvar_of_a_loss_of_your_own():
    samples = losses()[:3000]
    result = ssqp.solve(
        portfolio(ssqp.Cvar(0.9, loss=lambda x, rows: (100 * rows @ x) ** 2), ssqp.NormBound(0.6), samples=samples)
    )
    x = cp.Variable(ASSETS, nonneg=True)
    problem = cp.Problem(cp.Minimize(tail(cp.square(100 * samples @ x), 0.9)), [cp.sum(x) == 1, cp.norm(x) <= 0.6])
    assert (result.status, result.objective) == ("optimal", pytest.approx(problem.solve("CLARABEL"), rel=1e-6))


def risk(x, rows):
    return ((rows @ x - rows[:, -1]) ** 2).mean()


DERIVATIVES = {
    mean_loss: {"jac": lambda x, rows: rows.mean(axis=0), "hess": lambda x, rows: np.zeros((ASSETS, ASSETS))},
    risk: {
        "jac": lambda x, rows: 2 * (rows @ x - rows[:, -1]) @ rows / len(rows),
        "hess": lambda x, rows: 2 * rows.T @ rows / len(rows),
    },
}
OWN = {
    "mean": (
        ssqp.SampleConstraint(
            lambda x, rows: np.exp(10 * rows @ x),
            jac=lambda x, rows: 10 * np.exp(10 * rows @ x)[:, None] * rows,
            upper=1.01,
        ),
        lambda each: cp.sum(cp.exp(each / 10)) / each.size <= 1.01,
    ),
    "every": (
        ssqp.SampleConstraint(lambda x, rows: rows @ x, "every", jac=lambda x, rows: rows, upper=0.12),
        lambda each: each / 100 <= 0.12,
    ),
}


@cache
def own_optimum(over):
    x = cp.Variable(ASSETS, nonneg=True)
    root = np.linalg.qr(100 * losses(), "r") / np.sqrt(len(losses()))
    cap = OWN[over][1](100 * losses() @ x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x - root[:, -1])), [cp.sum(x) == 1, cap])
    return problem.solve("CLARABEL") / 1e4, np.sum(cap.dual_value) / 1e4


@pytest.mark.parametrize("method", ["newton", "varas", "skip"])
@pytest.mark.parametrize("over", OWN)
def test_a_solve_under_your_own(over, method):
    tolerance = {"tolerance": 1e-2} if method == "skip" else {}
    result = ssqp.solve(portfolio(risk, OWN[over][0], samples=losses()), method, workers=2, engine="local", **tolerance)
    best, multiplier = own_optimum(over)
    assert (result.status, result.feasible) == ("optimal", True)
    assert result.objective == pytest.approx(best, rel=1e-3 if tolerance else 1e-5)
    assert result.constraints[1]["multiplier"] == pytest.approx(multiplier, rel=0.05)


@pytest.mark.parametrize("method", ["newton", "skip"])
@pytest.mark.parametrize("over", OWN)
def test_a_stream_under_your_own(over, method):
    result = ssqp.run(portfolio(risk, OWN[over][0], samples=losses()), {"solver.method": method})
    assert result.feasible
    assert risk(result.x, losses()) == pytest.approx(own_optimum(over)[0], rel=0.02)


def test_a_stream_of_tails():
    capped = ssqp.run(portfolio(mean_loss, ssqp.Cvar(0.95, 0.03), samples=losses()))
    assert true_cvar(losses() @ capped.x, 0.95) == pytest.approx(0.03, rel=2e-3)
    least = ssqp.run(portfolio(ssqp.Cvar(0.95), samples=losses()))
    assert least.objective == pytest.approx(
        ssqp.solve(portfolio(ssqp.Cvar(0.95), samples=losses())).objective, rel=2e-3
    )


@pytest.mark.parametrize(
    ("objective", "constraint", "message"),
    [
        (ssqp.Cvar(95), [], "between 0 and 1"),
        (ssqp.Cvar(0.9, 1.0), [], "takes none"),
        (mean_loss, ssqp.Cvar(0.9), "needs a bound"),
        (mean_loss, ssqp.SampleConstraint(mean_loss), "shape"),
        (mean_loss, ssqp.SampleConstraint(mean_loss, "all"), '"mean" or "every"'),
    ],
)
def test_mistakes_are_named(objective, constraint, message):
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.solve(portfolio(objective, constraint, samples=losses()[:50]))
