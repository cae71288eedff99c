"""Reads a lane's pieces of files."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from ssqp_connectors.files.location import Location
from ssqp_connectors.files.storage import File, MissingFileError
from ssqp_connectors.files.tail import Piece, Tail
from ssqp_stream.errors import InputError, MissingColumnError, StorageError
from ssqp_stream.features.cells.arrow_types import as_array, is_text
from ssqp_stream.io.base import Chunk, Fault, Position, Reader
from ssqp_stream.io.columns import Column, present_columns
from ssqp_stream.io.nested import with_named
from ssqp_stream.io.numbers import with_decimal_point
from ssqp_stream.io.records import as_json, conform
from ssqp_stream.text import normalise_name

# Seconds between looks at followed files.
_POLL = 0.02
# The share of a core that looking may take if nothing is new.
_IDLE_SHARE = 0.01
# The longest wait between two looks.
_LONGEST_WAIT = 5.0
# The wait in an outage.
_RETRY = 1.0
# An object store charges for each request, so looks there are apart by this share of the time since the last news.
_BACK_OFF = 0.1


def pause(location: Location, idle: float, least: float) -> float:
    """The seconds until the next look, after `idle` seconds with nothing new."""
    return min(_LONGEST_WAIT, max(least, _BACK_OFF * idle if location.is_remote else 0.0))


def file_chunks(
    location: Location, file: File, start: int, stop: int | None, columns: Sequence[str] | None
) -> Iterator[Chunk]:
    """With the values of its partition, which stand in for columns that the file itself lacks."""
    constants = location.partitions(file.name)
    keys = set(map(normalise_name, constants))
    stored_columns = columns
    if columns and keys.intersection(map(normalise_name, columns)):
        try:
            next(location.read(file, start, stop, columns), None)
        except MissingColumnError:
            stored_columns = [name for name in columns if normalise_name(name) not in keys] or None
    for chunk in location.read(file, start, stop, stored_columns):
        if location.spec.decimal and "decimal" not in chunk.detected:
            chunk = replace(chunk, table=_with_points(chunk.table, location.spec.decimal, location.spec._labels))
        yield with_named(replace(chunk, constants=constants), columns or ())


def _with_points(table: pa.Table, decimal: str, kept: Sequence[Column]) -> pa.Table:
    """Formats with types may still hold numbers as text."""
    labels = present_columns(kept, table.column_names)
    for index, field in enumerate(table.schema):
        if is_text(field.type) and field.name not in labels:
            text = with_decimal_point(as_array(table[index]).cast(pa.string()), decimal)
            table = table.set_column(index, field.with_type(text.type), text)
    return table


class FileReader(Reader):
    """Reads a lane's pieces of files in order, and then looks for new ones."""

    def __init__(self, location: Location, tail: Tail, position: Position, columns: Sequence[str]) -> None:
        self._location = location
        self._tail = tail
        self._position = position
        self._columns = columns
        self._follow = location.spec.follow
        self._chunks = self._read()
        self._next_look = 0.0
        self._last_news = time.monotonic()
        self._done = False

    def _read(self) -> Iterator[Chunk]:
        while pieces := self._position["pieces"]:
            piece = Piece(*pieces[0])
            faults = {}
            try:
                yield from self._piece(piece)
            except InputError as error:
                if not self._follow or isinstance(error, MissingFileError):
                    raise
                logging.getLogger("ssqp").warning("%s It is passed over.", error)
                faults = {0: Fault("a file cannot be read", str(error))}
            # The position leaves the file at once, so that it can then be deleted.
            yield self._moved(self._position | {"pieces": pieces[1:], "offset": 0}, piece.name, faults)

    def _moved(self, end: Position, name: str, faults: dict[int, Fault]) -> Chunk:
        table = pa.table({column: pa.nulls(len(faults)) for column in self._columns or [""]})
        start = self._position
        self._position = end
        return Chunk(table, start, end, lambda row: name, faults)

    def _piece(self, piece: Piece) -> Iterator[Chunk]:
        if file := self._tail.find(piece):
            for chunk in self._records(file, piece):
                start, self._position = (self._position | {"offset": at} for at in (chunk.start, chunk.end))
                yield replace(chunk, start=start, end=self._position)

    def _records(self, file: File, piece: Piece) -> Iterator[Chunk]:
        try:
            yield from file_chunks(
                self._location, file, max(piece.start, self._position["offset"]), piece.stop, self._columns
            )
        except MissingColumnError:
            if not (self._follow or self._location.evolves):
                raise
            for chunk in file_chunks(
                self._location, file, max(piece.start, self._position["offset"]), piece.stop, None
            ):
                yield self._lacking(with_named(chunk, self._columns))

    def _lacking(self, chunk: Chunk) -> Chunk:
        """Each row is a fault that keeps its own cells, so that a dead letter can be mended and sent again."""
        table = conform(chunk.table, self._columns)
        names = set(map(normalise_name, chunk.table.column_names))
        absent = next((name for name in self._columns if normalise_name(name) not in names), None)
        rows = enumerate(as_json(chunk.table) if absent else ())
        faults = {row: Fault(f"{absent!r} is missing", record) for row, record in rows}
        return replace(chunk, table=table, faults=faults | chunk.faults)

    def read(self, timeout: float) -> Chunk | None:
        deadline = time.monotonic() + timeout
        while True:
            try:
                if (chunk := None if self.trouble else next(self._chunks, None)) is not None:
                    return chunk
                if not self._follow and ("known" not in self._position or self._done):
                    raise EOFError
                time.sleep(max(0.0, min(self._next_look, deadline) - time.monotonic()))
                if time.monotonic() < self._next_look:
                    return None
                if chunk := self._look():
                    return chunk
            except StorageError as error:
                if not self._follow:
                    raise
                self.trouble = f"{str(error).rstrip('.')}. Retrying."
                self._next_look = time.monotonic() + _RETRY
                return None

    def _look(self) -> Chunk | None:
        if "known" not in self._position:
            # A lane of a run that did not follow has only its own pieces.
            if not self._position["pieces"]:
                raise EOFError
        elif not self._position["pieces"]:
            started = time.thread_time()
            before = self._position["known"]
            known, pieces = self._tail.changes(before)
            cost = 0.0 if pieces else (time.thread_time() - started) / _IDLE_SHARE
            now = time.monotonic()
            if pieces:
                self._last_news = now
            self._next_look = now + self._follow * pause(self._location, now - self._last_news, max(_POLL, cost))
            self._done = not pieces
            self.trouble = None
            if known is not before or pieces:
                self._chunks = self._read()
                return self._moved(
                    self._position | {"known": known, "pieces": [list(piece) for piece in pieces]}, "", {}
                )
        self._chunks = self._read()
        self.trouble = None
        return None
