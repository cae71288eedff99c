"""Solves with three classes or more, against scikit-learn and CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import OneHotEncoder

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from ssqp_stream.problem.losses import Quantiles, Softmax
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.rows import Rows
from tests.outputs.tables import LABELS, classes, frame_of
from tests.support import needs_data

L2 = 0.01


def objective(model, X, y, l2, weights=None):
    return log_loss(y, model.predict_proba(X), sample_weight=weights) + 0.5 * l2 * np.sum(model.coef_**2)


def by_sklearn(X, y, l2, weights=None, solver="newton-cholesky", **options):
    total = len(y) if weights is None else weights.sum()
    model = LogisticRegression(C=1 / (l2 * total), solver=solver, tol=1e-10, max_iter=1000, **options)
    return model.fit(X, y, sample_weight=weights)


def by_cvxpy(X, y, constraints, penalty=lambda W: 0.5 * L2 * cp.sum_squares(W)):
    """`constraints` is given W, the predictors and each row's loss. Returns W and the objective."""
    W, b = cp.Variable((X.shape[1], 4)), cp.Variable((1, 4))
    Z = X @ W + np.ones((len(y), 1)) @ b
    losses = cp.log_sum_exp(Z, axis=1) - cp.sum(cp.multiply(Z, y[:, None] == LABELS), axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum(losses) / len(y) + penalty(W)), constraints(W, Z, losses))
    problem.solve("CLARABEL", canon_backend="SCIPY")
    return W.value.T, problem.value


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 7), st.integers(1, 30), st.booleans(), st.booleans(), st.booleans())
def test_the_hessian_is_the_gradients_derivative(outputs, width, intercept, sparse, is_softmax):
    rng = np.random.default_rng([outputs, width])
    X = (3 + rng.normal(size=(40, width))) * (rng.random((40, width)) < 0.8)
    loss = Softmax(list("abcdefg")[:outputs]) if is_softmax else Quantiles(np.linspace(0.1, 0.9, outputs), delta=50.0)
    model = MultiOutputModel(loss, width, intercept, prior=0.01 * is_softmax, sparse=sparse)
    rows = model.conformed(Rows(X, 1.0 * rng.integers(outputs, size=40), rng.uniform(0.5, 2, 40)))
    x, step = 0.02 * rng.normal(size=(2, model.size))
    found = model.sweep(x, rows).expansion
    differences = (model.gradient(x + 1e-4 * step, rows) - model.gradient(x - 1e-4 * step, rows)) / 2e-4
    product = np.zeros(model.size)
    model.add_hessian_product(rows, model.bends(x, rows)[1], step, product)
    for exact in (found.curvature @ step, found.curvature.centred() @ step, product):
        np.testing.assert_allclose(exact, differences, rtol=1e-5, atol=1e-7)
    slope = (model.value(x + 1e-4 * step, rows) - model.value(x - 1e-4 * step, rows)) / 2e-4
    assert found.gradient @ step == pytest.approx(slope, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("method", ["auto", "varas"])
def test_it_has_scikit_learns_answer_in_its_shapes(form, intercept, method):
    X, y = classes()
    weights = np.random.default_rng(0).uniform(0, 2, len(y))
    model = ssqp.ConstrainedClassifier(l2=L2, fit_intercept=intercept, solver={"method": method})
    model.fit(form(X), y, sample_weight=weights)
    expected = by_sklearn(X, y, L2, weights, fit_intercept=intercept)
    assert model.result_.status == "optimal"
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    np.testing.assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-5)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-5)
    assert model.predict(X).tolist() == expected.predict(X).tolist()
    assert model.result_.coefficients["x2[beech]"] == model.coef_[1, 2]
    assert model.result_.intercepts == dict(zip(LABELS, model.intercept_, strict=True))


@pytest.mark.parametrize(
    "awkward",
    [
        lambda X: X * [1e-6, 1, 1e6, 1e3],
        lambda X: X + np.array([1.7e9, 0, 2013, 0]),
        lambda X: np.column_stack([X, X[:, 0] - X[:, 1]]),
        lambda X: np.column_stack([X, np.full(len(X), 7.0), np.zeros(len(X))]),
    ],
    ids=["units", "offsets", "dependent", "constant"],
)
def test_without_a_penalty_the_columns_form_does_not_matter(awkward):
    X, y = classes()
    model = ssqp.ConstrainedClassifier().fit(awkward(X), y)
    assert model.result_.status == "optimal"
    np.testing.assert_allclose(model.predict_proba(awkward(X)), by_sklearn(X, y, 1e-12).predict_proba(X), atol=1e-5)


def test_class_weights_and_a_class_of_one_row():
    X, y = classes()
    y = np.where(np.arange(len(y)) == 7, "yew", y)
    model = ssqp.ConstrainedClassifier(l2=L2, class_weight="balanced").fit(X, y)
    np.testing.assert_allclose(model.coef_, by_sklearn(X, y, L2, class_weight="balanced").coef_, atol=1e-5)


