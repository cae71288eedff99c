"""One test for each failure point in docs/recovery.md that needs neither Ray nor a broker."""

import copy
import json
import os
import shutil
import signal
from contextlib import closing
from functools import partial

import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from benchmarks.own_objectives import Generated
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from tests.support import ROOT, eventually, fitted, job, least_squares, plant, read_log, stop, write_job


class CrashError(Exception):
    pass


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = plant(6000)
    frame.loc[::500, "a"] = np.nan
    frame.to_csv("data.csv", index=False)
    run = {"state": "state", "checkpoint_every": 1e-4, "workers": 2, "engine": "local"}
    sinks = [{"uri": "log.jsonl"}, {"uri": "log.parquet"}]
    return job(
        "data.csv",
        {"kind": "norm", "bound": 3},
        model={"loss": "huber"},
        source={"dead_letter": "dead.jsonl"},
        run=run,
        sink=sinks,
    )


def outcome(tables, folder):
    result, log = ssqp.run(tables), read_log(folder / "log.jsonl")
    assert [record["version"] for record in log] == sorted({record["version"] for record in log})
    assert pd.read_parquet(folder / "log.parquet")["version"].tolist() == [record["version"] for record in log]
    return (
        result.rows,
        fitted(result).tolist(),
        sorted(letter["position"] for letter in read_log(folder / "dead.jsonl")),
    )


def assert_as_unbroken(tables, folder):
    resumed = outcome(tables, folder)
    shutil.rmtree(folder / "state")
    assert resumed == outcome(tables, folder)
    assert (resumed[0], len(resumed[2])) == ({"used": 5988, "rejected": 12}, 12)


def overridden(tables, changes):
    tables = copy.deepcopy(tables)
    for key, value in changes.items():
        table, name = key.split(".")
        (tables[table][0] if table == "constraint" else tables[table])[name] = value
    return tables


def crash_at(monkeypatch, tables, owner, method, call):
    original, calls = getattr(owner, method), []

    def crashing(*arguments):
        calls.append(1)
        if len(calls) == call:
            raise CrashError
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(owner, method, crashing)
        with pytest.raises(CrashError):
            ssqp.run(tables)


@pytest.mark.parametrize("call", [1, 2, 9])
@pytest.mark.parametrize("solver", [{}, {"memory": 3000}, {"L": 2.0, "batch_size": 16}, {"L": 2.0, "method": "ssqp"}])
@pytest.mark.slow
def test_driver_dies_between_sinks_and_checkpoint(tables, tmp_path, monkeypatch, solver, call):
    crash_at(monkeypatch, tables | {"solver": solver}, Checkpoints, "save", call)
    assert_as_unbroken(tables | {"solver": solver}, tmp_path)


def test_driver_dies_while_writing_a_sink(tables, tmp_path, monkeypatch):
    crash_at(monkeypatch, tables, Checkpoints, "save", 6)
    with (tmp_path / "log.jsonl").open("a") as log:
        log.write('{"status": "runn')
    assert_as_unbroken(tables, tmp_path)


def test_newest_checkpoint_is_damaged(tables, tmp_path, monkeypatch):
    crash_at(monkeypatch, tables, Checkpoints, "save", 8)
    _, newest = sorted((tmp_path / "state").glob("*.ssqp"))
    data = bytearray(newest.read_bytes())
    data[len(data) // 2] ^= 1
    newest.write_bytes(data)
    assert_as_unbroken(tables, tmp_path)


def test_every_checkpoint_is_damaged(tables, tmp_path):
    ssqp.run(tables)
    for path in (tmp_path / "state").glob("*.ssqp"):
        path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ssqp.InputError, match="Every checkpoint in state is damaged"):
        ssqp.run(tables)


def test_sigterm(tables, tmp_path):
    stopped = ssqp.run(tables, callback=lambda iterate: iterate.version == 8 and os.kill(os.getpid(), signal.SIGTERM))
    assert (stopped.status, 0 < stopped.rows["used"] < 5000) == ("stopped", True)
    assert_as_unbroken(tables, tmp_path)


def test_second_driver_on_the_same_state(tables):
    def second(iterate):
        with pytest.raises(ssqp.InputError, match="Another job is using"):
            ssqp.run(tables)

    assert ssqp.run(tables, callback=second).status == "finished"


def test_job_or_data_changed_between_runs(tables, tmp_path):
    ssqp.run(tables)
    with pytest.raises(ssqp.InputError, match="whose loss was 'huber'"):
        ssqp.run(tables, {"model.loss": "squared"})
    tighter = ssqp.run(tables, {"constraint.bound": 1.0, "run.workers": 3})
    assert (tighter.rows["used"], np.linalg.norm(tighter.x)) == (5988, pytest.approx(1.0))
    plant(7000, seed=1).to_csv("data.csv", index=False)
    with pytest.raises(ssqp.InputError, match=r"data\.csv has changed"):
        ssqp.run(tables)


