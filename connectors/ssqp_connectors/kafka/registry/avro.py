"""Avro messages, through fastavro."""

import json
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import pyarrow as pa

from ssqp_connectors.formats.avro import as_record, library
from ssqp_connectors.kafka.registry.avro_columns import avro_columns
from ssqp_connectors.kafka.registry.base import HEADER, Decoder, Schemas

_MANY = 128


def _referred(schema: Any, schemas: Schemas, named: dict[str, Any]) -> None:
    for reference in schema.references or ():
        if reference.name not in named:
            other = schemas.ask("get_version", reference.subject, reference.version, deleted=True).schema
            _referred(other, schemas, named)
            library().parse_schema(json.loads(other.schema_str), named)


class AvroDecoder(Decoder):
    """Reads messages with the schema that they were written with."""

    kind = "Avro"

    def __init__(self, number: int, schema: Any, schemas: Schemas) -> None:
        self._avro = library()
        self._named = dict[str, Any]()
        _referred(schema, schemas, self._named)
        self._schema = self._avro.parse_schema(json.loads(schema.schema_str), self._named)

    def record(self, value: bytes) -> dict[str, Any]:
        stream = BytesIO(value[HEADER:])
        record = self._avro.schemaless_reader(stream, self._schema)
        if stream.read(1):
            raise ValueError("The message is longer than its schema says.")
        return as_record(record)

    def table(self, values: Sequence[bytes], columns: Sequence[str] | None) -> pa.Table | None:
        # For a few messages, NumPy's cost for each field is the greater.
        many = len(values) >= _MANY
        table = avro_columns(self._schema, self._named, values, HEADER, columns) if columns and many else None
        return super().table(values, columns) if table is None else table