def test_separable_classes_are_flagged():
    X = np.arange(30.0)[:, None]
    with pytest.warns(Warning, match="separable"):
        model = ssqp.ConstrainedClassifier().fit(X, X[:, 0] // 10)
    assert model.score(X, X[:, 0] // 10) == 1


@pytest.mark.parametrize("dense", [False, True])
def test_a_wide_solve_with_an_offset_column(dense):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random((900, 600)) < 0.02, 2000 + 5 * rng.normal(size=900)])
    y = LABELS[(X[:, :600] @ rng.normal(size=(600, 4)) + rng.gumbel(size=(900, 4))).argmax(axis=1)]
    model = ssqp.ConstrainedClassifier(l2=L2).fit(X if dense else sp.csr_array(X), y)
    centred = X - X.mean(axis=0)
    assert (model.result_.status, model.result_.method) == ("optimal", "newton_cg")
    expected = objective(by_sklearn(centred, y, L2, solver="newton-cg"), centred, y, L2)
    assert objective(model, X, y, L2) == pytest.approx(expected, rel=1e-8)


X, Y = classes(300)
CAPS = dict(zip(LABELS, [0.62, 0.9, 1.4, 1.3], strict=True))
OF = {label: np.flatnonzero(label == Y) for label in LABELS}
CONSTRAINTS = {
    "a class's bounds": (
        [ssqp.CoefficientBounds(lower=0, output="beech")],
        lambda W, Z, losses: [W[:, 1] >= 0],
    ),
    "every class's bounds": (
        [ssqp.CoefficientBounds(upper={"a": 0.1, "b": 0.2})],
        lambda W, Z, losses: [W[0] <= 0.1, W[1] <= 0.2],
    ),
    "a margin at given rows": (
        [ssqp.PredictionBound(frame_of(X, Y)[:3].drop(columns="y"), lower=1.0, output="cedar")],
        lambda W, Z, losses: [Z[:3, 2] - Z[:3, other] >= 1 for other in (0, 1, 3)],
    ),
    "a margin where": (
        [ssqp.PredictionBound(lower=-1.0, where="a > 1", output="ash")],
        lambda W, Z, losses: [(Z[:, 0] - Z[:, other])[X[:, 0] > 1] >= -1 for other in (1, 2, 3)],
    ),
    "a cap on each class": (
        [ssqp.MeanLossBound(bound=cap, output=label) for label, cap in CAPS.items()],
        lambda W, Z, losses: [cp.sum(losses[OF[label]]) <= cap * len(OF[label]) for label, cap in CAPS.items()],
    ),
    "a cap on a class's listed rows": (
        [ssqp.MeanLossBound(rows=np.arange(100), bound=0.2, output="ash")],
        lambda W, Z, losses: [cp.mean(losses[OF["ash"][OF["ash"] < 100]]) <= 0.2],
    ),
    "each class's norm": ([ssqp.NormBound(0.8)], lambda W, Z, losses: [cp.norm(W, axis=0) <= 0.8]),
    "one class's order": ([ssqp.Ordered(list("abcd"), output="elm")], lambda W, Z, losses: [cp.diff(W[:, 3]) >= 0]),
    "across classes": (
        [ssqp.LinearBound({"a[ash]": 1, "a[elm]": -1}, 2, 2)],
        lambda W, Z, losses: [W[0, 0] - W[0, 3] == 2],
    ),
    "your own": (
        [ssqp.ConvexConstraint(lambda x: np.sum(x[:4] ** 4) - 0.1, output="ash")],
        lambda W, Z, losses: [cp.sum(W[:, 0] ** 4) <= 0.1],
    ),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_agree_with_cvxpy(name):
    ours, theirs = CONSTRAINTS[name]
    result = (model := ssqp.ConstrainedClassifier(ours, l2=L2).fit(frame_of(X, Y).drop(columns="y"), Y)).result_
    coefficients, value = by_cvxpy(X, Y, theirs)
    assert (result.status, result.feasible) == ("optimal", True)
    assert any(entry["binding"] for entry in result.constraints)
    assert result.objective == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(model.coef_, coefficients, atol=1e-3)


@pytest.mark.parametrize(
    ("given", "penalty"),
    [
        ({"l1": 0.03}, lambda W: 0.03 * cp.sum(cp.abs(W))),
        ({"group_l1": 0.15}, lambda W: 0.15 * cp.sum(cp.norm(W, axis=1))),
    ],
)
def test_penalties_with_kinks_agree_with_cvxpy(given, penalty):
    model = ssqp.ConstrainedClassifier(**given).fit(X, Y)
    assert model.result_.status == "optimal"
    assert model.result_.objective == pytest.approx(by_cvxpy(X, Y, lambda *_: [], penalty)[1], rel=1e-6)
    assert (model.coef_ == 0).any()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"constraints": ssqp.CoefficientBounds(lower=0, output="ahs")}, "no class 'ahs'.*'ash'"),
        ({"constraints": ssqp.PredictionBound(lower=0)}, "Name that class in output"),
        ({"constraints": ssqp.PredictionBound(upper=0, output="ash")}, "not convex"),
        ({"constraints": ssqp.ResidualBound(bound=1)}, "no residual"),
        ({"constraints": ssqp.Cvar(0.9, 1.0)}, "needs a model with one output"),
        ({"constraints": ssqp.LinearBound({"x0[ash]": 1, "x1": 1}, 0)}, "give every name its output"),
        ({"standard_errors": True}, "standard_errors cannot go with several outputs"),
        ({"key": 0}, "key cannot go with several outputs"),
        ({"offset": 0}, "offset is for two classes"),
        ({"delay": 5}, "delay cannot go with several outputs"),
        ({"memory": "auto"}, 'memory = "auto" cannot go with several outputs'),
    ],
)
def test_what_it_cannot_do_is_refused(given, message):
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.ConstrainedClassifier(**given).partial_fit(X, Y)


