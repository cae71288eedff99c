"""Fields within a column, by dotted name: `after.price` is the field `price` of the column `after`."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import UNTYPED, find_column, object_column
from ssqp_stream.text import normalise_name


def _match(name: str, names: Iterable[str]) -> str | None:
    names = list(names)
    if name in names:
        return name
    folded = normalise_name(name)
    return next((candidate for candidate in names if normalise_name(candidate) == folded), None)


def split_name(name: str, names: Sequence[str]) -> tuple[str, str] | None:
    """The longest of `names` that this one begins with, and the rest. A name that has a dot of its own comes first."""
    head = name
    rest = ""
    while (found := _match(head, names)) is None and "." in head:
        head = head.rpartition(".")[0]
        rest = name[len(head) + 1 :]
    return None if found is None else (found, rest)


def root_columns(wanted: Sequence[str], names: Sequence[str], place: str) -> list[str]:
    """The columns to read, in order to have these."""
    exact = set(names)
    roots = (
        name
        if name in exact
        else split[0]
        if (split := split_name(name, names)) and split[1]
        else find_column(name, names, place)
        for name in wanted
    )
    return list(dict.fromkeys(roots))


def dig(value: Any, path: str) -> Any:
    """A field of a record, or None. Text that holds a JSON object counts as that object."""
    while path:
        if isinstance(value, str) and value.startswith("{"):
            with suppress(ValueError, RecursionError):
                value = json.loads(value)
        if not isinstance(value, Mapping):
            return None
        head, _, rest = path.partition(".")
        if path in value:
            return value[path]
        if head not in value:
            if not (found := split_name(path, list(map(str, value)))):
                return None
            head, rest = found
        value = value.get(head)
        path = rest
    return value


def _objects(column: Any) -> list[Any]:
    return [dict(cell) if isinstance(cell, list) else cell for cell in column.to_pylist()]


def _holds_objects(column: Any) -> bool:
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return bool(pc.any(pc.starts_with(column, "{")).as_py())
    return bool(pa.types.is_map(column.type))


def field_names(column: Any) -> list[str]:
    if pa.types.is_struct(column.type):
        return [field.name for field in column.type]
    cells = _objects(column[:1000]) if _holds_objects(column) else ()
    parsed = []
    for cell in cells:
        with suppress(ValueError, RecursionError):
            parsed.append(json.loads(cell) if isinstance(cell, str) else cell)
    return list(dict.fromkeys(str(key) for cell in parsed if isinstance(cell, dict) for key in cell))


def _field(column: Any, path: str) -> Any:
    while path and pa.types.is_struct(column.type):
        names = field_names(column)
        found = split_name(path, names)
        if not found:
            return None
        head, path = found
        column = pc.struct_field(column, [names.index(head)])
    if not path or column.null_count == len(column):
        return pa.nulls(len(column)) if path else column
    return object_column([dig(cell, path) for cell in _objects(column)]) if _holds_objects(column) else None


def with_fields(table: pa.Table, wanted: Iterable[str]) -> pa.Table:
    """With a column for each of these names that is a field within one of the table's."""
    dotted = dict.fromkeys(name for name in wanted if "." in name)
    names = table.column_names if dotted else []
    for name in [name for name in dotted if name not in names]:
        found = split_name(name, names)
        if found and found[1] and (column := _field(table.column(names.index(found[0])), found[1])) is not None:
            # Fields that were dug out one by one may have been of any types.
            typed = pa.types.is_struct(table.column(names.index(found[0])).type)
            table = table.append_column(pa.field(name, column.type, metadata=None if typed else UNTYPED), column)
    return table


def siblings(table: pa.Table, name: str) -> list[str]:
    """The dotted names of all the fields beside this one. There are none if it is a column of its own."""
    found = split_name(name, table.column_names)
    if not found or not found[1]:
        return []
    parent = name.rpartition(".")[0]
    whole = with_fields(table, [parent])
    column = _match(parent, whole.column_names)
    return [] if column is None else [f"{parent}.{field}" for field in field_names(whole[column])]


def may_hold(table: pa.Table, name: str) -> bool:
    """Unless it is a nested name, and the records that would have it have only others."""
    beside = siblings(table, name)
    return not beside or _match(name, beside) is not None


def with_named(chunk: Chunk, wanted: Sequence[str]) -> Chunk:
    """With a column for each of these names that is a nested field, or one of the chunk's constants."""
    table = with_fields(chunk.table, wanted)
    for name in wanted if chunk.constants else ():
        key = _match(name, chunk.constants)
        stored_name = _match(name, table.column_names)
        if key is not None and (stored_name is None or table[stored_name].null_count == len(table)):
            table = table if stored_name is None else table.drop_columns(stored_name)
            column = pa.repeat(pa.scalar(chunk.constants[key], pa.string()), len(table))
            table = table.append_column(pa.field(stored_name or key, column.type, metadata=UNTYPED), column)
    return chunk if table is chunk.table else replace(chunk, table=table)
