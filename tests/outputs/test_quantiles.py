"""Several quantiles at once, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from tests.outputs.tables import pinball, spreading
from tests.support import needs_data

THREE = [0.3, 0.5, 0.7]
FIVE = [0.1, 0.25, 0.5, 0.75, 0.9]


def regressor(*constraints, quantile=THREE, **options):
    return ssqp.ConstrainedRegressor(list(constraints), loss="quantile", quantile=quantile, **options)


def unsorted(model, X):
    return X @ model.coef_.T + model.intercept_


def by_cvxpy(X, y, quantiles, constraints=lambda W, Z: []):
    """The least sum of the exact pinball losses, with no crossing."""
    W, b = cp.Variable((X.shape[1], len(quantiles))), cp.Variable((1, len(quantiles)))
    Z = X @ W + np.ones((len(y), 1)) @ b
    errors = y[:, None] - Z
    loss = cp.sum(0.5 * cp.abs(errors)) + cp.sum(errors @ (np.array(quantiles) - 0.5))
    problem = cp.Problem(cp.Minimize(loss / len(y)), [Z[:, 1:] >= Z[:, :-1], *constraints(W, Z)])
    return problem.solve("CLARABEL", canon_backend="SCIPY")


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_separate_quantiles_cross_and_joint_ones_do_not(form):
    X, y = spreading()
    free = regressor(non_crossing=False, delta=1e-3).fit(form(X), y)
    each = [regressor(quantile=share, delta=1e-3).fit(X, y).predict(X) for share in THREE]
    np.testing.assert_allclose(unsorted(free, X), np.column_stack(each), atol=1e-4)
    assert np.diff(unsorted(free, X)).min() < -0.01
    assert np.diff(free.predict(X)).min() >= 0

    model = regressor(delta=1e-4).fit(form(X), y)
    assert (model.result_.status, model.result_.constraints[0]["name"]) == ("optimal", "non_crossing")
    assert np.diff(unsorted(model, X)).min() > -1e-8
    assert pinball(y, model.predict(X), THREE) == pytest.approx(by_cvxpy(X, y, THREE), rel=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (ssqp.PredictionBound(lower=0.8), lambda W, Z: [Z >= 0.8]),
        (ssqp.PredictionBound(upper=3, output=0.7), lambda W, Z: [Z[:, 2] <= 3]),
        (ssqp.PredictionBound(rows=[0, 1], lower=2, upper=2.1), lambda W, Z: [Z[:2] >= 2, Z[:2] <= 2.1]),
        (ssqp.CoefficientBounds(lower={"x1": -0.3}, output=0.5), lambda W, Z: [W[1, 1] >= -0.3]),
        (ssqp.NormBound(0.9), lambda W, Z: [cp.norm(W, axis=0) <= 0.9]),
    ],
)
def test_further_constraints_agree_with_cvxpy(ours, theirs):
    X, y = spreading(300)
    model = regressor(ours, delta=1e-4).fit(X, y)
    assert (model.result_.status, model.result_.feasible) == ("optimal", True)
    assert pinball(y, model.predict(X), THREE) == pytest.approx(by_cvxpy(X, y, THREE, theirs), rel=1e-5)


@pytest.mark.parametrize(
    "awkward",
    [lambda y: 1e9 + 1e6 * y, lambda y: 1e-9 * y, np.round, lambda y: np.where(np.arange(len(y)) == 3, 1e6, y)],
    ids=["large", "small", "ties", "wild"],
)
def test_the_default_smoothing_costs_little_on_any_target(awkward):
    X, y = spreading()
    y = awkward(y)
    unit = np.subtract(*np.quantile(y, [0.75, 0.25]))
    best = unit * by_cvxpy(X, (y - np.median(y)) / unit, THREE)
    model = regressor().fit(X, y)
    assert model.result_.status == "optimal"
    assert pinball(y, model.predict(X), THREE) - best < 5e-3 * unit


@pytest.mark.parametrize("method", ["newton", "skip", "ssqp"])
def test_a_stream_nears_the_solve_and_does_not_cross(method):
    X, y = spreading(30_000)
    model = regressor(solver={"method": method}).partial_fit(X[:9000], y[:9000])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[9000:], y[9000:])
    assert model.result_.method == method
    assert np.diff(unsorted(model, X)).min() > -1e-3
    best = pinball(y, regressor().fit(X, y).predict(X), THREE)
    assert pinball(y, model.predict(X), THREE) < 1.002 * best


def test_one_row_at_a_time():
    X, y = spreading(1500)
    model = regressor(quantile=[0.1, 0.9])
    covered = []
    for row, target in zip(pd.DataFrame(X).to_dict("records"), 1000 * y, strict=True):
        low, high = model.predict_one(row)
        covered.append(low <= target <= high)
        model.learn_one(row, target)
    low, high = regressor(quantile=[0.1, 0.9]).fit(X, y).predict(X).T
    assert np.mean(covered[300:]) == pytest.approx(np.mean((low <= y) & (y <= high)), abs=0.03)


def test_an_offset_a_curve_and_a_score():
    X, y = spreading(3000)
    frame = pd.DataFrame(X, columns=["a", "b", "base"])
    model = regressor(quantile=[0.1, 0.5, 0.9], splines={"a": 6}, offset="base").fit(frame, y + frame.base)
    below = ((y + frame.base).to_numpy()[:, None] < model.predict(frame)).mean(axis=0)
    np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.015)
    assert 0.2 < model.score(frame, y + frame.base) < 1


@pytest.mark.parametrize("quantile", [[], [0.5, 0.1], [0.5, 0.5], [0, 0.5], ["a"]])
def test_a_wrong_list_is_refused(quantile):
    with pytest.raises(ssqp.InputError, match="List numbers between 0 and 1, in rising order"):
        regressor(quantile=quantile).fit(*spreading())


@needs_data
@pytest.mark.slow
def test_five_quantiles_of_flights():
    frame = pd.read_parquet(DATA / "streams/flights.parquet")
    X = np.column_stack([frame.dep_delay, frame.distance, frame.air_time, pd.get_dummies(frame.origin)])[:, :-1]
    X, y = X.astype(float), frame.arr_delay.to_numpy(float)
    model = regressor(quantile=FIVE).fit(X, y)
    assert model.result_.status == "optimal"
    assert np.diff(unsorted(model, X)).min() > -1e-7
    X, y = X[::65][:5000], y[::65][:5000]
    model = regressor(quantile=FIVE, delta=1e-3).fit(X, y)
    assert pinball(y, model.predict(X), FIVE) == pytest.approx(by_cvxpy(X, y, FIVE), rel=1e-6)
