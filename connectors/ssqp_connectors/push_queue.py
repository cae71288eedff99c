"""Records that are pushed at us. A bounded queue holds the producer back."""

import queue
import threading
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import accumulate

import pyarrow as pa

from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source
from ssqp_stream.io.records import conform

_QUEUED_BYTES = 1 << 24
_MOST_JOINED = 1024
_SMALL_BYTES = 1 << 20


class ChunkQueue(Reader):
    """A queue of chunks that is bounded in bytes. An exception, EOFError included, is its last item."""

    def __init__(self) -> None:
        self._items: queue.SimpleQueue[Chunk | Exception] = queue.SimpleQueue()
        self._room = threading.Condition()
        self._bytes = 0
        self._rows = 0
        self.closed = False
        self.returned: Chunk | None = None

    def put(self, chunk: Chunk) -> bool:
        """Waits for room. False if the queue has been closed, and the chunk was not taken."""
        with self._room:
            self._room.wait_for(lambda: self._bytes < _QUEUED_BYTES or self.closed)
            if not self.closed and chunk.table.num_rows:
                # A chunk costs memory of its own, however few rows it has.
                self._bytes = self._bytes + chunk.table.nbytes + 4096
                self._rows = self._rows + chunk.table.num_rows
                self._items.put(chunk)
            return not self.closed

    def pump(self, chunks: Iterable[Chunk]) -> None:
        """Fill the queue from a thread, so that reading can time out."""

        def run() -> None:
            try:
                all(self.put(chunk) for chunk in chunks)
                self.end(EOFError())
            except Exception as error:
                self.end(error)

        threading.Thread(target=run, daemon=True).start()

    def end(self, error: Exception) -> None:
        with self._room:
            if not self.closed:
                self.closed = True
                self._items.put(error)
                self._room.notify_all()

    def peek(self) -> Chunk:
        while self.returned is None:
            self.returned = self.read(1.0)
        return self.returned

    def read(self, timeout: float) -> Chunk | None:
        if self.returned is not None:
            chunk = self.returned
            self.returned = None
            return chunk
        try:
            item = self._items.get(timeout=timeout)
        except queue.Empty:
            return None
        if isinstance(item, Exception):
            self._items.put(item)
            raise item
        with self._room:
            self._bytes = self._bytes - item.table.nbytes - 4096
            self._rows = self._rows - item.table.num_rows
            self.lag = self._rows
            self._room.notify_all()
        return item

    def close(self) -> None:
        self.end(EOFError())


class _Shared(Reader):
    """Reads the source's queue, and leaves it open when closed."""

    def __init__(self, chunks: ChunkQueue, columns: Sequence[str] | None) -> None:
        self._chunks = chunks
        self._columns = columns

    def read(self, timeout: float) -> Chunk | None:
        """Small chunks that are waiting come as one, since each costs as much as thousands of rows."""
        if (first := self._chunks.read(timeout)) is None:
            return None
        parts = [first]
        with suppress(Exception):  # It stays in the queue for the next read.
            while (
                len(parts) < _MOST_JOINED
                and first.table.nbytes * len(parts) < _SMALL_BYTES
                and (more := self._chunks.read(0.0))
            ):
                if more.table.schema != first.table.schema:
                    self._chunks.returned = more
                    break
                parts.append(more)
        self.lag = self._chunks.lag
        edges = list(accumulate((len(part.table) for part in parts), initial=0))

        def place(row: int) -> str:
            index = bisect_right(edges, row) - 1
            return places[index](row - edges[index])

        places = [part.place for part in parts]
        faults = {
            edge + row: fault for edge, part in zip(edges, parts, strict=False) for row, fault in part.faults.items()
        }
        table = conform(pa.concat_tables(part.table for part in parts), self._columns).combine_chunks()
        return Chunk(table, first.start, parts[-1].end, place, faults)


class PushSource(Source, Lane):
    """A source of one lane, which cannot be replayed."""

    live = local = True
    # Whether a chunk that lacks a column costs only its own rows.
    lenient = False

    def __init__(self, if_empty: str) -> None:
        self.queue = ChunkQueue()
        self._if_empty = if_empty

    def preview(self) -> Chunk:
        try:
            return self.queue.peek()
        except EOFError:
            raise InputError(self._if_empty) from None

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        return [self]

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        return _Shared(self.queue, columns if self.lenient else None)

    def close(self) -> None:
        self.queue.close()
