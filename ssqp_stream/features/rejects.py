"""Why a row could not be converted."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import HUGE, Array, Matrix, row_peaks
from ssqp_stream.features.cells.arrow_types import is_text
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.transforms import Category, Feature, Number
from ssqp_stream.io.numbers import is_written_number
from ssqp_stream.problem.losses import LOSSES

if TYPE_CHECKING:
    from ssqp_stream.features.schema import FeatureSchema


def marked(rows: Array, reason: str) -> dict[int, str]:
    """The same reason for each row of a mask."""
    return dict.fromkeys(np.flatnonzero(rows).tolist(), reason)


def reasons_for(
    schema: "FeatureSchema", columns: Mapping[str, pa.Array], blocks: list[Matrix], target: Array, rows: Array
) -> dict[int, str]:
    """Each of these rows is put down to its first bad column, the target before the features' `blocks`."""
    names = [str(schema.target), *(feature.column for feature in schema.features)]
    kinds: list[type[Feature]] = [Category if schema.classes else Number, *map(type, schema.features)]
    loss = LOSSES[schema.loss]()
    values = np.column_stack([target[rows], *(row_peaks(block[rows]) for block in blocks)])
    largest = HUGE / np.sqrt(len(names))
    tame = np.abs(values) < largest
    # Only an interaction can overflow where its columns do not.
    overflowed = tame.all(axis=1) & (schema.target is None or loss.accepts(values[:, 0]))
    culprits = np.where(overflowed, -1, np.argmin(tame, axis=1))
    reasons = np.full(len(rows), "the row's values are too large", dtype=object)
    for j in np.unique(culprits[~overflowed]):
        here = culprits == j
        cells = _taken(columns[names[j]], rows[here])
        unread = np.isnan(values[here, j])
        what = np.select(
            [unread & are_missing(cells, schema.cells), unread, ~tame[here, j]],
            [np.array(text) for text in ("is missing", kinds[j].unreadable + _hint(cells), "is infinite")],
            f"is not {loss.targets}",
        )
        reasons[here] = np.char.add(f"{names[j]!r} ", what)
    return dict(zip(rows.tolist(), map(str, reasons), strict=True))


def _taken(column: pa.Array, rows: Array) -> pa.Array:
    return (column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column).take(rows)


def are_missing(column: pa.Array, cells: Cells) -> Array:
    blank = cells.blank(column)
    return blank | np.isin(Cells().numbers(column), cells.sentinels) if is_text(column.type) else blank


def _hint(column: pa.Array) -> str:
    first = column[0].as_py() if is_text(column.type) else None
    return " (see [source] decimal)" if first and "," in first and is_written_number(first) else ""
