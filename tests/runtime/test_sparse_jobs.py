"""Sparse jobs in service: recovery, and how their models are published."""

import json
import shutil
import subprocess
import threading

import numpy as np
import pyarrow.parquet as pq
import pytest

import ssqp_stream as ssqp
from ssqp_stream.io.changes import ChangeDecoder, in_parts
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from tests.features.test_terms import least_squares_fit, shops
from tests.runtime.test_recovery import crash_at
from tests.sparse_problems import messages
from tests.support import (
    ROOT,
    actors,
    braked,
    command,
    eventually,
    job,
    read_log,
    request,
    stop,
    wait_for_rows,
    write_job,
)

MODEL = {"loss": "logistic", "text": ["text"], "categorical": ["city"]}
EITHER = pytest.mark.parametrize("hashed", [{}, {"hash": 16}], ids=["vocabulary", "hashed"])


def text_job(uri, hashed, **tables):
    rows = messages(20, seed=1).drop(columns="y").to_dict("records")
    return job(uri, {"kind": "prediction", "rows": rows, "upper": -1}, model=MODEL | hashed, **tables)


def rebuilt(records):
    decoder = ChangeDecoder()
    return [decoder.iterate() for record in records if decoder.add(ssqp.Result(record))]


@EITHER
@pytest.mark.parametrize("call", [2, 6, 12])
@pytest.mark.slow
def test_a_crashed_job_resumes_to_the_same_model(tmp_path, monkeypatch, hashed, call):
    monkeypatch.chdir(tmp_path)
    messages(4000).to_csv("data.csv", index=False)
    run = {"state": "state", "checkpoint_every": 1e-4, "workers": 2, "engine": "local"}
    tables = text_job(
        "data.csv",
        hashed,
        run=run,
        solver={"memory": 5000} if call == 6 else {},
        sink=[{"uri": "log.jsonl"}, {"uri": "log.parquet"}],
    )
    crash_at(monkeypatch, tables, Checkpoints, "save", call)
    resumed = ssqp.run(tables)
    assert rebuilt(read_log(tmp_path / "log.jsonl"))[-1]["coefficients"] == resumed.coefficients
    assert dict(pq.read_table("log.parquet")["coefficients"][-1].as_py()) == resumed.coefficients
    shutil.rmtree("state")
    whole = ssqp.run(tables)
    assert (resumed.rows, resumed.coefficients, resumed.intercept) == (whole.rows, whole.coefficients, whole.intercept)


@EITHER
@pytest.mark.slow
def test_a_job_on_ray_survives_kills_with_the_local_model(tmp_path, spawn, hashed):
    messages(30_000).to_csv(tmp_path / "data.csv", index=False)
    brake, braking = braked(tmp_path, 0.05)
    run = {"workers": 2, "state": "state", "checkpoint_every": 0.05}
    tables = text_job(
        "data.csv", hashed, run=run, solver={"kickstart": 40, "batch_size": 100}, sink=[{"uri": "log.jsonl"}]
    )
    tables["constraint"].append(braking)
    path, log, size = write_job(tmp_path / "job.toml", tables), tmp_path / "log.jsonl", 0
    driver = spawn("run", path, "--json")
    for victim in ("SfoWorker", "SolverActor", "driver"):
        eventually(lambda size=size: driver.poll() is not None or (log.exists() and log.stat().st_size > size), 120)
        assert driver.poll() is None, driver.stderr.read()
        (driver if victim == "driver" else eventually(lambda v=victim: actors(driver.pid, v))[0]).kill()
        size = log.stat().st_size
    driver.wait()
    brake.unlink()
    output, errors = spawn("run", path, "--json").communicate(timeout=240)
    assert output, errors
    broken, whole = json.loads(output), ssqp.run(path, {"run.engine": "local", "run.state": "other"})
    assert (broken["rows"], broken["coefficients"]) == (whole.rows, pytest.approx(whole.coefficients, rel=0, abs=1e-9))


@pytest.mark.slow
def test_a_sparse_solve_on_ray_is_the_local_one(tmp_path, cluster):
    messages(3000).to_csv(path := tmp_path / "data.csv", index=False)
    tables = text_job(path, {})
    tables["model"]["l2"] = 1e-2
    local, remote = ssqp.solve(tables), ssqp.solve(tables, workers=2)
    assert (remote.status, remote.objective) == ("optimal", pytest.approx(local.objective, rel=1e-9))


def send(process, frame, header=False):
    process.stdin.write(frame.to_csv(index=False, header=header))
    process.stdin.flush()


