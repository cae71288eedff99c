"""A column of times, as seconds since 1970."""

from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.arrow_types import is_text
from ssqp_stream.features.cells.parsing import Cells

# No count of seconds passes this before the year 5000, so a larger number is in a smaller unit.
_MOST_SECONDS = 1e11
NOT_A_TIME = "is not a time such as 2026-01-31T09:30:00, or seconds since 1970"
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _parsed(text: str | None) -> float:
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat((text or "").strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return np.nan


def seconds(column: pa.Array, cells: Cells) -> Array:
    """From timestamps, dates, ISO 8601 text or numbers. A time with no zone is UTC, and any other cell is NaN."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        return np.asarray(Cells().numbers(column.cast(pa.int64())) / _PER_SECOND[column.type.unit])
    values = cells.numbers(column).copy()
    for _ in range(3):
        values[np.abs(values) > _MOST_SECONDS] /= 1e3
    if is_text(column.type) and len(unread := np.flatnonzero(np.isnan(values))):
        values[unread] = [_parsed(text) for text in column.take(unread).to_pylist()]
    return np.where(np.abs(values) <= _MOST_SECONDS, values, np.nan)
