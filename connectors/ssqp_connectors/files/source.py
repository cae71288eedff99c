"""Files, globs, folders and Delta tables as a source."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

from ssqp_connectors.files.delta import DeltaLocation, DeltaTail
from ssqp_connectors.files.location import Location
from ssqp_connectors.files.reader import FileReader, file_chunks, pause
from ssqp_connectors.files.splits import assign_splits, counting_rows, empty_lane, reassign_splits
from ssqp_connectors.files.storage import File
from ssqp_connectors.files.tail import Known, Tail
from ssqp_stream.errors import InputError, StorageError
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import public
from ssqp_stream.io.waiting import Wait

# Table formats, by what marks their folders. Without its log, a table's files would give rows that it has dropped.
_UNREAD_TABLES = {".hoodie": "a Hudi", "metadata": "an Iceberg"}
# The newest files of a table that are searched for one with a value in every column.
_PREVIEWED = 16


def _is_full(chunk: Chunk) -> bool:
    return all(column.null_count < len(column) for column in chunk.table.columns)


@dataclass
class FileLane(Lane):
    """Its position has the pieces left to read, the first from `offset`. The first lane's also has `known`:
    every file that the source has seen. That lane reads whatever is added later."""

    location: Location
    tail: type[Tail]
    origin: Cursor
    size: float | None

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        return FileReader(self.location, self.tail(self.location), position, columns)


class FileSource(Source):
    """Files on a disk or in an object store, which may be followed as they grow."""

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self._spec = spec
        self._folder = folder
        self.live = spec.follow
        self.finite = not spec.follow
        self.repeatable = not spec.follow

    @cached_property
    def _kind(self) -> tuple[Location, type[Tail]]:
        plain = Location(self._spec, self._folder)
        wait = Wait(public(self._spec.uri))
        while True:
            try:
                return self._recognised(plain)
            except StorageError as error:
                if not self.live:
                    raise
                wait.report(str(error))
                time.sleep(1.0)

    def _recognised(self, plain: Location) -> tuple[Location, type[Tail]]:
        for folder in plain.enclosing_folders():
            if plain.children(folder / "_delta_log"):
                return DeltaLocation(self._spec, self._folder, folder), DeltaTail
            for marker, name in _UNREAD_TABLES.items() if plain.is_folder() else ():
                children = plain.children(folder / marker)
                if any(child.endswith((".metadata.json", "hoodie.properties")) for child in children):
                    raise InputError(f"{plain.uri} is {name} table, which is not read here. Export it to Parquet.")
        return plain, Tail

    @cached_property
    def _files(self) -> list[File]:
        if not (listed := self._kind[0].files()):
            raise self._kind[0].not_found()
        return [file for file in listed if file.size]

    def _first_rows(self, file: File) -> Chunk | None:
        return next((chunk for chunk in file_chunks(self._kind[0], file, 0, None, None) if len(chunk.table)), None)

    def preview(self) -> Chunk:
        if self.live:
            return self._awaited()
        evolves = self._kind[0].evolves
        found = filter(None, (self._first_rows(replace(file)) for file in self._files[:: -1 if evolves else 1]))
        first = next(found, None)
        if first and evolves:
            # A table's file may lack some of its columns.
            return next(filter(_is_full, chain([first], islice(found, _PREVIEWED))), first)
        if first:
            return first
        raise InputError(f"{self._kind[0].uri} holds no rows. Check [source] uri.")

    def _awaited(self) -> Chunk:
        wait = Wait(self._kind[0].uri)
        known = Known()
        tail = self._kind[1](self._kind[0])
        fault = None
        began = time.monotonic()
        while True:
            try:
                after, pieces = tail.changes(known)
                for piece in pieces:
                    try:
                        file = tail.find(piece)
                        chunk = file and self._first_rows(file)
                    except InputError as error:
                        chunk = None
                        fault = str(error)
                    if chunk and len(chunk.table) > len(chunk.faults):
                        return chunk
                    fault = f"{chunk.place(0)}: {chunk.faults[0].reason}." if chunk else fault
                known = after
                wait.report(fault or next(iter(tail.obstacles.values()), None))
            except StorageError as error:
                wait.report(str(error))
            time.sleep(pause(self._kind[0], time.monotonic() - began, 0.1))
            if not known and self._kind[1] is Tail and not tail.obstacles:
                # A table may be made where there was nothing.
                del self._kind
                tail = self._kind[1](self._kind[0])

    def probe(self) -> Callable[[], None] | None:
        # Followed files come and go.
        return self._kind[0].probe(every=not self.live)

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[FileLane]:
        location, tail = self._kind
        cursors = cursors and [counting_rows(cursor, tail(location), self._spec) for cursor in cursors]
        if self.live:
            cursors = cursors or [Cursor(empty_lane() | {"size": 1.0, "known": {}})]
        elif cursors is None:
            cursors = assign_splits(self._files, tail(location), self._spec, count)
        else:
            cursors = reassign_splits(cursors, tail(location), self._spec, count)
        return [FileLane(location, tail, cursor, cursor.position["size"]) for cursor in cursors]
