"""`ssqp backtest`, against baselines that pandas works out."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import ssqp_stream as ssqp
from ssqp_stream.backtest.comparison import backtest
from ssqp_stream.cli import app
from ssqp_stream.jobs.spec import Job
from tests.serving.events import events, joined_job, predictions_sink, served
from tests.support import job, write_job


def seasonal_job(folder, **model):
    frame = events(2000)
    frame["y"] = 0.1 * frame.y + 3 * np.sin(2 * np.pi * frame.id / 12)
    frame.to_csv(folder / "rows.csv", index=False)
    model = {"features": ["a", "b"], "delay": 24, "interval": 0.9} | model
    return frame, job(folder / "rows.csv", source={"time": "t"}, model=model, sink=[predictions_sink(folder)])


@pytest.mark.parametrize(("delay", "season"), [(24, "12"), ("24s", "12s")])
def test_losses_are_those_of_the_run_and_of_shifted_labels(tmp_path, delay, season):
    frame, tables = seasonal_job(tmp_path, delay=delay)
    found = backtest(Job.load(tables), season).result
    assert not (tmp_path / "scores.jsonl").exists()
    result, scores = served(tmp_path, tables)
    expected = {
        "model": scores.prediction,
        "constant": frame.y.expanding().mean().shift(24),
        "last_label": frame.y.shift(24),
        "seasonal": frame.y.shift(24),
    }
    for name, predictions in expected.items():
        assert found["scores"][name]["loss"] == pytest.approx(0.5 * ((predictions - frame.y)[24:] ** 2).mean())
    assert found["interval"]["coverage"] == pytest.approx(result.interval["coverage"])
    assert found["best"] != "model"
    assert found["verdict"].startswith("A baseline wins")


def test_baselines_stay_within_each_key(tmp_path):
    frame, tables = seasonal_job(tmp_path, key="shop", delay=1)
    expected = frame.groupby("shop").y.shift(1).fillna(frame.y.expanding().mean().shift(1))
    found = backtest(Job.load(tables), None)
    np.testing.assert_allclose(found.losses["last_label"][-1900:], 0.5 * (expected - frame.y)[-1900:] ** 2)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma", "quantile"])
def test_a_good_model_wins_under_each_loss(tmp_path, loss):
    found = backtest(Job.load(joined_job(tmp_path, events(4000, loss), model={"loss": loss})), "7").result
    scores = found["scores"]
    assert scores["model"]["later_loss"] < scores["constant"]["later_loss"] < 1.01 * scores["last_label"]["later_loss"]
    assert np.isfinite(scores["seasonal"]["loss"])


def test_the_command_replays_the_history_and_touches_nothing_else(tmp_path):
    events().to_parquet(tmp_path / "past.parquet")
    tables = job(
        "kafka://127.0.0.1:1/events",
        source={"id": "id", "time": "t", "history": "past.parquet", "follow": True},
        labels={"uri": "kafka://127.0.0.1:1/labels", "time": "known", "wait": "1h"},
        model={"interval": 0.9},
        sink=[{"uri": "scores.jsonl", "records": "predictions"}],
        run={"state": "state", "keep": "1h", "workers": 2},
    )
    path = str(write_job(tmp_path / "job.toml", tables))
    printed = CliRunner().invoke(app, ["backtest", path, "--plot", str(tmp_path / "loss.png")], catch_exceptions=False)
    assert "The model wins" in printed.stdout
    assert "90% intervals covered" in printed.stdout
    assert {file.name for file in tmp_path.iterdir()} == {"past.parquet", "job.toml", "loss.png"}
    assert json.loads(CliRunner().invoke(app, ["backtest", path, "--json"]).stdout)["rows"]["used"] == 3000
    checked = json.loads(CliRunner().invoke(app, ["check", path, "--json"], catch_exceptions=False).stdout)
    assert (checked["rows"]["used"], checked["columns"]["id"]["role"]) == (3000, "id")


def test_a_check_reads_the_labels(tmp_path):
    frame = events(100).astype({"y": object})
    frame.loc[7, "y"] = "lost"
    path = str(write_job(tmp_path / "job.toml", joined_job(tmp_path, frame)))
    checked = json.loads(CliRunner().invoke(app, ["check", path, "--json"], catch_exceptions=False).stdout)
    assert (checked["rows"]["used"], checked["labels"]["used"]) == (100, 99)


@pytest.mark.parametrize(("season", "message"), [("soon", "number of rows, or a duration"), ("1d", "delay in rows")])
def test_a_bad_season_is_refused(tmp_path, season, message):
    with pytest.raises(ssqp.InputError, match=message):
        backtest(Job.load(seasonal_job(tmp_path)[1]), season)
