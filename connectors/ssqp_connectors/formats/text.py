"""Files of lines, such as CSV, read in blocks that end where a record does. Offsets are bytes."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import PurePosixPath
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats.base import SMALL_FILE
from ssqp_connectors.formats.compression import BLOCK
from ssqp_connectors.formats.decoding import SELF_DELIMITING, unwrapped, wrapping
from ssqp_connectors.formats.delimited import Delimited
from ssqp_connectors.formats.json_lines import JsonLines
from ssqp_connectors.formats.libsvm import SUFFIXES, Libsvm, looks_like_libsvm
from ssqp_connectors.formats.lines import LONGEST_LINE
from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk, Fault
from ssqp_stream.io.findings import Findings, doubts
from ssqp_stream.io.spec import SourceSpec

_HEAD = 1 << 18
# Lines of the block before, among which a break between two tables may begin.
_CONTEXT_LINES = 32
_NO_ROW = re.compile(rb"\n(?=#[\s#]|\r?\n)")


class SecondTableError(InputError):
    """A file goes on with another table, which begins at `offset`."""

    offset = 0


class Decoder(Protocol):
    """Turns blocks of a text file's bytes into tables."""

    data_start: int  # bytes before the first record

    @property
    def description(self) -> Mapping[str, Any]: ...

    def boundary(self, block: bytes) -> int:
        """Where the last whole record ends, in a block that begins with a record."""

    def resync(self, block: bytes) -> int | None:
        """Where a record surely begins, in a block taken from anywhere."""

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]: ...

    def first_lines(self, block: bytes) -> list[int]:
        """For each row, how many lines of the block come before it."""

    def is_irregular(self, table: pa.Table, faults: dict[int, Fault]) -> bool:
        """Whether the block that gave these may hold another table's header."""

    def second_table(self, block: bytes) -> int | None:
        """The block's line at which another table begins."""


def decoder_for(head: bytes, complete: bool, spec: SourceSpec, name: str) -> Decoder:
    """The decoder for a text that begins so. `complete` says that there is no more of it."""
    if b"\0" in head[:1024]:
        raise InputError(f"{name} is not text, or any format that is read here. Save it as CSV, xlsx or Parquet.")
    if head.find(b"\n", 0, LONGEST_LINE + 1) < 0 and len(head) > LONGEST_LINE:
        raise InputError(
            f"{name}, line 1: a record is longer than {LONGEST_LINE >> 20} MiB. Check that this is a table."
        )
    by_content = head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") or name.lower().endswith((".jsonl", ".ndjson"))
    if spec.format == "jsonl" or (spec.format is None and by_content):
        return JsonLines(name)
    by_content = bool(set(PurePosixPath(name.lower()).suffixes[-2:]) & set(SUFFIXES)) or looks_like_libsvm(head)
    if spec.format == "libsvm" or (spec.format is None and by_content):
        return Libsvm(name)
    return Delimited(head if complete else head[: head.rfind(b"\n") + 1], spec, name)


def first_lines(blocks: Iterator[bytes], least: int, lines: int) -> tuple[bytes, bool]:
    """At least so many bytes, and lines other than comments, up to the longest line; and whether that is all."""
    head = bytearray()
    count = 0
    while (len(head) < least or count < lines) and len(head) <= LONGEST_LINE:
        if (data := next(blocks, None)) is None:
            return bytes(head), True
        count += data.count(b"\n") - len(_NO_ROW.findall((head[-1:] or b"\n") + data))
        head += data
    return bytes(head), False


@dataclass(frozen=True)
class LinePlace:
    """Lines are counted only if someone asks."""

    name: str
    decoder: Decoder
    block: bytes
    rows: int
    lines_before: Callable[[], int]

    @cached_property
    def _lines(self) -> Sequence[int]:
        first = self.lines_before() + 1
        if self.block.count(b"\n") + (not self.block.endswith(b"\n")) == self.rows:
            return range(first, first + self.rows)
        return [first + line for line in self.decoder.first_lines(self.block)] or [first]

    def __call__(self, row: int) -> str:
        return f"{self.name}, line {self._lines[min(row, len(self._lines) - 1)]}"


