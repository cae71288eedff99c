"""Jobs with a model for each key, and with a memory that is a duration."""

import json
import signal

import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest
from scipy.optimize import lsq_linear

import ssqp_stream as ssqp
from ssqp_stream.io.changes import ChangeDecoder, in_parts
from ssqp_stream.solvers.keys import key_bank
from tests.support import (
    actors,
    command,
    eventually,
    fitted,
    job,
    least_squares,
    plant,
    read_log,
    request,
    running,
    stop,
    wait_for_rows,
    write_job,
)

SIGNS, MARKUP = {"kind": "bounds", "lower": 0}, "<b>=1+1</b> é"


def stores(rows=3000, count=5):
    frame = plant(rows)
    owners = np.random.default_rng(1).integers(count, size=rows)
    names = np.array([MARKUP, *(f"s{k}" for k in range(1, count))])
    return frame.assign(y=frame["y"] * np.cos(owners) + owners, store=names[owners])


def by_store(uri, *constraints, **tables):
    return job(uri, *constraints, model={"key": "store", **tables.pop("model", {})}, **tables)


def point(entry):
    return [*entry["coefficients"].values(), entry["intercept"]]


@pytest.mark.parametrize("workers", [1, 3])
def test_each_key_has_its_own_constrained_fit(tmp_path, workers):
    frame = stores()
    frame.loc[7, "store"] = None
    frame.to_csv(tmp_path / "in.csv", index=False)
    result = ssqp.run(by_store(tmp_path / "in.csv", SIGNS, run={"workers": workers, "engine": "local"}))
    assert (result["keys"], result.rejections["reasons"]) == (
        5,
        {"the key 'store' is missing, or is a float too large to be exact": 1},
    )
    for key, own in frame.groupby("store"):
        exact = lsq_linear(own[list("abc")].assign(one=1), own["y"], ([0, 0, 0, -np.inf], np.inf), "bvls").x
        np.testing.assert_allclose(point(result.models[key]), exact, atol=1e-9)
        assert result.models[key]["rows"] == len(own)
    assert result.constraints[0]["binding"] == 5


@pytest.mark.parametrize(
    ("keys", "suffix", "expected"),
    [
        ([10**17 + 1, 10**17 + 2], "csv", ["100000000000000001", "100000000000000002"]),
        ([356_938_035_643_809, 7], "csv", ["356938035643809", "7"]),
        ([b"\xff\x00", b"ab"], "parquet", ["ff00", "ab"]),
        ([0.5, 1e17], "parquet", ["0.5"]),
    ],
)
def test_keys_are_never_merged_or_respelt(tmp_path, keys, suffix, expected):
    getattr(plant(200).assign(store=keys * 100), f"to_{suffix}")(path := tmp_path / f"in.{suffix}", index=False)
    assert list(ssqp.run(by_store(path)).models) == expected


def test_a_constraints_rows_need_no_key_and_no_time(tmp_path):
    stores().assign(at=range(3000)).to_csv(tmp_path / "in.csv", index=False)
    floor = {"kind": "prediction", "rows": [{"a": 1, "b": 1, "c": 1}], "lower": 9}
    result = ssqp.run(by_store(tmp_path / "in.csv", floor, source={"time": "at"}, solver={"memory": "1h"}))
    assert [sum(point(own)) for own in result.models.values()] == pytest.approx([9] * 5)


def test_keys_from_the_partitions_of_a_topic(tmp_path, broker):
    (frame := stores()).to_csv(tmp_path / "in.csv", index=False)
    uri = broker.uri(broker.topic(3))
    assert command("feed", tmp_path / "in.csv", uri).returncode == 0
    result = ssqp.run(by_store(uri, model={"features": list("abc")}, run={"workers": 2, "engine": "local"}))
    for key, own in frame.groupby("store"):
        np.testing.assert_allclose(point(result.models[key]), least_squares(own[[*"abc", "y"]]), atol=1e-9)


def test_a_curved_constraint_holds_for_each_key(tmp_path):
    (frame := stores()).to_parquet(tmp_path / "in.parquet")
    result = ssqp.run(by_store(tmp_path / "in.parquet", {"kind": "norm", "bound": 2}))
    for key, own in frame.groupby("store"):
        exact = ssqp.ConstrainedRegressor([ssqp.NormBound(2)]).fit(own[list("abc")], own["y"])
        np.testing.assert_allclose(point(result.models[key]), [*exact.coef_, exact.intercept_], atol=1e-6)


