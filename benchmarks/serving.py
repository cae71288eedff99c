"""Predictions whose labels come late: their loss, their intervals, their latency and the memory that waiting takes."""

import heapq
import json
import os
import re
import select
import subprocess
import time
from contextlib import ExitStack, closing
from itertools import product

import confluent_kafka as kafka
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import flight

import ssqp_stream as ssqp
from benchmarks.datasets import DATA, stream
from benchmarks.harness import as_table, markdown, regression, run_command
from benchmarks.service import live, without_collections
from benchmarks.sparse import log_loss, wabbit
from benchmarks.tracking import as_dicts, progressive, river
from tests.broker import Broker
from tests.support import free_port, job, wait_for_rows

DELAY = 24
CHOSEN_ON = ("debutanizer", "ETTh1", "elec2")
HELD_OUT = ("vic_electricity", "air", "beijing")
RIVER_RATES = (1e-4, 1e-3, 0.003, 0.01, 0.03), (1e-3, 0.01, 0.03, 0.1, 0.5)
FLIGHT_CATEGORIES = ["carrier", "origin", "dest", "tailnum", "flight", "hour"]


def _loss(predictions, y, classify):
    """From the first row that a label has informed."""
    predictions, y = np.array(predictions[DELAY:], float), y[DELAY:]
    if classify:
        return -np.mean(np.log(np.maximum(np.where(y > 0, predictions, 1 - predictions), 1e-15)))
    return np.mean(np.minimum(np.abs(predictions - y), 1e100) ** 2)


def _late_river(rates, rows, y, classify):
    model, predictions = river(*rates, classify), []
    for place, row in enumerate(rows):
        if place >= DELAY:
            model.learn_one(rows[place - DELAY], y[place - DELAY])
        predictions.append(model.predict_proba_one(row)[True] if classify else model.predict_one(row))
    return predictions


def _served(folder, tables):
    sink = {"uri": str(folder / "scores.parquet"), "records": "predictions"}
    return ssqp.run(tables | {"sink": [sink]}), pd.read_parquet(sink["uri"])


def late_labels(folder):
    lines = []
    for name in (*CHOSEN_ON, *HELD_OUT):
        (X, y), classify = stream(name), name == "elec2"
        pd.DataFrame(X).add_prefix("x").assign(y=y).to_parquet(path := folder / "rows.parquet")
        model = {"loss": "logistic"} if classify else {"interval": 0.9}
        _, still = _served(folder, job(path, model=model | {"delay": DELAY}))
        result, auto = _served(folder, job(path, model=model | {"delay": DELAY}, solver={"memory": "auto"}))
        rows, labels = as_dicts(X), (y > 0 if classify else y).tolist()
        peer = min(_loss(_late_river(rates, rows, labels, classify), y, classify) for rates in product(*RIVER_RATES))
        kind = ssqp.ConstrainedClassifier if classify else ssqp.ConstrainedRegressor
        told, untold = (progressive(kind(memory="auto", delay=delay), rows, labels, classify) for delay in (1, None))
        ours = _loss(auto.prediction, y, classify)
        lines.append(
            [
                name + " (held out)" * (name in HELD_OUT),
                ours,
                ours / peer,
                ours / _loss(still.prediction, y, classify),
                told / untold,
                "" if classify else f"{result.interval['coverage']:.1%}",
            ]
        )
    headers = ["Stream", 'Loss of `"auto"`', "Over River's", "Over no `memory`", "`delay = 1` over none", "Coverage"]
    return markdown(headers, lines)


def _late_wabbit(frame):
    """It learns each flight as soon as its label is known, as our job does."""
    peer, waiting, margins = wabbit(""), [], []
    bodies = [
        f"|a distance:{distance} "
        + " ".join(f"{name}={value}" for name, value in zip(FLIGHT_CATEGORIES, values, strict=True))
        for distance, *values in frame[["distance", *FLIGHT_CATEGORIES]].itertuples(index=False)
    ]
    times = (frame[name].astype("int64").tolist() for name in ("scheduled", "known"))
    for body, label, now, known in zip(bodies, (2 * frame.late - 1).tolist(), *times, strict=True):
        while waiting and waiting[0][0] <= now:
            peer.learn(heapq.heappop(waiting)[1])
        margins.append(peer.predict(body))
        heapq.heappush(waiting, (known, f"{label} {body}"))
    return np.array(margins)


def flights(folder):
    frame = pd.read_parquet(DATA / "streams/flights.parquet").assign(hour=lambda rows: rows.scheduled.dt.hour)
    frame.drop(columns=["late", "known"]).to_parquet(folder / "events.parquet")
    frame[["id", "known", "late"]].sort_values("known").to_parquet(folder / "labels.parquet")
    model = {"loss": "logistic", "features": ["distance", *FLIGHT_CATEGORIES], "categorical": FLIGHT_CATEGORIES}
    labels = {"uri": str(folder / "labels.parquet"), "time": "known", "wait": "2d"}
    source = {"id": "id", "time": "scheduled"}
    tables = job(folder / "events.parquet", target="late", source=source, labels=labels, model=model | {"hash": 20})
    result, scores = _served(folder, tables)
    assert result.labels["joined"] == len(frame)
    ours, peer = _loss(scores.prediction, frame.late, True), log_loss(_late_wabbit(frame)[DELAY:], frame.late[DELAY:])
    return markdown(["Log loss", "Vowpal Wabbit's", "Ratio"], [[f"{ours:.4f}", f"{peer:.4f}", ours / peer]])