def test_a_model_with_one_output_refuses_a_constraint_that_names_one():
    with pytest.raises(ssqp.InputError, match="the model has only one"):
        ssqp.ConstrainedClassifier(ssqp.CoefficientBounds(lower=0, output=True)).fit(X, Y == "ash")


@pytest.mark.filterwarnings("error")
def test_bounds_that_hold_classes_together_or_apart_are_not_flagged():
    limits = [ssqp.CoefficientBounds({"x0": -0.1}, {"x0": 0.1}), ssqp.LinearBound({"x1[ash]": 1, "x1[elm]": -1}, 2)]
    model = ssqp.ConstrainedClassifier(limits).fit(X, Y)
    _, value = by_cvxpy(X, Y, lambda W, *_: [cp.abs(W[0]) <= 0.1, W[1, 0] - W[1, 3] >= 2], lambda W: 0)
    assert model.result_.objective == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("output", ["ash", None])
def test_a_bound_that_costs_nothing_is_flagged(output):
    with pytest.warns(UserWarning, match="Only the differences between classes matter"):
        model = ssqp.ConstrainedClassifier(ssqp.CoefficientBounds(lower=1, output=output)).fit(X, Y)
    assert model.coef_[0].min() >= 1
    assert model.result_.objective == pytest.approx(ssqp.ConstrainedClassifier().fit(X, Y).result_.objective)


def test_margins_that_conflict_are_named():
    floors = [ssqp.PredictionBound(lower=1, output=label, name=label) for label in ("ash", "elm")]
    with pytest.raises(ssqp.InfeasibleError, match="'ash' and 'elm' cannot hold together"):
        ssqp.ConstrainedClassifier(floors).fit(X, Y)


def test_curves_and_an_automatic_penalty_find_the_true_odds():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.uniform(-2, 2, 6000), "noise": rng.normal(size=6000)})
    z = np.column_stack([np.sin(2 * frame.a), frame.a**2 - 1, 0 * frame.a])
    y = LABELS[(z + rng.gumbel(size=z.shape)).argmax(axis=1)]
    model = ssqp.ConstrainedClassifier(splines={"a": 12}, l2="auto").fit(frame, y)
    assert np.abs(model.predict_proba(frame) - np.exp(z) / np.exp(z).sum(axis=1, keepdims=True)).mean() < 0.012
    assert set(model.result_.curves) == {"a[ash]", "a[beech]", "a[cedar]"}


@needs_data
@pytest.mark.parametrize("l2", [1 / 2310, 0.1])
def test_image_segments(l2):
    frame = pd.read_csv(DATA / "tables/image_segments.csv")
    y = frame.pop("category")
    model = ssqp.ConstrainedClassifier(l2=l2).fit(frame, y)
    assert objective(model, frame, y, l2) == pytest.approx(objective(by_sklearn(frame, y, l2), frame, y, l2), rel=1e-9)


@needs_data
@pytest.mark.slow
def test_a_flights_carrier_from_its_categories():
    frame = pd.read_parquet(DATA / "streams/flights.parquet")[::10]
    columns, y, l2 = frame[["origin", "dest"]], frame.carrier, 1e-4
    encoded = OneHotEncoder().fit_transform(columns)
    model = ssqp.ConstrainedClassifier(l2=l2).fit(encoded, y)
    expected = objective(by_sklearn(encoded, y, l2, solver="newton-cg"), encoded, y, l2)
    assert objective(model, encoded, y, l2) == pytest.approx(expected, rel=1e-7)
