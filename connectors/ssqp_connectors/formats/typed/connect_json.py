"""Kafka Connect's JSON, as Debezium writes it by default: {"schema": …, "payload": …}."""

import base64
import re
from typing import Any

from ssqp_connectors.formats.typed.logical_types import DECIMALS, KNOWN, VARIABLE_DECIMAL, logical_value

_SCHEMA = re.compile(rb'"schema"\s*:\s*\{')


def may_be_wrapped(block: bytes) -> bool:
    return b'"payload"' in block and bool(_SCHEMA.search(block))


def unwrapped(record: dict[str, Any]) -> dict[str, Any]:
    """A wrapped record's fields are there by their own names, and also under `payload`. Any other stays as it is."""
    schema = record.get("schema")
    if record.keys() != {"schema", "payload"} or not isinstance(schema, dict) or schema.get("type") != "struct":
        return record
    try:
        payload = _typed(schema, record["payload"])
    except (AttributeError, LookupError, TypeError):
        # It only looks like Connect's schema.
        return record
    return record | {"payload": payload} | (payload if isinstance(payload, dict) else {})


def _bytes(text: Any) -> Any:
    """A converter may also be set to write decimals as numbers."""
    try:
        return base64.b64decode(text, validate=True) if isinstance(text, str) else text
    except ValueError:
        return text


def _typed(schema: dict[str, Any], value: Any) -> Any:
    name = schema.get("name")
    if value is None:
        return None
    if name == VARIABLE_DECIMAL and isinstance(value, dict):
        return logical_value(name, value | {"value": _bytes(value.get("value"))}, {})
    if name in KNOWN:
        return logical_value(name, _bytes(value) if name in DECIMALS else value, schema.get("parameters") or {})
    if schema["type"] == "struct" and isinstance(value, dict):
        nested = (field for field in schema["fields"] if "name" in field or field["type"] in ("struct", "array"))
        return value | {field["field"]: _typed(field, value.get(field["field"])) for field in nested}
    if schema["type"] == "array" and isinstance(value, list):
        return [_typed(schema["items"], item) for item in value]
    return value
