"""Earlier values of a column, as further columns. They count records, so the source is read in one lane."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.features.parsing import Cells, as_array
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source
from ssqp_stream.io.columns import find_column
from ssqp_stream.io.nested import with_fields
from ssqp_stream.result import finite

Lags = Mapping[str, Sequence[int]]


def lag_name(column: str, lag: int) -> str:
    return f"{column}[t-{lag}]"


@dataclass
class _LaggedChunk(Chunk):
    """Its cursor carries the last values before it, so that a resumed run has the same lags."""

    inner: Chunk | None = None
    skipped: int = 0
    series: dict[str, Array] = field(default_factory=dict)  # each column, led by its earlier values

    def cursor(self, taken: int) -> Cursor:
        assert self.inner is not None
        after = len(self.table) - taken
        tails = {name: list(map(finite, values[taken : len(values) - after])) for name, values in self.series.items()}
        return Cursor({"inner": self.inner.cursor(self.skipped + taken), "tails": tails})


def _lagged(
    chunk: Chunk, skip: int, tails: Mapping[str, Sequence[float | None]], lags: Lags, cells: Cells
) -> _LaggedChunk:
    table, series = with_fields(chunk.table.slice(skip), lags), {}
    for name, own in lags.items():
        values = cells.numbers(as_array(table[find_column(name, table.column_names)])) if len(table) else np.empty(0)
        series[name] = np.concatenate([np.array(tails.get(name) or [None] * max(own), dtype=float), values])
        for lag in own:
            table = table.append_column(lag_name(name, lag), pa.array(series[name][max(own) - lag : -lag]))
    faults = {row - skip: fault for row, fault in chunk.faults.items() if row >= skip}
    return _LaggedChunk(table, None, None, lambda row: chunk.place(row + skip), faults, chunk, skip, series)


class _LaggedReader(Reader):
    """Adds the lagged columns to each chunk, carrying the last values over from the one before."""

    def __init__(self, inner: Reader, position: Position, lags: Lags, cells: Cells) -> None:
        self._inner, self._lags, self._cells = inner, lags, cells
        self._skip, self._tails = position["inner"].skip, position["tails"]

    def read(self, timeout: float) -> Chunk | None:
        chunk = self._inner.read(timeout)
        self.lag, self.trouble = self._inner.lag, self._inner.trouble
        if chunk is None:
            return None
        skip, self._skip = chunk.skipping(self._skip)
        if self._skip:
            return self.read(timeout)
        lagged = _lagged(chunk, skip, self._tails, self._lags, self._cells)
        self._tails = lagged.cursor(len(lagged.table)).position["tails"]
        return lagged

    def close(self) -> None:
        self._inner.close()


class _LaggedLane(Lane):
    """A lane whose position also holds the last values of each lagged column."""

    def __init__(self, inner: Lane, tails: Mapping[str, Sequence[float | None]], lags: Lags, cells: Cells) -> None:
        self._inner, self._lags, self._cells = inner, lags, cells
        self.size, self.origin = inner.size, Cursor({"inner": inner.origin, "tails": tails})

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        derived = {lag_name(name, lag) for name, own in self._lags.items() for lag in own}
        raw = list(dict.fromkeys([*(name for name in columns if name not in derived), *self._lags]))
        return _LaggedReader(self._inner.open(position["inner"].position, raw), position, self._lags, self._cells)


class LaggedSource(Source):
    """Another source, in one lane, with the lagged columns added."""

    def __init__(self, inner: Source, lags: Lags, cells: Cells) -> None:
        self._inner, self._lags, self._cells = inner, lags, cells
        self.live, self.local, self.finite = inner.live, inner.local, inner.finite

    def preview(self) -> Chunk:
        return _lagged(self._inner.preview(), 0, {}, self._lags, self._cells)

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        # A source that cannot replay has a gap after a restart, so its earlier values are not the last ones.
        before = cursors[0].position if cursors and not self.local else None
        lanes = self._inner.split(1, before and [before["inner"]])
        return [_LaggedLane(lane, before["tails"] if before else {}, self._lags, self._cells) for lane in lanes]

    def probe(self) -> Callable[[], None] | None:
        return self._inner.probe()

    def commit(self, cursors: Sequence[Cursor]) -> None:
        if not self.local:
            self._inner.commit([cursor.position["inner"] for cursor in cursors])

    def close(self) -> None:
        self._inner.close()


def with_lags(source: Source, lags: Lags, cells: Cells) -> Source:
    return LaggedSource(source, lags, cells) if lags else source
