"""Which of a table's columns a name means, and columns made of values of any type."""

import math
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Number
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_stream.errors import InputError, MissingColumnError, suggest
from ssqp_stream.text import as_text, normalise_name

# How a column with an empty heading is named, as pandas names it. It is an index or padding, so not a feature.
UNNAMED = "Unnamed: "

MOST_COLUMNS = 100_000
# The metadata of a column of strings that were not all given as strings, so that its type says nothing of them.
UNTYPED = {b"ssqp": b"untyped"}
_ARROW_TYPES = {float: pa.float64(), int: pa.int64(), str: pa.string()}

Column = str | int  # a name, or a position from 1 (from −1 at the end)


def check_width(count: int, place: str, mend: str = "Keep fewer, or put them in one map.") -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"{place} has {count:,} columns, and at most {MOST_COLUMNS:,} are read. {mend}")


def find_column(wanted: Column, names: Sequence[str], place: str = "The source") -> str:
    """The column that a name or a position means."""
    if wanted in names:
        return str(wanted)
    if isinstance(wanted, int):
        if not 1 <= abs(wanted) <= len(names):
            raise InputError(f"{place} has no column {wanted}. Its columns count from 1 to {len(names)}, or from -1.")
        return names[wanted - 1 if wanted > 0 else wanted]
    alike = [name for name in names if normalise_name(name) == normalise_name(wanted)]
    # A header that was written as a comment keeps its mark.
    alike = alike or [name for name in names[:1] if normalise_name(name) == normalise_name(f"#{wanted}")]
    if len(alike) != 1:
        raise MissingColumnError(f"{place} has no column {wanted!r}. {suggest(wanted, names)}")
    return alike[0]


def present_columns(wanted: Sequence[Column], names: Sequence[str]) -> set[str]:
    """The columns that these mean, of those that there are."""
    found = set()
    for column in wanted:
        with suppress(InputError):
            found.add(find_column(column, names))
    return found


def find_columns(wanted: Sequence[str], names: Sequence[str], place: str = "The source") -> list[str]:
    exact = set(names)
    return [name if name in exact else find_column(name, names, place) for name in wanted]


def object_column(values: Sequence[Any]) -> pa.Array:
    """Truth values or numbers if that is what all the values are, and otherwise their `text_column`."""
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) == 1 and (kind := _ARROW_TYPES.get(next(iter(kinds)))):
        # Arrow refuses a vast integer, and text that cannot be encoded.
        with suppress(OverflowError, UnicodeError):
            column = pa.array(values, kind, from_pandas=kind == pa.float64())
            if column.null_count < len(column):
                return column
    if kinds <= {str, list, dict}:
        return text_column(values)
    values = [None if is_gap(value) else _plain(value) for value in values]
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {bool}:
        return pa.array(values, pa.bool_())
    if kinds and kinds <= {bool, int, float}:
        numbers = [int(value) if type(value) is bool else value for value in values]
        # Arrow refuses an integer that the column's type would round.
        with suppress(pa.ArrowInvalid, OverflowError):
            return pa.array(numbers, pa.float64() if float in kinds else pa.int64())
    return text_column(values)


def object_field(name: str, values: Sequence[Any], column: pa.Array) -> pa.Field:
    """Of the column that was made of these values. It records whether numbers among them had to become text."""
    has_others = column.type == pa.string() and set(map(type, values)) != {str}
    mixed = has_others and any(isinstance(value, Number) and not is_gap(value) for value in values)
    return pa.field(name, column.type, metadata=UNTYPED if mixed else None)


def is_gap(value: Any) -> bool:
    """Whether it is None, NaN, or one of pandas' missing values."""
    if isinstance(value, float | np.floating | Decimal):
        return math.isnan(value)
    return type(value).__name__ in ("NoneType", "NAType", "NaTType")


def _plain(value: Any) -> Any:
    """A number of any class, as one of Python's own."""
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    return value.item() if isinstance(value, np.number | np.bool_) else value


def text_column(values: Sequence[Any]) -> pa.Array:
    """Text, which holds any mix of types, or lists or maps of text if that is what most of the values are."""
    if 2 * sum(isinstance(value, list) for value in values) > sum(value is not None for value in values):
        lists = [[as_text(item) for item in value] if isinstance(value, list) else None for value in values]
        return pa.array(lists, pa.list_(pa.string()))
    if 2 * sum(isinstance(value, dict) for value in values) > sum(value is not None for value in values):
        # Anything else in such a column becomes an entry that is not a number.
        maps = [value if isinstance(value, dict) or value is None else {"": "unreadable"} for value in values]
        entries = [
            None if mapping is None else [(as_text(str(key)), as_text(item)) for key, item in mapping.items()]
            for mapping in maps
        ]
        return pa.array(entries, pa.map_(pa.string(), pa.string()))
    return pa.array([as_text(value) for value in values], pa.string())
