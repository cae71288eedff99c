"""A source as a job sees it: with the nested fields that it names, and only the rows that [source] where keeps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import GUESSED, TEXT_LABELS, VERBATIM, Missing, Spelling
from ssqp_stream.features.selection.where import Where
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source, chunks
from ssqp_stream.io.columns import check_width
from ssqp_stream.io.findings import is_text_table
from ssqp_stream.io.nested import may_hold, siblings, with_named
from ssqp_stream.io.records import conform, taken
from ssqp_stream.io.registry import open_source
from ssqp_stream.io.spec import SourceSpec


@dataclass
class _KeptRows(Chunk):
    """Its cursors count the source's own records, so the condition may change between runs."""

    whole: Chunk | None = None
    kept: Array = field(default_factory=lambda: np.empty(0, int))

    def cursor(self, taken: int) -> Cursor:
        assert self.whole is not None
        return self.whole.cursor(int(self.kept[taken]) if taken < len(self.kept) else len(self.whole.table))

    def skipping(self, records: int) -> tuple[int, int]:
        assert self.whole is not None
        passed, left = self.whole.skipping(records)
        return int(np.searchsorted(self.kept, passed)), left


@dataclass(frozen=True)
class _Selection:
    """What is done to each chunk."""

    where: Where | None
    missing: Missing
    exact_labels: bool

    def needs(self, columns: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*columns, *(self.where.columns if self.where else ())]))

    def __call__(self, chunk: Chunk, columns: Sequence[str]) -> Chunk:
        if not len(chunk.table):
            return chunk
        chunk = with_named(chunk, self.needs(columns))
        if self.where is None:
            return chunk
        spelling: Spelling = TEXT_LABELS
        if is_text_table(chunk.detected):
            spelling = VERBATIM if self.exact_labels else GUESSED
        cells = Cells(self.missing, usual_spelling=spelling)
        holds = self.where.holds(chunk.table, cells).copy()
        # A record that could not be decoded is still to be counted.
        holds[list(chunk.faults)] = True
        if holds.all():
            return chunk
        kept = np.flatnonzero(holds)
        faults = {int(np.searchsorted(kept, row)): fault for row, fault in chunk.faults.items()}
        return _KeptRows(
            taken(chunk.table, kept),
            chunk.start,
            chunk.end,
            lambda row: chunk.place(int(kept[row])),
            faults,
            chunk,
            kept,
            detected=chunk.detected,
            constants=chunk.constants,
        )


class _SelectedReader(Reader):
    """Applies the selection to another reader's chunks."""

    def __init__(self, inner: Reader, selection: _Selection, columns: Sequence[str]) -> None:
        self._inner = inner
        self._selection = selection
        self._columns = columns

    def read(self, timeout: float) -> Chunk | None:
        chunk = self._inner.read(timeout)
        self.lag = self._inner.lag
        self.trouble = self._inner.trouble
        return chunk and self._selection(chunk, self._columns)

    def close(self) -> None:
        self._inner.close()


class _SelectedLane(Lane):
    """Another lane, with the same positions."""

    def __init__(self, inner: Lane, selection: _Selection) -> None:
        self._inner = inner
        self._selection = selection
        self.size = inner.size
        self.origin = inner.origin

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        return _SelectedReader(self._inner.open(position, self._selection.needs(columns)), self._selection, columns)


class SelectedSource(Source):
    """`names` are the columns that the job mentions. If its `target` is nested, so are the fields beside it."""

    def __init__(self, spec: SourceSpec, folder: Path, names: Sequence[str], target: str | None = None) -> None:
        where = Where(spec.where, "[source] where") if spec.where is not None else None
        self._selection = _Selection(where, spec.missing, spec.exact_labels)
        self._names = names
        self._target = target
        self._inner = open_source(spec, folder)
        for flag in ("live", "local", "finite", "parallel_in_time", "repeatable"):
            setattr(self, flag, getattr(self._inner, flag))
        self.spec = spec
        self.beside_target: list[str] = []

    def preview(self) -> Chunk:
        first = self._inner.preview()
        check_width(first.table.num_columns, "The source")
        self.beside_target = siblings(first.table, self._target) if self._target else []
        first = with_named(first, [*self.beside_target, *(name for name in self._names if may_hold(first.table, name))])
        if not self._selection.where:
            return first
        # A field or a partition that only the condition names is not to become a feature.
        names = first.table.column_names
        kept = self._selection(first, ())
        if len(kept.table) > len(kept.faults):
            return replace(kept, table=kept.table.select(range(len(names))))
        if not self.finite or self.local:
            # Rows that will be left out show the columns as well as any.
            return first
        for chunk in chunks(self, names):
            if len(chunk.table) > len(chunk.faults):
                return replace(chunk, table=conform(chunk.table, names), detected=first.detected)
        raise self._selection.where.matches_nothing()

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        return [_SelectedLane(lane, self._selection) for lane in self._inner.split(count, cursors)]

    def ordered_parts(self) -> int:
        return self._inner.ordered_parts()

    def probe(self) -> Callable[[], None] | None:
        return self._inner.probe()

    def commit(self, cursors: Sequence[Cursor]) -> None:
        self._inner.commit(cursors)

    def close(self) -> None:
        self._inner.close()


def mentioned(value: Any) -> Iterator[str]:
    """Every string in a table of settings. Those that name a column are among them."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from mentioned(item)
