"""Files, globs and folders as a source."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ssqp_connectors.formats import SUFFIXES, open_format
from ssqp_connectors.storage import File, Location
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.protocols import Chunk, Position
from ssqp_stream.jobs.spec import SourceSpec

# A smaller part of a file is not worth a lane of its own.
_LEAST_BYTES = 1 << 14


class Piece(NamedTuple):
    """The records of a file of this size between two of its format's offsets."""

    name: str
    size: int
    start: int
    stop: int | None


@dataclass(frozen=True)
class FileLane:
    """Its position is the piece being read and an offset in it."""

    location: Location
    spec: SourceSpec
    pieces: list[Piece]
    size: float

    def open(self, position: Position, columns: Sequence[str]) -> "FileReader":
        return FileReader(self, position, columns)


class FileReader:
    def __init__(self, lane: FileLane, position: Position, columns: Sequence[str]) -> None:
        self._lane, self._columns = lane, columns
        self._chunks = self._read(*(position or (0, 0)))

    def _read(self, first: int, offset: int) -> Iterator[Chunk]:
        for index, piece in enumerate(self._lane.pieces[first:], first):
            opened = open_format(self._lane.location.file(piece.name, piece.size), self._lane.spec)
            for chunk in opened.read(max(piece.start, offset if index == first else 0), piece.stop, self._columns):
                yield replace(chunk, start=[index, chunk.start], end=[index, chunk.end])

    def read(self, timeout: float) -> Chunk:
        try:
            return next(self._chunks)
        except StopIteration:
            raise EOFError from None

    def close(self) -> None:
        self._chunks = iter(())


class FileSource:
    live = local = False
    finite = True

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self._spec, self._location = spec, Location(spec.uri, folder, SUFFIXES)
        listed = self._location.list()
        if not listed:
            raise self._location.not_found()
        self._files = [file for file in listed if file.size]

    def preview(self) -> Chunk:
        for file in self._files:
            for chunk in open_format(file, self._spec).read(0, None, None):
                if chunk.table.num_rows:
                    return chunk
        raise InputError(f"{self._spec.uri} holds no rows. Check [source] uri.")

    def split(self, count: int) -> list[FileLane]:
        """Lay the files end to end, and cut that into equal lengths."""
        whole = sum(file.size for file in self._files)
        count = max(1, min(count, whole // _LEAST_BYTES))
        lanes: list[list[tuple[Piece, float]]] = [[] for _ in range(count)]
        before = 0
        for file in self._files:
            shares = [(whole * lane / count - before) / file.size for lane in range(1, count)]
            for piece, low, high in self._pieces(file, [share for share in shares if 0.01 < share < 0.99]):
                middle = before + 0.5 * (low + high) * file.size
                lanes[int(middle / whole * count)].append((piece, (high - low) * file.size))
            before += file.size
        return [
            FileLane(self._location, self._spec, [piece for piece, _ in lane], sum(size for _, size in lane))
            for lane in lanes
            if lane
        ]

    def _pieces(self, file: File, shares: list[float]) -> Iterator[tuple[Piece, float, float]]:
        start, low = 0, 0.0
        opened = open_format(file, self._spec) if shares else None
        for share in shares:
            if opened and (cut := opened.cut(share)) and cut > start:
                yield Piece(file.name, file.size, start, cut), low, share
                start, low = cut, share
        yield Piece(file.name, file.size, start, None), low, 1.0