@pytest.mark.slow
def test_predict_uses_each_rows_key_and_the_mean_for_a_new_one(tmp_path):
    (frame := stores()).to_csv(tmp_path / "in.csv", index=False)
    path = write_job(tmp_path / "job.toml", by_store("in.csv"))
    assert MARKUP in command("run", path, "--output", tmp_path / "model.json").stdout
    (tmp_path / "new.csv").write_text("a,b,c,store\n0,0,0,s3\n0,0,0,other\n0,0,0,\n")
    known, new, missing = command("predict", tmp_path / "model.json", tmp_path / "new.csv").stdout.splitlines()[1:]
    levels = {key: least_squares(own.drop(columns="store"))[-1] for key, own in frame.groupby("store")}
    assert (float(known), float(new), missing) == (
        pytest.approx(levels["s3"]),
        pytest.approx(frame["store"].map(levels).mean()),
        '""',
    )


def test_logs_hold_changes_from_which_every_model_can_be_rebuilt(tmp_path):
    stores(20_000, 400).sort_values("store").to_parquet(tmp_path / "in.parquet")
    sinks = [{"uri": str(tmp_path / name)} for name in ("log.jsonl", "log.parquet")]
    result = ssqp.run(
        by_store(tmp_path / "in.parquet", sink=sinks, solver={"batch_size": 20}, run={"checkpoint_every": 0.01})
    )
    log, decoder = read_log(tmp_path / "log.jsonl"), ChangeDecoder()
    assert "changes" in log[1]
    for record in log:
        assert [decoder.add(part) for part in in_parts(ssqp.Result(record), 500)][-1]
        assert len(decoder.iterate().models) == record["keys"]
    assert decoder.iterate().models == result.models
    assert (
        dict(pq.read_table(tmp_path / "log.parquet")["models"][-1].as_py())["s7"]["rows"] == result.models["s7"]["rows"]
    )


@pytest.mark.parametrize("model", [{}, {"loss": "huber"}])
def test_a_stopped_job_resumes_exactly_with_other_workers(tmp_path, model):
    stores(30_000, 50).to_csv(tmp_path / "in.csv", index=False)
    tables = by_store(tmp_path / "in.csv", SIGNS, model=model, solver={"memory": "auto"}, run={"engine": "local"})
    saving = {"run.state": str(tmp_path / "state"), "run.checkpoint_every": 1e-4}
    first = ssqp.run(tables, saving, callback=lambda it: it.status == "running" and signal.raise_signal(signal.SIGTERM))
    assert first.status == "stopped"
    assert ssqp.run(tables, saving | {"run.workers": 3}).models == ssqp.run(tables).models


def test_a_bound_tightened_between_runs_holds_for_idle_keys(tmp_path):
    stores().to_csv(tmp_path / "in.csv", index=False)
    tables = by_store(tmp_path / "in.csv", {"kind": "bounds", "upper": 9}, run={"state": str(tmp_path / "state")})
    assert max(ssqp.run(tables).coefficients.values()) < 1
    result = ssqp.run(tables, {"constraint.1.upper": 1})
    assert max(max(own["coefficients"].values()) for own in result.models.values()) == 1


def wait_for_count(port, rows):
    """By the metrics, since asking for every model would slow the job."""
    eventually(lambda: f"ssqp_rows_total {rows:.1f}" in (request(port, "/metrics")[1] or ""), 180)


@pytest.mark.slow
def test_ten_thousand_keys_survive_kills_on_ray(tmp_path, service):
    frame = stores(200_000, 10_000).assign(**{f"f{j}": lambda own, j=j: np.sin(own["a"] * (j + 2)) for j in range(7)})
    (data := tmp_path / "in.csv").write_text(frame[:50_000].to_csv(index=False))
    tables = by_store(
        "in.csv", SIGNS, source={"follow": True}, run={"workers": 2, "state": "state", "checkpoint_every": 0.2}
    )
    driver, port = service(tables)
    for part, victim in enumerate(["SfoWorker", "SolverActor", "driver"], 1):
        wait_for_count(port, 50_000 * part)
        with data.open("a") as file:
            file.write(frame[50_000 * part : 50_000 * (part + 1)].to_csv(index=False, header=False))
        if victim == "driver":
            family = psutil.Process(driver.pid).children(recursive=True)
            driver.kill()
            eventually(lambda family=family: not running(family))
            driver, port = service(tables)
        else:
            eventually(lambda driver=driver, victim=victim: actors(driver.pid, victim))[0].kill()
    wait_for_count(port, len(frame))
    broken, whole = stop(driver).models, ssqp.run(by_store(data, SIGNS)).models
    assert (len(broken), list(broken)) == (10_000, list(whole))
    assert [
        key for key, own in whole.items() if (point(own), own["rows"]) != (point(broken[key]), broken[key]["rows"])
    ] == []


