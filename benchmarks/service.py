"""A live job: tracking, latency, Kafka's rate, idling and a soak."""

import gc
import io
import json
import os
import selectors
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.client import HTTPConnection
from itertools import product
from pathlib import Path

import confluent_kafka as kafka
import fastavro
import numpy as np
import psutil
from pyarrow import flight

import ssqp_stream as ssqp
from benchmarks.harness import ONE_THREAD, as_table, markdown, race, regression, shards, timed
from tests.broker import Broker, listening
from tests.registry import MockRegistry, avro_messages, avro_record
from tests.support import as_arrow, eventually, free_port, job, request, wait_for_rows, write_job

NORM, BOUNDS = {"kind": "norm", "bound": 0.3}, {"kind": "bounds", "lower": 0}


@contextmanager
def live(folder, tables, stdout=subprocess.DEVNULL):
    port = free_port()
    path = write_job(
        folder / "job.toml",
        tables
        | {"run": {"listen": f"127.0.0.1:{port}", "state": tempfile.mkdtemp(dir=folder)} | tables.get("run", {})},
    )
    with psutil.Popen(
        [sys.executable, "-m", "ssqp_stream", "run", path],
        env=os.environ | ONE_THREAD,
        stdout=stdout,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            yield process, port
        finally:
            process.terminate()


@contextmanager
def fed(folder, table, constraint=NORM, **tables):
    """A job that takes `do_put`, and a producer's open stream to it."""
    door = free_port()
    with live(folder, job(f"grpc://127.0.0.1:{door}/rows", constraint, source={"serve": True}, **tables)) as (
        process,
        port,
    ):
        eventually(lambda: listening(door))
        with flight.connect(f"grpc://127.0.0.1:{door}").do_put(flight.FlightDescriptor.for_path("rows"), table.schema)[
            0
        ] as writer:
            writer.write_table(table)
            wait_for_rows(port, len(table))
            yield process, port, writer


class Audience(threading.Thread):
    """Subscribers that note when each iterate reaches them, and one that never reads."""

    def __init__(self, port, count, keep=True):
        super().__init__(daemon=True)
        self.sockets = [socket.create_connection(("127.0.0.1", port)) for _ in range(count)]
        self.receipts, self.selector, self.done, self.keep = (
            [[] for _ in range(count - 1)],
            selectors.DefaultSelector(),
            False,
            keep,
        )
        for connection in self.sockets:
            connection.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        for connection, receipts in zip(self.sockets, self.receipts, strict=False):
            self.selector.register(connection, selectors.EVENT_READ, receipts)
        self.start()

    def run(self):
        while not self.done:
            for key, _ in self.selector.select(0.1):
                data = key.fileobj.recv(1 << 20)
                if self.keep and (at := data.rfind(b'"used": ')) >= 0:
                    key.data.append((time.perf_counter(), int(data[at + 8 : data.index(b",", at)])))


@contextmanager
def without_collections():
    """A full collection stops this process for 70 ms, which would count against what it is timing."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def latency(folder):
    table, lines = as_table(*regression(50, 10)), []
    for engine, constraint in product(("local", "ray"), (BOUNDS, NORM)):
        served = fed(folder, table, constraint, run={"engine": engine}, solver={"memory": 5000})
        with served as (_, port, writer), without_collections():
            audience, sent, start = Audience(port, 100), [], time.perf_counter() + 1
            for index in range(2000):
                time.sleep(max(0.0, start + index / 200 - time.perf_counter()))
                sent.append(time.perf_counter())
                writer.write_table(table)
            wait_for_rows(port, len(table) * (len(sent) + 1))
            time.sleep(1)
            audience.done = True
        rows = len(table) * np.arange(2, len(sent) + 2)
        delays = 1000 * np.array(
            [
                times[np.searchsorted(counts, rows)] - sent
                for times, counts in (np.array(r).T for r in audience.receipts)
            ]
        )
        lines.append(
            [engine, constraint["kind"], *np.quantile(delays, [0.5, 0.99]), np.quantile(delays[:, 400:], 0.99)]
        )
    return markdown(["Engine", "Constraint", "Median, ms", "p99, ms", "p99 after the first 2 s"], lines)


def predictions(folder):
    """The job has learnt its rows and waits for more. The client keeps its connection."""
    rng = np.random.default_rng(0)
    lines = []
    for columns, categories in ((10, 0), (10, 5), (90, 0)):
        frame = as_table(*regression(20_000, columns)).to_pandas().round(6)
        sites = {f"site{j}": [f"s{k}" for k in rng.integers(20, size=len(frame))] for j in range(categories)}
        frame = frame.assign(**sites)
        frame.to_csv(folder / "rows.csv", index=False)
        records = frame.drop(columns="y")[:500].to_dict("records")
        tables = job(str(folder / "rows.csv"), BOUNDS, source={"follow": True})
        tables["model"]["categorical"] = list(sites)
        with live(folder, tables) as (_, port):
            wait_for_rows(port, len(frame))
            connection = HTTPConnection("127.0.0.1", port)

            def ask(method, path, body=None, connection=connection):
                connection.request(method, path, body)
                answer = connection.getresponse()
                assert answer.status == 200, answer.read()
                return answer.read()

            calls = [partial(ask, "POST", "/predict", json.dumps(records[:count]).encode()) for count in (1, 500)]
            calls.append(partial(ask, "GET", "/ready"))
            medians = [1000 * np.median([timed(call)[0] for _ in range(100)]) for call in calls]
            connection.close()
        lines.append([columns, categories, *medians])
    return markdown(["Numbers", "Categories", "One row, ms", "500 rows, ms", "An empty request, ms"], lines)


def kafka_rate(folder):
    """The topics stay under 100 MB, since noida-db answers a fetch with all that they hold."""
    broker, lines = Broker(folder).start(), []
    frame = as_table(*regression(4000, 10)).to_pandas().round(6)
    encodings = {
        "JSON, a row a message": ([json.dumps(row) for row in frame.to_dict("records")], 100),
        "Arrow, 4,000 rows a message": ([as_arrow(frame)], 250),
    }

    def bare(topic, left):
        settings = {
            "group.id": "bare",
            "enable.auto.commit": False,
            "fetch.wait.max.ms": 20,
            "fetch.queue.backoff.ms": 10,
        }
        consumer, size = kafka.Consumer({"bootstrap.servers": broker.servers} | settings), max(10, left // 100)
        consumer.assign([kafka.TopicPartition(topic, 0, 0)])
        with without_collections():
            while left:
                left -= len([message.value() for message in consumer.consume(min(left, size), 1.0)])
        consumer.close()

    def resumed(tables, state):
        return ssqp.run(tables, {"run.state": shutil.copytree(state, tempfile.mkdtemp(dir=folder), dirs_exist_ok=True)})

    try:
        for name, (values, repeats) in encodings.items():
            topic, rows = broker.topic(), len(frame) * repeats
            tables, state = job(broker.uri(topic), {"kind": "norm", "bound": 0.3}), str(folder / f"state-{topic}")
            broker.send(topic, values)
            ssqp.run(tables, {"run.state": state})
            broker.send(topic, values * repeats)
            entrants = {"resumed": partial(resumed, tables, state), "new": partial(ssqp.run, tables)}
            times = race({"bare": partial(bare, topic, len(values) * repeats)} | entrants, 5)
            least = times["bare"][0]
            lines.append([name, rows / least, rows / times["resumed"][0], *(least / times[key][0] for key in entrants)])
    finally:
        broker.stop()
    return markdown(["Encoding", "Only reading, rows a second", "A resumed job", "Ratio", "A new job's ratio"], lines)


def avro_rate(folder):
    """The bare decoder is given the messages in memory. The job also fetches them, and learns them."""
    broker, registry, lines = Broker(folder).start(), MockRegistry(), []
    try:
        for width, repeats in ((10, 100), (90, 15)):
            frame = as_table(*regression(4000, width)).to_pandas()
            schema = avro_record("Row", **dict.fromkeys(frame, "double"))
            values = avro_messages(registry.register("AVRO", json.dumps(schema)), schema, frame.to_dict("records"))
            values, parsed, topic = values * repeats, fastavro.parse_schema(schema), broker.topic()
            broker.send(topic, values)

            def bare(values=values, parsed=parsed):
                for value in values:
                    fastavro.schemaless_reader(io.BytesIO(value[5:]), parsed)

            tables = job(broker.uri(topic), {"kind": "norm", "bound": 0.3}, source={"options": registry.options})
            times = race({"bare": bare, "job": partial(ssqp.run, tables)})
            least, ours = times["bare"][0], times["job"][0]
            lines.append([width, len(values) / least, len(values) / ours, least / ours])
    finally:
        broker.stop()
        registry.close()
    return markdown(["Columns", "fastavro alone, rows a second", "A job", "Ratio"], lines)


def family(process):
    return [process, *process.children(recursive=True)]


def unshared(process):
    return sum(info.rss - info.shared for info in map(psutil.Process.memory_info, family(process))) / 2**20


def idle(folder):
    def share(process):
        """Of the driver and our actors; Ray's daemons are left out."""
        time.sleep(2)
        ours = [process] + [p for p in family(process) if p.name().startswith(("ray::S", "ray::Relay"))]
        before = sum(sum(p.cpu_times()[:2]) for p in ours)
        time.sleep(5)
        return f"{(sum(sum(p.cpu_times()[:2]) for p in ours) - before) / 5:.1%}"

    table, lines = as_table(*regression(100, 10)), []
    table.to_pandas().to_csv(folder / "data.csv", index=False)
    for engine in ("local", "ray"):
        with fed(folder, table, run={"engine": engine}) as (process, _, _):
            on_flight = share(process)
        with live(folder, job("data.csv", source={"follow": True}, run={"engine": engine})) as (process, port):
            wait_for_rows(port, 100)
            lines.append([engine, on_flight, share(process)])
    return markdown(["Engine", "Flight", "A followed file"], lines)


def soak(folder, minutes=5, rate=100_000):
    table, lines = as_table(*regression(rate // 20, 10)), []
    with fed(folder, table, solver={"memory": 1_000_000}, run={"engine": "ray"}) as (process, port, writer):
        Audience(port, 10, keep=False)
        start = time.monotonic()
        for index in range(1, minutes * 1200 + 1):
            time.sleep(max(0.0, start + index / 20 - time.monotonic()))
            writer.write_table(table)
            if index % (minutes * 1200 // 5) == 0:
                home = next(p.environ()["HOME"] for p in family(process) if p.name() == "raylet")
                disks = [
                    sum(file.stat().st_size for file in Path(place).rglob("*") if file.is_file()) / 1024
                    for place in (folder, home)
                ]
                memory = unshared(process)
                lines.append(
                    [round((time.monotonic() - start) / 60), request(port, "/model")[1]["rows"]["used"], memory, *disks]
                )
    return markdown(["Minutes", "Rows", "All processes, MiB", "State, KiB", "Ray's folder, KiB"], lines)


def billion(folder):
    """The files are links to one. There are a few more than a billion rows, so the job is still running at the end."""
    run, lines = {"workers": 2, "checkpoint_every": 1}, []
    with live(folder, job(shards(folder, 1030, 1_000_000, columns=10), NORM, run=run)) as (process, port):
        wait_for_rows(port, 1)
        audience, start = Audience(port, 11), time.monotonic()
        for goal in range(200_000_000, 1_000_000_001, 200_000_000):
            while (used := request(port, "/model")[1]["rows"]["used"]) < goal:
                time.sleep(0.25)
            state = sum(file.stat().st_size for file in folder.glob("tmp*/*.ssqp")) / 1024
            lines.append([used, time.monotonic() - start, unshared(process), state, min(map(len, audience.receipts))])
        audience.done = True
    return markdown(["Rows", "Seconds", "All processes, MiB", "State, KiB", "Iterates to each subscriber"], lines)
