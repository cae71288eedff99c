import json
import signal
import time
from datetime import UTC, datetime

import confluent_kafka as kafka
import numpy as np
import pandas as pd
import pytest
from confluent_kafka import admin

import ssqp_stream as ssqp
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from tests.support import (
    as_arrow,
    command,
    eventually,
    fitted,
    job,
    least_squares,
    metric,
    plant,
    request,
    stop,
    wait_for_rows,
)


def records(frame):
    return frame.to_dict("records")


def test_undecodable_messages(broker):
    frame, (topic, iterates, dead) = plant(3000), (broker.topic(3), broker.topic(), broker.topic())
    bad = [b"\xff\xfe", b'{"a": 1,', b"null", b"\xff\xff\xff\xffjunk", {"a": 1, "b": 2, "y": 3}, b""]
    good = [*records(frame[:1000]), None, as_arrow(frame[1000:2000]), json.dumps(records(frame[2000:]))]
    broker.send(topic, good[:500] + bad + good[500:], partitions=(0, 1, 2))
    source = {"dead_letter": broker.uri(dead)}
    result = ssqp.run(
        job(
            broker.uri(topic),
            source=source,
            sink=[{"uri": broker.uri(iterates)}],
            run={"workers": 2, "engine": "local"},
        )
    )
    assert result.rows == {"used": 3000, "rejected": 6}
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-9)
    assert broker.read(iterates)[-1] == result
    letters = broker.read(dead)
    assert len(letters) == 6
    assert {"position": f"{topic}, partition 0, offset 168", "reason": "'c' is missing"}.items() <= next(
        letter for letter in letters if "'c'" in letter["reason"]
    ).items()


@pytest.mark.parametrize("encoding", ["json", "arrow"])
def test_driver_dies_within_a_message(broker, data, tmp_path, monkeypatch, encoding):
    topic = broker.topic(3)
    assert command("feed", data, broker.uri(topic), "--encoding", encoding, "--rate", 30_000).returncode == 0
    tables = job(
        broker.uri(topic),
        source={"options": {"group.id": "watched"}},
        run={"state": str(tmp_path / "state"), "checkpoint_every": 1e-4},
    )
    for workers, rows in ((2, 100), (1, 700)):

        def crash(iterate, rows=rows):
            if iterate.rows["used"] > rows:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            ssqp.run(tables, {"run.workers": workers, "run.engine": "local"}, callback=crash)
    result = ssqp.run(tables, {"run.workers": 3, "run.engine": "local"})
    assert result.rows["used"] == 2000
    np.testing.assert_allclose(fitted(result), least_squares(plant()), atol=1e-9)


@pytest.mark.slow
def test_broker_outage(broker, service):
    """On Ray, with a driver killed, a new partition and an idle one as well."""
    if not broker.own:
        pytest.skip("a broker given by SSQP_TEST_KAFKA is not ours to restart")
    frame, topic = plant(4000), broker.topic(2)
    tables = job(
        broker.uri(topic),
        source={"follow": True, "options": {"group.id": "watched"}},
        run={"workers": 2, "state": "state", "checkpoint_every": 0.5},
    )
    broker.send(topic, records(frame[:1000]))
    driver, port = service(tables)
    wait_for_rows(port, 1000)
    broker.stop()
    assert "does not answer" in eventually(lambda: request(port, "/health")[1].get("reason"))
    broker.start()
    broker.send(topic, records(frame[1000:2000]), partitions=(0, 1))
    wait_for_rows(port, 2000)
    eventually(lambda: request(port, "/health")[0] == 200)
    driver.kill()
    broker.send(topic, records(frame[2000:3000]), partitions=(0, 1))
    driver, port = service(tables)
    wait_for_rows(port, 3000)
    client = broker.admin()
    client.create_partitions([admin.NewPartitions(topic, 3)])[topic].result(30)
    broker.send(topic, records(frame[3000:]), partitions=(2,))
    assert wait_for_rows(port, 4000)["lag"] == 0
    result = stop(driver)
    assert result.rows == {"used": 4000, "rejected": 0}
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-9)
    monitor = kafka.Consumer({"bootstrap.servers": broker.servers, "group.id": "watched"})
    assert sum(p.offset for p in monitor.committed([kafka.TopicPartition(topic, k) for k in range(3)], 30)) == 4000
    monitor.close()


def test_offsets_lost_to_retention(broker, tmp_path):
    topic, client = broker.topic(), broker.admin()
    tables = job(broker.uri(topic), run={"state": str(tmp_path / "state")})
    broker.send(topic, records(plant(100)))
    ssqp.run(tables)
    broker.send(topic, records(plant(100)))
    next(iter(client.delete_records([kafka.TopicPartition(topic, 0, 150)]).values())).result(30)
    with pytest.raises(ssqp.SsqpError, match=r"offset 100 is gone.*skip_lost"):
        ssqp.run(tables)
    assert ssqp.run(tables, {"source.skip_lost": True}).rows["used"] == 150


