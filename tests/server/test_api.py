import json
import os
import socket
import time
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

import ssqp_stream as ssqp
from tests.support import eventually, free_port, job, plant, request, stop, wait_for_rows

NAME = '<script>window.hacked=1</script>"\\'


@pytest.fixture
def tables(tmp_path):
    plant().rename(columns={"c": NAME}).to_parquet(tmp_path / "data.parquet")
    cap = {"kind": "bounds", "name": NAME, "upper": {"a": 1.5}}
    return job("data.parquet", cap, source={"follow": True}, run={"state": "state"})


def test_model_predictions_and_metrics(service, tables):
    _, port = service(tables)
    model = wait_for_rows(port, 2000)
    status, body = request(port, "/predict", {"rows": [{"a": 1, "b": 0, NAME: 0}, {"a": 1}]})
    assert (status, body["predictions"]) == (200, [pytest.approx(1.5 + model["intercept"]), None])
    assert [request(port, path)[0] for path in ("/health", "/ready", "/nothing")] == [200, 200, 404]
    assert [request(port, "/predict", body)[0] for body in (b"{", b"[" * 100_000, [1], [])] == [400] * 4
    samples = {
        s.name: s for family in text_string_to_metric_families(request(port, "/metrics")[1]) for s in family.samples
    }
    assert samples["ssqp_rows_total"].value == 2000
    assert samples["ssqp_constraint_multiplier"].labels == {"name": NAME}
    assert {
        "ssqp_checkpoint_age_seconds",
        "ssqp_max_violation",
        "ssqp_rejected_rows_total",
        "ssqp_qp_solves_total",
    } <= set(samples)


def test_constraints_change_while_running_and_survive_a_kill(service, tables):
    driver, port = service(tables)
    wait_for_rows(port, 2000)
    status, body = request(
        port, "/constraints", {"name": "high", "kind": "linear", "coefficients": {"a": 1}, "lower": 2}
    )
    assert (status, body["conflict"]) == (409, [NAME, "high"])
    for refused in (
        {"name": "code", "kind": "python", "factory": "json:dumps"},
        {"name": "file", "kind": "residual", "rows": "data.parquet", "bound": 9},
        {"kind": "norm", "bound": 1},
        {"name": "typo", "kind": "bounds", "lower": {"z": 0}},
        {"name": "odd", "kind": "norm", "bound": 1, "features": [["a"]]},
        {"name": "ragged", "kind": "bounds", "lower": [1, [2]]},
    ):
        assert request(port, "/constraints", refused)[0] == 400, refused
    rows = [{"a": 0, "b": 1, NAME: 0}]
    status, body = request(port, "/constraints", {"name": "floor/b", "kind": "prediction", "rows": rows, "lower": 0})
    assert (status, body["coefficients"]["b"] + body["intercept"]) == (201, pytest.approx(0, abs=1e-9))
    assert request(port, "/constraints/none", method="DELETE")[0] == 404
    assert request(port, f"/constraints/{quote(NAME)}", method="DELETE")[1]["coefficients"]["a"] > 1.9
    driver.kill()
    driver.wait()
    _, port = service(tables)
    assert [entry["name"] for entry in wait_for_rows(port, 2000)["constraints"]] == ["floor/b"]


def test_other_origins_and_large_bodies_are_refused(service, tables):
    _, port = service(tables)
    wait_for_rows(port, 2000)
    change = {"name": "n", "kind": "norm", "bound": 1}
    for headers in (
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Host": "other.example", "Origin": "http://other.example"},
    ):
        assert request(port, "/constraints", change, **headers)[0] == 403
    assert request(port, "/predict", b"", **{"Content-Length": str(10**9)})[0] == 413
    assert len(request(port, "/constraints")[1]) == 1


def test_a_token_guards_all_data(service, tables):
    _, port = service(tables, env=os.environ | {"SSQP_TOKEN": "sesame"})
    eventually(lambda: request(port, "/ready")[0] == 200)
    assert {
        request(port, path, Authorization="Bearer no")[0] for path in ("/model", "/metrics", "/events", "/history")
    } == {401}
    shown = ("bearer sesame", "BEARER  sesame", "Bearer SESAME", "Basic sesame")
    assert [request(port, "/metrics", Authorization=own)[0] for own in shown] == [200, 200, 401, 401]
    assert next(ssqp.subscribe(f"127.0.0.1:{port}", token="sesame")).status == "running"
    with pytest.raises(ssqp.InputError, match="needs its token"):
        next(ssqp.subscribe(f"127.0.0.1:{port}"))


def test_subscriber_is_slow_or_stalled(service, spawn):
    driver, port = service(job("sim://plant?rate=2000&features=200"))
    wait_for_rows(port, 1)
    with socket.create_connection(("127.0.0.1", port)) as stalled:
        stalled.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        watcher, subscription = (
            spawn("watch", f"http://127.0.0.1:{port}", "--json"),
            ssqp.subscribe(f"http://127.0.0.1:{port}"),
        )
        first, watched = next(subscription), [watcher.stdout.readline()]
        ahead = eventually(lambda: (model := request(port, "/model")[1])["version"] > first.version + 60 and model)
        time.sleep(0.5)
        assert next(subscription).version >= ahead["version"]
        result = stop(driver)
    assert list(subscription)[-1] == result
    watched += watcher.stdout.readlines()
    assert json.loads(watched[-1]) == result


def test_no_job_at_the_address():
    with pytest.raises(ssqp.SsqpError, match="No job answers"):
        next(ssqp.subscribe(f"127.0.0.1:{free_port()}", timeout=0.1))


def test_the_page_shows_names_as_text(service, tables, page):
    _, port = service(tables)
    wait_for_rows(port, 2000)
    errors, fetched = [], []
    page.on("pageerror", errors.append)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("request", lambda sent: fetched.append(sent.url))
    page.goto(f"http://127.0.0.1:{port}")
    page.get_by_text("binds").wait_for()
    assert NAME in page.inner_text("#values")
    assert NAME in page.inner_text("#constraints")
    assert (page.evaluate("window.hacked"), errors) == (None, [])
    assert all(url.startswith(f"http://127.0.0.1:{port}/") for url in fetched)


def test_odd_requests_cost_nothing_else(service, tables):
    _, port = service(tables)
    wait_for_rows(port, 2000)
    assert request(port, "/constraints", {"name": "cap \ud83d", "kind": "norm", "bound": 50})[0] == 201
    assert 'name="cap \\\\ud83d"' in request(port, "/metrics")[1]
    status, body = request(port, "/predict", b"[" + b"{}," * 2_000_000 + b"{}]")
    assert (status, "most lack most columns" in body["error"]) == (400, True)
    many = request(port, "/predict", [{"a": k % 2, "b": 0, NAME: 0} for k in range(70_000)])[1]["predictions"]
    assert many == pytest.approx(many[:2] * 35_000)
