"""Shares files out among lanes, cutting large ones between records."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from ssqp_connectors.files.storage import File
from ssqp_connectors.files.tail import Piece, Tail
from ssqp_connectors.formats import open_format
from ssqp_connectors.formats.text import TextFile
from ssqp_stream.io.base import COUNTS_COMMENTS, Cursor, Position
from ssqp_stream.io.spec import SourceSpec

# A smaller part of a file is not worth a lane of its own.
_LEAST_BYTES = 1 << 14
# What is left of a run is cut into about this many parts a lane, so that they can be shared evenly.
_PARTS = 4


def empty_lane() -> Position:
    return {"pieces": [], "offset": 0, "size": 0.0}


def assign_splits(files: Sequence[File], tail: Tail, spec: SourceSpec, asked: int) -> list[Cursor]:
    """Lay the files end to end, and cut that into equal lengths."""
    whole = sum(file.size for file in files)
    count = max(1, min(asked, whole // _LEAST_BYTES))
    lanes = [empty_lane() for _ in range(count)]
    before = 0
    known = {}
    # A copy of each file, so that its handle closes after use.
    for file in map(replace, files):
        shares = [(whole * lane / count - before) / file.size for lane in range(1, count)]
        for piece, low, high in _pieces(file, spec, [share for share in shares if 1e-4 < share < 1 - 1e-4]):
            lane = lanes[int((before + 0.5 * (low + high) * file.size) / whole * count)]
            lane["pieces"].append(list(piece))
            lane["size"] += (high - low) * file.size
            known[file.name] = [piece.size, piece.fingerprint, file.opening(file.size)]
        before += file.size
    lanes = [lane for lane in lanes if lane["pieces"]] or lanes[:1]
    return [Cursor(lanes[0] | {"known": tail.baseline(known), "asked": asked}), *map(Cursor, lanes[1:])]


def _pieces(file: File, spec: SourceSpec, shares: list[float]) -> Iterator[tuple[Piece, float, float]]:
    start = 0
    low = 0.0
    opened = open_format(file, spec) if shares else None
    for share in shares:
        if opened and (cut := opened.cut(share)) and cut > start:
            yield Piece(file.name, file.size, file.fingerprint(), start, cut), low, share
            start = cut
            low = share
    yield Piece(file.name, file.size, file.fingerprint(), start, None), low, 1.0


def counting_rows(cursor: Cursor, tail: Tail, spec: SourceSpec) -> Cursor:
    """The same place, for a cursor that counted comments among the records to pass over."""
    if COUNTS_COMMENTS not in cursor.position:
        return cursor
    position = {key: value for key, value in cursor.position.items() if key != COUNTS_COMMENTS}
    piece = Piece(*position["pieces"][0])
    file = tail.find(piece)
    opened = file and open_format(file, spec)
    if not isinstance(opened, TextFile):
        return Cursor(position, cursor.skip)
    return Cursor(position, opened.rows_among(max(piece.start, position["offset"]), cursor.skip))


def _with_added_files(cursors: Sequence[Cursor], tail: Tail) -> list[Cursor] | None:
    """After a finished run, the first lane is given what has come since. During one, it looks for itself."""
    first = cursors[0].position
    if "known" not in first or any(cursor.position["pieces"] for cursor in cursors):
        return None
    known, pieces = tail.changes(first["known"])
    fresh = first | {"known": known, "pieces": [list(piece) for piece in pieces], "offset": 0}
    return [Cursor(fresh), *cursors[1:]] if pieces else None


def reassign_splits(cursors: Sequence[Cursor], tail: Tail, spec: SourceSpec, asked: int) -> Sequence[Cursor]:
    """Share out what is unread, if there are more lanes or new files. Otherwise a rerun is an unbroken run."""
    if asked > 1 and (added := _with_added_files(cursors, tail)):
        cursors = added
    elif asked <= max(len(cursors), cursors[0].position.get("asked", asked)):
        return cursors
    sizes = {name: size for cursor in cursors for name, size, *_ in cursor.position["pieces"]}
    grain = max(_LEAST_BYTES, sum(sizes.values()) / asked / _PARTS)
    lanes = [cursor.position | {"pieces": [], "size": 0.0} for cursor in cursors]
    lanes += [empty_lane() for _ in range(asked - len(lanes))]
    loose: list[tuple[Piece, float]] = []
    for lane, cursor in zip(lanes, cursors, strict=False):
        for place, piece in enumerate(Piece(*piece) for piece in cursor.position["pieces"]):
            parts = _parts(piece, None if place else cursor, tail, spec, grain)
            if not place:
                # The cursor's offset and skip refer to the lane's first piece, so that stays where it is.
                first_piece, first_size = parts.pop(0)
                lane["pieces"] = [list(first_piece)]
                lane["size"] = first_size
            loose += parts
    for piece, size in loose:
        lane = min(reversed(lanes), key=lambda lane: lane["size"])
        lane["pieces"].append(list(piece))
        lane["size"] += size
    lanes[0]["asked"] = asked
    kept = [Cursor(lane, cursor.skip) for lane, cursor in zip(lanes, cursors, strict=False)]
    return [*kept, *(Cursor(lane) for lane in lanes[len(kept) :] if lane["pieces"])]


def _parts(piece: Piece, begun: Cursor | None, tail: Tail, spec: SourceSpec, grain: float) -> list[tuple[Piece, float]]:
    """A piece in parts of about `grain` bytes, with their sizes. All that has been read lies in the first."""
    count = math.ceil(piece.size / grain)
    if count < 2 or not (file := tail.find(piece)):
        return [(piece, piece.size)]
    opened = open_format(file, spec)
    read = max(piece.start, begun.position["offset"] if begun else 0)
    if begun and (left := begun.skip):
        for chunk in opened.read(read, piece.stop, None):
            read = chunk.end
            left = left - len(chunk.table)
            if left <= 0:
                break
    cuts = {cut for k in range(1, count) if (cut := opened.cut(k / count))}
    edges = [piece.start, *sorted(cut for cut in cuts if read < cut < (piece.stop or math.inf)), piece.stop]
    size = piece.size / (len(cuts) + 1)
    return [(piece._replace(start=start or 0, stop=stop), size) for start, stop in pairwise(edges)]
