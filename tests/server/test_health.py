"""What a running job says of itself, and how it bears outages of its outputs."""

import resource
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.support import (
    braked,
    eventually,
    fitted,
    job,
    least_squares,
    metric,
    plant,
    read_log,
    request,
    stop,
    wait_for_rows,
)


@pytest.fixture
def add(tmp_path):
    (folder := tmp_path / "in").mkdir()

    def write(frame):
        frame.to_json(tmp_path / "partial", orient="records", lines=True, double_precision=15)
        shutil.move(tmp_path / "partial", folder / f"{len(list(folder.iterdir()))}.jsonl")

    write(plant(200))
    return write


def followed(*constraints, **tables):
    source, run = {"follow": True, "dead_letter": "dead.jsonl"}, {"state": "state", "checkpoint_every": 0.1}
    return job("in", *constraints, source=source, run=run | tables.pop("run", {}), **tables)


def unhealthy(port):
    return eventually(lambda: (answer := request(port, "/health"))[0] == 503 and answer[1])


def limit_disk(process, size):
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_every_row_is_rejected(service, add, tmp_path):
    driver, port = service(followed())
    wait_for_rows(port, 200)
    add(plant(12_000).rename(columns={"a": "renamed"}))
    assert wait_for_rows(port, 12_200)["rejections"]["reasons"] == {"'a' is missing": 12_000}
    assert (unhealthy(port)["parts"], request(port, "/health?live")[0]) == (["rows"], 200)
    assert (metric(port, "rejected_rows_total"), metric(port, "healthy")) == (12_000, 0)
    eventually(lambda: (tmp_path / "dead.jsonl").read_text().count("\n") == 12_000)
    eventually(lambda: metric(port, "last_good_row_age_seconds") > 1)
    age = metric(port, "last_good_row_age_seconds")
    add(plant(10, seed=1))
    wait_for_rows(port, 12_210)
    assert (request(port, "/health")[0], metric(port, "last_good_row_age_seconds") < age) == (200, True)
    assert stop(driver).rows["used"] == 210


def test_counters_never_fall_when_unsaved_work_is_done_again(service, add, tmp_path):
    tables = followed(run={"checkpoint_every": 1e6})
    driver, port = service(tables)
    wait_for_rows(port, 200)
    stop(driver)
    add(plant(300, seed=1))
    driver, port = service(tables)
    wait_for_rows(port, 500)
    seen = [metric(port, "rows_total")]
    driver.kill()
    driver.wait()
    (tmp_path / "in/1.jsonl").rename(tmp_path / "later")
    driver, port = service(tables)
    eventually(lambda: seen.append(metric(port, "rows_total")) or request(port, "/ready")[0] == 200)
    assert (wait_for_rows(port, 200)["rows"]["used"], {*seen, metric(port, "rows_total")} - {None}) == (200, {500})


def test_disk_is_full(service, add, tmp_path):
    sinks, cap = [{"uri": "log.jsonl"}, {"uri": "log.parquet"}], {"name": "cap", "kind": "norm", "bound": 1}
    driver, port = service(followed(sink=sinks))
    wait_for_rows(port, 200)
    limit_disk(driver, (tmp_path / "log.jsonl").stat().st_size + 10)
    add(later := plant(300, seed=1).assign(a=lambda own: own.a.where(own.index >= 30)))
    wait_for_rows(port, 500)
    assert "sink" in unhealthy(port)["parts"]
    assert (request(port, "/constraints", cap)[0], request(port, "/constraints")[1]) == (503, [])
    limit_disk(driver, resource.RLIM_INFINITY)
    eventually(lambda: request(port, "/health")[0] == 200)
    result = stop(driver)
    assert [own["version"] for own in read_log(tmp_path / "log.jsonl")] == list(range(1, result.version + 1))
    assert len(read_log(tmp_path / "dead.jsonl")) == 30
    np.testing.assert_allclose(fitted(result), least_squares(pd.concat([plant(200), later[30:]])), atol=1e-9)