def test_the_service_and_the_page_know_the_keys(tmp_path, service, page):
    stores(count=40).assign(kind="old").to_csv(data := tmp_path / "in.csv", index=False)
    process, port = service(by_store("in.csv", source={"follow": True}, model={"features": [*"abc", "kind"]}))
    model = wait_for_rows(port, 3000)
    assert request(port, "/model?key=s3")[1]["coefficients"] == model["models"]["s3"]["coefficients"]
    assert request(port, "/model?key=none")[0] == 404
    row = {"a": 0, "b": 0, "c": 0, "kind": "old", "store": "s3"}
    assert request(port, "/predict", row)[1]["predictions"] == [model["models"]["s3"]["intercept"]]
    assert "ssqp_keys 40.0" in request(port, "/metrics")[1]
    assert request(port, "/constraints", SIGNS | {"name": "signs"})[0] == 201
    subscription = ssqp.subscribe(f"127.0.0.1:{port}")
    assert min(min(own["coefficients"].values()) for own in next(subscription).models.values()) == 0
    with data.open("a") as file:
        file.write("0,0,0,9,s99,new\n")
    newest = next(it for it in subscription if it["keys"] == 41)
    assert (newest.models["s99"]["intercept"], newest.models["s3"]["coefficients"]["kind=new"]) == (9, 0)
    page.goto(f"http://127.0.0.1:{port}/")
    page.wait_for_selector("#keys tr")
    page.fill("#key", MARKUP)
    eventually(lambda: page.locator("#keys tr td:first-child").all_text_contents() == [MARKUP])
    assert stop(process).status == "stopped"


def test_a_suspect_model_shows_in_health_and_metrics(tmp_path, service):
    frame = pd.DataFrame({"note": [f"w{k % 50} v{k % 7}" for k in range(8000)], "y": np.arange(8000) >= 4000})
    frame.to_csv(tmp_path / "in.csv", index=False)
    port = service(job("in.csv", source={"follow": True}, model={"loss": "logistic", "text": ["note"]}))[1]
    assert wait_for_rows(port, 8000)["suspect"]
    status, body = request(port, "/health")
    assert (status, "fails its check" in body["reason"]) == (503, True)
    assert request(port, "/health?live")[0] == 200
    assert "ssqp_suspect 1.0" in request(port, "/metrics")[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model.key": "y"}, "also the target"),
        ({"model.expire": "1d"}, r"\[source\] time"),
        ({"solver.memory": "6h"}, r"\[source\] time"),
        ({"model.key": "a"}, "has over 100 values"),
    ],
)
def test_jobs_that_cannot_be_run_say_why(tmp_path, monkeypatch, change, message):
    monkeypatch.setattr(key_bank, "MOST_KEYS", 100)
    stores().to_csv(tmp_path / "in.csv", index=False)
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.run(by_store(tmp_path / "in.csv"), change)


SPELLINGS = {
    "text.csv": lambda t: pd.to_datetime(t, unit="s").strftime("%Y-%m-%d %H:%M:%S"),
    "zoned.jsonl": lambda t: pd.to_datetime(t + 7200, unit="s").strftime("%Y-%m-%dT%H:%M:%S+02:00"),
    "seconds.csv": lambda t: t,
    "milliseconds.csv": lambda t: 1000 * t,
    "typed.parquet": lambda t: pd.to_datetime(t, unit="s", utc=True),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_duration_weighs_rows_by_their_age_even_if_they_are_late(tmp_path, name):
    frame, rng = plant(600, noise=2), np.random.default_rng(0)
    seconds = 1_700_000_000 + np.cumsum(rng.integers(1, 400, 600)) + rng.integers(0, 3000, 600)
    timed, path = frame.assign(at=SPELLINGS[name](seconds)), tmp_path / name
    writers = {
        ".csv": lambda: timed.to_csv(path, index=False),
        ".jsonl": lambda: timed.to_json(path, orient="records", lines=True, double_precision=15),
    }
    writers.get(path.suffix, lambda: timed.to_parquet(path))()
    result = ssqp.run(job(path, source={"time": "at"}, solver={"memory": "6h"}))
    root = np.exp((seconds - seconds.max()) / 43_200)
    exact = np.linalg.lstsq(frame[list("abc")].assign(one=1).to_numpy() * root[:, None], frame["y"] * root, rcond=None)[
        0
    ]
    np.testing.assert_allclose(fitted(result), exact, atol=1e-8)


def test_a_wrong_time_does_not_stop_the_clock(tmp_path):
    frame = plant(2000).assign(at=(1_700_000_000 + 60 * np.arange(2000)).astype(object))
    frame.loc[1000:, "y"] *= -1
    frame.loc[[300, 400, 500], "at"] = ["2099-01-01", 0, "noon"]
    frame.to_csv(tmp_path / "in.csv", index=False)
    result = ssqp.run(job(tmp_path / "in.csv", source={"time": "at"}, solver={"memory": "1h"}))
    np.testing.assert_allclose(fitted(result), [-2, 3, -0.5, -1], atol=0.05)
    assert (result.rows["rejected"], "is not a time" in json.dumps(result.rejections)) == (1, True)
