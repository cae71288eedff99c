"""Earlier values of a column, as further columns. They count records, so the source is read in one lane."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.arrow_types import as_array
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source, chunks
from ssqp_stream.io.columns import find_column
from ssqp_stream.io.nested import with_fields
from ssqp_stream.result import finite

Lags = Mapping[str, Sequence[int]]
_MOST_VALUES = 1 << 23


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


def _most_rows(lags: Lags) -> int:
    return max(256, _MOST_VALUES // sum(map(len, lags.values())))


def _lagged(
    chunk: Chunk, skip: int, tails: Mapping[str, Sequence[float | None]], lags: Lags, cells: Cells
) -> _LaggedChunk:
    """As many of the chunk's rows from `skip` on as make a table of moderate size."""
    table = with_fields(chunk.table.slice(skip, _most_rows(lags)), lags)
    series = {}
    names = table.column_names
    columns = table.columns
    for name, column_lags in lags.items():
        values = cells.numbers(as_array(table[find_column(name, table.column_names)])) if len(table) else np.empty(0)
        longest = max(column_lags)
        series[name] = np.concatenate([np.array(tails.get(name) or [None] * longest, dtype=float), values])
        whole = pa.array(series[name])
        names += [lag_name(name, lag) for lag in column_lags]
        columns += [whole.slice(longest - lag, len(table)) for lag in column_lags]
    faults = {row - skip: fault for row, fault in chunk.faults.items() if skip <= row < skip + len(table)}
    lagged = pa.table(columns, names)
    return _LaggedChunk(
        lagged, None, None, lambda row: chunk.place(row + skip), faults, chunk, skip, series, detected=chunk.detected
    )


class _LaggedReader(Reader):
    """Adds the lagged columns to each chunk, carrying the last values over from the one before."""

    def __init__(self, inner: Reader, position: Position, lags: Lags, cells: Cells) -> None:
        self._inner = inner
        self._lags = lags
        self._cells = cells
        self._skip = position["inner"].skip
        self._tails = position["tails"]
        self._rest: tuple[Chunk, int] | None = None  # a chunk, and the first of its rows that has not been given

    def read(self, timeout: float) -> Chunk | None:
        while self._rest is None:
            chunk = self._inner.read(timeout)
            self.lag = self._inner.lag
            self.trouble = self._inner.trouble
            if chunk is None:
                return None
            skip, self._skip = chunk.skipping(self._skip)
            self._rest = None if self._skip else (chunk, skip)
        chunk, skip = self._rest
        lagged = _lagged(chunk, skip, self._tails, self._lags, self._cells)
        self._tails = lagged.cursor(len(lagged.table)).position["tails"]
        end = skip + len(lagged.table)
        self._rest = (chunk, end) if end < len(chunk.table) else None
        return lagged

    def close(self) -> None:
        self._inner.close()


class _LaggedLane(Lane):
    """A lane whose position also holds the last values of each lagged column."""

    def __init__(self, inner: Lane, tails: Mapping[str, Sequence[float | None]], lags: Lags, cells: Cells) -> None:
        self._inner = inner
        self._lags = lags
        self._cells = cells
        self.size = inner.size
        self.origin = Cursor({"inner": inner.origin, "tails": tails})

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        derived = {lag_name(name, lag) for name, column_lags in self._lags.items() for lag in column_lags}
        raw = list(dict.fromkeys([*(name for name in columns if name not in derived), *self._lags]))
        return _LaggedReader(self._inner.open(position["inner"].position, raw), position, self._lags, self._cells)


class LaggedSource(Source):
    """Another source, in one lane, with the lagged columns added."""

    def __init__(self, inner: Source, lags: Lags, cells: Cells, after: Source | None) -> None:
        """Its first rows take their earlier values from the end of the lagged source that it comes `after`."""
        self._after = after
        self._inner = inner
        self._lags = lags
        self._cells = cells
        self.live = inner.live
        self.local = inner.local
        self.finite = inner.finite
        self.repeatable = inner.repeatable

    def preview(self) -> Chunk:
        """Where not all of the first rows fit, those that have their earlier values are taken."""
        first = self._inner.preview()
        longest = max(map(max, self._lags.values()))
        skip = max(0, min(longest, len(first.table) - _most_rows(self._lags)))
        before = with_fields(first.table.slice(0, skip), self._lags)
        tails = {}
        for name, column_lags in self._lags.items() if skip else ():
            values = self._cells.numbers(as_array(before[find_column(name, before.column_names)])).tolist()
            tails[name] = ([None] * longest + values)[-max(column_lags) :]
        return _lagged(first, skip, tails, self._lags, self._cells)

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        # A source that cannot replay has a gap after a restart, so its earlier values are not the last ones.
        before = cursors[0].position if cursors and not self.local else None
        lanes = self._inner.split(1, before and [before["inner"]])
        tails = before["tails"] if before else {} if cursors else self._tails_before()
        return [_LaggedLane(lane, tails, self._lags, self._cells) for lane in lanes]

    def _tails_before(self) -> Mapping[str, Sequence[float | None]]:
        tails = {}
        for chunk in chunks(self._after, list(self._lags)) if self._after else ():
            tails = chunk.cursor(len(chunk.table)).position["tails"]
        return tails

    def probe(self) -> Callable[[], None] | None:
        return self._inner.probe()

    def commit(self, cursors: Sequence[Cursor]) -> None:
        if not self.local:
            self._inner.commit([cursor.position["inner"] for cursor in cursors])

    def close(self) -> None:
        self._inner.close()


def with_lags(source: Source, lags: Lags, cells: Cells, after: Source | None = None) -> Source:
    return LaggedSource(source, lags, cells, after) if lags else source
