"""The short way from a dict to a row gives the model that the general way gives."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import ssqp_stream as ssqp
from ssqp_stream.estimators.one_row.row_by_row import RowByRow
from ssqp_stream.estimators.one_row.shortcuts import ReaderShortcut, SparseShortcut
from ssqp_stream.solvers.kalman.method import Tracking

LABELS = ["north", "North", "a=b", "7", 7, True, 1, "", None, "é"]


def rows(count):
    rng = np.random.default_rng(0)
    for k in range(count):
        level = rng.integers(min(len(LABELS), 2 + k // 8))
        x = {"a": rng.normal(), "site": LABELS[level], "n": int(rng.integers(3)), "kind": "xy"[k % 2]}
        odd = {30: {"a": float("nan")}, 45: {"n": "2"}}.get(k, {})
        yield x | odd | ({"late": rng.normal()} if k > 100 else {}), x["a"] + 0.3 * level - 1 + rng.normal()


@pytest.mark.parametrize("kind", [ssqp.ConstrainedRegressor, ssqp.ConstrainedClassifier])
@pytest.mark.parametrize("given", [{}, {"levels": {"kind": ["x", "y"]}}, {"missing_level": True, "memory": "auto"}])
def test_labels_take_the_short_way_to_the_same_model(kind, given, monkeypatch):
    def learnt():
        model, predictions = kind([ssqp.CoefficientBounds(upper={"a": 0.5})], categorical=["site", "kind"], **given), []
        for x, y in rows(160):
            model.learn_one(x, y if kind is ssqp.ConstrainedRegressor else y > 0)
            if x["site"] and x["a"] == x["a"]:
                predictions.append(model._predictor_one(x))
        return np.append(model.coef_, predictions), model.result_.rows

    served, features = [], ReaderShortcut._features
    monkeypatch.setattr(ReaderShortcut, "_features", lambda *all: served.append(row := features(*all)) or row)
    short = learnt()
    monkeypatch.setattr(RowByRow, "_shortcut", lambda *_: None)
    general = learnt()
    np.testing.assert_allclose(short[0], general[0], atol=1e-7)
    assert (short[1], len(served) > 100) == (general[1], True)


def test_new_keys_past_256_columns_keep_the_row_by_row_method():
    rng, model = np.random.default_rng(0), ssqp.ConstrainedRegressor(l2=0.1)
    X = (rng.random((60, 400)) < 0.04) * 1.0
    y = X @ rng.normal(size=400)
    for x, target in zip(X, y, strict=True):
        model.learn_one({f"w{j}": 1.0 for j in np.flatnonzero(x)}, target)
    used = X[:, [int(name[1:]) for name in model.feature_names_in_]]
    assert (used.shape[1] > 300, model.result_.method) == (True, "kalman")
    np.testing.assert_allclose(model.coef_, Ridge(alpha=6).fit(used, y).coef_, atol=1e-6)


def sentences(count, seed=0):
    """The words follow Zipf's law, and the year has a large offset."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        words = (3000 ** rng.random(6)).astype(int)
        x = {"text": " ".join(f"w{j}" for j in words), "year": 2000 + float(rng.integers(20))}
        yield x, float(np.sin(words).sum() + 0.1 * (x["year"] - 2010) + 0.1 * rng.normal())


def progressive(model, pairs):
    predictions = []
    for x, y in pairs:
        predictions.append(model.predict_one(x))
        model.learn_one(x, y)
    return np.array(predictions)


@pytest.mark.parametrize("given", [{}, {"hash": 12}, {"fit_intercept": False}])
def test_sparse_rows_take_the_short_way_to_the_same_model(given, monkeypatch):
    short = ssqp.ConstrainedRegressor(text=["text"], **given)
    predictions = progressive(short, sentences(330))
    assert isinstance(short._fitted.shortcut, SparseShortcut)
    monkeypatch.setattr(RowByRow, "_shortcut", lambda *_: None)
    general = ssqp.ConstrainedRegressor(text=["text"], **given)
    expected = progressive(general, sentences(330))
    # Until the first 256 rows have shown the scales, the general way learns them all again at each row.
    np.testing.assert_allclose(predictions[256:], expected[256:], atol=1e-7)
    np.testing.assert_allclose(short.coef_, general.coef_, atol=1e-9)
    assert (short.coef_names_, short.result_.rows) == (general.coef_names_, general.result_.rows)


def served_model(model):
    """What `predict_one` uses, found by asking it about each word alone."""
    intercept = model.predict_one({"text": "", "year": 0.0})
    words = [name.removeprefix("text=") for name in model.coef_names_ if name[:5] == "text=" and " " not in name]
    return intercept, np.array([model.predict_one({"text": word, "year": 0.0}) for word in words]) - intercept


