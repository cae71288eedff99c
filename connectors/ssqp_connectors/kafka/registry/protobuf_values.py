"""A Protobuf message as plain values. One that has no such form is missing, so it costs a row only if it is used."""

import base64
from collections.abc import Callable
from datetime import date
from typing import Any

from ssqp_connectors.formats.typed.logical_types import decimal


def _as_json(message: Any) -> Any:
    from google.protobuf import json_format

    return json_format.MessageToDict(message, descriptor_pool=message.DESCRIPTOR.file.pool)


_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    "confluent.type.Decimal": lambda message: decimal(message.value, message.scale),
    "google.type.Date": lambda message: date(message.year, message.month, message.day),
    "google.protobuf.Int64Value": lambda message: message.value,
    "google.protobuf.UInt64Value": lambda message: message.value,
}


def _message(message: Any) -> Any:
    name = message.DESCRIPTOR.full_name
    general: Callable[[Any], Any] = _as_json if name.startswith("google.protobuf.") else as_record
    try:
        return _WELL_KNOWN.get(name, general)(message)
    except Exception:
        # Such as a time after the year 9999, or an Any of a type that the schema does not have.
        return None


def _value(field: Any, value: Any) -> Any:
    if field.message_type:
        return _message(value)
    if field.enum_type:
        known = field.enum_type.values_by_number.get(value)
        return known.name if known else str(value)
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value


def _field(message: Any, field: Any) -> Any:
    """A plain field that is 0 is not sent, and is not missing. One marked optional is, unless it has a default."""
    value = getattr(message, field.name)
    if field.has_presence:
        return _value(field, value) if message.HasField(field.name) or field.has_default_value else None
    if field.message_type and field.message_type.GetOptions().map_entry:
        return {str(key): _value(field.message_type.fields_by_name["value"], item) for key, item in value.items()}
    if isinstance(value, int | float | str | bytes):
        return _value(field, value)
    return [_value(field, item) for item in value]


def as_record(message: Any) -> dict[str, Any]:
    return {field.name: _field(message, field) for field in message.DESCRIPTOR.fields}
