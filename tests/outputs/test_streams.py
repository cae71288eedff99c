"""Streams with several classes, against the solve of the same rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

import ssqp_stream as ssqp
from tests.outputs.tables import LABELS, classes, frame_of, notes

pytestmark = pytest.mark.filterwarnings("ignore:y has a third class", "ignore:Forgetting old rows")


def loss_of(model, X, y):
    return log_loss(y, model.predict_proba(X), labels=model.classes_)


def excess(model, X, y, **options):
    return loss_of(model, X, y) - loss_of(ssqp.ConstrainedClassifier(**options).fit(X, y), X, y)


def fed(model, X, y, size, **first):
    for start in range(0, len(y), size):
        model.partial_fit(X[start : start + size], y[start : start + size], **(first if not start else {}))
    return model


def test_a_short_stream_is_exact_but_for_a_prior_of_a_tenth_of_a_row():
    X, y = classes(3000)
    assert excess(fed(ssqp.ConstrainedClassifier(), X, y, 700), X, y) < 1e-6


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("method", ["newton", "skip", "ssqp"])
def test_one_pass_errs_less_than_the_noise_in_the_rows(method, n_jobs):
    X, y = classes(100_000)
    X = X * [1e-3, 1, 1e4, 1] + [0, 2013, 0, 0]
    model = fed(ssqp.ConstrainedClassifier(solver={"method": method}, n_jobs=n_jobs), X, y, 30_000)
    assert model.result_.method == method
    # The optimum of so many rows is itself half of this from the truth.
    assert excess(model, X, y) < 15 / len(y)


@pytest.mark.parametrize("listed", [False, True])
def test_rows_sorted_by_class(listed):
    X, y = classes(40_000)
    order = np.argsort(np.where(np.arange(len(y)) < 2, "", y), kind="stable")
    y[:2] = "ash", "beech"
    model = fed(ssqp.ConstrainedClassifier(), X[order], y[order], 2000, classes=LABELS if listed else None)
    assert model.classes_.tolist() == LABELS.tolist()
    assert excess(model, X, y) < 0.005


@pytest.mark.parametrize("method", ["newton", "skip"])
@pytest.mark.parametrize("first", [["elm", "cedar"], ["elm", "cedar", "beech"]])
def test_a_class_first_appears_in_mid_stream(first, method):
    X, y = classes(30_000)
    kept = np.isin(y, first) | (np.arange(len(y)) > 3000)
    X, y = X[kept], y[kept]
    model = fed(ssqp.ConstrainedClassifier(solver={"method": method}), X[:1000], y[:1000], 500)
    model = fed(pickle.loads(pickle.dumps(model)), X[1000:], y[1000:], 1000)
    model = pickle.loads(pickle.dumps(model))
    assert model.result_.rows["used"] == len(y)
    assert excess(model, X, y) < 0.003
    np.testing.assert_allclose(model.decision_function(X), X @ model.coef_.T + model.intercept_)


def test_a_refused_batch_adds_no_class():
    X, y = classes()
    model = ssqp.ConstrainedClassifier().partial_fit(X, y)
    before = model.predict_proba(X)
    with pytest.raises(ssqp.InputError):
        model.partial_fit(X[:2, :3], ["yew", "ash"])
    np.testing.assert_array_equal(model.predict_proba(X), before)


def test_listed_classes_and_constraints_on_log_odds_refuse_a_new_class():
    X, y = classes()
    model = ssqp.ConstrainedClassifier().partial_fit(X, y, classes=LABELS)
    with pytest.raises(ssqp.InputError, match="and the classes are"):
        model.partial_fit(X[:1], ["yew"])
    model = ssqp.ConstrainedClassifier(ssqp.CoefficientBounds(lower=0)).partial_fit(X, np.where(y == "ash", "a", "b"))
    with pytest.raises(ssqp.InputError, match="With constraints, a stream of two classes cannot gain a third"):
        model.partial_fit(X[:1], ["c"])


@pytest.mark.parametrize("method", ["newton", "skip"])
def test_constraints_hold_on_a_stream_that_gains_a_class_and_a_level(method):
    X, y = classes(24_000)
    frame = frame_of(X, y).drop(columns="y").assign(shop=np.where(np.arange(len(y)) % 3, "p", "q"))
    frame.loc[12_000::5, "shop"] = "r"
    kept = (y != "elm") | (np.arange(len(y)) > 4000)
    frame, y = frame[kept], y[kept]
    limits = [
        ssqp.MeanLossBound(bound=0.4, output="ash"),
        ssqp.PredictionBound(lower=-6, output="beech"),
        ssqp.CoefficientBounds(upper={"a": 0.2}),
    ]
    model = fed(ssqp.ConstrainedClassifier(limits, l2=1e-3, solver={"method": method}), frame, y, 2000)
    assert model.result_.feasible
    assert -np.log(model.predict_proba(frame)[y == "ash", 0]).mean() == pytest.approx(0.4, abs=0.01)
    assert model.coef_[:, 0].max() <= 0.2
    assert abs(excess(model, frame, y, constraints=limits, l2=1e-3)) < 0.01


def test_a_stream_goes_on_from_a_solve():
    X, y = classes(20_000)
    model = ssqp.ConstrainedClassifier().fit(X[:10_000], y[:10_000]).partial_fit(X[10_000:], y[10_000:])
    assert excess(model, X, y) < 1e-4


def test_memory_follows_a_change():
    X, y = classes(12_000)
    X[6000:] *= -1
    model = fed(ssqp.ConstrainedClassifier(memory=500), X, y, 1000)
    assert excess(model, X[6000:], y[6000:]) < 0.03


@pytest.mark.parametrize("labels", [LABELS, np.arange(4), np.array([7, 3, 5, 4])])
def test_one_row_at_a_time_with_no_classes_listed(labels):
    X, y = classes(1200)
    y = labels[np.searchsorted(LABELS, y)]
    model = ssqp.ConstrainedClassifier()
    rows = pd.DataFrame(X, columns=list("abcd"))
    right = 0
    for number, (row, label) in enumerate(zip(rows.to_dict("records"), y.tolist(), strict=True)):
        right += model.predict_one(row) == label
        model.learn_one(row if number > 3 else {"a": row["a"]}, label)
    assert right / len(y) > ssqp.ConstrainedClassifier().fit(X, y).score(X, y) - 0.03
    assert excess(model, rows, y) < 0.01
    expected = dict(zip(model.classes_.tolist(), model.predict_proba(rows[-1:])[0], strict=True))
    assert model.predict_proba_one(row) == pytest.approx(expected)


def test_rows_with_gaps_are_counted():
    X, y = classes(500)
    X[5, 1] = np.nan
    model = ssqp.ConstrainedClassifier().partial_fit(X, np.where(np.arange(500) == 9, None, y))
    assert model.result_.rows == {"used": 498, "rejected": 2}


@pytest.mark.parametrize(("columns", "n_jobs"), [({}, None), ({"hash": 14}, None), ({}, 2)])
def test_one_pass_over_text_is_near_a_tuned_solve(columns, n_jobs):
    X, y = notes(6000, words=400)
    tried = notes(2000, seed=1, words=400)
    model = fed(ssqp.ConstrainedClassifier(text=["note"], n_jobs=n_jobs, **columns), X[:3000], y[:3000], 1500)
    model = fed(pickle.loads(pickle.dumps(model)), X[3000:], y[3000:], 1500)
    solved = ssqp.ConstrainedClassifier(text=["note"], l2=1e-3, **columns).fit(X, y)
    assert model.result_.method == "skip"
    assert loss_of(model, *tried) < 1.2 * loss_of(solved, *tried)


def test_text_under_constraints():
    X, y = notes(4000, words=200)
    limits = [ssqp.PredictionBound(X[:20], lower=0.5, output="elm"), ssqp.CoefficientBounds(lower=-0.5)]
    model = fed(ssqp.ConstrainedClassifier(limits, text=["note"], l1=1e-4), X, y, 2000)
    scores = model.decision_function(X[:20])
    assert (scores[:, 3] - scores[:, :3].max(axis=1)).min() > 0.5 - 1e-6
    assert model.coef_.min() >= -0.5
    assert (model.coef_ == 0).mean() > 0.3
    assert model.score(*notes(1000, seed=1, words=200)) > 0.65


def test_a_category_outgrows_the_hessian():
    rng = np.random.default_rng(0)
    shops = np.append(rng.integers(20, size=3000), rng.integers(700, size=27_000))
    frame = pd.DataFrame({"shop": shops.astype(str), "year": 2000 + 3 * rng.normal(size=len(shops))})
    z = 2 * rng.normal(size=(700, 4))[shops] + np.outer(frame.year - 2000, [0.3, 0, -0.3, 0])
    y = LABELS[(z + rng.gumbel(size=z.shape)).argmax(axis=1)]
    model = fed(ssqp.ConstrainedClassifier(), frame[:27_000], y[:27_000], 3000)
    assert model.result_.method == "skip"
    truth = np.exp(z) / np.exp(z).sum(axis=1, keepdims=True)
    assert loss_of(model, frame[27_000:], y[27_000:]) < log_loss(y[27_000:], truth[27_000:]) + 0.1
