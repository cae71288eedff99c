import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, lsq_linear
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

import ssqp_stream as ssqp
from benchmarks.datasets import stream
from tests.support import least_squares, needs_data, plant

Regressor, Classifier = ssqp.ConstrainedRegressor, ssqp.ConstrainedClassifier


def learnt(model, frame):
    for row in frame.to_dict("records"):
        y = row.pop("y")
        model.learn_one(row, y)
    return model


def point(model):
    return np.append(model.coef_, model.intercept_)


@given(st.integers(0, 1000), st.lists(st.integers(-6, 6), min_size=3, max_size=3), st.sampled_from([None, 40]))
def test_it_equals_bounded_weighted_least_squares_in_any_units(seed, powers, memory):
    frame, units = plant(120, seed), 10.0 ** np.array(powers)
    root = np.exp((np.arange(120) - 119) / (2 * (memory or np.inf)))
    design = frame[list("abc")].assign(one=1).to_numpy() * root[:, None]
    exact = lsq_linear(design, frame["y"] * root, ([0, 0, 0, -np.inf], np.inf), "bvls").x
    frame[list("abc")] *= units
    model = learnt(Regressor([ssqp.CoefficientBounds(lower=0)], memory=memory), frame)
    np.testing.assert_allclose(point(model) * np.append(units, 1), exact, atol=1e-8)


@pytest.mark.parametrize(
    "constraint",
    [
        ssqp.Ordered(list("abc")),
        ssqp.NormBound(2.0),
        LinearConstraint([1, 1, 1], 1, 1),
        ssqp.CoefficientBounds(upper={"intercept": 0}),
    ],
)
@pytest.mark.parametrize("memory", [None, "auto"])
def test_every_prediction_is_from_a_feasible_model(constraint, memory):
    frame, model = plant(150), Regressor([constraint], memory=memory)
    exact = Regressor([constraint]).fit(frame[list("abc")], frame["y"])
    for row in frame.to_dict("records"):
        y, level = row.pop("y"), model.predict_one(dict.fromkeys("abc", 0.0))
        slopes = [model.predict_one(dict.fromkeys("abc", 0.0) | {name: 1.0}) - level for name in "abc"]
        limits, x = exact._fitted._program.constraints, np.array([*slopes, level])
        assert max([*limits.excess(limits.values(x)), *(x - limits.box_upper)]) < 1e-7
        model.learn_one(row, y)
    if memory is None:
        np.testing.assert_allclose(point(model), point(exact), atol=1e-7)
        assert model.result_.constraints[0]["multiplier"] == pytest.approx(exact.result_.constraints[0]["multiplier"])


@pytest.mark.parametrize(("penalty", "peer"), [({"l1": 0.7}, Lasso(0.7, tol=1e-12)), ({"l2": 0.5}, Ridge(100))])
def test_penalties_agree_with_scikit_learn(penalty, peer):
    frame = plant(200)
    np.testing.assert_allclose(
        point(learnt(Regressor(**penalty), frame)), point(peer.fit(frame[list("abc")], frame["y"])), atol=1e-7
    )


def test_a_classifier_nears_the_exact_fit_and_flags_sorted_labels():
    frame = plant(6000, noise=4).assign(y=lambda own: own["y"] > 0)
    assert Classifier().predict_proba_one({"a": 1}) == {False: 0.5, True: 0.5}
    model, exact = learnt(Classifier(), frame), LogisticRegression(C=1e9).fit(frame[list("abc")], frame["y"])
    np.testing.assert_allclose(point(model), point(exact), atol=0.02)
    row = frame[list("abc")][:1]
    assert list(model.predict_proba_one(row.iloc[0]).values()) == pytest.approx(model.predict_proba(row)[0])
    assert model.predict_one(row.iloc[0]) == model.predict(row)[0]
    assert (model.result_.suspect, learnt(Classifier(), frame.sort_values("y")).result_.suspect) == (False, True)


def test_under_constraints_labels_that_are_not_truth_values_need_their_classes():
    with pytest.raises(ssqp.InputError, match="Pass classes"):
        Classifier([ssqp.NormBound(1)]).learn_one({"a": 1}, "spam")
    model = Classifier().learn_one({"a": 1}, "spam", classes=["ham", "spam"])
    assert model.predict_one({"a": 1}) == "spam"
    with pytest.raises(ssqp.InputError, match="the classes are"):
        model.learn_one({"a": 1}, "eggs")


def test_features_may_be_absent_new_reordered_or_missing():
    frame = plant(300)
    frame.loc[:99, "c"] = frame.loc[::7, "a"] = 0.0
    model = Regressor()
    for row in frame.to_dict("records"):
        y = row.pop("y")
        model.learn_one({name: row[name] for name in "bca" if row[name]}, y)
    model.learn_one({"a": None, "b": 1, "c": 1}, 5).learn_one({"a": 1, "b": 1, "c": 1}, np.nan)
    model.learn_one({"a": 1, "b": 1, "c": 1}, 1e9, w=0)
    assert model.result_.rows == {"used": 300, "rejected": 2}
    np.testing.assert_allclose(point(model), least_squares(frame[[*model.coef_names_, "y"]]), atol=1e-9)
    assert model.predict_one({"unseen": 5}) == model.intercept_


@pytest.mark.parametrize(
    ("x", "message"), [({"a": "red", "b": 1, "c": 1}, r"x\['a'\] is 'red'.*categorical"), ([1, 2, 3], "must be a dict")]
)
def test_a_bad_row_is_named_and_changes_nothing(x, message):
    model = learnt(Regressor(), plant(20))
    for call in (lambda: model.learn_one(x, 1), lambda: model.predict_one(x)):
        with pytest.raises(ssqp.InputError, match=message):
            call()
    with pytest.raises(ssqp.InputError, match=r"x\['b'\] is missing"):
        model.predict_one({"a": 1, "b": np.nan, "c": 1})
    np.testing.assert_allclose(point(model), least_squares(plant(20)), atol=1e-9)


