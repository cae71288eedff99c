"""One pass must end near the exact fit, however the rows are ordered and whatever one of them holds."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import SplineTransformer

import ssqp_stream as ssqp
from benchmarks.datasets import stream
from benchmarks.orders import ORDERS, insurance, lost_share, one_pass
from ssqp_stream.solvers.newton import correction
from tests.support import job, needs_data

pytestmark = pytest.mark.filterwarnings("ignore:Forgetting old rows")


def generated(loss, rows=30_000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 3))
    z = X @ [0.5, -0.4, 0.3]
    y = {
        "logistic": 1.0 * (z - 1 > rng.logistic(size=rows)),
        "poisson": 1.0 * rng.poisson(np.exp(z)),
        "huber": z + 0.3 * rng.standard_t(2, size=rows),
    }
    return X, y[loss]


def scipys_loss(loss, X, y, delta):
    """The mean loss as a function, and its least value."""

    def mean(x):
        z = X @ x[:-1] + x[-1]
        if loss == "huber":
            size = np.abs(z - y)
            return np.mean(np.where(size < delta, size**2 / 2, delta * (size - delta / 2)))
        return np.mean((np.logaddexp(0, z) if loss == "logistic" else np.exp(np.minimum(z, 200))) - y * z)

    return mean, minimize(mean, np.zeros(X.shape[1] + 1), method="Powell", tol=1e-9).fun


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
@pytest.mark.parametrize("wild", [None, 999, -1e6])
@pytest.mark.slow
def test_any_order_and_a_wild_value(loss, order, wild):
    X, y = generated(loss)
    if wild:
        X[10_000, 0], y[10_000] = wild, 0
    index = ORDERS[order](X, y)
    model = one_pass(loss, X[index], y[index])
    mean, least = scipys_loss(loss, X, y, model.result_.get("delta"))
    constant = minimize(lambda b: mean(np.array([0, 0, 0, b[0]])), [0.0]).fun
    assert mean(np.append(model.coef_, model.intercept_)) - least < 0.01 * (constant - least)
    assert model.result_.suspect is False


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "huber", "logistic", "poisson"])
def test_a_real_table_in_any_order(loss):
    assert max(lost_share(loss, *insurance(loss), ("by label", "by a feature")).values()) < 0.02


def test_sparse_rows_sorted_by_label_survive_a_pickle():
    rng = np.random.default_rng(0)
    X = sp.random_array((40_000, 80), density=0.05, rng=rng, format="csr")
    y = np.sort(labels := X @ rng.normal(size=80) > rng.logistic(size=40_000))
    X = X[np.argsort(labels, kind="stable")]
    model = ssqp.ConstrainedClassifier().partial_fit(X[:25_000], y[:25_000], classes=[False, True])
    copy = pickle.loads(pickle.dumps(model)).partial_fit(X[25_000:], y[25_000:])
    np.testing.assert_allclose(model.partial_fit(X[25_000:], y[25_000:]).coef_, copy.coef_, atol=1e-9)
    assert (
        log_loss(y, model.predict_proba(X)) < log_loss(y, LogisticRegression(C=1e9).fit(X, y).predict_proba(X)) + 2e-3
    )


def test_a_level_that_comes_late_in_a_sorted_stream():
    X, y = generated("poisson")
    frame = pd.DataFrame(X, columns=list("abc")).assign(shop=np.where(y > 4, "late", np.where(X[:, 0] > 0, "p", "q")))
    frame, y = frame.iloc[np.argsort(y, kind="stable")], np.sort(y)
    model = ssqp.ConstrainedRegressor(loss="poisson", categorical=["shop"])
    for start in range(0, len(y), 5000):
        model.partial_fit(frame[start : start + 5000], y[start : start + 5000])
    exact = ssqp.ConstrainedRegressor(loss="poisson", categorical=["shop"]).fit(frame, y)
    np.testing.assert_allclose(model.predict(frame), exact.predict(frame), rtol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_spline_in_the_order_of_its_input(seed):
    t = np.linspace(0, 1, 25_000)
    X, rate = SplineTransformer(n_knots=12).fit_transform(t[:, None]), 20 + 400 * t
    model = one_pass("poisson", X, 1.0 * np.random.default_rng(seed).poisson(rate), [ssqp.Ordered(range(X.shape[1]))])
    # The basis sums to 1, so nothing but rounding could move the intercept far.
    assert abs(model.intercept_) < 100
    np.testing.assert_allclose(model.predict(X), rate, rtol=0.1)


def test_hubers_threshold_is_not_fixed_by_the_first_row():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 2))
    y = 1e-3 * (X @ [0.5, -0.4] + rng.normal(size=10_000))
    model = ssqp.ConstrainedRegressor(loss="huber").partial_fit(X[:1], y[:1]).partial_fit(X[1:], y[1:])
    assert model.result_.delta == pytest.approx(1.345e-3, rel=0.1)
    assert "delta" not in ssqp.ConstrainedRegressor(loss="huber", delta=1).partial_fit(X, y).result_


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("kind", "others"), [("times", 0), ("times", 140), ("powers", 0)])
def test_squared_loss_equals_lstsq(kind, others, intercept):
    rng = np.random.default_rng(0)
    t, length = np.sort(rng.random(4000)), np.round(rng.exponential(10, 4000))
    start = np.round(1.7e9 + 3e7 * t)
    X, y = (
        ([start, start + length], 0.5 * length)
        if kind == "times"
        else ([(1950 + 70 * t) ** k for k in (1, 2, 3)], np.sin(5 * t))
    )
    X, y = np.column_stack([*X, *rng.normal(size=(others, 4000))]), y + 0.1 * rng.normal(size=4000)
    design, centred = X - intercept * X.mean(axis=0), y - intercept * y.mean()
    least = np.linalg.lstsq(design / np.linalg.norm(design, axis=0), centred, rcond=1e-14)[1][0]
    model = ssqp.ConstrainedRegressor(fit_intercept=intercept).partial_fit(X, y)
    assert np.sum((model.predict(X) - y) ** 2) == pytest.approx(least, rel=0.02 if others else 1e-6)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.slow
def test_a_spike_is_forgotten(loss, method):
    rng, memory = np.random.default_rng(0), 100
    X = rng.normal(size=(30 * memory, 2))
    z = X @ [0.5, 0.4] * np.where(np.arange(len(X)) < 4 * memory, 1, -1)
    y = 1.0 * rng.poisson(np.exp(z + 3)) if loss == "poisson" else z + 0.1 * rng.normal(size=len(X))
    X[memory, 0] = -99_999
    model = ssqp.ConstrainedRegressor(loss=loss, memory=memory, solver={"method": method}).partial_fit(X, y)
    np.testing.assert_allclose(model.coef_, [-0.5, -0.4], atol=0.05)


def test_newton_flags_sorted_rows_that_its_sample_is_too_small_to_mend(monkeypatch):
    monkeypatch.setattr(correction, "_MOST_VALUES", 3000)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60_000, 20))
    y = 0.1 * X[:, 0] + rng.standard_t(2, size=60_000)
    order = np.argsort(y)
    assert [one_pass("huber", *rows).result_.suspect for rows in ((X, y), (X[order], y[order]))] == [False, True]


def test_a_method_that_needs_shuffled_rows_flags_sorted_ones():
    rng = np.random.default_rng(0)
    X = sp.random_array((20_000, 3000), density=0.003, rng=rng, format="csr")
    y = X @ rng.normal(size=3000) > rng.logistic(size=20_000)
    assert ssqp.ConstrainedClassifier().partial_fit(X, y).result_.suspect is False
    order = np.argsort(y, kind="stable")
    with pytest.warns(ConvergenceWarning, match="fails its check"):
        model = ssqp.ConstrainedClassifier().partial_fit(X[order], y[order])
    assert (model.result_.suspect, log_loss(y, model.predict_proba(X)) > np.log(2)) == (True, True)


@pytest.mark.slow
def test_a_wide_sorted_file_is_read_at_several_places(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 2100), np.float32) + rng.standard_normal((4000, 1), np.float32)
    y = 1.0 * (X.mean(axis=1) * 2 > rng.logistic(size=4000))
    pd.DataFrame(X).add_prefix("c").assign(y=y).sort_values("y").to_parquet(tmp_path / "t.parquet", row_group_size=250)
    result = ssqp.run(job(tmp_path / "t.parquet", model={"loss": "logistic"}))
    z = X @ result.x + result.intercept
    assert np.mean(np.logaddexp(0, z) - y * z) < 0.6


def advice(model, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for start in range(0, len(y), 500):
            model.partial_fit(X[start : start + 500], y[start : start + 500])
    return sum("Forgetting" in str(warning.message) for warning in caught), "advice" in model.result_


@needs_data
@pytest.mark.parametrize("name", ["air", "beijing", "elec2"])
def test_forgetting_is_advised_once_and_only_where_it_helps(name):
    (X, y), kind = stream(name), ssqp.ConstrainedClassifier if name == "elec2" else ssqp.ConstrainedRegressor
    order = np.random.default_rng(0).permutation(len(y))
    assert advice(kind(), X, y) == (1, True)
    assert advice(kind(), X[order], y[order]) == advice(kind(memory="auto"), X, y) == (0, False)


def test_a_binding_constraint_is_not_taken_for_drift_or_a_fault():
    X, y = generated("huber")
    model = ssqp.ConstrainedRegressor(
        [ssqp.CoefficientBounds(lower={"x1": 2, "intercept": 3})], solver={"method": "skip"}
    )
    assert (advice(model, X, y), model.result_.suspect) == ((0, False), False)