def test_start_at_a_time_or_at_the_latest(broker, service):
    topic, now = broker.topic(), int(time.time())
    broker.send(topic, records(plant(70)), timestamp=1000 * (now - 100))
    broker.send(topic, records(plant(30)), timestamp=1000 * now)
    assert ssqp.run(job(broker.uri(topic), source={"start": datetime.fromtimestamp(now - 50, UTC)})).rows["used"] == 30
    driver, port = service(job(broker.uri(topic), source={"start": "latest", "follow": True}, run={"state": "state"}))
    eventually(lambda: "checkpoint_age_seconds " in (request(port, "/metrics")[1] or ""))
    broker.send(topic, records(plant(10)))
    wait_for_rows(port, 10)
    assert stop(driver).rows["used"] == 10


def test_secrets_come_from_the_environment_and_go_nowhere(broker, tmp_path, monkeypatch):
    topic = broker.topic()
    broker.send(topic, records(plant(50)))
    tables = job(
        broker.uri(topic), source={"options": {"sasl.password": "${WORD}"}}, run={"state": str(tmp_path / "state")}
    )
    with pytest.raises(ssqp.InputError, match=r"\$\{WORD\}, which is not in the environment"):
        ssqp.run(tables)
    monkeypatch.setenv("WORD", "hunter2")
    assert "hunter2" not in str(ssqp.run(tables)) + str(Checkpoints("state", tmp_path).load())
    with pytest.raises(ssqp.InputError, match=r"\[hidden\]"):
        ssqp.run(job(broker.uri(topic), source={"options": {"security.protocol": "${WORD}"}}))


def recreate(broker, topic, partitions=1):
    client = broker.admin()
    client.delete_topics([topic])[topic].result(30)
    eventually(lambda: topic not in client.list_topics(timeout=10).topics)
    broker.topic(partitions, topic)


@pytest.mark.parametrize(("partitions", "count"), [(2, 40), (2, 100), (2, 150), (1, 150)])
def test_topic_is_recreated(broker, tmp_path, partitions, count):
    topic, old, new = broker.topic(2), plant(100), plant(count, seed=1)
    tables = job(broker.uri(topic), run={"state": str(tmp_path / "state")})
    broker.send(topic, records(old), partitions=(0, 1))
    ssqp.run(tables)
    recreate(broker, topic, partitions)
    broker.send(topic, records(new), partitions=range(partitions))
    with pytest.raises(ssqp.SsqpError, match=r"deleted and made again.*skip_lost"):
        ssqp.run(tables)
    for skip_lost in (True, False):
        result = ssqp.run(tables, {"source.skip_lost": skip_lost})
        np.testing.assert_allclose(fitted(result), least_squares(pd.concat([old, new])), atol=1e-9)


@pytest.mark.slow
def test_a_topic_that_is_recreated_under_a_live_job_ends_it(broker, service):
    broker.send(topic := broker.topic(), records(plant(100)))
    driver, port = service(job(broker.uri(topic), source={"follow": True}))
    wait_for_rows(port, 100)
    driver.send_signal(signal.SIGSTOP)
    recreate(broker, topic)
    broker.send(topic, records(plant(150, seed=1)))
    driver.send_signal(signal.SIGCONT)
    assert (driver.wait(60), "deleted and made again" in driver.stderr.read()) == (1, True)


def test_markers_aborted_records_and_tombstones_advance_the_position(broker, service):
    topic, settings = broker.topic(), {"bootstrap.servers": broker.servers, "log_level": 0}
    producer, source = kafka.Producer(settings | {"transactional.id": topic}), {"options": {"group.id": "watched"}}
    producer.init_transactions(30)
    for end in (producer.commit_transaction, producer.abort_transaction):
        producer.begin_transaction()
        for record in records(plant(50)):
            producer.produce(topic, json.dumps(record))
        producer.flush(30)
        end(30)
    driver, port = service(job(broker.uri(topic), source=source | {"follow": True}, run={"checkpoint_every": 0.1}))
    wait_for_rows(port, 50)
    monitor = kafka.Consumer(settings | {"group.id": "watched"})
    for tombstones, offset in ((0, 102), (7, 109)):
        broker.send(topic, [None] * tombstones, key=b"gone")
        eventually(lambda offset=offset: monitor.committed([kafka.TopicPartition(topic, 0)], 30)[0].offset == offset)
        assert metric(port, "lag_records") == 0
    monitor.close()
    assert stop(driver).rows == {"used": 50, "rejected": 0}


def test_the_clients_own_error_reaches_the_user(broker, data, monkeypatch):
    for module in ("source", "sink"):
        monkeypatch.setattr(f"ssqp_connectors.kafka.{module}._FIRST_CONTACT", 1.5)
    uri, tls = broker.uri(broker.topic()), {"options": {"security.protocol": "SSL"}}
    for tables in (job(uri, source=tls), job(data, sink=[{"uri": uri} | tls])):
        with pytest.raises(ssqp.InputError, match=r"SSL (handshake failed|connection closed)"):
            ssqp.run(tables)


@pytest.mark.parametrize(("bad", "count"), [(0, 40), (3, 40), (0, 5000), (3, 5000), (1500, 5000)])
def test_the_previewed_messages_are_learnt_once(broker, bad, count):
    frame, topic = plant(count + 2 * bad), broker.topic(2)
    broker.send(topic, [b"junk"] * bad + records(frame), partitions=(0, 1))
    result = ssqp.run(job(broker.uri(topic)))
    assert result.rows == {"used": len(frame), "rejected": bad}
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-9)
