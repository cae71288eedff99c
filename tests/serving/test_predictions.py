"""What a job predicts for each event, and which labels it has seen by then."""

import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.jobs.saved_model import SavedModel
from tests.serving.events import (
    events,
    joined_job,
    least_squares_predictions,
    model_predictions,
    predictions_sink,
    served,
)
from tests.support import job

FEATURES = {"features": ["a", "b", "shop"]}
TWO_WORKERS = {"run": {"workers": 2, "engine": "local"}}
KINDS = {
    "newton": {},
    "kalman": {"solver": {"memory": "auto"}},
    "forgetting": {"solver": {"memory": 500}},
    "skip": {"solver": {"method": "skip"}},
    "ssqp": {"solver": {"method": "ssqp"}},
    "hashed": {"model": {"hash": 18, "interactions": [["shop", "a"]]}},
    "terms": {"model": {"interactions": [["shop", "a"]]}},
    "keys": {"model": {"key": "shop", "features": ["a", "b"]}},
    "pooled": {"model": {"key": "shop", "features": ["a", "b"], "pool": True}, "solver": {"memory": "auto"}},
    "statistics": {"model": {"splines": {"b": 5}, "l2": "auto", "standard_errors": True}},
    "workers": TWO_WORKERS,
    "keys on workers": {"model": {"key": "shop", "features": ["a", "b"]}, **TWO_WORKERS},
}
LOSSES = ("squared", "huber", "quantile", "logistic", "poisson", "gamma", "tweedie")
CASES = [("squared", kind) for kind in KINDS]
CASES += [(loss, kind) for loss in LOSSES[1:] for kind in ("newton", "kalman", "hashed")]
CASES += [("logistic", "keys"), ("poisson", "workers")]


def kind_of_job(folder, frame, loss, kind):
    tables = dict(KINDS[kind])
    interval = {} if loss == "logistic" else {"interval": 0.9}
    return joined_job(folder, frame, model={"loss": loss, **interval, **tables.pop("model", {})}, **tables)


@pytest.mark.parametrize(("loss", "kind"), CASES)
def test_later_labels_move_no_earlier_prediction(tmp_path, loss, kind):
    frame = events(1800, loss)
    moment = frame.t[1300]
    other = frame.assign(y=frame.y.where(frame.known <= moment, 1 - frame.y if loss == "logistic" else 3 * frame.y + 1))
    result, scores = served(tmp_path / "a", kind_of_job(tmp_path / "a", frame, loss, kind))
    _, moved = served(tmp_path / "b", kind_of_job(tmp_path / "b", other, loss, kind))
    assert scores.id.tolist() == frame.id.tolist()
    assert result.rows == {"used": len(frame), "rejected": 0}
    pd.testing.assert_frame_equal(scores[:1301], moved[:1301], check_exact=True)
    assert (scores.prediction != moved.prediction)[1500:].mean() > 0.9

    later = frame[900:]
    truth = 0.6 * later.a - 0.4 * later.b + 0.5 * (later.shop == "q")
    assert scores.prediction[900:].corr(truth, method="spearman") > 0.9
    if loss != "logistic":
        covered = (scores.lower <= frame.y) & (frame.y <= scores.upper)
        assert result.interval["coverage"] == pytest.approx(covered[scores.lower.notna()].mean())
        assert 0.85 < covered[600:].mean() < 0.96
        assert not (scores.lower > scores.upper).any()
        assert loss in ("squared", "huber", "quantile") or scores.lower.min() >= 0


@pytest.mark.parametrize("delay", [1, 24, "24s"])
def test_a_delayed_row_is_predicted_from_exactly_the_labels_before(tmp_path, delay):
    frame = events(600)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    model = FEATURES | {"delay": delay}
    tables = job(tmp_path / "rows.csv", source={"time": "t"}, model=model, sink=[predictions_sink(tmp_path)])
    result, scores = served(tmp_path, tables)
    rows = 1 if delay == 1 else 24
    for place in (100, 101, 333, 599):
        expected = least_squares_predictions(frame[: place - rows + 1], frame[place : place + 1])
        assert scores.prediction[place] == pytest.approx(expected[0], abs=1e-6)
    assert scores.id.tolist() == list(range(1, 601))
    assert result.objective == pytest.approx(0.5 * ((scores.prediction - frame.y)[rows:] ** 2).mean())


