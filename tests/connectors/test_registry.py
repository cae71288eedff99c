"""Confluent's framing, against a mock registry."""

import io
import json
from decimal import Decimal

import fastavro
import numpy as np
import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, wrappers_pb2
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_connectors.kafka.registry.avro_columns import avro_columns
from ssqp_stream.io.nested import dig
from tests.registry import MockRegistry, avro_messages, avro_record
from tests.support import eventually, fitted, job, least_squares, plant, read_log, request, stop, wait_for_rows

FRAME = plant(600)
RECORDS = FRAME.to_dict("records")
ROW = avro_record("Row", a="double", b=["null", "double"], c="double", y="double")


@pytest.fixture
def registry():
    made = MockRegistry(b"user:hush")
    made.options |= {"basic.auth.user.info": "user:hush", "basic.auth.credentials.source": "USER_INFO"}
    yield made
    made.close()


def fit(broker, registry, messages, **tables):
    broker.send(topic := broker.topic(2), messages, partitions=(0, 1))
    return ssqp.run(job(broker.uri(topic), source={"options": registry.options} | tables.pop("source", {}), **tables))


def test_avro_whose_schema_evolves_among_bad_messages(broker, registry, tmp_path):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 20, "scale": 12}
    later = avro_record("Row", y=money, note="string", c="double", b="double", a="double")
    old = avro_messages(registry.register("AVRO", json.dumps(ROW)), ROW, RECORDS[:300])
    rest = [own | {"note": "é", "y": Decimal(f"{own['y']:.12f}")} for own in RECORDS[300:]]
    new = avro_messages(registry.register("AVRO", json.dumps(later)), later, rest)
    bad = [old[0][:-3], old[1] + b"abc", b"\0\0\0\0\x63" + old[2][5:], old[3][:5]]
    dead = {"dead_letter": str(tmp_path / "dead.jsonl")}
    result = fit(broker, registry, [*old[:100], *bad, None, *old[100:], *new], source=dead)
    assert result.rows == {"used": 600, "rejected": 4}
    np.testing.assert_allclose(fitted(result), least_squares(FRAME), atol=1e-9)
    assert sorted(bytes.fromhex(letter["record"]) for letter in read_log(tmp_path / "dead.jsonl")) == sorted(bad)


def test_debezium_envelopes_with_a_referenced_schema(broker, registry):
    registry.register("AVRO", json.dumps(ROW), subject="Row")
    fastavro.parse_schema(ROW, named := {})
    envelope = avro_record("Envelope", before=["null", "Row"], after=["null", "Row"], op="string", ts_ms="long")
    changes = [{"before": None, "after": own, "op": "c", "ts_ms": k} for k, own in enumerate(RECORDS)]
    deletes = [{"before": own, "after": None, "op": "d", "ts_ms": 0} for own in RECORDS[:50]]
    header = registry.register("AVRO", json.dumps(envelope), references=["Row"])
    messages = avro_messages(header, envelope, deletes + changes, named)
    result = fit(broker, registry, messages, target="after.y", source={"where": "op <> 'd'"})
    assert (result.rows, list(result.coefficients)) == ({"used": 600, "rejected": 0}, ["after.a", "after.b", "after.c"])
    np.testing.assert_allclose(fitted(result), least_squares(FRAME), atol=1e-9)


@pytest.mark.parametrize("with_url", [True, False])
def test_json_schema(broker, registry, with_url):
    header = registry.register("JSON", "{}")
    registry.options = registry.options if with_url else {}
    result = fit(broker, registry, [header + json.dumps(own).encode() for own in RECORDS])
    np.testing.assert_allclose(fitted(result), least_squares(FRAME), atol=1e-9)


