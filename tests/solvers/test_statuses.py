"""A status is a claim, and must be true in any units and from any start."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import ssqp_stream as ssqp
from tests.convex_problems import CODES, draw, verdict


@pytest.mark.parametrize("status", CODES)
@settings(max_examples=25)
@given(st.integers(0, 4999))
@pytest.mark.slow
def test_no_status_is_false(status, seed):
    assert verdict(draw(seed, status)) != "false"


@pytest.mark.slow
def test_few_solves_end_undecided():
    assert [verdict(draw(seed)) for seed in range(20, 60)].count("right") >= 38


def test_poisson_regression_from_a_far_start():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(400), rng.uniform(20, 60, 400)])
    y = rng.poisson(np.exp(0.03 * X[:, 1]))
    given = {"fun": lambda w: np.mean(np.exp(X @ w) - y * (X @ w)), "jac": lambda w: (np.exp(X @ w) - y) @ X / 400}
    result = ssqp.minimize(x0=[1.0, 1.0], **given)
    assert (result.success, result.fun) == (True, pytest.approx(optimize.minimize(x0=[0, 0], **given).fun, rel=1e-8))


HS64 = np.array([[5, 20, 10], [5e4, 72000, 144000], [4, 32, 120]])
KNOWN = {
    "cosh from 60": ({"fun": lambda x: 2 * np.cosh(x[0]), "x0": [60.0]}, 2),
    "cosh from 600": ({"fun": lambda x: 2 * np.cosh(x[0]), "x0": [600.0]}, 2),
    "a far start under exp": (
        {"fun": lambda x: -x[0], "x0": [300.0], "constraints": lambda x: np.exp(x[0]) - 1}, 0
    ),
    "units 1e14 apart": (
        {"fun": lambda x: np.cosh(x[0] / 1e7 - 3) + np.cosh(x[1] * 1e7 + 2), "x0": [0, 0]}, 2
    ),
    "an optimum at 1e15": ({"fun": lambda x: np.hypot(1, x[0] / 1e15 - 3) - np.hypot(1, 3), "x0": [0]}, 1 - 10**0.5),
    "an offset of 1e9": ({"fun": lambda x: np.cosh(x[0] - 1e9), "x0": [1e9 + 3]}, 1),
    "a quartic bowl": ({"fun": lambda x: np.sum(x**4), "x0": [1.0, -2.0]}, 0),
    "an entropy from its edge": (
        {"fun": lambda x: x[0] * np.log(x[0]) + 1, "jac": lambda x: np.log(x) + 1, "x0": [1e-30], "bounds": [(0, 1)]},
        1 - 1 / np.e,
    ),
    "HS49": (
        {
            "fun": lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6,
            "x0": [10, 7, 2, -3, 0.8],
            "constraints": optimize.LinearConstraint([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]], [7, 6], [7, 6]),
        },
        0,
    ),
    "HS64 in units of 1e-8": (
        {
            "fun": lambda x: HS64[0] @ x * 1e8 + HS64[1] @ (1e-8 / x),
            "x0": np.full(3, 1e-8),
            "bounds": [(1e-13, None)],
            "constraints": lambda x: HS64[2] @ (1e-8 / x) - 1,
        },
        6299.842428,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", KNOWN)
def test_known_optima_are_certified(name):
    result = ssqp.minimize(**KNOWN[name][0])
    assert (result.success, result.fun) == (True, pytest.approx(KNOWN[name][1], rel=1e-7, abs=1e-9))


def test_a_start_in_the_interior_stays_there():
    values = np.arange(1, 51)
    moments = optimize.LinearConstraint([np.ones(50), values], [1, 10], [1, 10])
    result = ssqp.minimize(
        lambda p: special.xlogy(p, p).sum(), np.full(50, 0.02), jac=lambda p: np.log(p) + 1, bounds=[(0, 1)],
        constraints=moments,
    )  # fmt: skip
    rate = optimize.brentq(lambda rate: special.softmax(-rate * values) @ values - 10, 0, 1)
    assert result.success
    np.testing.assert_allclose(result.x, special.softmax(-rate * values), rtol=1e-4)


def test_a_norm_cap_on_three_thousand_weights():
    gains = np.random.default_rng(0).normal(size=3000)
    result = ssqp.minimize(
        lambda x: -gains @ x, np.full(3000, 1 / 3000), jac=lambda x: -gains, bounds=[(0, 1)],
        constraints=[optimize.LinearConstraint(np.ones((1, 3000)), 1, 1), ssqp.NormBound(0.05)],
    )  # fmt: skip

    def weights(level):
        return np.maximum(gains - level, 0) / np.maximum(gains - level, 0).sum()

    best = weights(optimize.brentq(lambda level: np.linalg.norm(weights(level)) - 0.05, 0, 2.5))
    assert (result.success, result.fun) == (True, pytest.approx(-gains @ best, rel=1e-7))


@pytest.mark.parametrize(
    "given",
    [
        {"fun": lambda x: (x[0] - x[1]) ** 2 - x[0], "x0": [0, 0]},
        {"fun": lambda x: -np.log(x[0]), "x0": [1.0]},
        {"fun": lambda x: np.hypot(1, x[0]) - 2 * x[0], "x0": [0.0]},
    ],
)
def test_an_objective_with_no_floor_is_unbounded(given):
    assert ssqp.minimize(**given).status == 3


def test_nearly_parallel_rows_are_no_conflict():
    rows = optimize.LinearConstraint([[1, -1], [1, -1 - 1e-9]], [1, -np.inf], [np.inf, 0])
    assert ssqp.minimize(lambda x: x[1], [0, 0], constraints=rows).status in (0, 1)


@pytest.mark.parametrize(
    "fun", [lambda x: max(x[0], 2 * x[1], -x[0] - 3 * x[1]) + 1, lambda x: abs(x[0] - x[1] - 1) * 3 + abs(x[0] - 5) + 1]
)
def test_a_kink_is_named_unless_the_optimum_is_found(fun):
    result = ssqp.minimize(fun, [1.3, 2.0])
    assert result.fun == pytest.approx(1, abs=1e-6) if result.success else "not smooth" in result.message


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("power", [2, 3, 4])
@pytest.mark.slow
def test_an_own_raw_polynomial_is_solved_or_not_claimed(power, exact):
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2025, 500).astype(float)
    u, A = (year - 2007) / 17, year[:, None] ** np.arange(power + 1)
    y = u**4 - u + 0.3 * rng.normal(size=500)
    jac = (lambda w: 2 * (A @ w - y) @ A) if exact else None
    result = ssqp.minimize(lambda w: np.sum((A @ w - y) ** 2), np.zeros(power + 1), jac=jac)
    best = np.linalg.lstsq(u[:, None] ** np.arange(power + 1), y)[1][0]
    assert result.fun == pytest.approx(best, rel=1e-6) if result.success else result.status == 1
