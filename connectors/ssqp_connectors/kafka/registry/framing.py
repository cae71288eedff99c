"""Confluent's framing. A message begins with 0 and its schema's id in 4 bytes, or with 1 and its GUID in 16."""

from collections.abc import Sequence
from typing import Any

from ssqp_connectors.kafka.client import kafka

_LENGTHS = (5, 17)
_ID_HEADER = "__value_schema_id"


def is_framed(value: bytes) -> bool:
    """JSON in UTF-16 may also begin with a zero byte."""
    return value[0] < len(_LENGTHS) and len(value) >= _LENGTHS[value[0]] and not value.startswith(b"\0{\0")


def prefix_of(value: bytes) -> bytes:
    """The bytes that name a framed message's schema."""
    return value[: _LENGTHS[value[0]]]


def with_prefixes(messages: Sequence[Any], values: list[Any]) -> list[Any]:
    """A serializer may put the framing in a header instead. Such a value gets it back."""
    headers = list(map(kafka.Message.headers, messages))
    if not any(headers):
        return values
    prefixes = (dict(pairs or ()).get(_ID_HEADER) for pairs in headers)
    return [
        prefix + value if prefix and value is not None else value
        for prefix, value in zip(prefixes, values, strict=True)
    ]
