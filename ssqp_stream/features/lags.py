"""Earlier values of a column, as further columns. They count records, so the source is read in one lane."""

import re
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.arrow_types import columns_of
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.selection.key import KeyReader
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source, chunks
from ssqp_stream.io.nested import with_fields
from ssqp_stream.problem.linear.row_keys import RowKeys
from ssqp_stream.result import finite

Lags = Mapping[str, Sequence[int]]
# The last values of each column: a list, or with keys each key's as little-endian doubles in Base64.
Tails = Mapping[str, Any]
_MOST_VALUES = 1 << 23


class Lagging(Protocol):
    """What a schema says of its lags. With a key, they count each key's own records."""

    @property
    def lags(self) -> Lags: ...

    @property
    def cells(self) -> Cells: ...

    @property
    def key_reader(self) -> KeyReader | None: ...


def lag_name(column: str, lag: int) -> str:
    return f"{column}[t-{lag}]"


def lacks_lag(reason: str) -> bool:
    """Whether this is why a row was rejected."""
    return bool(re.search(r"\[t-\d+\]' is missing$", reason))


class _Series:
    """A column's values in some rows, led by its earlier values."""

    def __init__(self, values: Array, longest: int, tail: Sequence[float | None] | None) -> None:
        self._longest = longest
        self._values = np.concatenate([np.array(tail or [None] * longest, dtype=float), values])

    def lagged(self, lag: int) -> Array:
        return self._values[self._longest - lag : -lag]

    def tail(self, taken: int) -> list[float | None]:
        return list(map(finite, self._values[taken : taken + self._longest]))


class _KeyedSeries:
    """The same for each key, one after another in one array."""

    def __init__(self, values: Array, longest: int, tail: Mapping[str, str] | None, keys: RowKeys) -> None:
        self._longest = longest
        self._earlier = tail or {}
        self._keys = keys
        order = np.argsort(keys.codes, kind="stable")
        self._places = np.empty(len(order), np.int64)
        self._places[order] = np.arange(len(order)) + longest * (1 + keys.codes[order].astype(np.int64))
        counts = np.bincount(keys.codes, minlength=len(keys.labels))
        self._starts = np.cumsum(counts + longest) - counts - longest
        self._values = np.full(len(values) + longest * len(counts), np.nan)
        self._values[self._places] = values
        for key, start in zip(keys.labels.tolist(), self._starts.tolist(), strict=True):
            if key in self._earlier:
                self._values[start : start + longest] = np.frombuffer(b64decode(self._earlier[key]), "<f8")

    def lagged(self, lag: int) -> Array:
        return self._values[self._places - lag]

    def tail(self, taken: int) -> dict[str, str]:
        counts = np.bincount(self._keys.codes[:taken], minlength=len(self._starts))
        tails = dict(self._earlier)
        for key, start in zip(self._keys.labels[counts > 0], (self._starts + counts)[counts > 0].tolist(), strict=True):
            tails[key] = b64encode(self._values[start : start + self._longest].astype("<f8").tobytes()).decode()
        return tails


@dataclass
class _LaggedChunk(Chunk):
    """Its cursor carries the last values before it, so that a resumed run has the same lags."""

    inner: Chunk | None = None
    skipped: int = 0
    series: dict[str, _Series | _KeyedSeries] = field(default_factory=dict)

    def cursor(self, taken: int) -> Cursor:
        assert self.inner is not None
        tails = {name: series.tail(taken) for name, series in self.series.items()}
        return Cursor({"inner": self.inner.cursor(self.skipped + taken), "tails": tails})


