"""Against librdkafka's own mock of several brokers, and its limit on a message's size."""

import ctypes
import json
from contextlib import closing
from pathlib import Path

import confluent_kafka as kafka
import pandas as pd
import pytest

import ssqp_stream as ssqp
from ssqp_stream.io.changes import ChangeDecoder
from ssqp_stream.io.registry import open_source
from ssqp_stream.io.spec import SourceSpec
from tests.support import eventually, job, plant


@pytest.fixture
def mock():
    """Only the C interface can take a broker down. Partition p of the topic t is on broker p + 1."""
    library = ctypes.CDLL(str(next(Path(f"{kafka.__path__[0]}.libs").glob("librdkafka*"))))
    library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = ctypes.c_void_p
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    handle = ctypes.c_void_p(library.rd_kafka_new(0, None, ctypes.create_string_buffer(512), ctypes.c_size_t(512)))
    cluster = ctypes.c_void_p(library.rd_kafka_mock_cluster_new(handle, 3))
    library.rd_kafka_mock_topic_create(cluster, b"t", 3, 1)
    for partition in range(3):
        library.rd_kafka_mock_partition_set_leader(cluster, b"t", partition, partition + 1)
    yield library, cluster, library.rd_kafka_mock_cluster_bootstraps(cluster).decode()
    library.rd_kafka_mock_cluster_destroy(cluster)
    library.rd_kafka_destroy(handle)


@pytest.mark.slow
def test_partition_has_no_leader(mock):
    library, cluster, servers = mock
    producer, seen = kafka.Producer({"bootstrap.servers": servers, "log_level": 0}), []
    for k in range(90):
        producer.produce("t", json.dumps({"k": k}), partition=k % 3)
    producer.flush(10)
    library.rd_kafka_mock_broker_set_down(cluster, 3)

    def has_read(count):
        if chunk := reader.read(0.2):
            seen.extend(chunk.table["k"].to_pylist())
        return len(seen) == count

    with closing(open_source(SourceSpec(uri=f"kafka://{servers}/t", follow=True), Path())) as source:
        (lane,) = source.split(1)
        with closing(lane.open(lane.origin.position, ["k"])) as reader:
            eventually(lambda: has_read(60))
            assert "Partition 2 of t has no leader" in reader.trouble
            library.rd_kafka_mock_broker_set_up(cluster, 3)
            eventually(lambda: has_read(90))
            assert (sorted(seen), reader.trouble) == (list(range(90)), None)


@pytest.mark.slow
def test_a_model_with_long_names_is_sent_in_parts_that_fit(broker, tmp_path):
    frame = plant(5000).assign(title=pd.Series(range(5000)).map(("наушники" * 8 + " {}").format))
    frame.to_parquet(tmp_path / "d.parquet")
    topic, decoder = broker.topic(), ChangeDecoder()
    result = ssqp.run(
        job(tmp_path / "d.parquet", model={"features": ["a", "title"]}, sink=[{"uri": broker.uri(topic)}])
    )
    assert [decoder.add(record) for record in broker.read(topic)][-1]
    assert decoder.iterate().coefficients == dict(result.coefficients)