def test_broker_of_a_sink_is_away(service, add, broker):
    if not broker.own:
        pytest.skip("a broker given by SSQP_TEST_KAFKA is not ours to restart")
    tables = followed(sink=[{"uri": broker.uri(topic := broker.topic())}])
    driver, port = service(tables)
    wait_for_rows(port, 200)
    broker.stop()
    add(plant(100, seed=1))
    assert unhealthy(port)["parts"] == ["sink"]
    add(plant(100, seed=2))
    wait_for_rows(port, 400)
    assert request(port, "/constraints", {"name": "cap", "kind": "norm", "bound": 1})[0] == 201
    driver.terminate()
    assert (driver.wait(19), "does not answer" in driver.stderr.read()) == (1, True)
    driver, port = service(tables)
    wait_for_rows(port, 400)
    broker.start()
    eventually(lambda: request(port, "/health")[0] == 200)
    result = stop(driver)
    assert (broker.read(topic)[-1], result.rows["used"], np.linalg.norm(result.x)) == (result, 400, pytest.approx(1))


def test_sigterm_ends_a_job_that_waits_for_its_first_rows(service, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/0.jsonl").write_text("{not JSON\n")
    driver, port = service(followed())
    assert "line 1" in unhealthy(port)["reason"]
    driver.terminate()
    assert driver.wait(15) == 143


@pytest.mark.slow
def test_job_is_stuck_at_sigterm(service, add, tmp_path):
    brake, braking = braked(tmp_path, 600)
    brake.unlink()
    driver, port = service(followed(braking))
    wait_for_rows(port, 200)
    brake.touch()
    driver.terminate()
    assert (driver.wait(60), "ends at its last checkpoint" in driver.stderr.read()) == (1, True)


def coefficient(port, name):
    return wait_for_rows(port, 200)["coefficients"][name]


def test_put_replaces_a_constraint_with_no_free_model_in_between(service, add, tmp_path):
    _, port = service(followed({"name": "cap", "kind": "bounds", "upper": {"a": 1}}, sink=[{"uri": "log.jsonl"}]))
    wait_for_rows(port, 200)
    for bound in (0.5, 1.5):
        status, model = request(port, "/constraints/cap", {"kind": "bounds", "upper": {"a": bound}}, "PUT")
        assert (status, model["coefficients"]["a"]) == (200, bound)
    refused = [{"kind": "bounds", "lower": {"a": 3}, "upper": {"a": 2}}, {"kind": "norm"}, {"name": "x"}, []]
    assert [request(port, "/constraints/cap", own, "PUT")[0] for own in refused] == [409, 400, 400, 400]
    assert max(own["coefficients"]["a"] for own in read_log(tmp_path / "log.jsonl")) == coefficient(port, "a") == 1.5


def test_checkpoint_of_an_answered_change_is_damaged(service, add, tmp_path):
    driver, port = service(tables := followed())
    wait_for_rows(port, 200)
    assert request(port, "/constraints/cap", {"kind": "bounds", "upper": {"a": 1}}, "PUT")[0] == 200
    driver.kill()
    driver.wait()
    max((tmp_path / "state").glob("*.ssqp")).write_text("damaged")
    assert coefficient(service(tables)[1], "a") == 1


def test_the_later_of_a_request_and_the_job_file_stands(service, add):
    def restart(*constraints):
        stop(started[0])
        started[:] = service(followed(*constraints))
        return wait_for_rows(started[1], 200)["coefficients"]

    cap, floor = {"kind": "bounds", "upper": {"a": 1}}, {"kind": "bounds", "lower": {"b": 0}}
    named = {"name": "n", "kind": "bounds", "upper": {"c": 0.1}}
    started = list(service(followed(cap, named)))
    wait_for_rows(started[1], 200)
    assert request(started[1], "/constraints/bounds-1", cap | {"upper": {"a": 1.2}}, "PUT")[0] == 200
    assert request(started[1], "/constraints/n", method="DELETE")[0] == 200
    model = restart(floor, cap, named)
    assert (model["a"], model["b"], model["c"] > 0.2) == (1.2, 0, True)
    model = restart(floor | {"lower": {"b": -1}}, cap, named | {"upper": {"c": 0.2}})
    assert model == {"a": 1.2, "b": -1, "c": 0.2}