def test_protobuf_with_an_import_a_nested_message_and_zeros(broker, registry):
    def field(name, number, kind):
        typed = f'type: TYPE_MESSAGE type_name: "{kind}"' if kind[0] == "." else f"type: {kind}"
        return f'field {{name: "{name}" number: {number} label: LABEL_OPTIONAL {typed}}}'

    texts = [
        f'name: "part.proto" package: "p" message_type {{name: "Part" {field("c", 1, "TYPE_DOUBLE")}}}',
        'name: "row.proto" package: "p" syntax: "proto3" dependency: ["part.proto", "google/protobuf/wrappers.proto"]'
        ' message_type {name: "Other"} message_type {name: "Outer" nested_type {name: "Row"'
        f" {field('a', 1, 'TYPE_INT64')} {field('b', 2, '.google.protobuf.DoubleValue')}"
        f" {field('part', 3, '.p.Part')} {field('y', 4, 'TYPE_DOUBLE')}}}}}",
    ]
    part, row = (text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString() for text in texts)
    pool = descriptor_pool.DescriptorPool()
    for file in (wrappers_pb2.DESCRIPTOR.serialized_pb, part, row):
        pool.AddSerializedFile(file)
    registry.register("PROTOBUF", "message Part {}", "part.proto", compiled=part)
    header = registry.register("PROTOBUF", "message Outer {}", references=["part.proto"], compiled=row) + bytes(
        [4, 2, 0]
    )
    make, frame = message_factory.GetMessageClass(pool.FindMessageTypeByName("p.Outer.Row")), FRAME.round({"a": 0})
    rows = [make(a=int(a), b={"value": b}, part={"c": c}, y=y) for a, b, c, y in frame.to_numpy()]
    messages = [header + own.SerializeToString() for own in (*rows, make(a=1, part={"c": 1}, y=1))]
    result = fit(broker, registry, [*messages, header + b"\xff"], model={"features": ["a", "b", "part.c"]})
    assert result.rejections["reasons"] == {"'b' is missing": 1, "the message does not fit its Protobuf schema": 1}
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-9)


def test_avro_without_a_registry_or_its_password_says_so(broker, registry):
    messages = avro_messages(registry.register("AVRO", json.dumps(ROW)), ROW, RECORDS)
    registry.options["basic.auth.user.info"] = "user:wrong"
    with pytest.raises(ssqp.SsqpError, match=r"schema registry at .*401"):
        fit(broker, registry, messages)
    registry.options = {}
    with pytest.raises(ssqp.InputError, match=r'set "schema\.registry\.url"'):
        fit(broker, registry, messages)


def test_schema_registry_is_away(broker, registry, service):
    """Before the first rows, and later when a new schema appears."""
    topic, registry.status = broker.topic(), 503
    driver, port = service(job(broker.uri(topic), source={"follow": True, "options": registry.options}))
    for count in (300, 600):
        registry.status = 503
        broker.send(topic, avro_messages(registry.register("AVRO", json.dumps(ROW)), ROW, RECORDS[count - 300 : count]))
        health = eventually(lambda: (answer := request(port, "/health"))[0] == 503 and answer[1])
        assert (health["parts"], "schema registry" in health["reason"]) == (["source"], True)
        registry.status = None
        wait_for_rows(port, count)
        eventually(lambda: request(port, "/health")[0] == 200)
    assert stop(driver).rows == {"used": 600, "rejected": 0}


LEAVES = {
    "double": st.floats(allow_nan=False),
    "float": st.floats(allow_nan=False, width=32),
    "long": st.integers(-(2**63), 2**63 - 1),
    "int": st.integers(-9, 999),
    "boolean": st.booleans(),
    "string": st.text(max_size=200),
}


@given(st.data(), st.lists(st.tuples(st.sampled_from(list(LEAVES)), st.booleans()), min_size=1, max_size=5))
def test_avro_columns_agree_with_fastavro(data, fields):
    """Also when a byte is changed: then they give fastavro's values, or leave the messages to it."""
    kinds = {f"f{k}": ["null", kind] if optional else kind for k, (kind, optional) in enumerate(fields)}
    values = {
        f"f{k}": LEAVES[kind] | st.none() if optional else LEAVES[kind] for k, (kind, optional) in enumerate(fields)
    }
    state = {"type": "enum", "name": "State", "symbols": ["on", "off"]}
    schema = avro_record(
        "Outer", unused="bytes", inner=[avro_record("Inner", **kinds), "null"], state=state, again=["null", "Inner"]
    )
    inner = st.fixed_dictionaries(values) | st.none()
    outer = {"unused": st.binary(max_size=3), "inner": inner, "state": st.sampled_from(["on", "off"]), "again": inner}
    messages = avro_messages(b"", schema, data.draw(st.lists(st.fixed_dictionaries(outer), min_size=1, max_size=5)))
    if damaged := data.draw(st.booleans()):
        place = data.draw(st.integers(0, len(messages[0]) - 1))
        messages[0] = messages[0][:place] + data.draw(st.binary(max_size=2)) + messages[0][place + 1 :]
    parsed = fastavro.parse_schema(schema, named := {})
    columns = ["state", *(f"{side}.{name}" for side in ("inner", "again") for name in kinds)]
    if (table := avro_columns(parsed, named, messages, 0, columns)) is not None or not damaged:
        records = [fastavro.schemaless_reader(io.BytesIO(message), parsed) for message in messages]
        assert repr(table.to_pylist()) == repr([{name: dig(own, name) for name in columns} for own in records])
