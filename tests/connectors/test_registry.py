"""Confluent's framing, against a mock registry."""

import base64
import io
import json
import threading
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import fastavro
import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    prefix_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, wrappers_pb2
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_connectors.kafka.registry.avro_columns import avro_columns
from ssqp_stream.io.base import chunks
from ssqp_stream.io.nested import dig
from ssqp_stream.io.registry import open_source
from ssqp_stream.io.spec import SourceSpec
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


def test_avro_whose_schema_evolves_among_bad_messages(broker, registry, tmp_path, monkeypatch):
    monkeypatch.setattr("ssqp_connectors.kafka.registry._PATIENCE", 0.6)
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


@pytest.mark.parametrize("count", [20, 600], ids=["by records", "by columns"])
@pytest.mark.parametrize("known_from", ["the topic", "the subject"])
def test_aliases_and_defaults_resolve_as_in_fastavro(broker, registry, count, known_from):
    old = avro_record("Row", a="double", cost="double", y="double")
    new = avro_record("Row", a="double", b="double", c="double", y="double")
    new["fields"][1]["aliases"], new["fields"][2]["default"] = ["cost"], 0.25
    topic = broker.topic()
    records = [own | {"cost": own["b"]} for own in RECORDS[:count]]
    messages = avro_messages(registry.register("AVRO", json.dumps(old)), old, records)
    header = registry.register("AVRO", json.dumps(new), f"{topic}-value" if known_from == "the subject" else "")
    expected = [fastavro.schemaless_reader(io.BytesIO(message[5:]), old, new) for message in messages]
    if known_from == "the topic":
        messages += avro_messages(header, new, RECORDS[:3])
        expected += RECORDS[:3]
    broker.send(topic, messages)
    assert read_topic(broker, registry, topic, list("abcy"), preview=known_from == "the topic") == expected


def read_topic(broker, registry, topic, columns, preview=True):
    with closing(open_source(SourceSpec(uri=broker.uri(topic), options=registry.options), Path())) as source:
        if preview:
            source.preview()
        return [row for chunk in chunks(source, columns) for row in chunk.table.to_pylist()]


@pytest.mark.parametrize("count", [20, 600], ids=["by records", "by columns"])
def test_an_odd_value_costs_a_row_only_if_it_is_used(broker, registry, count):
    moment = {"type": "long", "logicalType": "timestamp-millis"}
    written = avro_record("Row", y="double", until="long", note="bytes", id="string")
    declared = avro_record("Row", y="double", until=moment, note="string", id={"type": "string", "logicalType": "uuid"})
    declared["fields"][0]["default"] = None
    records = [{"y": 1.0, "until": (2**63 - 1) * (k % 2), "note": b"\xff", "id": "none"} for k in range(count)]
    broker.send(
        topic := broker.topic(), avro_messages(registry.register("AVRO", json.dumps(declared)), written, records)
    )
    expected = [{"y": 1.0, "until": None if k % 2 else datetime(1970, 1, 1, tzinfo=UTC)} for k in range(count)]
    assert read_topic(broker, registry, topic, ["y", "until"]) == expected


def test_messages_wait_for_a_schema_that_the_registry_lacks_at_first(broker, registry):
    messages = avro_messages(b"\0\0\0\0\1", ROW, RECORDS)
    threading.Timer(1.5, registry.register, ["AVRO", json.dumps(ROW)]).start()
    assert fit(broker, registry, messages).rows == {"used": 600, "rejected": 0}


def protobuf_row():
    kinds, pool = descriptor_pb2.FieldDescriptorProto, descriptor_pool.Default()
    messages = {"fee": "confluent.type.Decimal", "at": "google.protobuf.Timestamp"}
    imports = [pool.FindMessageTypeByName(name).file.name for name in messages.values()]
    file = descriptor_pb2.FileDescriptorProto(name="shop.proto", package="shop", syntax="proto3", dependency=imports)
    fields = file.message_type.add(name="Row").field
    for name, kind in {"y": kinds.TYPE_DOUBLE, "n": kinds.TYPE_INT64, "word": kinds.TYPE_STRING}.items():
        fields.add(name=name, number=len(fields) + 1, label=kinds.LABEL_OPTIONAL, type=kind)
    for name, kind in messages.items():
        fields.add(name=name, number=len(fields) + 1, label=1, type=kinds.TYPE_MESSAGE, type_name=f".{kind}")
    return message_factory.GetMessageClass(
        pool.AddSerializedFile(file.SerializeToString()).message_types_by_name["Row"]
    )


