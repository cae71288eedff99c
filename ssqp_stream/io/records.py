"""Records that need not agree with each other, as tables."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import check_width, object_column, object_field
from ssqp_stream.io.nested import dig, split_name, with_fields
from ssqp_stream.text import as_text, normalise_name

_MOST_CELLS = 1 << 20


def conform(table: pa.Table, columns: Sequence[str] | None) -> pa.Table:
    """Just these columns. One that is absent is null, so that a bad message costs its rows and not the job."""
    if columns is None or table.column_names == list(columns):
        return table
    table = with_fields(table, columns)
    exact = {name: index for index, name in enumerate(table.column_names)}
    folded = {} if exact.keys() >= set(columns) else {normalise_name(name): index for name, index in exact.items()}
    found = [exact[name] if name in exact else folded.get(normalise_name(name)) for name in columns]
    return pa.table([pa.nulls(len(table)) if index is None else table.column(index) for index in found], list(columns))


def _usual(counts: Counter[str], rows: int) -> list[str]:
    """Keys that vary from record to record would make a table that grows as the square of their number."""
    if len(counts) * rows <= _MOST_CELLS + 16 * counts.total():
        return list(counts)
    usual = [key for key, count in counts.items() if 16 * count >= rows]
    logging.getLogger("ssqp").warning(
        "%d keys that few records have, such as %r, are left out. To use them, put them in one field, as a map.",
        len(counts) - len(usual),
        min(counts, key=counts.__getitem__),
    )
    return usual


def _plain_columns(objects: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> dict[str, Sequence[Any]] | None:
    """If every record has every column under its own name, which is usual."""
    try:
        rows = list(map(itemgetter(*columns, columns[0]), objects))
    except KeyError:
        return None
    return dict(zip(map(str, map(as_text, columns)), zip(*rows, strict=True), strict=False))


def from_objects(objects: Sequence[Mapping[str, Any]], columns: Sequence[str] | None) -> pa.Table:
    if columns and (plain := _plain_columns(objects, columns)):
        return _table(plain, object_column, len(objects))
    counts = Counter(chain.from_iterable(objects))
    spellings = dict[str, list[str]]()
    for key in counts if columns is not None else _usual(counts, len(objects)):
        spellings.setdefault(normalise_name(key), []).append(key)
    table = {}
    wanted = set(columns or ())
    if columns is None:
        check_width(len(spellings), "A record")
    for name in [keys[0] for keys in spellings.values()] if columns is None else columns:
        keys = [name, *(key for key in spellings.get(normalise_name(name), ()) if key not in wanted)]
        dotted = name if "." in name else None
        table[str(as_text(name))] = [
            next((record[key] for key in keys if key in record), dotted and dig(record, dotted)) for record in objects
        ]
    return _table(table, object_column, len(objects))


def _table(values: Mapping[str, Sequence[Any]], column_of: Callable[[Sequence[Any]], pa.Array], count: int) -> pa.Table:
    if not values:
        return pa.table({"": pa.nulls(count)})
    columns = [column_of(cells) for cells in values.values()]
    fields = map(object_field, values, values.values(), columns)
    return pa.table(columns, schema=pa.schema(fields))


def from_typed_objects(objects: Sequence[Mapping[str, Any]], columns: Sequence[str] | None) -> pa.Table:
    """Of records that share a schema, and so have the same keys, each mostly of one type."""
    names = list(objects[0])
    table = {}
    for name in names if columns is None else columns:
        key, rest = (name, "") if name in objects[0] else split_name(name, names) or (None, "")
        values = [None] * len(objects) if key is None else [record[key] for record in objects]
        values = [dig(value, rest) for value in values] if rest else values
        table[name] = values
    return _table(table, _typed_column, len(objects))


def _typed_column(values: Sequence[Any]) -> pa.Array:
    # Arrow would make a struct of a map, with a field for every key that any row has.
    if isinstance(next((value for value in values if value is not None), None), int | float | str | Decimal | date):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    return object_column(values)


def inline(rows: Any, columns: Sequence[str]) -> Chunk:
    """Rows that were written into a job or a request."""
    if not isinstance(rows, list) or not rows or not all(isinstance(row, dict) for row in rows):
        raise InputError('rows must be a list of objects, such as [{"a": 1, "b": 2}].')
    # Every cell that a request really holds takes several of its bytes, so only rows that are mostly absent get here.
    if len(rows) * len(columns) > 2 * _MOST_CELLS + 16 * sum(map(len, rows)):
        raise InputError(f"rows has {len(rows):,} entries, and most lack most columns. Send fewer, or whole ones.")
    return Chunk(from_objects(rows, columns), None, None, lambda row: f"rows, entry {row + 1}")


def taken(table: pa.Table, rows: Array | list[int]) -> pa.Table:
    """These rows, in ascending order. Arrow cannot take from views or from run-end encoding."""
    try:
        return table.take(rows)
    except pa.ArrowNotImplementedError:
        runs = np.split(np.asarray(rows, int), np.flatnonzero(np.diff(rows) != 1) + 1)
        return pa.concat_tables([table.slice(run[0] if len(run) else 0, len(run)) for run in runs]).combine_chunks()


def as_json(table: pa.Table) -> list[str]:
    """Each row as an object."""

    def values(column: pa.ChunkedArray) -> list[Any]:
        try:
            return list(column.to_pylist())
        except (OverflowError, ValueError):
            # Python's times end with the year 9999.
            return [column.slice(k, 1).combine_chunks().to_string(skip_new_lines=True) for k in range(len(column))]

    rows = zip(*map(values, table.columns), strict=True)
    return [json.dumps(dict(zip(table.column_names, row, strict=True)), default=str) for row in rows]
