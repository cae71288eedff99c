"""Standard input as a source: CSV, JSON Lines or an Arrow IPC stream."""

import io
import os
import queue
import select
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from ssqp_connectors.formats import recognise
from ssqp_connectors.formats.columnar import numbered, readable
from ssqp_connectors.formats.text import BLOCK, Splitter, sniff
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.protocols import Chunk, Position
from ssqp_stream.jobs.spec import SourceSpec

_NAME = "standard input"
# A writer that is silent for this long has sent what it has for now.
_PAUSE, _FIRST_PAUSE = 0.002, 0.25
_QUEUED_CHUNKS = 4


def _burst(pause: float) -> bytes:
    """Wait for bytes, then take them until there is a block or a pause. Empty at the end of the input."""
    parts = [os.read(0, BLOCK)]
    size = len(parts[0])
    # A steady trickle has no pause, so each short read also uses up some of the patience.
    for _ in range(64):
        if not parts[-1] or size >= BLOCK or not select.select([0], [], [], pause)[0]:
            break
        parts.append(os.read(0, BLOCK - size))
        size += len(parts[-1])
        pause *= 1.0 if len(parts[-1]) >= 4096 else 0.8
    return b"".join(parts)


class _Replayed(io.RawIOBase):
    """Bytes already taken, then the rest of the input."""

    def __init__(self, head: bytes) -> None:
        self._head = io.BytesIO(head)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or os.readv(0, [buffer])


class StdinSource:
    """Its own single lane and reader. A thread decodes ahead, and a full queue holds the writer back."""

    live = local = finite = True
    size = None

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self._spec = spec
        self._queue: queue.Queue[Chunk | Exception] = queue.Queue(_QUEUED_CHUNKS)
        self._first: Chunk | None = None
        threading.Thread(target=self._pump, daemon=True).start()

    def _pump(self) -> None:
        try:
            for chunk in self._chunks():
                if chunk.table.num_rows:
                    self._queue.put(chunk)
            self._queue.put(EOFError())
        except Exception as error:
            self._queue.put(error)

    def _chunks(self) -> Iterator[Chunk]:
        head = data = _burst(_FIRST_PAUSE)
        kind = recognise(head, self._spec)
        if kind == "parquet" or head.startswith(b"ARROW1"):
            raise InputError("Parquet and Feather files cannot be read from a pipe. Give the file's path as the uri.")
        if kind == "arrow":
            with readable(_NAME, "Arrow IPC"):
                yield from numbered(pa.ipc.open_stream(io.BufferedReader(_Replayed(head))), _NAME, 0, 0, None)
            return
        # A table's layout shows only in a header and a row together.
        while data and head.count(b"\n") < (1 if head.startswith(b"{") else 2) and len(head) < 8 * BLOCK:
            head += (data := _burst(_FIRST_PAUSE))
        if not head.strip():
            return
        decoder = sniff(head, not data, self._spec, _NAME)
        splitter = Splitter(decoder, _NAME, None, 0, head[: decoder.data_start].count(b"\n"))
        data, last = head[decoder.data_start :], not data
        while True:
            if chunk := splitter.push(data, last):
                yield chunk
            if last:
                return
            last = not (data := _burst(_PAUSE))

    def preview(self) -> Chunk:
        try:
            while self._first is None:
                self._first = self.read(1.0)
        except EOFError:
            raise InputError("Standard input holds no rows. Pipe a table in, or name a file as the uri.") from None
        return self._first

    def split(self, count: int) -> list["StdinSource"]:
        return [self]

    def open(self, position: Position, columns: Sequence[str]) -> "StdinSource":
        return self

    def read(self, timeout: float) -> Chunk | None:
        if self._first is not None:
            first, self._first = self._first, None
            return first
        try:
            item = self._queue.get(timeout=timeout)
        except queue.Empty:
            return None
        if isinstance(item, Exception):
            raise item
        return item

    def close(self) -> None:
        pass
