"""One lane's rows, handed out in exact amounts, with a cursor that says what has been handed out."""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.features.schema import Converted, Converter
from ssqp_stream.io.base import Chunk, Cursor, Lane, Reader
from ssqp_stream.io.records import as_json, taken
from ssqp_stream.io.rejects import Rejects
from ssqp_stream.problem.rows import Rows

_DEAD_LETTER_LENGTH = 1 << 16
# Chunks in a row with no rows, after which a round ends, so that the driver hears of it.
_MOST_EMPTY = 64


class Span(NamedTuple):
    """Some consecutive records of a chunk."""

    converted: Converted
    records: slice
    rejected: list[int]  # their places in the chunk


class PartitionReader:
    """Converts a lane's chunks to rows, and keeps count of those that it rejects."""

    def __init__(self, lane: Lane, schema: Converter, keep_dead_letters: bool = False) -> None:
        self.lane = lane
        self.schema = schema
        self._keep_dead_letters = keep_dead_letters
        self._reader: Reader | None = None
        self._restart(lane.origin)

    def _restart(self, cursor: Cursor) -> None:
        self.close()
        self.cursor = cursor
        self.ended = False
        self.rejects = Rejects()
        self.dead_letters: list[dict[str, Any]] = []
        self._chunk: Chunk | None = None
        self._waiting: deque[Chunk | Exception] = deque()
        self._skip = cursor.skip
        self._taken = 0
        self._uncounted = 0

    def seek(self, cursor: Cursor) -> None:
        """Free if the feed is there already, as it is unless a process was lost."""
        if cursor != self.cursor:
            self._restart(cursor)

    @property
    def trouble(self) -> str | None:
        return self._reader.trouble if self._reader else None

    @property
    def lag(self) -> int | None:
        unread = self._reader.lag if self._reader else None
        if unread is None:
            return None
        held = sum(len(item.table) for item in self._waiting if isinstance(item, Chunk))
        if self._chunk:
            held += len(self._chunk.table) - self._taken
        return unread + held

    def ready(self, timeout: float) -> bool:
        """Whether there are records at hand, or the end has been reached."""
        deadline = time.monotonic() + timeout
        while self._chunk is None and not self.ended:
            self._reader = self._reader or self.lane.open(self.cursor.position, self.schema.columns)
            try:
                chunk = self._next(self._reader, max(0.0, deadline - time.monotonic()))
            except EOFError:
                self.ended = True
                self.close()
                break
            if chunk is None:
                return False
            self._load(chunk)
        return True

    @property
    def ahead(self) -> int:
        """The bytes that have been read ahead. A chunk costs some of its own."""
        return sum(item.table.get_total_buffer_size() + (1 << 20) for item in self._waiting if isinstance(item, Chunk))

    def read_ahead(self) -> bool:
        """Whether a chunk was there to keep. An error waits for its turn."""
        if self._reader is None or (self._waiting and isinstance(self._waiting[-1], Exception)):
            return False
        try:
            chunk = self._reader.read(0.0)
        except Exception as error:
            self._waiting.append(error)
            return False
        if not chunk:
            return False
        self._waiting.append(chunk)
        return True

    def _next(self, reader: Reader, timeout: float) -> Chunk | None:
        found = self._waiting.popleft() if self._waiting else reader.read(timeout)
        if isinstance(found, Exception):
            raise found
        return found

    def _load(self, chunk: Chunk) -> None:
        """A chunk with no rows is kept too, since it moves the cursor."""
        self._taken, self._skip = chunk.skipping(self._skip)
        self._chunk = None if self._skip else chunk
        if self._taken < chunk.table.num_rows:
            self._converted = self.schema.convert(chunk)
            self._rejected = sorted(self._converted.rejects)

    def take(self, count: int, patience: float, deadline: float = np.inf) -> Iterator[Rows]:
        """The finite rows among the next `count` records, waiting up to `patience` for each chunk."""
        for converted, span, rejected in self.spans(count, patience, deadline):
            rows = converted.rows[span]
            yield rows[np.delete(np.arange(len(rows)), np.array(rejected) - span.start)] if rejected else rows

    def spans(self, count: int, patience: float, deadline: float = np.inf) -> Iterator[Span]:
        """As `take`, with the records that were rejected too."""
        empty = 0
        while count > 0 and empty < _MOST_EMPTY and self.ready(patience) and self._chunk is not None:
            chunk = self._chunk
            start = self._taken
            if start == chunk.table.num_rows:
                empty += 1
                self.cursor = chunk.cursor(start)
                self._chunk = None
                continue
            empty = 0
            self._taken = min(start + count, chunk.table.num_rows)
            count -= self._taken - start
            self._uncounted += self._taken - start
            bad = self._rejected[bisect_left(self._rejected, start) : bisect_left(self._rejected, self._taken)]
            if bad:
                self._reject(chunk, bad)
            self.cursor = chunk.cursor(self._taken)
            if self._taken == chunk.table.num_rows:
                self._chunk = None
            yield Span(self._converted, slice(start, self._taken), bad)
            if time.monotonic() > deadline:
                return

    def _reject(self, chunk: Chunk, rows: list[int]) -> None:
        reasons = [self._converted.rejects[row] for row in rows]
        shown = zip(rows[: self.rejects.wanted_examples], reasons, strict=False)
        self.rejects += Rejects.of(reasons, [f"{chunk.place(row)}: {reason}" for row, reason in shown])

        if self._keep_dead_letters:
            for row, reason, record in zip(rows, reasons, as_json(taken(chunk.table, rows)), strict=True):
                text = chunk.faults[row].text if row in chunk.faults else record
                self.dead_letters.append(
                    {"position": chunk.place(row), "reason": reason, "record": text[:_DEAD_LETTER_LENGTH]}
                )

    def take_count(self) -> int:
        """The records that have been handed out since it was last asked."""
        count = self._uncounted
        self._uncounted = 0
        return count

    def drain(self) -> tuple[Rejects, list[dict[str, Any]]]:
        drained = (self.rejects, self.dead_letters)
        self.rejects = Rejects()
        self.dead_letters = []
        return drained

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
            self._reader = None
