"""Files of lines, CSV or JSON Lines, read in blocks that end where a record does. Offsets are bytes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import pyarrow as pa

from ssqp_connectors.formats.delimited import Delimited
from ssqp_connectors.formats.json_lines import JsonLines
from ssqp_connectors.storage import File
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.protocols import Chunk, Fault
from ssqp_stream.jobs.spec import SourceSpec

BLOCK = 1 << 21
LONGEST_LINE = 1 << 24


class Decoder(Protocol):
    data_start: int  # bytes before the first record

    def boundary(self, block: bytes) -> int:
        """Where the last whole record ends, in a block that begins with a record."""

    def resync(self, block: bytes) -> int | None:
        """Where a record surely begins, in a block taken from anywhere."""

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]: ...

    def line_of(self, block: bytes, row: int) -> int:
        """How many lines of the block come before this row."""


def sniff(head: bytes, complete: bool, spec: SourceSpec, name: str) -> Decoder:
    """The decoder for a text that begins so. `complete` says that there is no more of it."""
    if spec.format == "jsonl" or (spec.format is None and head.lstrip().startswith(b"{")):
        return JsonLines()
    return Delimited(head if complete else head[: head.rfind(b"\n") + 1] or head, spec, name)


@dataclass(frozen=True)
class LinePlace:
    """Lines are counted only if someone asks."""

    name: str
    decoder: Decoder
    block: bytes
    lines_before: Callable[[], int]

    def __call__(self, row: int) -> str:
        return f"{self.name}, line {self.lines_before() + self.decoder.line_of(self.block, row) + 1}"


class Splitter:
    """Takes bytes as they come, and gives back chunks of whole records.

    `lines` is the number of lines before `offset`, or, for a text that can be read again, a function that
    counts them for any offset: most runs never need to know.
    """

    def __init__(
        self, decoder: Decoder, name: str, columns: Sequence[str] | None, offset: int, lines: int | Callable[[int], int]
    ) -> None:
        self._decoder, self._name, self._columns, self._lines = decoder, name, columns, lines
        self._offset, self._rest = offset, b""

    def push(self, data: bytes, last: bool = False) -> Chunk | None:
        data = self._rest + data if self._rest else data
        end = len(data) if last else self._decoder.boundary(data)
        block, self._rest, start = data[:end], data[end:], self._offset
        lines_before = partial(self._lines, start) if callable(self._lines) else partial(int, self._lines)
        if len(self._rest) > LONGEST_LINE:
            raise InputError(
                f"{self._name}, line {lines_before() + 1}: a record is longer than {LONGEST_LINE >> 20} MiB."
                " Check that this is a table, with one row a line."
            )
        if not block:
            return None
        self._offset += end
        if not callable(self._lines):
            self._lines += block.count(b"\n")
        table, faults = self._decoder.decode(block, self._columns)
        return Chunk(table, start, self._offset, LinePlace(self._name, self._decoder, block, lines_before), faults)


class TextFile:
    # Whether offsets are those of the file's own bytes, so that it can be cut and can grow.
    plain = True

    def __init__(self, file: File, spec: SourceSpec) -> None:
        self._file, self._counted = file, (0, 0)
        self._decoder = sniff(file.head(BLOCK), file.size <= BLOCK, spec, file.name)

    def _bytes(self, start: int, stop: int | None) -> Iterator[bytes]:
        stop = self._file.size if stop is None else stop
        for offset in range(start, stop, BLOCK):
            yield self._file.read(offset, min(BLOCK, stop - offset))

    def settled(self, known: int) -> int:
        start = max(known, self._file.size - BLOCK)
        tail = self._file.read(start, BLOCK)
        return start + (self._decoder.boundary(tail) if start == known else tail.rfind(b"\n") + 1)

    def _lines_at(self, offset: int) -> int:
        start, lines = self._counted if self._counted[0] <= offset else (0, 0)
        self._counted = offset, lines + sum(data.count(b"\n") for data in self._bytes(start, offset))
        return self._counted[1]

    def cut(self, share: float) -> int | None:
        start = max(self._decoder.data_start, int(share * self._file.size))
        found = self._decoder.resync(next(self._bytes(start, None), b""))
        return None if found is None else start + found

    def read(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        start = max(start, self._decoder.data_start)
        splitter = Splitter(self._decoder, self._file.name, columns, start, self._lines_at)
        for data in self._bytes(start, stop):
            if chunk := splitter.push(data):
                yield chunk
        if chunk := splitter.push(b"", last=True):
            yield chunk
