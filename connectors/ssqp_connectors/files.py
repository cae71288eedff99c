"""Files, globs and folders as a source."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ssqp_connectors.formats import SUFFIXES, open_format
from ssqp_connectors.storage import File, Location
from ssqp_connectors.watch import Piece, Watch
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.protocols import Chunk, Cursor, Lane, Position, Reader, Source
from ssqp_stream.jobs.spec import SourceSpec

# A smaller part of a file is not worth a lane of its own.
_LEAST_BYTES = 1 << 14
# Seconds between looks at followed files, and the share of a core that looking may take if nothing is new.
_POLL, _IDLE_SHARE = 0.02, 0.01


@dataclass
class FileLane(Lane):
    """Its position has the pieces left to read, the first from `offset`. The first lane's also has `known`:
    every file that the source has seen. That lane reads whatever is added later."""

    location: Location
    spec: SourceSpec
    origin: Cursor
    size: float | None

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        return FileReader(self, position, columns)


class FileReader(Reader):
    def __init__(self, lane: FileLane, position: Position, columns: Sequence[str]) -> None:
        self._spec, self._columns, self._position = lane.spec, columns, position
        self._watch = Watch(lane.location, lane.spec)
        self._chunks, self._next_look = self._read(), 0.0

    def _read(self) -> Iterator[Chunk]:
        while pieces := self._position["pieces"]:
            piece, before = Piece(*pieces[0]), self._position
            if file := self._watch.find(piece):
                for chunk in open_format(file, self._spec).read(
                    max(piece.start, before["offset"]), piece.stop, self._columns
                ):
                    yield replace(chunk, start=before | {"offset": chunk.start}, end=before | {"offset": chunk.end})
            self._position = before | {"pieces": pieces[1:], "offset": 0}

    def read(self, timeout: float) -> Chunk | None:
        deadline = time.monotonic() + timeout
        while (chunk := next(self._chunks, None)) is None:
            if "known" not in self._position or (self._next_look and not self._spec.follow):
                raise EOFError
            time.sleep(max(0.0, min(self._next_look, deadline) - time.monotonic()))
            if time.monotonic() < self._next_look:
                return None
            started = time.thread_time()
            known, pieces = self._watch.changes(self._position["known"])
            self._next_look = time.monotonic() + max(
                _POLL, 0.0 if pieces else (time.thread_time() - started) / _IDLE_SHARE
            )
            self._position = self._position | {"known": known, "pieces": [list(piece) for piece in pieces]}
            self._chunks = self._read()
        return chunk


class FileSource(Source):
    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self._spec, self._location = spec, Location(spec.uri, folder, SUFFIXES)
        self.live, self.finite = spec.follow, not spec.follow

    @cached_property
    def _files(self) -> list[File]:
        if not (listed := self._location.files()):
            raise self._location.not_found()
        return [file for file in listed if file.size]

    def preview(self) -> Chunk:
        watch, waiting = Watch(self._location, self._spec), False
        while True:
            pieces = watch.changes({})[1] if self.live else []
            for file in filter(None, map(watch.find, pieces)) if self.live else map(replace, self._files):
                for chunk in open_format(file, self._spec).read(0, None, None):
                    if chunk.table.num_rows:
                        return chunk
            if not self.live:
                raise InputError(f"{self._location.uri} holds no rows. Check [source] uri.")
            if not waiting:
                logging.getLogger("ssqp").warning("Waiting for the first rows in %s.", self._location.uri)
            waiting = True
            time.sleep(0.1)

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[FileLane]:
        if cursors is None:
            positions = [{"pieces": [], "offset": 0, "size": 1.0, "known": {}}] if self.live else self._dealt(count)
            cursors = [Cursor(position) for position in positions]
        return [FileLane(self._location, self._spec, cursor, cursor.position["size"]) for cursor in cursors]

    def _dealt(self, count: int) -> list[Position]:
        """Lay the files end to end, and cut that into equal lengths."""
        whole = sum(file.size for file in self._files)
        count = max(1, min(count, whole // _LEAST_BYTES))
        lanes: list[Position] = [{"pieces": [], "offset": 0, "size": 0.0} for _ in range(count)]
        before, known = 0, {}
        # A copy of each file, so that its handle closes after use.
        for file in map(replace, self._files):
            shares = [(whole * lane / count - before) / file.size for lane in range(1, count)]
            for piece, low, high in self._pieces(file, [share for share in shares if 1e-4 < share < 1 - 1e-4]):
                lane = lanes[int((before + 0.5 * (low + high) * file.size) / whole * count)]
                lane["pieces"].append(list(piece))
                lane["size"] += (high - low) * file.size
                known[file.name] = [piece.size, piece.mark]
            before += file.size
        lanes = [lane for lane in lanes if lane["pieces"]] or lanes[:1]
        return [lanes[0] | {"known": known}, *lanes[1:]]

    def _pieces(self, file: File, shares: list[float]) -> Iterator[tuple[Piece, float, float]]:
        start, low = 0, 0.0
        opened = open_format(file, self._spec) if shares else None
        for share in shares:
            if opened and (cut := opened.cut(share)) and cut > start:
                yield Piece(file.name, file.size, file.mark(), start, cut), low, share
                start, low = cut, share
        yield Piece(file.name, file.size, file.mark(), start, None), low, 1.0
