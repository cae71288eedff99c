"""Protobuf messages, through Google's library. The registry gives each schema compiled, so no protoc is needed."""

import base64
from contextlib import suppress
from importlib import import_module
from typing import Any

from ssqp_connectors.kafka.registry.base import Decoder, Schemas
from ssqp_connectors.kafka.registry.protobuf_values import as_record
from ssqp_stream.errors import InputError

# The packages whose files a registry takes as known, and so does not list among a schema's references.
# Older clients keep Confluent's types in a folder of another name.
_BUILT_IN = (
    ("google/", "google."),
    ("confluent/", "confluent_kafka.schema_registry.confluent."),
    ("confluent/type/", "confluent_kafka.schema_registry.confluent.types."),
)


def _add(pool: Any, name: str, data: bytes, references: Any, schemas: Schemas, added: set[str]) -> None:
    """A file, after those that it imports."""
    from google.protobuf import descriptor_pb2

    file = descriptor_pb2.FileDescriptorProto.FromString(data)
    listed = {reference.name: reference for reference in references or ()}
    file.name = name
    for needed in (dependency for dependency in file.dependency if dependency not in added):
        if imported := listed.get(needed):
            other = schemas.ask(
                "get_version", imported.subject, imported.version, deleted=True, fmt="serialized"
            ).schema
            _add(pool, needed, base64.b64decode(other.schema_str), other.references, schemas, added)
        else:
            _add(pool, needed, _built_in(needed), (), schemas, added)
    pool.Add(file)
    added.add(name)


def _built_in(name: str) -> bytes:
    for prefix, package in _BUILT_IN:
        if name.startswith(prefix):
            module = package + name.removeprefix(prefix).removesuffix(".proto").replace("/", ".") + "_pb2"
            with suppress(ModuleNotFoundError):
                return bytes(import_module(module).DESCRIPTOR.serialized_pb)
    raise ValueError(f"it imports {name}, which is not among its references")


def _indexes(value: bytes, at: int) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages this is, and where its fields begin. A count and then indexes are zigzag varints."""
    numbers = list[int]()
    while not numbers or len(numbers) <= numbers[0]:
        number = shift = 0
        while value[at] & 0x80:
            number = number | (value[at] & 0x7F) << shift
            shift = shift + 7
            at = at + 1
        number = number | value[at] << shift
        at = at + 1
        numbers.append(number >> 1)
    return tuple(numbers[1:]) or (0,), at


class ProtobufDecoder(Decoder):
    """Reads whichever of a schema's message types each message names."""

    kind = "Protobuf"

    def __init__(self, prefix: bytes, schema: Any, schemas: Schemas) -> None:
        try:
            from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
        except ImportError:
            raise InputError("Protobuf messages need protobuf. Install ssqp-stream with its registry extra.") from None
        # The client would answer from its cache, which has the schema as text.
        schemas.ask("clear_caches")
        schema = schemas.schema(prefix, fmt="serialized")
        self._skip = len(prefix)
        self._pool = descriptor_pool.DescriptorPool()
        data = base64.b64decode(schema.schema_str)
        _add(self._pool, "ssqp.proto", data, schema.references, schemas, set())
        self._file = descriptor_pb2.FileDescriptorProto.FromString(data)
        self._class_of = message_factory.GetMessageClass
        self._types: dict[tuple[int, ...], Any] = {}

    def _type(self, indexes: tuple[int, ...]) -> Any:
        if indexes not in self._types:
            names = [self._file.package] if self._file.package else []
            inner = self._file.message_type
            for index in indexes:
                names = [*names, inner[index].name]
                inner = inner[index].nested_type
            described = self._pool.FindMessageTypeByName(".".join(names))
            self._types[indexes] = self._class_of(described)
        return self._types[indexes]

    def record(self, value: bytes) -> dict[str, Any]:
        indexes, start = _indexes(value, self._skip)
        return as_record(self._type(indexes).FromString(value[start:]))
