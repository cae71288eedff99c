"""What a source's columns hold, as far as its first rows show, or a pass over it."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeGuard

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.features.cells.arrow_types import as_array, as_numpy, encodable, is_list, is_map, is_number, is_text
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.io.base import Source, chunks
from ssqp_stream.io.columns import find_columns

# A category of more levels than this has no reference level, and its model is a sparse one.
MOST_LEVELS = 1000


@dataclass
class ColumnSummary:
    """What has been seen in one column."""

    numbers: int = 0
    others: int = 0
    size: int | None = None
    ragged: bool = False  # whether it holds lists whose lengths vary, as tags do
    labels: dict[str, tuple[str, int]] = field(default_factory=dict)  # by key: the first spelling, and a count
    written: set[str] = field(default_factory=set)  # the cells of text behind those labels

    def add(self, column: pa.Array, cells: Cells) -> None:
        if is_map(column.type):
            self.others += len(column) - column.null_count
            return
        if is_list(column.type):
            if self.size is None and column.null_count < len(column):
                self.size, usual = pc.mode(pc.list_value_length(column))[0].as_py().values()
                self.ragged = not self.size or len(column) - column.null_count - usual > max(2, 0.1 * len(column))
            column = as_array(column.flatten())
        if is_number(column.type):
            self.numbers += len(column) - int(np.count_nonzero(np.isnan(Cells().numbers(column))))
            return
        counts = np.ones(len(column), np.int64)
        if is_text(column.type):
            column, counted = encodable(column).value_counts().flatten()
            counts = as_numpy(counted)
        numeric = ~np.isnan(Cells().numbers(column))
        self.numbers += int(counts @ numeric)
        self.others += int(counts @ (~cells.blank(column) & ~numeric))

    def add_labels(self, column: pa.Array, name: str, cells: Cells) -> None:
        if len(self.labels) > MOST_LEVELS:
            return
        distinct, codes = cells.levels(column, name)
        counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
        key = cells.spelling(name).key
        for label, added in zip(distinct.to_pylist(), counts.tolist(), strict=True):
            first, count = self.labels.get(key(label), (label, 0))
            self.labels[key(label)] = first, count + added
            if len(self.labels) > MOST_LEVELS:
                break
        self.add_written(column)

    def add_written(self, column: pa.Array) -> None:
        if is_text(column.type):
            self.written.update(encodable(column).unique().drop_null()[: 8 * MOST_LEVELS].to_pylist())

    @property
    def numeric(self) -> bool:
        return self.numbers > self.others


def is_scanned(source: Source | None) -> TypeGuard[Source]:
    """Whether it can be read to its end beforehand."""
    return source is not None and source.finite and not source.local


@dataclass(frozen=True)
class KnownRows:
    """The rows from which a model's columns are chosen: the `first`, and the rest if the source can be scanned."""

    first: pa.Table
    source: Source | None = None
    untyped: bool = False  # whether they are a text table's

    def columns(self, names: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        """These columns of all the rows, some rows at a time."""
        tables = (
            (chunk.table for chunk in chunks(self.source, list(names))) if is_scanned(self.source) else [self.first]
        )
        for table in tables:
            found = find_columns(names, table.column_names)
            yield {name: as_array(table[column]) for name, column in zip(names, found, strict=True)}

    def summaries(self, names: Sequence[str], labelled: Collection[str], cells: Cells) -> dict[str, ColumnSummary]:
        """The first rows settle a column of numbers. Labels and empty columns are read to the end, if there is one."""
        summaries = {name: ColumnSummary() for name in names}

        def add(name: str, column: pa.Array) -> None:
            if name in labelled:
                summaries[name].add_labels(column, name, cells)
            else:
                summaries[name].add(column, cells)

        def is_settled(name: str) -> bool:
            summary = summaries[name]
            return len(summary.labels) > MOST_LEVELS if name in labelled else summary.numbers + summary.others > 0

        for name in summaries:
            add(name, as_array(self.first[name]))
        unsettled = [name for name in summaries if not is_settled(name)]
        if unsettled and is_scanned(self.source):
            summaries |= {name: ColumnSummary() for name in unsettled}
            for columns in self.columns(unsettled):
                for name, column in columns.items():
                    add(name, column)
        return summaries
