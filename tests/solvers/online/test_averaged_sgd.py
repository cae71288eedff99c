"""Models too wide for a dense metric. Most tests lower the limit, so that CVXPY can judge them."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import ssqp_stream as ssqp
from ssqp_stream.problem import linear_model
from ssqp_stream.problem.constraints.build import model_program
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.losses import Squared
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables
from ssqp_stream.qp.low_rank import LowRankStepQp
from ssqp_stream.qp.subproblem import StepQp
from tests.support import fitted, job

WIDTH = 120
SCALES = 10 ** np.random.default_rng(0).uniform(-3, 3, WIDTH)


@pytest.fixture
def narrow_limit(monkeypatch):
    monkeypatch.setattr(linear_model, "WIDE", 0)


def columns(count, width=WIDTH, seed=0):
    """Five strong factors and noise, standardised, and a predictor of unit size."""
    fixed, rng = np.random.default_rng(1), np.random.default_rng(seed)
    Z = 0.7 * rng.standard_normal((count, width)) + rng.standard_normal((count, 5)) @ fixed.normal(0, 0.3, (5, width))
    return Z, Z @ fixed.standard_normal(width) / np.sqrt(width)


def case(loss, count):
    (Z, signal), rng = columns(count), np.random.default_rng(2)
    y = {
        "squared": 2000 + signal + 0.5 * rng.standard_normal(count),
        "huber": 2000 + signal + 0.5 * rng.standard_t(2, count),
        "logistic": (rng.random(count) < special.expit(2 * signal - 1)).astype(float),
        "poisson": rng.poisson(np.exp(0.5 * signal + 4)).astype(float),
    }[loss]
    X = (Z + 5) * SCALES
    X[:, 7] = 3.0
    middle = {"logistic": -1, "poisson": 4}.get(loss, 2000)
    constraints = [
        ssqp.PredictionBound(X[:100], middle - 0.8, middle + 0.8),
        ssqp.CoefficientBounds(lower={f"x{j}": 0 for j in range(0, WIDTH, 3)}),
    ]
    if loss == "logistic":
        return X, y, ssqp.ConstrainedClassifier(constraints)
    return X, y, ssqp.ConstrainedRegressor(constraints, loss=loss, delta=1.0 if loss == "huber" else None)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 0.3]), st.sampled_from([3, 20, 400]))
@pytest.mark.slow
def test_the_dual_newton_step_is_the_dense_qps(seed, intercept, l1, count):
    rng, width = np.random.default_rng(seed), 40
    X = (columns(count, width, seed)[0] + 2) * 10 ** rng.uniform(-1, 1, width)
    model = linear_model.LinearModel(Squared(), width, intercept)
    model.wide = True
    limits = [
        ssqp.PredictionBound(rng.standard_normal((30, width)), -0.5, 0.5),
        ssqp.LinearBound(rng.standard_normal(width), 0.1, 0.1),
        ssqp.CoefficientBounds(np.where(rng.random(model.size) < 0.5, 0, -1.0), 0.4),
    ]
    program = model_program(Variables(list(map(str, range(width))), np.zeros(model.size), model), limits, l1, 0.01)
    centre, gradient = rng.normal(0, 0.3, model.size), 3 * rng.standard_normal(model.size)
    sketch, warm = model.spread(Rows.of(X)), np.zeros(31 + model.size)
    explicit = Hessian(sketch.matrix.T @ sketch.matrix + np.diag(sketch.rest + 1e-3 * sketch.entries), sketch.shift)
    sketch = LowRankHessian(sketch.matrix, sketch.shift, rest=sketch.rest + 1e-3 * sketch.entries)
    rows = program.constraints.linearise(centre)
    ours = LowRankStepQp(program, sketch, centre, np.inf, 0.0).solve(gradient, rows, warm)
    dense = StepQp(program, explicit, centre, np.inf, 0.0).solve(gradient, rows, warm)
    np.testing.assert_allclose(ours.x, dense.x, atol=1e-6)
    np.testing.assert_allclose(ours.multipliers[:31], dense.multipliers[:31], rtol=1e-4, atol=1e-4)


def test_a_sketch_keeps_the_diagonal_the_mean_and_the_strong_directions(narrow_limit):
    Z = columns(3000)[0]
    sketch = linear_model.LinearModel(Squared(), WIDTH, True).spread(Rows.of((Z + 1e6) * SCALES))
    np.testing.assert_allclose(sketch.shift, (Z.mean(axis=0) + 1e6) * SCALES)
    np.testing.assert_allclose(sketch.entries[:-1], Z.var(axis=0) * SCALES**2, rtol=1e-6)
    strongest = np.linalg.svd(sketch.matrix[:, :-1] / SCALES, compute_uv=False)[:5] ** 2
    np.testing.assert_allclose(strongest, np.linalg.eigvalsh(np.cov(Z.T))[:-6:-1], rtol=0.02)


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic", "poisson"])
@pytest.mark.slow
def test_a_solve_and_a_stream_match_the_dense_fit(monkeypatch, loss):
    X, y, model = case(loss, 12_000)
    exact = model.fit(X, y).result_
    judge, rows = model._fitted.definition.model, Rows.of(X, y)
    monkeypatch.setattr(linear_model, "WIDE", 0)
    solved = model.fit(X, y).result_
    assert (solved.status, solved.objective) == ("optimal", pytest.approx(exact.objective, rel=1e-9))
    assert solved.constraints[0]["multiplier"] == pytest.approx(exact.constraints[0]["multiplier"], rel=1e-3)

    streamed = case(loss, 12_000)[2].partial_fit(X, y).result_
    start = judge.value(linear_model.LinearModel(judge.loss, WIDTH, True).start(rows), rows) / len(y)
    assert streamed.feasible
    assert judge.value(fitted(streamed), rows) / len(y) - exact.objective < 0.02 * (start - exact.objective)


def test_l1_and_a_norm_bound_with_fewer_rows_than_columns(narrow_limit):
    Z, y = columns(80)
    w, b = cp.Variable(WIDTH), cp.Variable()
    best = cp.Problem(
        cp.Minimize(cp.sum_squares(Z @ w + b - y) / 160 + 0.03 * cp.norm1(w)), [cp.norm(w) <= 0.4]
    ).solve()
    model = ssqp.ConstrainedRegressor([ssqp.NormBound(0.4)], l1=0.03).fit(Z, y)
    assert (model.result_.status, model.result_.objective) == ("optimal", pytest.approx(best, rel=1e-6))
    assert np.array_equal(model.coef_ == 0, np.abs(w.value) < 1e-5)
    afresh = clone(model).partial_fit(*columns(10, seed=1))
    model.partial_fit(*columns(10, seed=1))
    assert model.result_.rows["used"] == 90
    assert np.mean((model.predict(Z) - y) ** 2) < 0.5 * np.mean((afresh.predict(Z) - y) ** 2)
    assert 10 < np.count_nonzero(model.coef_) < WIDTH - 10


def test_a_conflict_is_named(narrow_limit):
    Z, y = columns(300)
    limits = [ssqp.CoefficientBounds(0.1, name="floor"), ssqp.LinearBound(np.ones(WIDTH), upper=1, name="sum")]
    with pytest.raises(ssqp.InfeasibleError, match="'floor' and 'sum' cannot hold"):
        ssqp.ConstrainedRegressor(limits).partial_fit(Z, y)


def test_memory_follows_a_change(narrow_limit):
    (Z, y), model = columns(12_000), ssqp.ConstrainedRegressor(memory=2000)
    model.partial_fit(Z, y).partial_fit(Z, -y)
    assert np.mean((model.predict(Z) + y) ** 2) < 0.01 * y.var()


def test_sorted_shards_and_a_rerun(narrow_limit, tmp_path):
    Z, signal = columns(30_000)
    y = signal + 0.5 * np.random.default_rng(0).standard_normal(len(Z))
    order = np.argsort(y)
    pq.write_table(pa.table({"x": list(Z[order]), "y": y[order]}), tmp_path / "data.parquet", row_group_size=1000)
    tables = job(tmp_path / "data.parquet", run={"workers": 2, "engine": "local", "state": str(tmp_path / "state")})
    result = ssqp.run(tables)
    assert np.mean((Z @ result.x + result.intercept - signal) ** 2) < 0.05 * signal.var()
    np.testing.assert_allclose(fitted(ssqp.run(tables)), fitted(result), atol=1e-12)


@pytest.mark.slow
def test_ten_thousand_columns_need_no_square_matrix():
    Z, y = columns(600, 10_000)
    limits = [ssqp.ResidualBound(Z[:50], y[:50], 0.05), ssqp.CoefficientBounds(0), ssqp.NormBound(1.0)]
    tracemalloc.start()
    try:
        streamed = ssqp.ConstrainedRegressor(limits).partial_fit(Z, y).result_
        solved = ssqp.ConstrainedRegressor(limits, l2=1.0).fit(Z, y).result_
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (streamed.feasible, solved.status, streamed.x.min()) == (True, "optimal", 0)
    assert np.abs(Z[:50] @ streamed.x + streamed.intercept - y[:50]).max() < 0.05 * (1 + 1e-6)
    assert peak < 8 * 10_000**2 / 3


def test_one_wild_value_does_not_throw_the_stream(narrow_limit):
    Z, signal = columns(2500)
    X, y = Z + 5, signal + 0.3 * np.random.default_rng(1).standard_normal(len(Z))
    X[2200, 3] = 1e6
    assert np.mean((ssqp.ConstrainedRegressor().partial_fit(X, y).predict(Z + 5) - signal) ** 2) < 0.03


def test_separable_classes_are_unbounded(narrow_limit):
    Z, signal = columns(60)
    with pytest.warns(ConvergenceWarning, match="separable"):
        assert ssqp.ConstrainedClassifier().fit(Z, signal > 0).result_.status == "unbounded"
