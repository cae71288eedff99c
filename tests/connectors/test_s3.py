"""Sources and checkpoints on moto's S3 server."""

import json
import os
import threading
import time
from urllib.request import Request, urlopen

import numpy as np
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from moto.server import create_backend_app
from pyarrow import Table, fs
from werkzeug.serving import make_server

import ssqp_stream as ssqp
from ssqp_connectors.files.location import Location
from ssqp_stream.io.spec import SourceSpec
from tests.runtime.test_keys import SIGNS, by_store, stores
from tests.runtime.test_shards import assert_exact
from tests.support import eventually, fitted, job, least_squares, plant, request, stop, wait_for_rows, write_job

FRAME = plant(40_000)


class Store:
    """`meddle` sees each request first, and may answer it with a status."""

    def __init__(self):
        self._app, self.meddle, self.requests = create_backend_app("s3"), lambda request: None, []

    def __call__(self, request, respond):
        self.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))
        if status := self.meddle(request):
            respond(status, [("Content-Length", "0")])
            return []
        return self._app(request, respond)


def writes_checkpoint(request):
    return request["REQUEST_METHOD"] == "PUT" and "checkpoint-" in request["PATH_INFO"]


@pytest.fixture
def store(monkeypatch, tmp_path):
    store = Store()
    server = make_server("127.0.0.1", 0, store, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    # With keys given and the metadata service off, the client asks no other host.
    variables = {"ENDPOINT_URL": f"http://127.0.0.1:{server.port}", "EC2_METADATA_DISABLED": "true"}
    variables |= {"ACCESS_KEY_ID": "key", "SECRET_ACCESS_KEY": "secret", "DEFAULT_REGION": "us-east-1"}
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    store.bucket = tmp_path.name.lower().replace("_", "-")
    store.uri = f"s3://{store.bucket}"
    store.files = fs.FileSystem.from_uri(f"{store.uri}?allow_bucket_creation=true")[0]
    store.files.create_dir(store.bucket)
    for part in range(4):
        rows = Table.from_pandas(FRAME[part * 10_000 : (part + 1) * 10_000], preserve_index=False)
        pq.write_table(rows, f"{store.bucket}/in/part-{part}.parquet", filesystem=store.files, data_page_size=4096)
    yield store
    server.shutdown()


def streaming(store):
    run = {"state": f"{store.uri}/state", "checkpoint_every": 1e-3, "workers": 2, "engine": "local"}
    return job(f"{store.uri}/in", solver={"batch_size": 500}, run=run)


def assert_each_row_once(result):
    assert result.rows == {"used": len(FRAME), "rejected": 0}
    np.testing.assert_allclose(fitted(result), least_squares(FRAME), rtol=0, atol=1e-10)


@pytest.mark.parametrize("pattern", ["in", "in/", "in/*.parquet", "**/part-*"])
def test_shards_are_read_in_few_requests(store, pattern):
    store.requests.clear()
    assert_each_row_once(ssqp.solve(job(f"{store.uri}/{pattern}")))
    assert sum(method == "GET" and path.endswith("part-3.parquet") for method, path in store.requests) <= 3


@pytest.mark.slow
def test_ray_workers_read_their_own_shards(store, spawn, tmp_path):
    path = write_job(tmp_path / "job.toml", streaming(store))
    text, errors = spawn("run", path, "--json", "--set", "run.engine=ray").communicate(timeout=120)
    assert text, errors
    assert_each_row_once(ssqp.Result(json.loads(text)))


@pytest.mark.parametrize("torn", [False, True])
def test_driver_dies_while_uploading_a_checkpoint(store, spawn, tmp_path, torn):
    """S3 drops a broken upload. Another store might keep the part that arrived."""
    path, uploads = write_job(tmp_path / "job.toml", streaming(store)), []

    def kill_at_the_fourth(request):
        uploads.extend([request["PATH_INFO"]] if writes_checkpoint(request) else [])
        if len(uploads) == 4:
            store.meddle = lambda request: None
            request["wsgi.input"].read(100)
            driver.kill()
            return "500 Broken off"
        return None

    store.meddle = kill_at_the_fourth
    driver = spawn("run", path)
    assert driver.wait(120) < 0
    if torn:
        whole = store.files.open_input_stream(uploads[2][1:]).read()
        with store.files.open_output_stream(uploads[3][1:]) as stream:
            stream.write(whole[: len(whole) // 2])
    seen = []
    assert_each_row_once(ssqp.run(path, callback=seen.append))
    assert 1000 < seen[0].rows["used"] < len(FRAME)


def test_cut_off_driver_comes_back(store):
    """A second driver takes over while the first is held up. The first then stops, and writes nothing."""
    later = []

    def warm_start(iterate):
        if iterate.version == 3:
            later.append(ssqp.run(streaming(store)))
            store.requests.clear()

    with pytest.raises(ssqp.SsqpError, match="A later job has taken over"):
        ssqp.run(streaming(store), callback=warm_start)
    assert {method for method, _ in store.requests} <= {"GET", "HEAD"}
    assert_each_row_once(later[0])
    assert_each_row_once(ssqp.run(streaming(store)))


def test_a_cut_off_driver_spares_the_shards_of_its_successor(store, tmp_path):
    frame = stores(1500)
    frame.to_parquet(tmp_path / "in.parquet")
    tables = by_store(tmp_path / "in.parquet", SIGNS, solver={"batch_size": 100}, run=streaming(store)["run"])
    later = []

    def take_over(iterate):
        if iterate.version == 8:
            later.append(ssqp.run(tables))

    with pytest.raises(ssqp.SsqpError, match="A later job has taken over"):
        ssqp.run(tables, callback=take_over)
    for result in (*later, ssqp.run(tables, {"run.workers": 3})):
        assert_exact(result, frame)


def test_storage_is_away(store, caplog):
    def come_and_go(iterate):
        away = 3 <= iterate.version < 6
        store.meddle = lambda request: "403 Forbidden" if away and writes_checkpoint(request) else None

    assert_each_row_once(ssqp.run(streaming(store), callback=come_and_go))
    assert caplog.text.count("Cannot write a checkpoint") == 1


@pytest.mark.slow
def test_a_fault_of_the_store_is_not_blamed_on_the_file(store):
    store.meddle = lambda request: "503 Slow Down" if request["PATH_INFO"].endswith("part-2.parquet") else None
    with pytest.raises(ssqp.SsqpError, match=r"Cannot read .*part-2") as caught:
        ssqp.run(job(f"{store.uri}/in", source={"skip_lost": True}))
    assert caught.value.exit_code == 1


def test_messages_hide_a_uris_secret(store):
    with store.files.open_output_stream(f"{store.bucket}/state/checkpoint-0000000001.ssqp") as stream:
        stream.write(b"damaged")
    for overrides in ({"run.state": f"s3://key:hush@{store.bucket}/state"}, {"source.uri": "s3://key:hush@absent/in"}):
        with pytest.raises(ssqp.InputError) as caught:
            ssqp.run(job(f"{store.uri}/in"), overrides)
        assert "hush" not in str(caught.value)


def put(store, key, data):
    with store.files.open_output_stream(f"{store.bucket}/{key}") as stream:
        stream.write(data)


def test_a_glob_means_what_it_does_on_a_disk(store, tmp_path):
    for key in (
        "g/1.csv",
        "g/.2.csv",
        "g/old/3.csv",
        "g/old/deep/4.csv",
        "g/_temporary/0/5.csv",
        "g/.git/6.csv",
        "g1.csv",
    ):
        put(store, key, b"y\n1\n")
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_text("y\n1\n")
    expected = {
        "g/*.csv": "1",
        "g/*/*.csv": "3",
        "g/**/*.csv": "134",
        "g/**": "134",
        "g*": "g",
        "g/[!1]*/?.csv": "3",
        "g/.*": ".",
    }
    for pattern, firsts in expected.items():
        for uri in (f"{store.uri}/{pattern}", pattern):
            names = sorted(file.name.rpartition("/")[2][0] for file in Location(SourceSpec(uri=uri), tmp_path).files())
            assert "".join(names) == firsts, uri


@pytest.mark.parametrize("name", ["day.csv", "day.parquet"])
def test_object_is_overwritten(store, tmp_path, name):
    def write(key, frame):
        put(store, key, frame.to_csv(index=False).encode() if name == "day.csv" else frame.to_parquet(compression=None))

    tables, frame = job(f"{store.uri}/days", run={"state": str(tmp_path / "state")}), FRAME[:100]
    write(f"days/{name}", frame)
    ssqp.run(tables)
    store.files.move(f"{store.bucket}/days/{name}", f"{store.bucket}/days/done/{name}")
    assert ssqp.run(tables).rows["used"] == 100
    write(f"days/done/{name}", frame[::-1])
    with pytest.raises(ssqp.InputError, match="has changed"):
        ssqp.run(tables)


@pytest.mark.slow
def test_followed_store_is_idle(store, service):
    """After 10 idle seconds, looks are a second apart."""
    _, port = service(job(f"{store.uri}/in", source={"follow": True}))
    wait_for_rows(port, len(FRAME))
    time.sleep(10)
    listings = []
    store.meddle = lambda request: listings.append("list-type" in request["QUERY_STRING"])
    time.sleep(3)
    assert 1 <= sum(listings) <= 9


def test_followed_store_is_away(store, service):
    driver, port = service(job(f"{store.uri}/in", source={"follow": True}))
    wait_for_rows(port, len(FRAME))
    for part, (status, method) in enumerate(
        [("503 Slow Down", None), ("403 Forbidden", "HEAD"), ("403 Forbidden", "GET")]
    ):
        data = plant(100, seed=part + 1).to_csv(index=False).encode()

        def fail(request, status=status, method=method):
            own = request["REQUEST_METHOD"]
            return (
                status if own != "PUT" and (not method or (own == method and ".csv" in request["PATH_INFO"])) else None
            )

        store.meddle = fail
        urlopen(
            Request(
                f"{os.environ['AWS_ENDPOINT_URL']}/{store.bucket}/in/{part}.csv",
                data,
                {"Content-Type": "text/csv"},
                method="PUT",
            )
        ).close()
        assert eventually(lambda: request(port, "/health")[1].get("parts")) == ["source"]
        store.meddle = lambda request: None
        wait_for_rows(port, len(FRAME) + 100 * (part + 1))
    assert stop(driver).rows == {"used": len(FRAME) + 300, "rejected": 0}


def test_a_delta_table_in_a_store(store):
    options = {"allow_http": "true"}
    for frame in (FRAME[:100] * 5, FRAME):
        write_deltalake(
            f"{store.uri}/table",
            Table.from_pandas(frame, preserve_index=False),
            mode="overwrite",
            storage_options=options,
        )
    assert_each_row_once(ssqp.solve(job(f"{store.uri}/table")))
