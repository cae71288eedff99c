"""Solves and streams of sparse matrices."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import ssqp_stream as ssqp
from benchmarks import sparse as benchmark
from tests.sparse_problems import LOSSES, counts, estimator, objective, optimum
from tests.support import needs_data, required


def kinds(loss, X, y):
    """Our constraints, the same for CVXPY, and l1 and l2."""
    rows, most = X[:40], {"squared": 0.1, "huber": 0.25, "logistic": 0.4, "poisson": 0.6}[loss]

    def slope(x):
        return sp.csr_array((4 * x[3:9] ** 3, np.arange(3, 9), [0, 6]), (1, len(x)))

    return {
        "l1": ([], lambda w, b: [], 2e-3, 0),
        "prediction": ([ssqp.PredictionBound(rows, upper=-0.3)], lambda w, b: [rows @ w + b <= -0.3], 0, 2e-3),
        "bounds": ([ssqp.CoefficientBounds(-0.1, 0.2)], lambda w, b: [w >= -0.1, w <= 0.2], 0, 0),
        "norm": ([ssqp.NormBound(1.5)], lambda w, b: [cp.norm(w) <= 1.5], 0, 0),
        "mean_loss": (
            [ssqp.MeanLossBound(rows, y[:40], most)],
            lambda w, b: [LOSSES[loss](rows @ w + b, y[:40]) <= 40 * most],
            0,
            2e-3,
        ),
        "python": (
            [ssqp.ConvexConstraint(lambda x: np.sum(x[3:9] ** 4) - 0.01, slope)],
            lambda w, b: [cp.sum(w[3:9] ** 4) <= 0.01],
            0,
            2e-3,
        ),
        "linear": (
            [
                ssqp.Ordered([3, 4, 5, 6]),
                ssqp.LinearBound({"x8": 1, "x2499": 2}, 1, 1),
                ssqp.CoefficientBounds(lower=-0.3),
            ],
            lambda w, b: [cp.diff(w[3:7]) >= 0, w[8] + 2 * w[2499] == 1, w >= -0.3],
            3e-4,
            1e-3,
        ),
    }


CASES = [("squared", kind) for kind in ("l1", "prediction", "bounds", "norm", "mean_loss", "python", "linear")]
CASES += [
    ("logistic", "prediction"),
    ("logistic", "l1"),
    ("huber", "linear"),
    ("poisson", "norm"),
    ("poisson", "mean_loss"),
]


@pytest.mark.parametrize(("loss", "kind"), CASES)
def test_a_solve_finds_cvxpys_optimum_and_a_stream_nears_it(loss, kind):
    X, y = counts(loss)
    constraints, limits, l1, l2 = kinds(loss, X, y)[kind]
    best, model = optimum(loss, X, y, limits, l1, l2), estimator(loss, constraints, l1=l1, l2=l2)
    solved = clone(model).fit(X, y).result_
    assert (solved.status, solved.method, solved.objective) == ("optimal", "newton_cg", pytest.approx(best, rel=1e-6))
    for _ in range(8):
        model.partial_fit(X, y)
    assert (model.result_.method, model.result_.feasible) == ("skip", True)
    assert -1e-7 < objective(loss, model, X, y, l1, l2) - best < 0.02 * best


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("width", [40, 300])
def test_a_narrow_sparse_matrix_gives_the_dense_fit(loss, width):
    X, y = counts(loss, width=width)
    model = estimator(loss, [ssqp.PredictionBound(X[:20], upper=0.0)], l2=1e-3)
    exact = clone(model).fit(X.toarray(), y).result_.objective
    assert (model.fit(X, y).result_.status, model.result_.objective) == ("optimal", pytest.approx(exact, rel=1e-9))
    assert objective(loss, clone(model).partial_fit(X, y), X, y, l2=1e-3) == pytest.approx(exact, rel=2e-3)


def test_nearly_equal_columns_cannot_pass_for_an_optimum():
    """A diagonal metric would not see the weak direction, which holds all the signal."""
    rng = np.random.default_rng(0)
    shared, y = rng.normal(size=600), rng.normal(size=600)
    X = sp.hstack([np.column_stack([shared, shared + 1e-4 * y]), sp.csr_array((600, 3000))], format="csr")
    result = ssqp.ConstrainedRegressor().fit(X, y + 0.1 * rng.normal(size=600)).result_
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.005, rel=0.2))


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(list(LOSSES)))
def test_a_stream_depends_on_neither_units_nor_chunks(seed, loss):
    (X, y), rng = counts(loss), np.random.default_rng(seed)
    units = 2.0 ** rng.integers(-40, 40, X.shape[1])
    whole, scaled, parts = estimator(loss).partial_fit(X, y), X @ sp.diags_array(units), estimator(loss)
    for part in np.split(np.arange(len(y)), np.unique(rng.integers(50, len(y), 6))):
        parts.partial_fit(scaled[part], y[part])
    np.testing.assert_allclose(parts.coef_ * units, whole.coef_, rtol=1e-6, atol=1e-9)


def held_out(loss, change=lambda X, y: (X, y), **parameters):
    """The share of a plain pass's gain over a constant that is left after this change to its rows."""
    (X, y), test = counts(loss, 20_000), counts(loss, 5000, seed=1)
    plain, changed = (
        estimator(loss).partial_fit(X, y),
        estimator(loss, **parameters).partial_fit(*change(X.copy(), y.copy())),
    )
    constant = estimator(loss).fit(0 * X[:, :1], y)
    base = objective(loss, constant, test[0][:, :1], test[1])
    return (base - objective(loss, changed, *test)) / (base - objective(loss, plain, *test))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("row", [3, 5000])