@pytest.mark.parametrize("place", [prefix_schema_id_serializer, header_schema_id_serializer])
@pytest.mark.parametrize("kind", ["AVRO", "PROTOBUF"])
def test_confluent_s_serializers_give_the_rows_that_its_deserializers_read(broker, registry, kind, place):
    client, settings = SchemaRegistryClient.new_client({"url": "mock://"}), {"schema.id.serializer": place}
    plain = [{"y": k / 4, "n": (k - 9) * 2**40, "word": "é" * (k % 3)} for k in range(200)]
    if kind == "AVRO":
        fee = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
        schema = json.dumps(avro_record("Row", y="double", n="long", word="string", fee=fee))
        write, read = AvroSerializer(client, schema, conf=settings), AvroDeserializer(client)
        values = [own | {"fee": Decimal(k - 50) / 100} for k, own in enumerate(plain)]
    else:
        row = protobuf_row()
        write, read = ProtobufSerializer(row, client, settings), ProtobufDeserializer(row)
        fees = [{"value": (k - 50).to_bytes(2, "big", signed=True), "scale": 2} for k in range(200)]
        values = [row(**own, fee=fee, at={"seconds": 2**60}) for own, fee in zip(plain, fees, strict=True)]
    topic, expected, producer = broker.topic(), [], Producer({"bootstrap.servers": broker.servers})
    for k, value in enumerate(values):
        context = SerializationContext(topic, MessageField.VALUE, [])
        producer.produce(topic, message := write(value, context), headers=context.headers)
        back = read(message, context)
        expected.append({name: back[name] if kind == "AVRO" else getattr(back, name) for name in plain[0]})
        expected[-1]["fee"] = (k - 50) / 100
    producer.flush(30)
    stored = client.get_latest_version(f"{topic}-value")
    text = stored.schema.schema_str
    registry.register(kind, text, compiled=base64.b64decode(text) if kind == "PROTOBUF" else b"")
    registry.schemas[0][0].update(id=stored.schema_id, guid=stored.guid)
    assert read_topic(broker, registry, topic, list(expected[0])) == expected


DEBEZIUM = {
    "price": ("bytes", "org.apache.kafka.connect.data.Decimal"),
    "day": ("int", "io.debezium.time.Date"),
    "at": ("long", "io.debezium.time.MicroTimestamp"),
    "hour": ("long", "io.debezium.time.MicroTime"),
}


@pytest.mark.parametrize("converter", ["JSON", "Avro"])
def test_debezium_s_default_decimals_dates_and_times(broker, registry, converter):
    def raw(cents):
        return cents.to_bytes(3, "big", signed=True)

    def after(k, text):
        values = {"price": text(raw(7 * k - 500)), "rate": {"scale": 3, "value": text(raw(k * k))}}
        return values | {"day": 20_454 + k, "at": (20_454 + k) * 86_400 * 10**6, "hour": 3600 * 10**6}

    variable = "io.debezium.data.VariableScaleDecimal"
    if converter == "JSON":
        fields = [
            {"field": field, "type": kind, "name": name, "parameters": {"scale": "2"}}
            for field, (kind, name) in (DEBEZIUM | {"rate": ("struct", variable)}).items()
        ]
        schema = {"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": fields}]}
        changes = [{"after": after(k, lambda data: base64.b64encode(data).decode()), "op": "c"} for k in range(200)]
        messages = [{"schema": schema, "payload": own} for own in ({"after": None, "op": "d"}, *changes)]
    else:
        parameters = {"connect.parameters": {"scale": "2"}}
        kinds = {field: {"type": kind, "connect.name": name} | parameters for field, (kind, name) in DEBEZIUM.items()}
        value = avro_record(
            "Value", rate=avro_record(variable, scale="int", value="bytes") | {"connect.name": variable}, **kinds
        )
        schema = avro_record("Envelope", after=["null", value], op="string")
        changes = [{"after": None, "op": "d"}, *({"after": after(k, bytes), "op": "c"} for k in range(200))]
        messages = avro_messages(registry.register("AVRO", json.dumps(schema)), schema, changes)
    where = "op <> 'd' AND after.day >= '2026-01-11' AND after.at < '2026-04-11' AND after.hour LIKE '01:00%'"
    result = fit(broker, registry, messages, target="after.price", source={"where": where})
    k = np.arange(10, 100)
    assert (result.rows, list(result.coefficients)) == ({"used": 90, "rejected": 0}, ["after.rate"])
    np.testing.assert_allclose(fitted(result), np.polyfit(k * k / 1000, (7 * k - 500) / 100, 1))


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