def test_every_prediction_comes_from_a_feasible_model(tmp_path):
    frame = events(1500).assign(b=0.0, shop="p")
    frame["a"] = frame.a.abs() * np.sign(frame.y)
    bounds = {"kind": "bounds", "lower": {"a": 0.1}, "upper": {"a": 0.2}}
    for name, solver in {"newton": {}, "skip": {"method": "skip"}, "kalman": {"memory": "auto"}}.items():
        model = {"features": ["a"], "intercept": False}
        _, scores = served(tmp_path / name, joined_job(tmp_path / name, frame, bounds, model=model, solver=solver))
        assert (scores.prediction / frame.a).between(0.1 - 1e-7, 0.2 + 1e-7).all()


def test_a_row_with_no_target_is_scored_and_an_unreadable_one_has_a_record(tmp_path):
    frame = events(500)
    frame.loc[300:, "y"] = np.nan
    frame.loc[400, "a"] = np.nan
    frame.to_csv(tmp_path / "rows.csv", index=False)
    result, scores = served(tmp_path, job(tmp_path / "rows.csv", model=FEATURES, sink=[predictions_sink(tmp_path)]))
    assert result.rows == {"used": 300, "rejected": 1}
    assert np.flatnonzero(scores.prediction.isna()).tolist() == [400]
    np.testing.assert_allclose(scores.prediction[401:], least_squares_predictions(frame[:300], frame[401:]), atol=1e-8)


def test_history_is_learnt_first_and_once(tmp_path):
    frame = events(1500)
    frame[:1000].to_parquet(tmp_path / "past.parquet")
    source = {"history": str(tmp_path / "past.parquet")}
    tables = joined_job(tmp_path, frame[1000:], source=source, run={"state": str(tmp_path / "state")})
    for _ in range(2):
        result, scores = served(tmp_path, tables)
        assert result.rows["used"] == 1500
        assert scores.id.tolist() == list(range(1000, 1500))
    assert abs(scores.prediction[0] - least_squares_predictions(frame[:1000], frame[1000:1001])[0]) < 0.02
    np.testing.assert_allclose(model_predictions(result, frame), least_squares_predictions(frame, frame), atol=1e-8)


def test_a_saved_model_gives_intervals(tmp_path):
    frame = events()
    result, _ = served(tmp_path, joined_job(tmp_path, frame, model={"interval": 0.8}))
    edges = next(SavedModel(result).all_fields(SourceSpec(uri=str(tmp_path / "events.csv"))))
    assert ((edges["lower"] <= frame.y) & (frame.y <= edges["upper"])).mean() == pytest.approx(0.8, abs=0.06)


def test_predictions_in_parquet(tmp_path):
    tables = joined_job(tmp_path, events(300), model={"interval": 0.9})
    tables["sink"].append({"uri": str(tmp_path / "scores.parquet"), "records": "predictions"})
    _, scores = served(tmp_path, tables)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "scores.parquet")[scores.columns], scores)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"delay": 24, "lags": {"y": [1, 24]}}}, "would leak"),
        ({"model": {"delay": "24s", "lags": {"y": 3}}, "source": {"time": "t"}}, "would leak"),
        ({"model": {"delay": "1h"}}, r"\[source\] time"),
        ({"model": {"delay": 0}}, "number of rows"),
        ({"model": {"interval": 90}}, "interval"),
        ({"labels": {"uri": "labels.csv", "wait": "1h"}}, "id and time"),
        ({"run": {"keep": "1h"}}, r"\[run\] state"),
    ],
)
def test_refusals_name_the_mend(tmp_path, tables, message):
    events(200).to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.run(job(tmp_path / "rows.csv", **tables))