CAPPED = pd.DataFrame([x for x, y in sentences(60, seed=1) if y > 1])


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        (ssqp.CoefficientBounds(lower=0), lambda model: served_model(model)[1].min() >= -1e-9),
        (ssqp.NormBound(1), lambda model: np.linalg.norm(served_model(model)[1]) <= 1 + 1e-7),
        (
            ssqp.PredictionBound(CAPPED, upper=0),
            lambda model: max(map(model.predict_one, CAPPED.to_dict("records"))) <= 1e-7,
        ),
    ],
)
def test_predictions_between_two_qps_meet_the_constraints(constraint, holds):
    model, free = (ssqp.ConstrainedRegressor(given, text=["text"]) for given in ([constraint], []))
    for count, (x, y) in enumerate(sentences(900), 1):
        model.learn_one(x, y)
        free.learn_one(x, y)
        assert count % 75 or holds(model)
    assert not holds(free)
    assert model.result_.feasible
    assert model.result_.qp_solves < 450


def test_rows_of_an_open_round_survive_a_pickle_a_refusal_and_a_change():
    pairs = list(sentences(700))
    straight, model = (ssqp.ConstrainedRegressor(text=["text"]) for _ in range(2))
    progressive(straight, pairs)
    for count, (x, y) in enumerate(pairs):
        model.learn_one(x, y)
        if count == 400:
            model = pickle.loads(pickle.dumps(model))
        if count == 500:
            with pytest.raises(ssqp.InputError):
                model.partial_fit(pd.DataFrame({"text": ["refused"]}), [1.0])
        if count == 600:
            model.set_params(random_state=3)
    assert model.result_.rows == {"used": 700, "rejected": 0}
    assert model.coef_names_ == straight.coef_names_
    np.testing.assert_allclose(model.coef_, straight.coef_, atol=1e-9)


@pytest.mark.parametrize("kind", [ssqp.ConstrainedRegressor, ssqp.ConstrainedClassifier])
def test_counts_of_words_as_keys_are_learnt_as_well_as_a_map_of_them(kind):
    labels = [y if kind is ssqp.ConstrainedRegressor else y > 0 for _, y in sentences(4000)]
    counts = [dict.fromkeys(x["text"].split(), 1.0) for x, _ in sentences(4000)]
    keyed, mapped, errors = kind(), kind(features=["words"]), []
    for model, given in ((keyed, counts), (mapped, [{"words": x} for x in counts])):
        predictions = progressive(model, zip(given, labels, strict=True))
        errors.append(np.mean((1.0 * predictions - labels)[3000:] ** 2))
    assert errors[0] < 1.1 * errors[1]
    assert set(keyed.feature_names_in_) == set().union(*counts)
    assert (keyed.n_features_in_, keyed.result_.rows["used"]) == (keyed.coef_.size, 4000)


@pytest.mark.parametrize("l1", [0.0, 0.05, 5.0])
@pytest.mark.parametrize("norm", [None, 0.8])
@pytest.mark.parametrize("linear", [False, True])
def test_a_prediction_under_l1_or_a_norm_bound_is_cvxpys_without_sqp(l1, norm, linear, monkeypatch):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(120, 6)) @ (np.eye(6) + 0.5) * [1, 10, 0.1, 1, 1, 1] + [0, 500, 0, 0, 0, 0]
    y = X @ [1, -0.05, 0, -1, 0.02, 0.5] + rng.normal(size=120)
    w, b = cp.Variable(6), cp.Variable()
    ours, theirs = ([ssqp.NormBound(norm)], [cp.norm(w) <= norm]) if norm else ([], [])
    if linear:
        ours += [ssqp.CoefficientBounds(lower=-0.4, upper={"x2": 0}), ssqp.PredictionBound(X[:2], lower=y[:2] + 1)]
        theirs += [w >= -0.4, w[2] <= 0, X[:2] @ w + b >= y[:2] + 1]
    objective = cp.sum_squares(X @ w + b - y) / 240 + l1 * cp.norm1(w)
    cp.Problem(cp.Minimize(objective), theirs).solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    model, records = ssqp.ConstrainedRegressor(ours, l1=l1), pd.DataFrame(X).add_prefix("x").to_dict("records")
    progressive(model, zip(records, y.tolist(), strict=True))
    monkeypatch.delattr(Tracking, "_finished")
    np.testing.assert_allclose(list(map(model.predict_one, records)), X @ w.value + b.value, atol=2e-4)


@pytest.mark.parametrize("kind", [ssqp.ConstrainedRegressor, ssqp.ConstrainedClassifier])
def test_dependent_and_rare_indicators_do_not_run_away(kind):
    """Each category's indicators add up to the intercept's column, and a rare level's rows are often separable."""
    rng = np.random.default_rng(0)
    levels = (12 ** rng.random((20_000, 5)) ** 3).astype(int)
    frame = pd.get_dummies(pd.DataFrame(levels.astype(str)), dtype=float).assign(age=rng.uniform(17, 90, 20_000))
    y = frame.to_numpy() @ np.append(rng.normal(0, 1.5, frame.shape[1] - 1), 0.03) + rng.logistic(size=20_000)
    y = 1.0 * (y > np.quantile(y, 0.8))
    model = kind()
    for x, target in zip(frame.to_dict("records"), y.tolist(), strict=True):
        model.learn_one(x, target)
    best = kind(l2=1e-7).fit(frame, y)
    errors = [
        np.mean((getattr(m, "predict_proba", m.predict)(frame).T - y)[-1 if m.coef_.ndim > 1 else ...] ** 2)
        for m in (model, best)
    ]
    assert np.abs(model.coef_).max() < 100
    assert errors[0] < 1.02 * errors[1]
