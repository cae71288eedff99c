"""A fit depends on what the rows and constraints mean, and not on how they are written."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ssqp_stream as ssqp
from tests.support import job, least_squares, plant

FRAME = plant(2000)
X, Y = FRAME[list("abc")], FRAME["y"]


def ill_conditioned(kind):
    rng = np.random.default_rng(0)
    year, noise = rng.integers(1990, 2025, 5000).astype(float), rng.normal(size=(5000, 3))
    u = (year - 2007) / 17
    if kind == "twins":
        return (
            np.column_stack([u, u + 1e-10 * noise[:, 0]]),
            noise[:, 0] + noise[:, 1],
            np.column_stack([u, noise[:, 0]]),
        )
    if kind == "timestamps":
        start, length = 1.7e9 + 3e7 * u, 1 + 0.1 * noise[:, 0]
        return np.column_stack([start, start + length]), 10 * length + noise[:, 1], np.column_stack([u, length])
    powers = np.arange(1, kind + 1)
    return year[:, None] ** powers, u**kind - u + 0.3 * noise[:, 0], u[:, None] ** powers


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
@pytest.mark.parametrize("kind", [3, 4, "twins", "timestamps"])
def test_nearly_dependent_columns_are_fitted_as_well_as_plain_ones(kind, verb):
    raw, y, plain = ill_conditioned(kind)
    best = np.linalg.lstsq(np.column_stack([plain, np.ones(len(y))]), y)[1][0] / len(y)
    model = getattr(ssqp.ConstrainedRegressor(), verb)(raw, y)
    assert np.mean((model.predict(raw) - y) ** 2) == pytest.approx(best, rel=1e-5)
    assert model.result_.status == {"fit": "optimal", "partial_fit": "running"}[verb]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_stall_on_nearly_dependent_columns_is_put_down_to_rounding():
    raw, y, _ = ill_conditioned(6)
    results = [ssqp.ConstrainedRegressor().fit(raw[first:], y[first:]).result_ for first in range(6)]
    assert {own.message[:8] for own in results if own.status == "limit"} == {"Rounding"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("power", [5, 6])
def test_where_rounding_may_hide_the_optimum_it_is_found_or_not_claimed(power):
    raw, y, plain = ill_conditioned(power)
    best = np.linalg.lstsq(np.column_stack([plain, np.ones(len(y))]), y)[1][0] / len(y)
    result = ssqp.ConstrainedRegressor().fit(raw, y).result_
    assert 2 * result.objective < 1.001 * best if result.status == "optimal" else "Rounding" in result.message


@pytest.mark.parametrize("delta", [None, 0.2])
@pytest.mark.parametrize("wild", [1e7, 1e10, -1e30])
def test_one_wild_target_moves_a_huber_fit_no_more_than_a_mild_one(wild, delta):
    fits = [
        ssqp.ConstrainedRegressor(loss="huber", delta=delta).fit(X, Y.where(Y.index != 5, value))
        for value in (wild, 100 * np.sign(wild))
    ]
    assert fits[0].result_.status == "optimal"
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-5)
    if delta:
        A, y = np.column_stack([X, np.ones(len(X))]), Y.where(Y.index != 5, 100 * np.sign(wild))
        peer = optimize.minimize(lambda x: special.huber(delta, A @ x - y).mean(), np.zeros(4), tol=1e-12)
        np.testing.assert_allclose(fits[0].coef_, peer.x[:3], atol=1e-5)


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
@pytest.mark.parametrize("loss", ["squared", "huber", "poisson", "logistic"])
@pytest.mark.parametrize("junk", [-9_999_999_999, np.nan, np.inf])
def test_rows_of_weight_zero_influence_nothing(junk, loss, verb):
    y = {"poisson": Y.abs().round(), "logistic": 1.0 * (8 * np.sin(Y.index) < Y)}.get(loss, Y).to_numpy(copy=True)
    features, weights = X.to_numpy(copy=True), 1.0 * (X.index >= 10)
    features[:10], y[:10] = junk, junk
    make = ssqp.ConstrainedClassifier if loss == "logistic" else lambda: ssqp.ConstrainedRegressor(loss=loss)
    masked = getattr(make(), verb)(features, y, sample_weight=weights)
    np.testing.assert_allclose(masked.coef_, getattr(make(), verb)(features[10:], y[10:]).coef_, rtol=1e-12)


@pytest.mark.parametrize(
    "constraint",
    [
        ssqp.CoefficientBounds(lower=pd.Series({"b": 0.0, "c": -9.0, "a": -9.0})),
        ssqp.LinearBound(pd.Series({"b": 1.0, "c": 0.0, "a": 0.0}), lower=0),
        ssqp.LinearBound(pd.DataFrame({"b": [1.0], "a": [0.0], "c": [0.0]}), lower=0),
    ],
)
def test_pandas_objects_are_read_by_their_labels(constraint):
    assert ssqp.ConstrainedRegressor([constraint]).fit(X, Y).coef_[1] == pytest.approx(0, abs=1e-12)


def test_a_series_of_targets_follows_its_rows_labels():
    model = ssqp.ConstrainedRegressor([ssqp.ResidualBound(X[:3], Y[:3][::-1] + 1, 0.0)]).fit(X, Y)
    np.testing.assert_allclose(model.predict(X[:3]), Y[:3] + 1)


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
@pytest.mark.parametrize("change", [{"constraints": [ssqp.CoefficientBounds(lower=0)]}, {"l2": 3.0}])
def test_parameters_set_in_mid_stream_take_effect(change, first):
    model = getattr(ssqp.ConstrainedRegressor(), first)(X[:1000], Y[:1000]).set_params(**change)
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[1000:], Y[1000:])
    np.testing.assert_allclose(model.coef_, ssqp.ConstrainedRegressor(**change).fit(X, Y).coef_, atol=1e-7)


def test_a_change_that_cannot_take_effect_is_refused_and_nothing_is_lost():
    model = ssqp.ConstrainedRegressor().partial_fit(X[:1000], Y[:1000])
    with pytest.raises(ssqp.InputError, match="loss cannot change"):
        model.set_params(loss="huber").partial_fit(X[1000:], Y[1000:])
    with pytest.raises(ssqp.InfeasibleError):
        model.set_params(loss="squared", constraints=ssqp.CoefficientBounds(1, 0)).partial_fit(X[1000:], Y[1000:])
    model.set_params(constraints=None).partial_fit(X[1000:], Y[1000:])
    np.testing.assert_allclose([*model.coef_, model.intercept_], least_squares(FRAME), atol=1e-8)


def test_an_ordered_category_includes_its_reference_level(tmp_path):
    (path := tmp_path / "data.csv").write_text("size,y\n" + "S,5\nM,1\nL,2\n" * 20)
    tables = job(path, model={"levels": {"size": ["S", "M", "L"]}})
    result = ssqp.solve(tables | {"constraint": [{"kind": "ordered", "features": ["size"]}]})
    np.testing.assert_allclose([*result.x, result.intercept], [0, 0, 8 / 3], atol=1e-9)


@pytest.mark.parametrize("rows", [Y < -5, np.flatnonzero(Y < -5)])
def test_selected_rows_pass_through_a_pipeline(rows):
    raw = 100 * X + 1000
    pipeline = make_pipeline(StandardScaler(), ssqp.ConstrainedRegressor([ssqp.PredictionBound(rows=rows, lower=-5)]))
    assert pipeline.fit(raw, Y).predict(raw[Y < -5]).min() == pytest.approx(-5)
    pipeline[-1].set_params(constraints=[ssqp.PredictionBound(raw[Y < -5].to_numpy(), lower=-5)])
    with pytest.warns(UserWarning, match="far outside the data"):
        pipeline.fit(raw, Y)


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_a_missing_date_is_missing(zone):
    table = pd.DataFrame({"when": pd.date_range("2024-01-01", periods=500, freq="h", tz=zone), "a": X["a"][:500]})
    y, holed = np.arange(500.0), table.assign(when=table["when"].where(table.index != 7))
    model = ssqp.ConstrainedRegressor().partial_fit(holed, y)
    assert (model.result_.rows["rejected"], model.score(table, y)) == (1, pytest.approx(1))
    with pytest.raises(ssqp.InputError, match="row 7"):
        model.fit(holed, y)


@pytest.mark.parametrize("dtype", ["string", "object", "category", "boolean", "Int64"])
def test_a_missing_label_is_missing(dtype):
    labels = 8 * np.sin(Y.index) < Y
    labels = (labels if dtype in ("boolean", "Int64") else labels.map({True: "yes", False: "no"})).astype(dtype)
    labels[5] = pd.NA
    features = X.astype("Float64")
    features.iloc[9, 0] = pd.NA
    assert ssqp.ConstrainedClassifier().partial_fit(features, labels).result_.rows["rejected"] == 2


@pytest.mark.parametrize("rows", [1000, 50_000])
def test_a_separable_stream_gets_a_warning(rows, recwarn):
    frame = plant(rows, noise=0)
    features, labels = frame[list("abc")], frame["y"] > 0
    ssqp.ConstrainedClassifier(l2=1e-3).partial_fit(features, labels)
    ssqp.ConstrainedClassifier().partial_fit(features, frame["y"] > np.sin(frame.index))
    assert not recwarn
    with pytest.warns(ConvergenceWarning, match="separable"):
        assert "separable" in ssqp.ConstrainedClassifier().partial_fit(features, labels).result_.warning


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("first", "power"), [(2000, 5), (1990, 6), (1950, 7), (2000, 7)])
def test_powers_of_a_year_that_floats_cannot_resolve_are_not_claimed(first, power):
    for rng in map(np.random.default_rng, range(4)):
        year = rng.integers(first, 2021, 400).astype(float)
        u = (year - year.mean()) / year.std()
        y = np.sin(2 * u) + 0.3 * np.cos(3 * u) + 0.3 * rng.normal(size=400)
        result = ssqp.ConstrainedRegressor().fit(year[:, None] ** np.arange(1, power + 1), y).result_
        best = np.mean((np.polyval(np.polyfit(u, y, power), u) - y) ** 2)
        assert 2 * result.objective < 1.0002 * best if result.status == "optimal" else "Rounding" in result.message