class Splitter:
    """Takes bytes as they come, and gives back chunks of whole records.

    `lines` is the number of lines before `offset`, or, for a text that can be read again, a function that
    counts them for any offset: most runs never need to know.
    """

    def __init__(
        self, decoder: Decoder, name: str, columns: Sequence[str] | None, offset: int, lines: int | Callable[[int], int]
    ) -> None:
        self._decoder = decoder
        self._name = name
        self._columns = columns
        self._lines = lines
        self._offset = offset
        self._rest = b""
        self._before = b""
        self._irregular = False

    def chunks(self, blocks: Iterable[bytes]) -> Iterator[Chunk]:
        yield from filter(None, map(self._push, blocks))
        yield from filter(None, [self._push(b"", last=True)])

    def _push(self, data: bytes, last: bool = False) -> Chunk | None:
        data = self._rest + data if self._rest else data
        end = len(data) if last else self._decoder.boundary(data)
        block = data[:end]
        self._rest = data[end:]
        start = self._offset
        lines_before = partial(self._lines, start) if callable(self._lines) else partial(int, self._lines)
        lines = data.split(b"\n") if len(data) > LONGEST_LINE else []
        long = next((k for k, line in enumerate(lines) if len(line) > LONGEST_LINE), None)
        if long is not None or len(self._rest) > LONGEST_LINE:
            raise InputError(
                f"{self._name}, line {lines_before() + (long or 0) + 1}: a record is longer than"
                f" {LONGEST_LINE >> 20} MiB. Check that this is a table, with one row a line."
            )
        if not block:
            return None
        self._offset += end
        if not callable(self._lines):
            self._lines += block.count(b"\n")
        table, faults = self._decoder.decode(block, self._columns)
        self._check_for_break(block, self._decoder.is_irregular(table, faults), lines_before)
        place = LinePlace(self._name, self._decoder, block, len(table), lines_before)
        return Chunk(table, start, self._offset, place, faults, detected=self._decoder.description)

    def _check_for_break(self, block: bytes, irregular: bool, lines_before: Callable[[], int]) -> None:
        if (irregular or self._irregular) and (line := self._decoder.second_table(text := self._before + block)):
            number = lines_before() - self._before.count(b"\n") + line + 1
            error = SecondTableError(
                f"{self._name}, line {number}: another table begins here. Set [source] table to the number of the one"
                ' to read, such as 1, or to "all" if their rows belong together.'
            )
            error.offset = self._offset - len(text.split(b"\n", line)[-1])
            raise error
        tail = (self._before + block if len(block) < _HEAD else block)[-_HEAD // 8 :]
        tail = b"\n".join(
            tail.rsplit(b"\n", _CONTEXT_LINES)[len(tail) == _HEAD // 8 or tail.count(b"\n") >= _CONTEXT_LINES :]
        )
        self._before = tail
        self._irregular = irregular


class TextFile:
    """A file of lines, whatever it is compressed or wrapped in."""

    def __init__(self, file: File, spec: SourceSpec) -> None:
        self._file = file
        self._spec = spec
        self._counted = (0, 0)
        self._wrapping = wrapped = wrapping(file, spec)
        # Whether offsets are those of the file's own bytes, so that it can be cut and can grow.
        self.plain = wrapped is None
        self._delimited = wrapped in SELF_DELIMITING
        self._start = 0
        self._stop: int | None = None
        self._decoder = self._decoder_at(0, spec)
        if isinstance(spec.table, int):
            self._go_to_table(spec.table)
        found = self._decoder.description
        self.description = Findings({**found, **({"stored as": wrapped} if wrapped else {})}, doubts(found))

    def _decoder_at(self, offset: int, spec: SourceSpec) -> Decoder:
        return decoder_for(*first_lines(self._bytes(offset, None, _HEAD), _HEAD, 8), spec, self._file.name)

    def _go_to_table(self, number: int) -> None:
        """Only reading the tables up to it shows where it lies."""
        for count in range(1, number + 1):
            try:
                deque(self._chunks(0, None, None), maxlen=0)
            except SecondTableError as error:
                if count == number:
                    self._stop = error.offset
                else:
                    self._start = error.offset
                    self._decoder = self._decoder_at(error.offset, self._spec.model_copy(update={"skip": None}))
                continue
            if count < number:
                raise InputError(f"{self._file.name} has no table {number}: its last is {count}. Set [source] table.")

    def _bytes(self, start: int, stop: int | None, size: int = BLOCK) -> Iterator[bytes]:
        if self._wrapping is None:
            stop = self._file.size if stop is None else stop
            yield from (self._file.read(offset, min(size, stop - offset)) for offset in range(start, stop, size))
            return
        at = 0
        for data in unwrapped(self._file, self._spec, self._wrapping):
            yield data[max(0, start - at) : None if stop is None else max(0, stop - at)]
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

    @cached_property
    def _line_ends(self) -> Array:
        """The offset of each line feed from the first record on."""
        start = self._decoder.data_start
        data = np.frombuffer(b"".join(self._bytes(start, None)), np.uint8)
        return start + np.flatnonzero(data == ord("\n"))

    def cut(self, share: float) -> int | None:
        if not self.plain or isinstance(self._spec.table, int):
            return None
        if self._file.size > SMALL_FILE or not (row := round(share * len(self._line_ends))):
            return self._record_after(max(self._decoder.data_start, int(share * self._file.size)))
        if (found := self._record_after(int(self._line_ends[row - 1]))) is None:
            return None
        # It takes some lines to be sure where a record begins, so look again from as many before.
        passed = int(np.searchsorted(self._line_ends, found)) - row
        return self._record_after(int(self._line_ends[row - 1 - passed])) if 0 < passed < row else found

    def _record_after(self, offset: int) -> int | None:
        found = self._decoder.resync(next(self._bytes(offset, None, _HEAD), b""))
        return None if found is None else offset + found

    def _chunks(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        start = max(start, self._start + self._decoder.data_start)
        # To count a wrapped file's lines later, it would have to be unwrapped again for each block.
        lines = self._lines_at if self.plain else self._lines_at(start)
        return Splitter(self._decoder, self._file.name, columns, start, lines).chunks(self._bytes(start, stop))

    def rows_among(self, start: int, records: int) -> int:
        """How many are rows, of so many records from an offset, where a comment counts as a record."""
        if not isinstance(self._decoder, Delimited):
            return records
        start = max(start, self._start + self._decoder.data_start)
        # Twice as many lines allow for blank ones, and for cells that span several.
        block, _ = first_lines(self._bytes(start, None), 2 * BLOCK, 2 * records)
        return self._decoder.rows_among(block, records)

    def read(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        stop = min((limit for limit in (stop, self._stop) if limit is not None), default=None)
        return (replace(chunk, detected=self.description) for chunk in self._chunks(start, stop, columns))
