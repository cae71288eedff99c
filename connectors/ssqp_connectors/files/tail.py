"""Tells what is new in files that grow, appear, move or are rotated.

A file is known by its length and a fingerprint of its contents, not by its name, so moving one repeats no row. Names
can change at any moment, so all that a look decides of a file comes from one handle.
"""

import logging
import time
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

from ssqp_connectors.files.location import Location
from ssqp_connectors.files.storage import FINGERPRINT_BYTES, File, MissingFileError
from ssqp_connectors.formats import open_format
from ssqp_connectors.formats.text import TextFile
from ssqp_stream.errors import InputError

# By name: [size, fingerprint, opening]. The first checkpoints have no opening. A file that is out of sight has a key
# that no name can be, and one that was given up as unreadable has a negative size.
Known = dict[str, list[int]]
_ABSENT = "\0"
# Seconds for which a file that is out of sight is remembered, since it may be half of a move.
_MISSED = 30.0
# Seconds for which a copy of a known file waits, since it may be the other half.
_COPIED = 2.0
# A file that cannot be read and has not changed for this many seconds is no longer taken to be on its way.
_QUIET = 10.0


class Piece(NamedTuple):
    """The records between two offsets, in the file that had this name, size and fingerprint."""

    name: str
    size: int
    fingerprint: int
    start: int
    stop: int | None


class ChangedFileError(InputError):
    """A file no longer holds the rows that it did."""


def _changed(name: str) -> ChangedFileError:
    return ChangedFileError(
        f"{name} has changed since its rows were first read. Put it back, or empty [run] state to start again."
        " For files that are rotated, set [source] follow."
    )


class _Index:
    """Finds which known files another begins as, without reading it once for each."""

    def __init__(self, known: Known) -> None:
        self._by_length: dict[int, dict[int | None, list[tuple[str, list[int]]]]] = {}
        for name, entry in known.items():
            self.add(name, entry)

    def add(self, name: str, entry: list[int]) -> None:
        if entry[0] > 0 and entry[1]:
            length, opening = (min(entry[0], FINGERPRINT_BYTES), entry[2]) if len(entry) > 2 else (0, None)
            self._by_length.setdefault(length, {}).setdefault(opening, []).append((name, entry))

    def matches(self, file: File) -> Iterator[str]:
        """The longest first."""
        alike = [
            candidate
            for length, openings in self._by_length.items()
            for candidate in openings.get(file.opening(length) if length else None, ())
        ]
        verdicts: dict[tuple[int, int], bool] = {}
        for name, (size, fingerprint, *_) in sorted(alike, key=lambda candidate: -candidate[1][0]):
            if (size, fingerprint) not in verdicts:
                verdicts[size, fingerprint] = file.began_as(size, fingerprint)
            if verdicts[size, fingerprint]:
                yield name