def test_a_rerun_takes_only_what_is_new(tmp_path):
    frame, folder = plant(9000), tmp_path / "in"
    folder.mkdir()
    frame[:4000].to_csv(folder / "b.csv", index=False)
    tables = job(folder, run={"state": str(tmp_path / "state"), "workers": 2, "engine": "local"})
    ssqp.run(tables)
    frame[4000:5000].to_csv(folder / "b.csv", index=False, header=False, mode="a")
    frame[5000:].to_parquet(folder / "a.parquet")
    for _ in range(2):
        result = ssqp.run(tables)
        assert result.rows["used"] == 9000
        np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-10)


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "tests/fixtures").glob("checkpoint-1-*")))
def test_checkpoints_of_format_1_resume(name, tmp_path):
    """Each holds a stopped job, its state, and the result that it went on to reach."""
    folder = shutil.copytree(ROOT / "tests/fixtures" / name, tmp_path / name)
    result, expected = ssqp.run(folder / "job.toml"), json.loads((folder / "expected.json").read_text())
    assert result.rows == expected["rows"]
    assert list(result.coefficients) == list(expected["coefficients"])
    assert result.coefficients == pytest.approx(expected["coefficients"], rel=1e-7, abs=1e-6)
    for key, own in expected.get("models", {}).items():
        assert result.models[key]["coefficients"] == pytest.approx(own["coefficients"])
    # A wide or keyed model's log skips iterates.
    log = read_log(folder / "iterates.jsonl")
    assert (log[-1]["version"] if "largest" in result or "keys" in result else len(log)) == expected["version"]


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet", "jsonl"])
@pytest.mark.parametrize("workers", [(1, 4), (2, 3, 7), (5, 2, 6)])
@pytest.mark.slow
def test_a_rerun_may_have_other_workers(tmp_path, kind, workers):
    frame, folder = plant(90_000), tmp_path / "in"
    folder.mkdir()
    for name, part in (("a", frame[:70_000]), ("b", frame[70_000:])):
        write = {"parquet": part.to_parquet, "jsonl": partial(part.to_json, lines=True, orient="records")}
        write.get(kind, partial(part.to_csv, index=False))(folder / f"{name}.{kind}")
    tables = job(folder, run={"state": str(tmp_path / "state"), "checkpoint_every": 1e-4, "engine": "local"})

    def stop_after(rows, iterate):
        if iterate.status == "running" and iterate.rows["used"] > rows:
            signal.raise_signal(signal.SIGTERM)

    for rows, count in zip((2000, 30_000), workers[:-1], strict=False):
        assert ssqp.run(tables, {"run.workers": count}, callback=partial(stop_after, rows)).status == "stopped"
    result = ssqp.run(tables, {"run.workers": workers[-1]})
    assert result.rows == {"used": 90_000, "rejected": 0}
    np.testing.assert_allclose(fitted(result), least_squares(frame), rtol=0, atol=1e-9)
    with closing(Checkpoints("state", tmp_path)) as store:
        lanes = len(store.load()["solver"]["ledger"].cursors)
    assert lanes == (2 if kind == "csv.gz" else workers[-1])


@pytest.mark.slow
def test_sigterm_while_csv_is_being_decoded(tmp_path, spawn):
    """Wide text keeps the job inside pyarrow's reader, which by default takes signals for itself."""
    line = ",".join(["0.123456789012345678"] * 200) + "\n"
    (tmp_path / "0.csv").write_text(",".join(["y", *(f"x{j}" for j in range(199))]) + "\n" + line * 10_000)
    for number in range(1, 1000):
        os.link(tmp_path / "0.csv", tmp_path / f"{number}.csv")
    log = tmp_path / "log.jsonl"
    path = write_job(tmp_path / "job.toml", job("*.csv", model={"features": ["x0"]}, sink=[{"uri": str(log)}]))
    process = spawn("run", path, "--json")
    eventually(lambda: log.exists() and log.read_text().count("\n") > 15)
    assert stop(process).status == "stopped"


@pytest.mark.parametrize("method", ["skip", "ssqp"])
def test_untuned_steps_resume_exactly(tables, tmp_path, monkeypatch, method):
    crash_at(monkeypatch, tables | {"solver": {"method": method}}, Checkpoints, "save", 5)
    assert_as_unbroken(tables | {"solver": {"method": method}}, tmp_path)


def test_an_own_objective_in_many_variables_resumes_exactly(tmp_path, monkeypatch):
    problem = Generated(40, 3000, shared=1.0).problem()
    given = {"run.state": str(tmp_path / "state"), "run.checkpoint_every": 1e-4}
    run = ssqp.run
    with monkeypatch.context() as patch:
        patch.setattr(ssqp, "run", lambda _: run(problem, given))
        crash_at(monkeypatch, {}, Checkpoints, "save", 30)
    np.testing.assert_array_equal(run(problem, given).x, run(problem).x)


@pytest.mark.parametrize(
    "change", [{}, {"constraint.bound": 1.0}, {"model.features": ["a"]}, {"source.where": "a > 0"}]
)
def test_driver_of_a_solve_dies(tables, tmp_path, monkeypatch, change):
    """It goes on from its last epoch, unless the problem has become another."""
    tables["solver"], seen, solve = {"method": "varas"}, [], ssqp.solve
    unbroken = solve(overridden(tables, change | {"run.state": "other"}))
    with monkeypatch.context() as patch:
        patch.setattr(ssqp, "run", solve)
        crash_at(monkeypatch, tables, Checkpoints, "save", 5)
    result = solve(overridden(tables, change), callback=seen.append)
    assert (result.status, result.objective) == ("optimal", pytest.approx(unbroken.objective, rel=1e-6))
    if not change:
        assert (seen[0].passes > 2, result.passes < unbroken.passes + 4) == (True, True)
    assert not list((tmp_path / "state").rglob("*.ssqp"))


def test_the_first_release_s_place_among_comments_loses_no_row(tmp_path):
    """It stopped after 26 of 120 rows, and had counted four comments among them as bad rows."""
    folder = shutil.copytree(ROOT / "tests/fixtures/first-release-comments", tmp_path / "job")
    assert ssqp.run(folder / "job.toml").rows == {"used": 120, "rejected": 4}
