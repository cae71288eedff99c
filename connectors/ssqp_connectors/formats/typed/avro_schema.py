"""An Avro writer's schema: how fastavro is to read with it, and where a job's columns are in it."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from io import BytesIO
from typing import Any, NamedTuple

from ssqp_connectors.formats.typed.logical_types import KNOWN, logical_value, standard_name
from ssqp_stream.errors import InputError
from ssqp_stream.io.nested import dig
from ssqp_stream.text import normalise_name

# fastavro's readers of logical types raise on values that Python cannot hold. Ours are registered under this name,
# and a schema says under the key `MEANING` which one is meant.
_OURS = "ssqp"
MEANING = "ssqp.meaning"
_DEEPEST = 8


def library() -> Any:
    try:
        import fastavro
    except ImportError:
        raise InputError("Avro needs fastavro. Install ssqp-stream with its avro extra.") from None
    for kind in ("int", "long", "bytes", "fixed", "record"):
        fastavro.read.LOGICAL_READERS.setdefault(f"{kind}-{_OURS}", _read_logical)
    return fastavro


def _read_logical(value: Any, schema: Mapping[str, Any], reader_schema: Any = None) -> Any:
    return logical_value(schema[MEANING], value, schema.get("connect.parameters") or schema)


def _prepared(schema: Any) -> Any:
    """With our logical types. Defaults play no part in decoding, and a registry takes ones that fastavro refuses."""
    if isinstance(schema, list):
        return list(map(_prepared, schema))
    if not isinstance(schema, dict):
        return schema
    prepared = {key: value for key, value in schema.items() if key not in ("logicalType", "default")}
    if "default" in schema:
        prepared["ssqp.default"] = schema["default"]
    for key in prepared.keys() & {"type", "items", "values", "fields"}:
        prepared[key] = _prepared(prepared[key])
    names = (schema.get("logicalType"), schema.get("connect.name"), f"{schema.get('namespace')}.{schema.get('name')}")
    if (meaning := next((name for name in names if name in KNOWN), None)) and isinstance(schema["type"], str):
        prepared |= {"logicalType": _OURS, MEANING: standard_name(meaning)}
    return prepared


class Field(NamedTuple):
    """A field at any depth."""

    path: str
    names: frozenset[str]  # its path and those of its aliases, normalised
    default: Any


class Resolution(NamedTuple):
    """Where the columns that a schema lacks come from, by Avro's rules for a reader's schema."""

    renamed: dict[str, str]  # the path of the field that each is
    defaults: dict[str, Any]

    def applied(self, record: dict[str, Any]) -> dict[str, Any]:
        if not (self.renamed or self.defaults):
            return record
        return record | self.defaults | {name: dig(record, path) for name, path in self.renamed.items()}


class AvroSchema:
    """`referred` are the texts of the schemas that it names, each after those that it needs."""

    def __init__(self, text: str, referred: Iterable[str] = ()) -> None:
        self._avro = library()
        self.named: dict[str, Any] = {}
        for other in referred:
            self._avro.parse_schema(_prepared(json.loads(other)), self.named)
        self._prepared = _prepared(json.loads(text))
        self.parsed = self._avro.parse_schema(self._prepared, self.named)
        self.fields = list(self._fields(self.parsed, [""], ()))
        self._paths = {normalise_name(field.path) for field in self.fields}

    def _fields(self, schema: Any, prefixes: list[str], within: tuple[str, ...]) -> Iterator[Field]:
        """The first prefix is the record's own path, and the others come from aliases."""
        for branch in schema if isinstance(schema, list) else [schema]:
            record = self.named.get(branch, {}) if isinstance(branch, str) else branch
            if record.get("type") != "record" or record["name"] in within or len(within) > _DEEPEST:
                continue
            for field in record["fields"]:
                paths = [prefix + name for prefix in prefixes for name in (field["name"], *field.get("aliases", ()))]
                yield Field(paths[0], frozenset(map(normalise_name, paths)), _default(field))
                yield from self._fields(field["type"], [f"{path}." for path in paths], (*within, record["name"]))

    def read(self, stream: BytesIO) -> dict[str, Any]:
        return _as_record(self._avro.schemaless_reader(stream, self.parsed, handle_unicode_errors="replace"))

    def read_block(self, data: bytes, count: int) -> list[dict[str, Any]]:
        """Records end to end are the items of an array, which takes one call."""
        length = BytesIO()
        self._avro.schemaless_writer(length, "long", count)
        stream = BytesIO(length.getvalue() + data + b"\0")
        array = {"type": "array", "items": self._prepared}
        return list(map(_as_record, self._avro.schemaless_reader(stream, array, handle_unicode_errors="replace")))

    def lacks(self, columns: Sequence[str]) -> list[str]:
        return [name for name in columns if normalise_name(name) not in self._paths]

    def resolution(self, columns: Sequence[str], others: Sequence["AvroSchema"] = ()) -> Resolution:
        """Aliases and defaults come from this schema, and then from the `others`, which are its other versions."""
        found = Resolution({}, {})
        for name in self.lacks(columns):
            same = [
                field for schema in (self, *others) for field in schema.fields if normalise_name(name) in field.names
            ]
            names = frozenset().union(*(field.names for field in same))
            path = next((field.path for field in self.fields if field.names & names), None)
            default = next((field.default for field in same if field.default is not None), None)
            if path is not None:
                found.renamed[name] = path
            elif default is not None:
                found.defaults[name] = default
        return found


def _default(field: Mapping[str, Any]) -> Any:
    """A union's is of its first branch. Bytes are written as text, with a character for each."""
    value = field.get("ssqp.default")
    kind = field["type"][0] if isinstance(field["type"], list) and field["type"] else field["type"]
    if value is None or not isinstance(kind, dict) or MEANING not in kind:
        return value
    return _read_logical(value.encode("latin-1", "replace") if isinstance(value, str) else value, kind)


def _as_record(value: Any) -> dict[str, Any]:
    """A schema need not be a record's."""
    return value if isinstance(value, dict) else {"value": value}