class Tail:
    """Finds files again by their contents, and reports what has been added to them."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._spec = location.spec
        # For each name, how it was listed and what was known of it when there was last nothing to do.
        self._verified: set[tuple[str | int, ...]] = set()  # objects that this run need not fetch again to check
        self._idle: dict[str, tuple[int, ...]] = {}
        # When a name was first seen as it is now, for those that wait on a clock.
        self._since: dict[str, tuple[tuple[int, ...], float]] = {}
        self._listed: Collection[str] = ()
        # Why each file that is waited for cannot be read yet.
        self.obstacles: dict[str, str] = {}

    def baseline(self, known: Known) -> Known:
        """All that is known of a source whose files are these."""
        return known

    def find(self, piece: Piece) -> File | None:
        """The piece's file, wherever it has moved. None if it is gone and the job allows that."""
        missing = None
        try:
            file = self._location.file(piece.name, 0).opened()
            if file.began_as(piece.size, piece.fingerprint):
                if file.remote and not self._spec.follow:
                    self._verified.add((piece.name, piece.size, piece.fingerprint))
                return file.cut(piece.size)
        except MissingFileError as error:
            missing = error
        # Twice, in case it moves again meanwhile.
        for deep in (False, True, True) if piece.fingerprint else ():
            for other in self._location.nearby([piece.name], deep):
                with suppress(InputError):
                    if other.size >= piece.size and (file := other.opened()).began_as(piece.size, piece.fingerprint):
                        return file.cut(piece.size)
        if self._spec.skip_lost:
            logging.getLogger("ssqp").warning("%s is gone, so its unread rows are skipped.", piece.name)
            return None
        if missing:
            raise MissingFileError(f"{missing} To go on without its rows, set [source] skip_lost = true.")
        raise _changed(piece.name)

    def _age(self, name: str, *stamp: int) -> float:
        if self._since.get(name, (None,))[0] != stamp:
            self._since[name] = stamp, time.monotonic()
        return time.monotonic() - self._since[name][1]

    def changes(self, known: Known) -> tuple[Known, list[Piece]]:
        """What is known after a fresh look, and the pieces that it found."""
        listed = {file.name: file for file in self._location.files()}
        self._listed = listed.keys()
        if known and not listed:
            self._location.check_present()
        after: Known = {}
        pieces: list[Piece] = []
        lost = {
            name: entry
            for name, entry in known.items()
            if not (name in listed and self._follow(listed[name], entry, after, pieces)) and entry[0] > 0
        }
        others = [file for name, file in listed.items() if name not in after and file.size]
        # A log that is rotated may leave the glob with its last rows unread.
        gone = [name for name in lost if not name.startswith(_ABSENT)]
        outside = [file for file in self._location.nearby(gone, deep=False) if file.name not in listed] if gone else []
        index = _Index(known if others or outside else {})
        for file in (*others, *outside):
            with suppress(MissingFileError):
                self._place(file, file.name in listed, lost, index, after, pieces)
        for name, entry in lost.items():
            if name in listed and not self._spec.follow:
                raise _changed(name)
            key = name if name.startswith(_ABSENT) else f"{_ABSENT}{entry[1]}/{name}"
            if self._spec.follow and self._age(key) < _MISSED:
                after[key] = entry
        for table in (self._idle, self._since, self.obstacles):
            for name in table.keys() - listed.keys() - after.keys():
                del table[name]
        return known if after == known else after, pieces

    def _follow(self, listed: File, entry: list[int], after: Known, pieces: list[Piece]) -> bool:
        """Whether this is still the file that was known by its name."""
        if self._idle.get(listed.name) == (listed.size, listed.modified, *entry) or (
            listed.remote and listed.size == entry[0] and (not entry[1] or (listed.name, *entry[:2]) in self._verified)
        ):
            after[listed.name] = entry
            return True
        try:
            file = listed.opened()
        except MissingFileError:
            return False
        except InputError:
            if not self._spec.follow:
                raise
            # It may be read again once its permissions allow.
            after[listed.name] = entry
            return True
        if not file.began_as(abs(entry[0]), entry[1]) or (entry[0] < 0 and file.size != -entry[0]):
            return False
        after[file.name] = self._grown(file, entry, pieces) if entry[0] > 0 else entry
        if abs(after[file.name][0]) == file.size == listed.size:
            self._idle[file.name] = (listed.size, listed.modified, *after[file.name])
        return True

    def _place(self, listed: File, wanted: bool, lost: Known, index: _Index, after: Known, pieces: list[Piece]) -> None:
        """Take in a file that no known name accounts for: one that has moved or, if it is `wanted`, a new one."""
        try:
            file = listed.opened()
        except InputError as error:
            if wanted and not self._spec.follow:
                raise
            self.obstacles |= {listed.name: str(error)} if wanted and not isinstance(error, MissingFileError) else {}
            return
        twin = False
        for name in index.matches(file):
            if name in lost:
                # If it was rotated its writer has moved on, so a last line with no line end is whole.
                entry = self._grown(file, lost.pop(name), pieces, closed=not wanted or name in self._listed)
                after[file.name] = entry
                return
            twin = True
        if not wanted or (twin and self._spec.follow and self._age(file.name, file.opening(1)) < _COPIED):
            return
        entry = self._grown(file, [0, 0], pieces)
        if entry[0]:
            after[file.name] = entry
            index.add(file.name, entry)

    def _grown(self, file: File, entry: list[int], pieces: list[Piece], closed: bool = False) -> list[int]:
        known = entry[0]
        if file.size == known:
            return entry
        waits = self._spec.follow and not closed
        try:
            opened = open_format(file, self._spec)
            plain = isinstance(opened, TextFile) and opened.plain
            size = opened.settled(known) if waits else file.size
            if size <= known and not plain and self._is_quiet(file):
                # It lacks a last line end or an end marker, which is no fault if all of it can be read.
                size = file.size
                _ = self._end_of(file)
            if size <= known:
                return entry
            start = known if plain or not known else self._end_of(file.cut(known))
        except InputError as error:
            if not self._spec.follow:
                raise
            self.obstacles[file.name] = str(error)
            if known or not self._is_quiet(file):
                return entry
            # The reader finds the same fault, and reports it once.
            pieces.append(Piece(file.name, file.size, file.fingerprint(), 0, None))
            return [-file.size, pieces[-1].fingerprint]
        self.obstacles.pop(file.name, None)
        whole = file.cut(size)
        pieces.append(Piece(file.name, size, whole.fingerprint(), start, None))
        return [size, pieces[-1].fingerprint, whole.opening(size)]

    def _is_quiet(self, file: File) -> bool:
        return self._age(file.name, file.size, file.modified) > _QUIET

    def _end_of(self, file: File) -> int:
        """The offset after its last record, in a format whose offsets are not its own bytes."""
        return max((int(chunk.end) for chunk in deque(open_format(file, self._spec).read(0, None, None), 1)), default=0)
