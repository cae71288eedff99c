"""Which of a table's columns a name means, and columns made of values of any type."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ssqp_stream.errors import InputError, MissingColumnError, suggest
from ssqp_stream.text import normalise_name

# How a column with an empty heading is named, as pandas names it. It is an index or padding, so not a feature.
UNNAMED = "Unnamed: "

MOST_COLUMNS = 100_000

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


def find_columns(wanted: Sequence[str], names: Sequence[str], place: str = "The source") -> list[str]:
    exact = set(names)
    return [name if name in exact else find_column(name, names, place) for name in wanted]


def text_column(values: list[Any]) -> pa.Array:
    """Text, which holds any mix of types, or lists or maps of text if that is what most of the values are."""
    if 2 * sum(isinstance(value, list) for value in values) > sum(value is not None for value in values):
        lists = [[as_text(item) for item in value] if isinstance(value, list) else None for value in values]
        return pa.array(lists, pa.list_(pa.string()))
    if 2 * sum(isinstance(value, dict) for value in values) > sum(value is not None for value in values):
        # Anything else in such a column becomes an entry that is not a number.
        maps = [value if isinstance(value, dict) or value is None else {"": "unreadable"} for value in values]
        entries = [
            None if own is None else [(as_text(str(key)), as_text(item)) for key, item in own.items()] for own in maps
        ]
        return pa.array(entries, pa.map_(pa.string(), pa.string()))
    return pa.array([as_text(value) for value in values], pa.string())


def as_text(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, int | float | list | dict):
        return json.dumps(value, default=str)
    return value.hex() if isinstance(value, bytes) else str(value).encode(errors="replace").decode()
