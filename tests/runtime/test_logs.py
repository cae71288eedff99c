"""Nothing erases what a run wrote."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from tests.runtime.test_recovery import crash_at
from tests.support import command, job, plant, read_log, write_job


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = plant(6000)
    frame.loc[::100, "a"] = np.nan
    frame.to_csv("data.csv", index=False)
    return job(
        "data.csv", source={"dead_letter": "dead.jsonl"}, run={"state": "state", "checkpoint_every": 1e-4},
        sink=[{"uri": "log.jsonl"}, {"uri": "log.parquet"}], solver={"batch_size": 50},
    )  # fmt: skip


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.*") if path.name.startswith(("log", "dead"))}


@pytest.mark.parametrize("stateful", [True, False])
@pytest.mark.slow
def test_job_is_solved_or_started_afresh(tables, tmp_path, stateful):
    ssqp.run(tables := tables if stateful else tables | {"run": {}})
    written, solved = contents(tmp_path), ssqp.solve(tables)
    assert written.items() <= contents(tmp_path).items()
    assert read_log(tmp_path / "log.solve.jsonl")[-1] == solved
    assert pd.read_parquet("log.solve.parquet").status.iloc[-1] == "optimal"
    shutil.rmtree("state", ignore_errors=True)
    ssqp.run(tables)
    assert {name.replace(".", ".earlier-1."): own for name, own in written.items()}.items() <= contents(
        tmp_path
    ).items()


def test_another_spelling_of_a_path_is_the_same_log(tables, tmp_path):
    ssqp.run(tables)
    written = contents(tmp_path)
    os.symlink(tmp_path, "link")
    spellings = {"sink.1.uri": f"file://{tmp_path}/log.jsonl", "source.dead_letter": "link/dead.jsonl"}
    ssqp.run(tables, spellings | {"sink.2.uri": "./state/../log.parquet", "source.uri": "./data.csv"})
    after = contents(tmp_path)
    assert (after.keys(), after["dead.jsonl"]) == (written.keys(), written["dead.jsonl"])
    assert after["log.jsonl"].startswith(written["log.jsonl"])


@pytest.mark.slow
def test_a_resumed_job_does_not_cut_another_jobs_log(tables, tmp_path):
    ssqp.run(tables)
    ssqp.run(tables, {"run.state": "other", "solver.batch_size": 10})
    others = contents(tmp_path)
    ssqp.run(tables)
    assert all(others[name] in contents(tmp_path).values() for name in ("log.jsonl", "log.parquet"))


@pytest.mark.slow
def test_the_saved_model_cannot_replace_a_log(tables, tmp_path):
    done = command("solve", write_job(tmp_path / "job.toml", tables), "-o", "./log.jsonl", cwd=tmp_path)
    assert (done.returncode, "same file" in done.stderr) == (2, True)


@pytest.mark.parametrize("call", range(3, 9))
@pytest.mark.slow
def test_driver_dies_after_a_log_is_rotated(tables, tmp_path, monkeypatch, call):
    tables["source"]["dead_letter_rotate"] = 1e-4
    tables["sink"] = [sink | {"rotate": 1e-3} for sink in tables["sink"]]
    crash_at(monkeypatch, tables, Checkpoints, "save", call)
    if call % 2:
        max((tmp_path / "state").glob("*.ssqp")).write_text("damaged")
    result = ssqp.run(tables)

    def parts(stem, suffix):
        found = sorted(tmp_path.glob(f"{stem}.0*{suffix}"))
        assert len(found) > 2
        return [*found, tmp_path / f"{stem}{suffix}"]

    versions = list(range(1, result.version + 1))
    assert [own["version"] for path in parts("log", ".jsonl") for own in read_log(path)] == versions
    assert pd.concat(map(pd.read_parquet, parts("log", ".parquet"))).version.tolist() == versions
    letters = [own["position"] for path in parts("dead", ".jsonl") for own in read_log(path)]
    assert letters == [f"data.csv, line {row + 2}" for row in range(0, 6000, 100)]
