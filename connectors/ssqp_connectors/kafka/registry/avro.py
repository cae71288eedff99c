"""Avro messages, through fastavro."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import pyarrow as pa

from ssqp_connectors.formats.typed.avro_schema import AvroSchema, Resolution
from ssqp_connectors.kafka.registry.avro_columns import avro_columns
from ssqp_connectors.kafka.registry.base import Decoder, Schemas
from ssqp_stream.io.base import Fault
from ssqp_stream.io.records import from_typed_objects

_MANY = 128


def _referred(schema: Any, schemas: Schemas, texts: dict[str, str]) -> dict[str, str]:
    for reference in schema.references or ():
        if reference.name not in texts:
            other = schemas.ask("get_version", reference.subject, reference.version, deleted=True).schema
            _referred(other, schemas, texts)
            texts[reference.name] = other.schema_str
    return texts


def _parsed(schema: Any, schemas: Schemas) -> AvroSchema:
    return AvroSchema(schema.schema_str, _referred(schema, schemas, {}).values())


class AvroDecoder(Decoder):
    """Reads messages with the schema that they were written with. Other versions give the columns that it lacks."""

    kind = "Avro"

    def __init__(self, prefix: bytes, schema: Any, schemas: Schemas) -> None:
        self._skip = len(prefix)
        self._schemas = schemas
        self.schema = _parsed(schema, schemas)
        self._resolutions: dict[tuple[str, ...], Resolution] = {}

    def _resolution(self, columns: Sequence[str] | None) -> Resolution:
        wanted = tuple(columns or ())
        if wanted not in self._resolutions:
            others = [decoder.schema for decoder in self._schemas.decoders() if isinstance(decoder, AvroDecoder)]
            found = self.schema.resolution(wanted, others)
            is_short = len(found.renamed) + len(found.defaults) < len(self.schema.lacks(wanted))
            if is_short and (latest := self._schemas.latest()) and (latest.schema_type or "AVRO") == "AVRO":
                found = self.schema.resolution(wanted, [_parsed(latest, self._schemas), *others])
            self._resolutions[wanted] = found
        return self._resolutions[wanted]

    def record(self, value: bytes) -> dict[str, Any]:
        stream = BytesIO(value[self._skip :])
        record = self.schema.read(stream)
        if stream.read(1):
            raise ValueError("The message is longer than its schema says.")
        return record

    def records(self, values: Sequence[bytes], columns: Sequence[str] | None) -> list[dict[str, Any] | Fault]:
        resolution = self._resolution(columns)
        records = super().records(values, columns)
        return [record if isinstance(record, Fault) else resolution.applied(record) for record in records]

    def table(self, values: Sequence[bytes], columns: Sequence[str] | None) -> pa.Table | None:
        # For a few messages, NumPy's cost for each field is the greater.
        table = self._by_columns(values, columns) if columns and len(values) >= _MANY else None
        return super().table(values, columns) if table is None else table

    def _by_columns(self, values: Sequence[bytes], columns: Sequence[str]) -> pa.Table | None:
        renamed, defaults = self._resolution(columns)
        stored = {name: renamed.get(name, name) for name in columns if name not in defaults}
        table = avro_columns(self.schema.parsed, self.schema.named, values, self._skip, list(stored.values()))
        if table is None or not stored:
            return None
        table = table.rename_columns(list(stored))
        for name, value in defaults.items():
            table = table.append_column(name, from_typed_objects([{name: value}] * len(values), None)[0])
        return table.select(list(columns))