@pytest.mark.parametrize("entry", [0, -1])
def test_one_wild_value_is_recovered_from(loss, row, entry):
    def spoil(X, y):
        X.data[X.indptr[row] : X.indptr[row + 1]][entry] *= 999
        return X, y

    assert held_out(loss, spoil) > 0.9


def test_the_targets_unit_and_offset_do_not_matter():
    X, y = counts("squared")
    plain, moved = (ssqp.ConstrainedRegressor().partial_fit(X, own).predict(X) for own in (y, 1e9 + 1e6 * y))
    np.testing.assert_allclose((moved - 1e9) / 1e6, plain, atol=1e-4)


def test_memory_follows_a_change():
    (X, y), errors = counts("squared", 60_000), []
    y[56_000:] *= -1
    for memory in (None, 1000):
        model = ssqp.ConstrainedRegressor([ssqp.NormBound(100.0)], memory=memory).partial_fit(X[:59_000], y[:59_000])
        errors.append(np.mean((model.predict(X[59_000:]) - y[59_000:]) ** 2))
    assert errors[1] < 0.7 * errors[0]


def test_a_model_read_after_every_row_is_feasible_and_learns():
    X, y = counts("squared", 600)
    model, errors = ssqp.ConstrainedRegressor([ssqp.ResidualBound(X[:5], y[:5], 0.1)]), []
    for i in range(500):
        errors.append(model.partial_fit(X[[i]], y[[i]]).predict(X[:5]) - y[:5])
    assert np.abs(errors).max() < 0.1 + 1e-8
    assert model.result_.rows["used"] == 500
    assert model.score(X[500:], y[500:]) > 0.3


@pytest.mark.parametrize("form", [sp.csc_matrix, sp.coo_array, sp.lil_array, lambda X: X.toarray()])
def test_later_rows_may_come_in_any_form(form):
    X, y = counts("squared", 600)
    first, second = (ssqp.ConstrainedRegressor().partial_fit(X[:300], y[:300]) for _ in range(2))
    np.testing.assert_array_equal(
        first.partial_fit(form(X[300:]), y[300:]).coef_, second.partial_fit(X[300:], y[300:]).coef_
    )