def _timed_rows(rate):
    """Ten seconds of events, and their labels, which come a second later."""
    count = 10 * rate
    rows = as_table(*regression(count, 10)).to_pandas().round(4).assign(id=np.arange(count), t=np.arange(count) / rate)
    return rows.drop(columns="y"), rows.assign(t=rows.t + 1)[["id", "t", "y"]]


def _delays(rate, send, receive):
    """Milliseconds from sending each event to receiving its prediction. Events are sent 200 times a second."""
    count, batch = 10 * rate, rate // 200
    sent, received, start = np.empty(count), np.full(count, np.inf), time.perf_counter()
    for first in range(0, count + 4 * rate, batch):
        while (left := start + first / rate - time.perf_counter()) > 0:
            ids = receive(left)
            received[ids] = time.perf_counter()
        sent[first : first + batch] = time.perf_counter()
        send(0, slice(first, first + batch))
        send(1, slice(max(0, first - rate), max(0, first - rate + batch)))
    return 1000 * (received - sent)


def _live_job(events, labels, sink, engine, **source):
    return job(
        events,
        {"kind": "bounds", "lower": 0},
        source={"id": "id", "time": "t", "history": "past.parquet", **source},
        labels={"uri": labels, "wait": "10s", **source},
        model={"interval": 0.9},
        sink=[{"uri": sink, "records": "predictions"}],
        run={"engine": engine},
    )


def _through_kafka(folder, engine, rate):
    messages = [[json.dumps(row).encode() for row in rows.to_dict("records")] for rows in _timed_rows(rate)]
    with ExitStack() as stack:
        broker = Broker(folder / f"{engine}-{rate}").start()
        stack.callback(broker.stop)
        topics = [broker.topic() for _ in range(3)]
        _, port = stack.enter_context(live(folder, _live_job(*map(broker.uri, topics), engine, follow=True)))
        client = {"bootstrap.servers": broker.servers, "log_level": 0}
        producer = kafka.Producer(client | {"linger.ms": 0})
        consumer = stack.enter_context(closing(kafka.Consumer(client | {"group.id": "b", "fetch.wait.max.ms": 5})))
        consumer.assign([kafka.TopicPartition(topics[2], 0, kafka.OFFSET_BEGINNING)])

        def send(kind, rows):
            for message in messages[kind][rows]:
                producer.produce(topics[kind], message)
            producer.poll(0)

        wait_for_rows(port, 999)
        time.sleep(2)
        return _delays(rate, send, lambda left: [int(each.key()) for each in consumer.consume(1000, left)])


def _through_flight(folder, engine, rate):
    tables = [pa.Table.from_pandas(rows) for rows in _timed_rows(rate)]
    doors = [free_port(), free_port()]
    uris = [f"grpc://127.0.0.1:{door}" for door in doors]
    tables_of_job = _live_job(f"{uris[0]}/rows", f"{uris[1]}/rows", "-", engine, serve=True)
    with live(folder, tables_of_job, stdout=subprocess.PIPE) as (process, port):
        wait_for_rows(port, 999)
        path = flight.FlightDescriptor.for_path("rows")
        writers = [flight.connect(uri).do_put(path, table.schema)[0] for uri, table in zip(uris, tables, strict=True)]
        unread = bytearray()

        def send(kind, rows):
            if len(part := tables[kind][rows]):
                writers[kind].write_table(part)

        def receive(left):
            if select.select([process.stdout], [], [], left)[0]:
                unread.extend(os.read(process.stdout.fileno(), 1 << 20))
            whole = unread.rfind(b"\n") + 1
            ids = list(map(int, re.findall(rb'"id": (\d+)', unread[:whole])))
            del unread[:whole]
            return ids

        time.sleep(2)
        return _delays(rate, send, receive)


def latency(folder):
    as_table(*regression(1000, 10)).to_pandas().to_parquet(folder / "past.parquet")
    ways = {"Flight in, a pipe out": _through_flight, "Kafka in and out": _through_kafka}
    lines = []
    for (name, measure), (engine, rate) in product(ways.items(), (("local", 1000), ("local", 10_000), ("ray", 10_000))):
        with without_collections():
            delays = measure(folder, engine, rate)
        quantiles = np.quantile(delays, [0.5, 0.99], method="higher")
        lines.append([name, engine, rate, *(value if value < np.inf else "Falls behind" for value in quantiles)])
    return markdown(["Way", "Engine", "Events a second", "Median, ms", "p99, ms"], lines)


def waiting(folder):
    count = 1_000_000
    rows = as_table(*regression(count, 20)).to_pandas().assign(id=np.arange(count), t=np.arange(count))
    rows.drop(columns="y").to_parquet(folder / "events.parquet", row_group_size=65_536)
    rows[["id", "y"]].assign(t=rows.t + count).to_parquet(folder / "labels.parquet", row_group_size=65_536)
    labels = {"uri": str(folder / "labels.parquet"), "wait": "30d"}
    tables = job(folder / "events.parquet", source={"id": "id", "time": "t"}, labels=labels, run={"state": "state"})
    seconds, peak, result = run_command(folder, tables)
    assert result["labels"]["joined"] == count
    return markdown(["Events waiting at once", "Peak MiB", "Seconds"], [[count, peak, seconds]])