def test_categories_and_text_work_one_row_at_a_time():
    frame = plant(200).assign(shop=lambda own: np.where(own["a"] > 0, "p", "q"))
    model = learnt(Regressor(categorical=["shop"], memory="auto"), frame.assign(y=frame["y"] + 5 * (frame["a"] > 0)))
    zero = dict.fromkeys("abc", 0.0)
    assert model.predict_one(zero | {"shop": "p"}) - model.predict_one(zero | {"shop": "q"}) == pytest.approx(
        5, abs=0.2
    )
    words = learnt(
        Classifier(text=["note"]), pd.DataFrame({"note": ["win now", "see you"] * 20, "y": [True, False] * 20})
    )
    assert (words.predict_one({"note": "win"}), words.predict_one({"note": "you"})) == (True, False)


def test_it_mixes_with_fit_partial_fit_pickles_and_changed_constraints():
    frame = plant(400)
    X, y = frame[list("abc")], frame["y"]
    model = learnt(Regressor([]).fit(X[:100], y[:100]), frame[100:200]).partial_fit(X[200:300], y[200:300])
    model = learnt(pickle.loads(pickle.dumps(learnt(model, frame[300:350]))), frame[350:])
    np.testing.assert_allclose(point(model), least_squares(frame), atol=1e-9)
    model.constraints.append(ssqp.CoefficientBounds(upper=1))
    unit = {"a": 1.0, "b": 0.0, "c": 0.0}
    assert model.predict_one(unit) - model.intercept_ == pytest.approx(1)
    model.learn_one(unit, 0, w=0).set_params(constraints=None)
    assert model.predict_one(unit) == pytest.approx(least_squares(frame) @ [1, 0, 0, 1])


@needs_data
@pytest.mark.parametrize(("name", "most"), [("air", 0.10), ("beijing", 700), ("elec2", 0.22)])
def test_auto_follows_real_drift(name, most):
    X, y = stream(name)
    result = (Classifier if name == "elec2" else Regressor)(memory="auto").partial_fit(X, y).result_
    assert result.objective * (1 if name == "elec2" else 2) <= most
    assert result.drift["intercept_memory"] < result.drift["memory"] < 1000


def test_auto_settles_to_the_exact_fit_of_a_steady_stream():
    frame = plant(50_000)
    model = Regressor(memory="auto").partial_fit(frame[list("abc")], frame["y"])
    np.testing.assert_allclose(point(model), least_squares(frame), atol=1e-9)
    assert model.result_.drift == {"memory": None, "intercept_memory": None}


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
@pytest.mark.parametrize("wild", [(0, 0), (2, 3), (500, 0), (500, 3)])
def test_auto_follows_a_change_whatever_one_row_held(loss, wild):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 3))
    z = X @ [0.5, -0.4, 0.3] * np.where(np.arange(6000) < 3000, 1, -1)
    table = np.column_stack(
        [
            X * [1e-4, 1, 1e5] + [0, 0, 1.7e9],
            rng.poisson(np.exp(z + 4)) if loss == "poisson" else z + 0.1 * rng.normal(size=6000),
        ]
    )
    table[wild] = 1e8
    model = Regressor(loss=loss, memory="auto").partial_fit(table[:, :3], table[:, 3])
    np.testing.assert_allclose(model.coef_ * [1e-4, 1, 1e5], [-0.5, 0.4, -0.3], atol=0.06)


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_stream_can_change_to_auto_and_keep_what_it_has_learnt(loss):
    frame = plant(3000)
    X, y = frame[list("abc")] + 1000, frame["y"]
    model = Regressor(loss=loss).partial_fit(X[:1000], y[:1000])
    before = model.coef_
    model.set_params(memory="auto").partial_fit(X[1000:1001], y[1000:1001])
    np.testing.assert_allclose(model.coef_, before, atol=2e-3)
    np.testing.assert_allclose(model.partial_fit(X[1001:], -y[1001:]).coef_, [-2, 3, -0.5], atol=0.1)
    assert (model.result_.method, model.result_.rows["used"]) == ("kalman", 3000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": "6h"}, r"needs a job's \[source\] time"),
        ({"memory": "soon"}, "give a number of rows"),
        ({"memory": "auto", "solver": {"method": "skip"}}, "Leave out method"),
        ({"memory": "auto", "hash": 18, "categorical": [0]}, "at most 1,024 columns"),
    ],
)
def test_settings_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(ssqp.InputError, match=message):
        Regressor(**options).partial_fit([[1.0], [2.0]], [1, 2])


@pytest.mark.parametrize(
    ("loss", "levels", "method"), [("squared", 300, "newton"), ("huber", 300, "newton"), ("squared", 2100, "skip")]
)
def test_a_model_that_outgrows_the_filters_goes_on_by_another_method(loss, levels, method):
    frame = plant(6000).assign(shop=np.maximum(np.arange(6000) - 3000, 0) % levels)
    X, y = frame.drop(columns="y"), frame["y"]
    model = Regressor(loss=loss, memory=5000, categorical=["shop"]).partial_fit(X[:2900], y[:2900])
    assert model.result_.method == "kalman"
    model.partial_fit(X[2900:], y[2900:])
    assert (model.result_.method, model.result_.rows["used"]) == (method, 6000)
    np.testing.assert_allclose(model.coef_[:3], [2, -3, 0.5], atol=0.05)
