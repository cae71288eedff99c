"""A live service on a real broker."""

from collections import Counter

import numpy as np
import pyarrow as pa
from pyarrow import flight

from tests.broker import listening
from tests.serving.events import (
    WAIT,
    events,
    least_squares_predictions,
    model_predictions,
    predictions_sink,
    split,
)
from tests.support import actors, eventually, free_port, job, metric, read_log, request, stop, wait_for_rows


def live_job(broker, folder, topics, **run):
    """The topics are of events, of labels and of predictions."""
    return job(
        broker.uri(topics[0]),
        source={"id": "id", "time": "t", "follow": True},
        labels={"uri": broker.uri(topics[1]), "time": "known", "wait": WAIT, "idle": 1},
        model={"features": ["a", "b", "shop"], "interval": 0.9},
        sink=[predictions_sink(folder), {"uri": broker.uri(topics[2]), "records": "predictions"}],
        run={"state": "state", **run},
    )


def model_with(port, condition):
    def found():
        status, body = request(port, "/model")
        return status == 200 and condition(body) and body

    return eventually(found, 180)


def test_each_event_and_label_counts_once_whatever_is_killed(broker, service, tmp_path):
    frame = events(4000)
    # A label is learnt once the events have passed its time.
    frame.loc[3900:, "y"] = np.nan
    topics = [broker.topic(2), broker.topic(2), broker.topic()]
    tables = live_job(broker, tmp_path, topics, workers=2, checkpoint_every=0.5)
    tables["labels"]["idle"] = 600
    driver, port = service(tables)
    for part, victim in enumerate(["SfoWorker", "SolverActor", "driver", None]):
        for topic, table, clock in zip(topics, split(frame), ("t", "known"), strict=False):
            quarter = np.minimum((table[clock] - frame.t[0]) // 1000, 3)
            broker.send(topic, table[quarter == part].to_dict("records"), partitions=(0, 1))
        model_with(port, lambda model, part=part: model["events"]["scored"] >= 1000 * part + 1)
        if victim == "driver":
            driver.kill()
            driver.wait()
            driver, port = service(tables)
        elif victim:
            actors(driver.pid, victim)[0].kill()
    model_with(port, lambda model: model["events"]["scored"] == 4000 and model["rows"]["used"] == 3900)
    result = stop(driver)
    assert (result.rows["used"], result.labels["joined"], result.labels["repeated"]) == (3900, 3900, 0)
    np.testing.assert_allclose(
        model_predictions(result, frame), least_squares_predictions(frame[:3900], frame), atol=1e-8
    )
    assert Counter(record["id"] for record in read_log(tmp_path / "scores.jsonl")) == Counter(frame.id)
    assert {record["id"] for record in broker.read(topics[2])} == set(frame.id)


def test_an_idle_partition_holds_up_nothing(broker, service, tmp_path):
    frame = events(600)
    frame.loc[::10, "y"] = np.nan
    topics = [broker.topic(2), broker.topic(2), broker.topic()]
    driver, port = service(live_job(broker, tmp_path, topics))
    for half in (frame[:300], frame[300:].assign(t=frame.t + 100, known=frame.known + 100)):
        unlabelled, labels = split(half)
        # The labels go first. If a slow producer left their topic idle, the events would rightly expire without them.
        broker.send(topics[1], labels.to_dict("records"))
        broker.send(topics[0], unlabelled.to_dict("records"))
        model_with(port, lambda model: model["rows"]["used"] >= 200)
    model_with(port, lambda model: model["rows"]["used"] == 540 and model["events"]["expired"] >= 50)
    assert 0.8 < metric(port, "interval_coverage") < 1
    assert metric(port, 'labels{state="joined"}') == 540
    answer = request(port, "/predict", {"a": 0, "b": 0, "shop": "p"})[1]
    assert answer["lower"][0] < answer["predictions"][0] < answer["upper"][0]
    assert stop(driver).events["scored"] == 600


def test_a_job_stops_while_an_idle_producer_is_connected(service):
    table, door = pa.Table.from_pandas(events(50)), free_port()
    driver, port = service(job(f"grpc://127.0.0.1:{door}/rows", source={"serve": True}))
    eventually(lambda: listening(door))
    writer, _ = flight.connect(f"grpc://127.0.0.1:{door}").do_put(
        flight.FlightDescriptor.for_path("rows"), table.schema
    )
    writer.write_table(table)
    wait_for_rows(port, 50)
    assert stop(driver).rows["used"] == 50
