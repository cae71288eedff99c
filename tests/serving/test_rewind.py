"""`[run] keep` and `ssqp rewind`."""

import json
from itertools import pairwise

import numpy as np
import pytest
from typer.testing import CliRunner

import ssqp_stream as ssqp
from ssqp_stream.cli import app
from ssqp_stream.runtime.state.kept import Kept, thinned
from tests.serving.events import events, least_squares_predictions, model_predictions, predictions_sink
from tests.support import job, read_log, write_job

DAY = 86_400


def rewind(path, *arguments):
    return json.loads(
        CliRunner().invoke(app, ["rewind", str(path), "--json", *arguments], catch_exceptions=False).stdout
    )


@pytest.mark.parametrize("model", [{}, {"key": "site"}, {"delay": 30}])
def test_bad_rows_are_left_out_after_a_rewind(tmp_path, model):
    frame = events(900).assign(site="one")
    spoilt = frame.id.between(300, 599)
    frame.loc[spoilt, "y"] += 100
    (folder := tmp_path / "rows").mkdir()
    sinks = [predictions_sink(tmp_path)] if "delay" in model else [{"uri": "scores.jsonl"}]
    tables = job(
        folder, model={"features": ["a", "b", "shop"], **model}, run={"state": "state", "keep": 10}, sink=sinks
    )
    path = write_job(tmp_path / "job.toml", tables)
    results = []
    for start in (0, 300, 600):
        frame[start : start + 300].to_csv(folder / f"{start:03d}.csv", index=False)
        # Thinning goes by the clock, which a test cannot wait for.
        results.append(ssqp.run(path, {"run.keep": 0.001 if start == 0 else 1e9}))
    written = read_log(tmp_path / "scores.jsonl")

    good = rewind(path)["checkpoints"][-1]
    assert good["rows"] == 300
    done = rewind(path, "--to", good["time"])
    mended = ssqp.run(path, {"source.where": "id < 300 or id >= 600", "run.keep": 1e9})
    assert mended.rows["used"] == 600
    expected = least_squares_predictions(frame[~spoilt], frame)
    np.testing.assert_allclose(
        model_predictions(mended.get("models", {}).get("one", mended), frame), expected, atol=1e-7
    )
    assert read_log(tmp_path / "scores.earlier-1.jsonl") == written
    assert read_log(tmp_path / "scores.jsonl")[0]["version"] > written[-1]["version"]

    rewind(path, "--to", str(done["replaced"]["version"]))
    assert ssqp.run(path).intercept == pytest.approx(results[-1].intercept)
    with pytest.raises(ssqp.InputError, match="The oldest is version"):
        rewind(path, "--to", "3d")


def test_few_are_kept_and_they_cover_the_span():
    kept = []
    for now in range(0, 3 * DAY, 60):
        kept = thinned([*kept, Kept(now, now, now, None, [])], now, DAY)
    assert len(kept) < 60
    assert kept[0].time <= now - DAY < kept[1].time
    assert all(b.time - a.time <= max(60, (now - b.time) / 3) for a, b in pairwise(kept))


def test_a_job_that_keeps_nothing_is_told_how(tmp_path, data):
    with pytest.raises(ssqp.InputError, match=r"Set \[run\] keep"):
        rewind(write_job(tmp_path / "job.toml", job(data, run={"state": "state"})))