@EITHER
def test_a_live_job_sends_changes_predicts_and_takes_constraints_on_new_words(service, tmp_path, hashed):
    frame, seen = messages(6000), []
    process, port = service(text_job("-", hashed, sink=[{"uri": "log.jsonl"}]), stdin=subprocess.PIPE)
    send(process, frame[:5000], header=True)
    wait_for_rows(port, 5000)
    follower = threading.Thread(
        target=lambda: [seen.append(iterate) for iterate in ssqp.subscribe(f"127.0.0.1:{port}")]
    )
    follower.start()
    eventually(lambda: seen)
    status, answer = request(port, "/constraints", {"name": "new", "kind": "bounds", "lower": {"text=zebra": 3}})
    assert (status, answer["largest"]["text=zebra"], "coefficients" in answer) == (201, 3, False)
    for count in range(5010, 5060, 10):
        send(process, frame[count - 10 : count])
        model = wait_for_rows(port, count)
        eventually(lambda count=count: seen[-1].rows["used"] == count)
        assert seen[-1].coefficients == model["coefficients"]
    rows = [{"text": text, "city": "nowhere", "size": 1e6} for text in ("", "unheard", "Zebra")]
    odds = [p / (1 - p) for p in request(port, "/predict", rows)[1]["predictions"]]
    np.testing.assert_allclose(np.log(odds) - np.log(odds[0]), [0, 0, 3], atol=1e-6)
    result = stop(process)
    follower.join(30)
    assert seen[-1].coefficients == result.coefficients
    log = read_log(tmp_path / "log.jsonl")
    assert min(len(record["changes"]) for record in log if "changes" in record) < 0.1 * len(result.coefficients)
    assert all(iterate.feasible for iterate in rebuilt(log))


def test_a_live_category_gains_levels_and_keeps_its_form(service, tmp_path):
    frame = shops(900, 12)
    tables = job("-", model={"features": ["shop", "x"]}, sink=[{"uri": "log.parquet"}])
    process, port = service(tables, stdin=subprocess.PIPE)
    for start in range(0, 900, 300):
        send(process, frame[start : start + 300], header=not start)
        wait_for_rows(port, start + 300)
    predictions = request(port, "/predict", frame.to_dict("records"))[1]["predictions"]
    np.testing.assert_allclose(predictions, least_squares_fit(frame), atol=1e-6)
    result = stop(process)
    assert (result.method, "largest" in result, len(result.coefficients)) == ("newton", False, frame.shop.nunique())
    assert pq.read_table(tmp_path / "log.parquet")["coefficients"][-1].as_py() == result.coefficients


def test_a_file_added_after_a_run_may_bring_new_levels(tmp_path):
    frame, folder = shops(900, 12), tmp_path / "data"
    folder.mkdir()
    for part in (0, 1, 2):
        frame[300 * part : 300 * part + 300].to_csv(folder / f"{part}.csv", index=False)
        result = ssqp.run(job(folder, model={"features": ["shop", "x"]}, run={"state": str(tmp_path / "state")}))
    fit = (
        result.intercept
        + result.coefficients["x"] * frame.x
        + [result.coefficients.get(f"shop={s}", 0) for s in frame.shop]
    )
    np.testing.assert_allclose(fit, least_squares_fit(frame), atol=1e-6)


def test_a_record_in_parts_is_rebuilt_and_orphaned_changes_are_passed_over():
    first = ssqp.Result(version=1, largest={}, coefficients={f"#{k}": k + 1.0 for k in range(10)})
    second = ssqp.Result(version=2, largest={}, since=1, changes={f"#{k}": 0.0 for k in range(7)})
    records = [part for record in (second, first, second) for part in in_parts(record, 3)]
    assert max(len(part.get("changes") or part["coefficients"]) for part in records) == 3
    assert [iterate.coefficients for iterate in rebuilt(records)] == [first.coefficients, {"#7": 8, "#8": 9, "#9": 10}]


@pytest.mark.slow
def test_the_page_shows_the_largest_and_the_constrained(service, page):
    tables = job("-", {"kind": "bounds", "lower": {"text=<b>": 0.001}}, model=MODEL | {"hash": 20})
    process, port = service(tables, stdin=subprocess.PIPE)
    send(process, messages(3000), header=True)
    wait_for_rows(port, 3000)
    page.goto(f"http://127.0.0.1:{port}/")
    page.locator("#values").get_by_text("text=<b>").wait_for()
    assert 10 < page.locator("#values tr").count() < 30


@pytest.mark.slow
def test_a_wide_model_reaches_kafka_in_parts(tmp_path, broker):
    messages(6000).to_csv(path := tmp_path / "data.csv", index=False)
    broker.topic(name="models")
    result = ssqp.run(text_job(path, {}, sink=[{"uri": broker.uri("models"), "every": 60}]))
    records = broker.read("models")
    assert any(record.get("more") for record in records)
    assert rebuilt(records)[-1].coefficients == result.coefficients


@pytest.mark.slow
def test_a_stored_wide_model_and_its_log_open(tmp_path):
    folder = ROOT / "tests/fixtures/checkpoint-1-hashed"
    log, saved = read_log(folder / "iterates.jsonl"), json.loads((folder / "expected.json").read_text())
    assert ("changes" in log[1], len(rebuilt(log))) == (True, len(log))
    (tmp_path / "rows.csv").write_text("text,city,size\nw1 w2,A,1e6\n")
    done = command("predict", folder / "expected.json", tmp_path / "rows.csv")
    assert (saved["feasible"], float(done.stdout.split()[1])) == (True, pytest.approx(1 / (1 + np.exp(4))))