def _most_rows(lagging: Lagging) -> int:
    """With keys, each row may bring a whole tail."""
    return max(256, _MOST_VALUES // sum(map(max if lagging.key_reader else len, lagging.lags.values())))


def _read_columns(lagging: Lagging) -> list[str]:
    return [*lagging.lags, *(lagging.key_reader.columns if lagging.key_reader else ())]


def _series(table: pa.Table, tails: Tails, lagging: Lagging) -> dict[str, _Series | _KeyedSeries]:
    names = _read_columns(lagging)
    columns = columns_of(table, names) if len(table) else dict.fromkeys(names, pa.array([], pa.float64()))
    keys = RowKeys.join([lagging.key_reader.read(columns)]) if lagging.key_reader else None
    found: dict[str, _Series | _KeyedSeries] = {}
    for name, lags in lagging.lags.items():
        given = lagging.cells.numbers(columns[name]), max(lags), tails.get(name)
        found[name] = _KeyedSeries(*given, keys) if keys else _Series(*given)
    return found


def _lagged(chunk: Chunk, skip: int, tails: Tails, lagging: Lagging) -> _LaggedChunk:
    """As many of the chunk's rows from `skip` on as make a table of moderate size."""
    table = with_fields(chunk.table.slice(skip, _most_rows(lagging)), _read_columns(lagging))
    series = _series(table, tails, lagging)
    names = table.column_names
    columns = table.columns
    for name, lags in lagging.lags.items():
        names += [lag_name(name, lag) for lag in lags]
        columns += [pa.array(series[name].lagged(lag)) for lag in lags]
    faults = {row - skip: fault for row, fault in chunk.faults.items() if skip <= row < skip + len(table)}
    lagged = pa.table(columns, names)
    return _LaggedChunk(
        lagged, None, None, lambda row: chunk.place(row + skip), faults, chunk, skip, series, detected=chunk.detected
    )


class _LaggedReader(Reader):
    """Adds the lagged columns to each chunk, carrying the last values over from the one before."""

    def __init__(self, inner: Reader, position: Position, lagging: Lagging) -> None:
        self._inner = inner
        self._lagging = lagging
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
        lagged = _lagged(chunk, skip, self._tails, self._lagging)
        self._tails = lagged.cursor(len(lagged.table)).position["tails"]
        end = skip + len(lagged.table)
        self._rest = (chunk, end) if end < len(chunk.table) else None
        return lagged

    def close(self) -> None:
        self._inner.close()


class _LaggedLane(Lane):
    """A lane whose position also holds the last values of each lagged column."""

    def __init__(self, inner: Lane, tails: Tails, lagging: Lagging) -> None:
        self._inner = inner
        self._lagging = lagging
        self.size = inner.size
        self.origin = Cursor({"inner": inner.origin, "tails": tails})

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        derived = {lag_name(name, lag) for name, column_lags in self._lagging.lags.items() for lag in column_lags}
        raw = list(dict.fromkeys([*(name for name in columns if name not in derived), *_read_columns(self._lagging)]))
        return _LaggedReader(self._inner.open(position["inner"].position, raw), position, self._lagging)


class LaggedSource(Source):
    """Another source, in one lane, with the lagged columns added."""

    def __init__(self, inner: Source, lagging: Lagging, after: Source | None) -> None:
        """Its first rows take their earlier values from the end of the lagged source that it comes `after`."""
        self._after = after
        self._inner = inner
        self._lagging = lagging
        self.live = inner.live
        self.local = inner.local
        self.finite = inner.finite
        self.repeatable = inner.repeatable

    def preview(self) -> Chunk:
        """Where not all of the first rows fit, those that have their earlier values are taken."""
        first = self._inner.preview()
        longest = max(map(max, self._lagging.lags.values()))
        skip = max(0, min(longest, len(first.table) - _most_rows(self._lagging)))
        before = _series(with_fields(first.table.slice(0, skip), _read_columns(self._lagging)), {}, self._lagging)
        tails = {name: series.tail(skip) for name, series in before.items()}
        return _lagged(first, skip, tails, self._lagging)

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        # A source that cannot replay has a gap after a restart, so its earlier values are not the last ones.
        before = cursors[0].position if cursors and not self.local else None
        lanes = self._inner.split(1, before and [before["inner"]])
        tails = before["tails"] if before else {} if cursors else self._tails_before()
        return [_LaggedLane(lane, tails, self._lagging) for lane in lanes]

    def _tails_before(self) -> Tails:
        tails = {}
        for chunk in chunks(self._after, _read_columns(self._lagging)) if self._after else ():
            tails = chunk.cursor(len(chunk.table)).position["tails"]
        return tails

    def probe(self) -> Callable[[], None] | None:
        return self._inner.probe()

    def commit(self, cursors: Sequence[Cursor]) -> None:
        if not self.local:
            self._inner.commit([cursor.position["inner"] for cursor in cursors])

    def close(self) -> None:
        self._inner.close()


def with_lags(source: Source, lagging: Lagging, after: Source | None = None) -> Source:
    return LaggedSource(source, lagging, after) if lagging.lags else source
