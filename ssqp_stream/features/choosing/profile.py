"""What a source's columns hold, and what in them looks wrong."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_stream.features.cells.arrow_types import as_array, is_list
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.choosing.remarks import gap_marks, may_mark_gaps
from ssqp_stream.features.choosing.summaries import ColumnSummary, is_scanned
from ssqp_stream.io.base import Chunk, Source, chunks

MOST_ROWS = 1_000_000


@dataclass
class Profile:
    """Running statistics of one column, for `ssqp check` and `ssqp init`."""

    seen_cells: ColumnSummary = field(default_factory=ColumnSummary)
    rows: int = 0
    usable: int = 0
    low: float = np.inf  # of the values that are not possible sentinels
    high: float = -np.inf
    suspects: Counter[float] = field(default_factory=Counter)
    digest: Any = field(default_factory=hashlib.sha256)

    def add(self, column: pa.Array, cells: Cells) -> None:
        self.seen_cells.add(column, cells)
        values = cells.numbers(as_array(column.flatten()) if is_list(column.type) else column)
        self.digest.update(np.nan_to_num(values, nan=0.123).tobytes())
        self.rows = self.rows + len(values)
        values = values[np.isfinite(values)]
        self.usable += len(values)
        suspect = may_mark_gaps(values)
        self.suspects.update(values[suspect].tolist())
        self.low = values[~suspect].min(initial=self.low)
        self.high = values[~suspect].max(initial=self.high)

    def summary(self) -> dict[str, Any]:
        if self.seen_cells.ragged:
            return {"kind": "lists", "missing": 0}
        if not self.seen_cells.numeric or not self.usable:
            return {
                "kind": "text" if self.seen_cells.others else "empty",
                "missing": self.rows - self.seen_cells.others,
            }
        seen = [value for value in (self.low, self.high, *self.suspects) if np.isfinite(value)]
        return {
            "kind": "number",
            "missing": self.rows - self.usable,
            "min": float(min(seen)),
            "max": float(max(seen)),
            "sentinels": gap_marks(self.suspects, self.low, self.high),
        }


def first_chunks(source: Source, preview: Chunk) -> Iterator[Chunk]:
    """Up to about a million rows; of a source that may not end, those that are at hand."""
    seen = 0
    for chunk in chunks(source, preview.table.column_names) if is_scanned(source) else [preview]:
        yield chunk
        seen += len(chunk.table)
        if seen >= MOST_ROWS:
            return


def describe_columns(profiles: dict[str, Profile]) -> dict[str, dict[str, Any]]:
    columns = {}
    first_with: dict[bytes, str] = {}
    for name, profile in profiles.items():
        columns[name] = summary = profile.summary()
        if summary["kind"] == "number":
            summary["constant"] = summary["min"] == summary["max"]
            twin = first_with.setdefault(profile.digest.digest(), name)
            summary["duplicate_of"] = None if twin == name else twin
    return columns
