"""Scales come from the bulk of the rows and move with them, and what a wild row has spoilt is flagged."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.interpolate import BSpline
from sklearn.linear_model import PoissonRegressor

import ssqp_stream as ssqp
from tests.support import job, plant


def quantile_spline(x, y):
    knots = np.quantile(x, np.linspace(0, 1, 12))
    basis = BSpline.design_matrix(x, np.r_[[knots[0]] * 2, knots, [knots[-1]] * 2], 2).toarray()
    return basis @ np.linalg.lstsq(basis, y, rcond=None)[0]


def curve(x, y, verb="fit", *constraints, **given):
    return getattr(ssqp.ConstrainedRegressor(constraints, splines={"x": 12}), verb)({"x": x}, y, **given)


def error(fitted, truth):
    return np.sqrt(np.mean((fitted - truth) ** 2))


@pytest.mark.parametrize("far", [[999_999], [-1e9], [9.9e37], [1e6, -1e5, 5e4], [99_999] * 30], ids=str)
@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_far_values_do_not_flatten_a_curve(far, verb):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 3000)
    y = np.sin(x) + 0.1 * rng.normal(size=3000)
    model = curve(np.append(x, far), np.append(y, y[: len(far)]), verb)
    assert error(model.predict({"x": x}), np.sin(x)) < 2 * error(quantile_spline(x, y), np.sin(x))


def test_a_convex_curve_stays_convex_past_a_far_value():
    x = np.append(np.linspace(0, 1, 200), 500.0)
    model = curve(x, x**2, "fit", ssqp.Shape("x", "convex"))
    assert np.diff(model.predict({"x": np.linspace(-100, 900, 200)}), 2).min() > -1e-5


def test_a_late_value_far_outside_the_knots_is_flagged():
    x = np.linspace(0, 10, 500)
    model = curve(x, np.sin(x), "partial_fit").partial_fit({"x": [999_999]}, [0.0])
    assert "'x' far outside its knots" in model.result_.warning


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("spread", [1, 2])
def test_a_curve_follows_a_column_that_spans_decades(sign, spread):
    rng = np.random.default_rng(0)
    truth = rng.normal(0, spread, 3000)
    x, y = sign * np.exp(truth), truth + 0.1 * rng.normal(size=3000)
    assert error(curve(x, y).predict({"x": x}), truth) < 1.5 * error(quantile_spline(x, y), truth)


def test_rows_of_weight_zero_set_no_knot_and_no_reference(tmp_path):
    frame = plant(300)[["a", "y"]].assign(k=["p", "q", "r"] * 100, w=1.0)
    padded = pd.concat([frame.assign(a=frame.a + 30, k="b", w=0.0), frame])
    given = {"features": ["a", "k"], "splines": {"a": 6}, "l2": 0.1}
    expected = ssqp.ConstrainedRegressor(**given).fit(frame, frame.y)
    padded.to_csv(tmp_path / "t.csv", index=False)
    for result in (
        ssqp.ConstrainedRegressor(**given).fit(padded, padded.y, padded.w).result_,
        ssqp.ConstrainedRegressor(**given, weight="w").fit(padded, padded.y).result_,
        ssqp.solve(job(tmp_path / "t.csv", model=given | {"weight": "w"})),
    ):
        assert result.coefficients | {"k=b": 0} == pytest.approx(expected.result_.coefficients | {"k=b": 0}, abs=1e-5)


def one_by_one(model, X, y):
    for row, target in zip(X.tolist(), y.tolist(), strict=True):
        model.learn_one(dict(enumerate(row)), target)
    return model


WAYS = {
    "fit": lambda model, X, y: model.fit(X, y),
    "one row first": lambda model, X, y: model.partial_fit(X[:1], y[:1]).partial_fit(X[1:], y[1:]),
    "learn_one": one_by_one,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("quantile", "skewed", "unit"),
    [(0.95, False, 1), (0.1, False, 1e6), (0.5, False, 1e-6), (0.01, True, 1), (0.9, True, 1)],
)
def test_a_quantile_has_its_share_of_the_rows_below_it(way, quantile, skewed, unit):
    rng = np.random.default_rng(1)
    X, noise = rng.normal(size=(5000, 3)), rng.normal(size=5000)
    y = np.exp(0.3 * X[:, 0] + 2 * noise) if skewed else 100 + X @ [10, 5, 1] + noise
    model = WAYS[way](ssqp.ConstrainedRegressor(loss="quantile", quantile=quantile), X, unit * y)
    ours = y - (X @ model.coef_ + model.intercept_) / unit
    exact = sm.QuantReg(y, sm.add_constant(X)).fit(quantile).resid
    assert np.mean(ours < 0) == pytest.approx(quantile, abs=3 * np.sqrt(quantile * (1 - quantile) / len(y)))
    assert ours @ (quantile - (ours < 0)) < 1.01 * exact @ (quantile - (exact < 0))
    assert not model.result_.get("suspect")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("unit", [1e-9, 1e-4])
def test_the_unit_of_a_poisson_target_moves_only_the_intercept(way, unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 2))
    counts = rng.poisson(np.exp(X @ [0.5, -0.4]))
    exact = PoissonRegressor(alpha=0).fit(X, counts)
    model = WAYS[way](ssqp.ConstrainedRegressor(loss="poisson"), X, unit * counts)
    np.testing.assert_allclose(
        [*model.coef_, model.intercept_ - np.log(unit)], [*exact.coef_, exact.intercept_], atol=0.02
    )


@pytest.mark.parametrize(("memory", "method"), [(20, "auto"), (300, "auto"), (300, "newton")])
@pytest.mark.parametrize("offset", [0, 50])
@pytest.mark.slow
def test_memory_forgets_an_old_unit(memory, method, offset):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(15_000, 2)) + np.array([offset, 0])
    y = X @ [2, -1] + 0.1 * rng.normal(size=len(X))
    X[2000:, 0] /= 1000
    weights = np.exp(-np.arange(len(y))[::-1] / memory)
    model = ssqp.ConstrainedRegressor(memory=memory, solver={"method": method}).partial_fit(X, y)
    np.testing.assert_allclose(model.coef_, sm.WLS(y, sm.add_constant(X), weights).fit().params[1:], rtol=0.01)


@pytest.mark.parametrize("column", ["a", "y"])
@pytest.mark.parametrize("row", [0, 700, 6000, 8999])
@pytest.mark.parametrize("way", ["solve", "run", "skip", "learn_one", "huber"])
@pytest.mark.filterwarnings("ignore")
def test_an_overflow_reading_spoils_no_other_coefficient_unflagged(tmp_path, column, row, way):
    frame = plant(9000)
    frame.loc[row, column] = 9.9e37
    frame.to_csv(tmp_path / "t.csv", index=False)
    if way == "learn_one":
        result = one_by_one(ssqp.ConstrainedRegressor(), frame[list("abc")].to_numpy(), frame.y).result_
    else:
        given = {"skip": {"solver": {"method": "skip"}}, "huber": {"model": {"loss": "huber"}}}.get(way, {})
        result = (ssqp.solve if way == "solve" else ssqp.run)(job(tmp_path / "t.csv", **given))
    assert "warning" in result or result.x[1:] == pytest.approx([-3, 0.5], abs=0.1)


def test_a_sudden_change_in_exact_data_is_not_taken_for_a_wild_row():
    X = plant(3000)[list("abc")].to_numpy()
    model = ssqp.ConstrainedRegressor().partial_fit(X, X @ [1, 2, 3]).partial_fit(X[:20], X[:20] @ [100, 2, 3])
    assert not model.result_.suspect
