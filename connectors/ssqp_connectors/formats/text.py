"""Files of lines, such as CSV, read in blocks that end where a record does. Offsets are bytes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any, Protocol

import pyarrow as pa

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats.decoding import BLOCK, LONGEST_LINE, SELF_DELIMITING, unwrapped, wrapping
from ssqp_connectors.formats.delimited import Delimited
from ssqp_connectors.formats.json_lines import JsonLines
from ssqp_connectors.formats.libsvm import SUFFIXES, Libsvm, looks_like_libsvm
from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk, Fault
from ssqp_stream.io.spec import SourceSpec

_HEAD = 1 << 18


class Decoder(Protocol):
    """Turns blocks of a text file's bytes into tables."""

    data_start: int  # bytes before the first record
    description: dict[str, Any]

    def boundary(self, block: bytes) -> int:
        """Where the last whole record ends, in a block that begins with a record."""

    def resync(self, block: bytes) -> int | None:
        """Where a record surely begins, in a block taken from anywhere."""

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]: ...

    def line_of(self, block: bytes, row: int) -> int:
        """How many lines of the block come before this row."""


def sniff(head: bytes, complete: bool, spec: SourceSpec, name: str) -> Decoder:
    """The decoder for a text that begins so. `complete` says that there is no more of it."""
    if b"\0" in head[:1024]:
        raise InputError(f"{name} is not text, or any format that is read here. Save it as CSV, xlsx or Parquet.")
    if not complete and b"\n" not in head:
        raise InputError(
            f"{name}, line 1: a record is longer than {LONGEST_LINE >> 20} MiB. Check that this is a table."
        )
    by_content = head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") or name.lower().endswith((".jsonl", ".ndjson"))
    if spec.format == "jsonl" or (spec.format is None and by_content):
        return JsonLines()
    by_content = bool(set(PurePosixPath(name.lower()).suffixes[-2:]) & set(SUFFIXES)) or looks_like_libsvm(head)
    if spec.format == "libsvm" or (spec.format is None and by_content):
        return Libsvm(name)
    return Delimited(head if complete else head[: head.rfind(b"\n") + 1], spec, name)


def first_lines(blocks: Iterator[bytes], least: int, lines: int) -> tuple[bytes, bool]:
    """At least so many bytes and lines, within the longest line allowed; and whether that is all."""
    head = b""
    while (len(head) < least or head.count(b"\n") < lines) and len(head) <= LONGEST_LINE:
        if (data := next(blocks, None)) is None:
            return head, True
        head += data
    return head, False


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

    def chunks(self, blocks: Iterable[bytes]) -> Iterator[Chunk]:
        yield from filter(None, map(self._push, blocks))
        yield from filter(None, [self._push(b"", last=True)])

    def _push(self, data: bytes, last: bool = False) -> Chunk | None:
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
    """A file of lines, whatever it is compressed or wrapped in."""

    def __init__(self, file: File, spec: SourceSpec) -> None:
        self._file, self._spec, self._counted = file, spec, (0, 0)
        wrapped = wrapping(file.head(1 << 16), spec)
        # Whether offsets are those of the file's own bytes, so that it can be cut and can grow.
        self.plain = wrapped is None
        self._delimited = wrapped in SELF_DELIMITING
        self._decoder = sniff(*first_lines(self._bytes(0, None, _HEAD), _HEAD, 8), spec, file.name)
        self.description = self._decoder.description | ({"stored as": wrapped} if wrapped else {})

    def _bytes(self, start: int, stop: int | None, size: int = BLOCK) -> Iterator[bytes]:
        if self.plain:
            stop = self._file.size if stop is None else stop
            yield from (self._file.read(offset, min(size, stop - offset)) for offset in range(start, stop, size))
            return
        at = 0
        for data in unwrapped(self._file, self._spec):
            yield data[max(0, start - at) : None if stop is None else stop - at]
            at += len(data)
            if stop is not None and at >= stop:
                return

    def settled(self, known: int) -> int:
        if not self.plain:
            # Only unwrapping it shows whether it is whole.
            last = b"".join(deque(filter(None, self._bytes(0, None)), maxlen=1))
            return self._file.size if self._delimited or last.endswith(b"\n") else known
        start = max(known, self._file.size - BLOCK)
        tail = self._file.read(start, BLOCK)
        return start + (self._decoder.boundary(tail) if start == known else tail.rfind(b"\n") + 1)

    def _lines_at(self, offset: int) -> int:
        start, lines = self._counted if self._counted[0] <= offset else (0, 0)
        self._counted = offset, lines + sum(data.count(b"\n") for data in self._bytes(start, offset))
        return self._counted[1]

    def cut(self, share: float) -> int | None:
        if not self.plain:
            return None
        start = max(self._decoder.data_start, int(share * self._file.size))
        found = self._decoder.resync(next(self._bytes(start, None, _HEAD), b""))
        return None if found is None else start + found

    def read(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        start = max(start, self._decoder.data_start)
        splitter = Splitter(self._decoder, self._file.name, columns, start, self._lines_at)
        for chunk in splitter.chunks(self._bytes(start, stop)):
            yield replace(chunk, detected=self.description)