def test_entries_that_repeat_are_summed_and_the_callers_matrix_is_left_alone():
    X = sp.csr_matrix((np.ones(4, np.int8), [1, 0, 1, 0], [0, 3, 4, 4]), (3, 3000))
    model = ssqp.ConstrainedRegressor(l2=1e-9).fit(X, [7.0, 1.0, 0.0])
    np.testing.assert_allclose(model.coef_[:2], [1, 3], atol=1e-5)
    assert X.indices.tolist() == [1, 0, 1, 0]


def test_a_row_with_a_gap_is_skipped_by_a_stream_and_refused_by_a_solve():
    X, y = counts("squared", 600)
    X.data[X.indptr[[7, 400]]], y[9] = (np.nan, np.inf), np.nan
    model = ssqp.ConstrainedRegressor([ssqp.PredictionBound(X[:3], upper=0)]).partial_fit(X, y)
    assert (model.result_.rows, np.isfinite(model.coef_).all()) == ({"used": 597, "rejected": 3}, True)
    with pytest.raises(ssqp.InputError, match="X contains NaN or inf, first in row 7"):
        model.fit(X, np.nan_to_num(y))


def test_a_conflict_among_sparse_rows_is_named():
    X, y = counts("squared", 600)
    limits = [ssqp.PredictionBound(X[:200], upper=0, name="cap"), ssqp.PredictionBound(X[[5]], lower=1, name="floor")]
    with pytest.raises(ssqp.InfeasibleError) as caught:
        ssqp.ConstrainedRegressor(limits).partial_fit(X, y)
    assert (caught.value.result.conflict, caught.value.result.max_violation) == (["cap", "floor"], pytest.approx(0.5))


def test_a_stream_goes_on_from_a_solve_a_pickle_and_new_constraints():
    (X, y), test = counts("logistic", 6000), counts("logistic", seed=1)
    model = ssqp.ConstrainedClassifier(l2=1e-3).fit(X[:5000], y[:5000])
    solved = objective("logistic", model, *test)
    twin = pickle.loads(pickle.dumps(model.partial_fit(X[5000:5100], y[5000:5100])))
    for own in (model, twin):
        own.set_params(constraints=[ssqp.CoefficientBounds(lower={"x2499": 1})]).partial_fit(X[5100:], y[5100:])
    np.testing.assert_array_equal(model.coef_, twin.coef_)
    assert (model.coef_[0, 2499], model.result_.rows["used"]) == (1, 6000)
    assert objective("logistic", model, *test) < 1.02 * solved


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_a_very_wide_result_lists_only_non_zeros(verb):
    X, y = counts("squared", 600, width=1 << 18)
    model = pickle.loads(pickle.dumps(getattr(ssqp.ConstrainedRegressor(l2=1e-2), verb)(X, y)))
    listed = json.loads(json.dumps(model.result_))["coefficients"]
    assert listed == {f"x{j}": model.coef_[j] for j in np.flatnonzero(model.coef_)}
    np.testing.assert_array_equal(model.result_.x, model.coef_)


def test_limits_are_stated():
    with pytest.raises(ssqp.InputError, match=r"may have 2\*\*26 columns"):
        ssqp.ConstrainedRegressor().partial_fit(sp.csr_array((2, 1 << 27)), [0, 1])
    with pytest.raises(ssqp.InputError, match="Give its jac"):
        ssqp.ConstrainedRegressor([lambda x: x[0]]).partial_fit(sp.csr_array((2, 1 << 16)), [0, 1])


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["amazon_access", "clinc150"])
def test_one_pass_matches_vowpal_wabbit_and_holds_its_bounds(name):
    required("vowpalwabbit")
    peer, free, bounded, _, violation = np.median([benchmark.one_pass(name, seed) for seed in range(3)], axis=0)
    assert (free <= peer, bounded <= 1.02 * peer, violation < 1e-9) == (True, True, True)


def test_huber_loss_needs_no_penalty_on_columns_whose_rows_are_all_outliers():
    X, y = counts("huber", 2000, 5000)
    result = estimator("huber").fit(X, y).result_
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(optimum("huber", X, y, lambda w, b: []), rel=1e-6),
    )
