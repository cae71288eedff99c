"""Avro messages, through fastavro."""

import json
from collections.abc import Sequence
from contextlib import suppress
from io import BytesIO
from typing import Any

from ssqp_connectors.formats.avro import as_record, library
from ssqp_connectors.kafka.registry.base import HEADER, Decoder, Schemas, one_by_one
from ssqp_stream.io.base import Fault


def _referred(schema: Any, schemas: Schemas, named: dict[str, Any]) -> None:
    for reference in schema.references or ():
        if reference.name not in named:
            other = schemas.ask("get_version", reference.subject, reference.version, deleted=True).schema
            _referred(other, schemas, named)
            library().parse_schema(json.loads(other.schema_str), named)


def avro_decoder(number: int, schema: Any, schemas: Schemas) -> Decoder:
    avro, named = library(), dict[str, Any]()
    _referred(schema, schemas, named)
    own, header = json.loads(schema.schema_str), {"type": "fixed", "name": "ssqp_header", "size": HEADER}
    message = {
        "type": "record",
        "name": "ssqp_message",
        "fields": [{"name": "h", "type": header}, {"name": "v", "type": own}],
    }
    # Messages laid end to end are an Avro array, which one call decodes. Their headers show that it kept in step.
    many = avro.parse_schema(
        {
            "type": "record",
            "name": "ssqp_messages",
            "fields": [{"name": "all", "type": {"type": "array", "items": message}}],
        },
        named,
    )

    def together(values: Sequence[bytes]) -> list[dict[str, Any]]:
        avro.schemaless_writer(count := BytesIO(), "long", len(values))
        stream = BytesIO(b"".join([count.getvalue(), *values, b"\0"]))
        found, expected = avro.schemaless_reader(stream, many)["all"], values[0][:HEADER]
        if stream.read(1) or [entry["h"] for entry in found] != [expected] * len(values):
            raise ValueError("The messages are longer or shorter than their schema says.")
        return [as_record(entry["v"]) for entry in found]

    def decode(values: Sequence[bytes]) -> Sequence[dict[str, Any] | Fault]:
        with suppress(Exception):
            return together(values)
        return one_by_one(lambda value: together([value])[0], "Avro", values)

    return decode
