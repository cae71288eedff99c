"""Records that need not agree with each other, as tables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from typing import Any

import pyarrow as pa

from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import as_text, text_column
from ssqp_stream.io.nested import dig, split_name, with_fields
from ssqp_stream.text import normalise_name


def conform(table: pa.Table, columns: Sequence[str] | None) -> pa.Table:
    """Just these columns. One that is absent is null, so that a bad message costs its rows and not the job."""
    if columns is None or table.column_names == list(columns):
        return table
    table = with_fields(table, columns)
    exact = {name: index for index, name in enumerate(table.column_names)}
    folded = {} if exact.keys() >= set(columns) else {normalise_name(name): index for name, index in exact.items()}
    found = [exact[name] if name in exact else folded.get(normalise_name(name)) for name in columns]
    return pa.table([pa.nulls(len(table)) if index is None else table.column(index) for index in found], list(columns))


def from_objects(objects: Sequence[Mapping[str, Any]], columns: Sequence[str] | None) -> pa.Table:
    spellings: dict[str, list[str]] = {}
    for key in dict.fromkeys(key for value in objects for key in value):
        spellings.setdefault(normalise_name(key), []).append(key)
    table = {}
    for name in [keys[0] for keys in spellings.values()] if columns is None else columns:
        keys = [name, *(key for key in spellings.get(normalise_name(name), ()) if key not in (columns or ()))]
        dotted = name if "." in name else None
        table[as_text(name)] = text_column(
            [next((own[key] for key in keys if key in own), dotted and dig(own, dotted)) for own in objects]
        )
    return pa.table(table or {"": pa.nulls(len(objects))})


def from_typed_objects(objects: Sequence[Mapping[str, Any]], columns: Sequence[str] | None) -> pa.Table:
    """Of records that share a schema, and so have the same keys, each mostly of one type."""
    names, table = list(objects[0]), {}
    for name in names if columns is None else columns:
        key, rest = split_name(name, names) or (None, "")
        values = [None] * len(objects) if key is None else [own[key] for own in objects]
        values = [dig(value, rest) for value in values] if rest else values
        table[name] = _typed_column(values)
    return pa.table(table or {"": pa.nulls(len(objects))})


def _typed_column(values: list[Any]) -> pa.Array:
    # Arrow would make a struct of a map, with a field for every key that any row has.
    if isinstance(next((value for value in values if value is not None), None), int | float | str | Decimal | date):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    return text_column(values)


def inline(rows: Any, columns: Sequence[str]) -> Chunk:
    """Rows that were written into a job or a request."""
    if not isinstance(rows, list) or not rows or not all(isinstance(row, dict) for row in rows):
        raise InputError('rows must be a list of objects, such as [{"a": 1, "b": 2}].')
    return Chunk(from_objects(rows, columns), None, None, lambda row: f"rows, entry {row + 1}")
