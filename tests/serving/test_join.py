"""Labels matched to their events, against a join of the whole tables."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssqp_stream as ssqp
from tests.serving.events import (
    START,
    WAIT,
    events,
    joined_job,
    least_squares_predictions,
    model_predictions,
    served,
    split,
)
from tests.support import ROOT, read_log


@settings(max_examples=12)
@given(st.lists(st.lists(st.integers(-20, 2 * WAIT), max_size=2), min_size=40, max_size=80), st.integers(0, 5))
def test_each_label_is_learnt_once_or_counted(tmp_path_factory, delays, strangers):
    frame = events(len(delays) + 30)
    delays = [*([[1]] * 30), *delays]
    records = [(k, frame.t[k] + delay, frame.y[k] + n) for k in frame.id for n, delay in enumerate(sorted(delays[k]))]
    records += [(-1 - k, START + 9 * k, 0.0) for k in range(strangers)]
    labels = pd.DataFrame(records, columns=["id", "known", "y"]).sort_values("known", kind="stable")
    folder = tmp_path_factory.mktemp("join")
    result, scores = served(folder, joined_job(folder, frame, labels=labels))

    joined = np.array([min(each, default=np.inf) <= WAIT for each in delays])
    repeated = sum(len(each) - 1 for each, has_label in zip(delays, joined, strict=True) if has_label)
    late = sum(len(each) for each, has_label in zip(delays, joined, strict=True) if not has_label)
    assert result.labels == {
        "joined": joined.sum(),
        "waiting": 0,
        "late": late,
        "repeated": repeated,
        "unknown": strangers,
    }
    assert (result.events["expired"], len(scores)) == ((~joined).sum(), len(frame))
    expected = least_squares_predictions(frame[joined], frame)
    np.testing.assert_allclose(model_predictions(result, frame), expected, atol=1e-7)


def test_an_event_with_no_label_gets_the_default(tmp_path):
    frame = events(2000, "logistic")
    clicks = frame.assign(y=frame.y.where(frame.y == 1))
    result, _ = served(tmp_path, joined_job(tmp_path, clicks, model={"loss": "logistic"}, labels={"default": 0}))
    assert (result.rows["used"], result.events["expired"]) == (2000, (frame.y == 0).sum())
    reference = ssqp.ConstrainedClassifier().fit(frame[["a", "b", "shop"]], frame.y)
    assert result.coefficients["a"] == pytest.approx(reference.coef_[0, 0], abs=0.02)


def test_too_many_waiting_events_stop_the_job(tmp_path):
    frame = events(30_000)
    tables = joined_job(tmp_path, frame.assign(known=frame.t + 10**6), labels={"wait": "30d"}, run={"max_waiting": 999})
    with pytest.raises(ssqp.SsqpError, match="max_waiting"):
        ssqp.run(tables)


def in_folders(folder, frame, **tables):
    """A job on folders that start empty, and a function that adds what happened between two moments."""
    tables = joined_job(folder, frame, **tables)
    tables["run"] = {"state": str(folder / "state"), **tables.get("run", {})}
    for table in ("source", "labels"):
        (folder / table).mkdir()
        tables[table]["uri"] = str(folder / table)

    def add(start, stop):
        for table, part, clock in zip(("source", "labels"), split(frame), ("t", "known"), strict=True):
            part[part[clock].between(START + start, START + stop, "left")].to_csv(
                folder / table / f"{start:06d}.csv", index=False
            )

    return tables, add


@pytest.mark.parametrize("model", [{}, {"key": "shop", "features": ["a", "b"]}, {"interactions": [["shop", "a"]]}])
def test_waiting_events_are_in_the_checkpoint(tmp_path, model):
    frame = events(1500)
    tables, add = in_folders(tmp_path, frame, model=model | {"interval": 0.9})
    for workers, (start, stop) in enumerate([(0, 400), (400, 900), (900, 2000)], 1):
        add(start, stop)
        result = ssqp.run(tables, {"run.workers": workers, "run.engine": "local"})
    assert (result.rows["used"], result.labels["joined"], result.events["expired"]) == (1500, 1500, 0)
    assert [record["id"] for record in read_log(tmp_path / "scores.jsonl")] == frame.id.tolist()
    if not model:
        np.testing.assert_allclose(model_predictions(result, frame), least_squares_predictions(frame, frame), atol=1e-8)


def test_a_stored_checkpoint_of_waiting_events_resumes(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/fixtures/checkpoint-2-serving", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    frame = events(200)
    for table, part, clock in zip(("source", "labels"), split(frame), ("t", "known"), strict=True):
        part[part[clock] >= START + 100].to_csv(tmp_path / table / "000100.csv", index=False)
    result = ssqp.run("job.toml")
    assert (result.labels["joined"], result.events["scored"]) == (200, 200)
    np.testing.assert_allclose(model_predictions(result, frame), least_squares_predictions(frame, frame), atol=1e-8)
