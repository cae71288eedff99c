"""`delay` and `interval` in the estimators."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import ssqp_stream as ssqp
from tests.serving.events import events

COLUMNS = ["a", "b"]


def wandering(count=3000):
    """Its errors follow one another for a few rows, which only an immediate label can exploit."""
    frame = events(count)
    noise = np.convolve(np.random.default_rng(5).normal(size=count + 11), np.ones(12), "valid")
    return frame[COLUMNS], (0.6 * frame.a + 0.3 * noise).to_numpy()


def late_run(model, X, y, delay):
    rows = X.to_dict("records")
    found = []
    for place, row in enumerate(rows):
        if place >= delay:
            model.learn_one(rows[place - delay], y[place - delay])
        found.append([model.predict_one(row), *(model.predict_interval_one(row) if model.interval else ())])
    return np.array(found).T


def test_a_delay_keeps_auto_from_following_the_last_label():
    X, y = wandering()
    errors = {}
    for name, parameters in {
        "told": {"memory": "auto", "delay": 24},
        "untold": {"memory": "auto"},
        "still": {},
    }.items():
        errors[name] = np.mean((late_run(ssqp.ConstrainedRegressor(**parameters), X, y, 24)[0] - y)[200:] ** 2)
    assert errors["told"] < 1.05 * errors["still"] < errors["untold"]


@pytest.mark.parametrize("memory", [None, "auto"])
def test_the_result_scores_the_predictions_that_were_served(memory):
    X, y = wandering()
    model = ssqp.ConstrainedRegressor(memory=memory, delay=24, interval=0.9)
    predictions, lower, upper = late_run(model, X, y, 24)
    assert model.result_.objective == pytest.approx(0.5 * np.mean((predictions - y)[24:-24] ** 2), rel=0.02)
    covered = ((lower <= y) & (y <= upper))[~np.isnan(lower)].mean()
    assert covered == pytest.approx(0.9, abs=0.025)
    assert model.result_.interval["coverage"] == pytest.approx(covered, abs=0.005)


@pytest.mark.parametrize("parameters", [{}, {"memory": "auto"}, {"solver": {"method": "skip"}}, {"n_jobs": 2}])
@pytest.mark.parametrize("loss", ["squared", "gamma"])
def test_a_stream_calibrates_its_intervals_across_a_pickle(loss, parameters):
    frame = events(8000, loss)
    X = frame[["a", "b", "shop"]]
    model = ssqp.ConstrainedRegressor(loss=loss, interval=0.8, delay=5, **parameters).partial_fit(
        X[:2000], frame.y[:2000]
    )
    copy = pickle.loads(pickle.dumps(model))
    for each in (model, copy):
        each.partial_fit(X[2000:4000], frame.y[2000:4000])
    lower, upper = model.predict_interval(X[4000:])
    np.testing.assert_allclose(copy.predict_interval(X[4000:]), (lower, upper))
    assert frame.y[4000:].between(lower, upper).mean() == pytest.approx(0.8, abs=0.07)


def test_a_solve_finds_its_intervals_on_rows_that_it_leaves_out():
    frame = events(20_000)
    X = frame[["a", "b", "shop"]]
    model = ssqp.ConstrainedRegressor(interval=0.9).fit(X, frame.y)
    lower, upper = model.predict_interval(X[:5])
    np.testing.assert_allclose(upper - lower, 2 * 0.3 * norm.ppf(0.95), rtol=0.04)
    np.testing.assert_array_equal(model.coef_, ssqp.ConstrainedRegressor().fit(X, frame.y).coef_)


def test_intervals_of_counts_follow_the_exposure():
    frame = events(12_000).assign(days=lambda rows: 1 + rows.id % 30)
    counts = np.random.default_rng(1).poisson(frame.days * np.exp(2 + 0.3 * frame.a))
    model = ssqp.ConstrainedRegressor(loss="poisson", features=["a"], exposure="days", interval=0.9).fit(frame, counts)
    lower, upper = model.predict_interval(frame)
    for rows in (frame.days <= 5, frame.days > 25):
        assert ((lower <= counts) & (counts <= upper))[rows].mean() == pytest.approx(0.9, abs=0.03)


def test_a_delayed_model_gains_columns_and_changes_its_delay():
    X, y = wandering(600)
    model = ssqp.ConstrainedClassifier(memory="auto", delay=3)
    for place, row in enumerate(X.to_dict("records")):
        model.delay = 3 if place < 400 else 10
        model.learn_one(row | ({"c": 1.0} if place > 200 else {}), bool(y[place] > 0))
    assert (model.coef_.shape, model.result_.rows["used"]) == ((1, 3), 600)
    assert 0.4 < model.result_.objective < 0.9


@pytest.mark.parametrize("parameters", [{"delay": 0}, {"delay": "1h"}, {"delay": True}, {"interval": 90}])
def test_bad_parameters_are_named(parameters):
    with pytest.raises(ssqp.InputError, match=next(iter(parameters))):
        ssqp.ConstrainedRegressor(**parameters).fit([[0.0], [1.0]], [0.0, 1.0])


def test_intervals_must_be_asked_for():
    with pytest.raises(ssqp.InputError, match="Set interval"):
        ssqp.ConstrainedRegressor().fit([[0.0], [1.0]], [0.0, 1.0]).predict_interval([[2.0]])


def test_a_rare_column_keeps_a_sound_slope():
    X, y = wandering(2000)
    X = X.assign(rain=0.0)
    X.loc[[1400, 1640, 1641, 1642], "rain"] = [1.0, 1.0, 2.0, 3.0]
    model = ssqp.ConstrainedRegressor(memory="auto", delay=24).partial_fit(X, y + np.sin(np.arange(2000) / 60))
    assert abs(model.coef_[2]) < 2
