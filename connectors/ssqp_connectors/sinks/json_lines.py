"""A log in JSON Lines."""

import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

from ssqp_connectors.sinks.rotation import Rotation
from ssqp_stream.io.base import Sink
from ssqp_stream.result import Result

_CHECKED_BYTES = 4096


def as_lines(records: Sequence[Result]) -> str:
    return "".join(json.dumps(record) + "\n" for record in records)


def write_all(file: FileIO, data: bytes) -> None:
    """Without a buffer, in which bytes that the disk refused would wait to be written later."""
    left = memoryview(data)
    while left:
        left = left[file.write(left) :]


class LineFile:
    """A file to which each write adds all of its lines, or none."""

    def __init__(self, path: Path) -> None:
        # Appending, so that a log rotated by copy and truncate goes on at its new end.
        self._file = path.open("a+b", buffering=0)

    @property
    def length(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def append(self, records: Sequence[Result]) -> None:
        before = self.length
        try:
            write_all(self._file, as_lines(records).encode())
        except OSError:
            with suppress(OSError):
                self._file.truncate(before)
            raise

    def sync(self) -> int:
        """Returns what tells this file from another."""
        os.fsync(self._file.fileno())
        return _check(self._file.fileno(), self.length)

    def close(self) -> None:
        self._file.close()


def _check(descriptor: int, length: int) -> int:
    """Of a file's last bytes before `length`. An empty file has only its inode to go by."""
    if not length:
        return os.fstat(descriptor).st_ino
    count = min(length, _CHECKED_BYTES)
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, length - count, os.SEEK_SET)
    data = os.read(descriptor, count)
    os.lseek(descriptor, position, os.SEEK_SET)
    return zlib.crc32(data)


class JsonLinesSink(Sink):
    """On resuming, what was written after the checkpoint is cut off. A mark that is a number is a length alone."""

    rewinds = True

    def __init__(self, path: Path, mark: dict[str, int] | int | None, most_bytes: float) -> None:
        saved = {"number": 0, "length": mark} if isinstance(mark, int) else mark or {}

        def is_marked(other: Path) -> bool:
            with other.open("rb") as file:
                return "check" not in saved or _check(file.fileno(), saved["length"]) == saved["check"]

        self._path = path
        self._most_bytes = most_bytes
        self._rotation = Rotation(path, saved.get("number"), is_marked)
        if self._rotation.resumed:
            os.truncate(path, min(saved["length"], path.stat().st_size))
        self._file = LineFile(path)

    @staticmethod
    def first_record(path: Path) -> dict[str, Any] | None:
        with suppress(OSError, ValueError, TypeError):
            if path.is_file():
                with path.open("rb") as file:
                    return dict(json.loads(file.readline()))
        return None

    def write(self, records: Sequence[Result]) -> None:
        if self._file.length >= self._most_bytes:
            self._file.sync()
            self._rotation.rotate()
            full = self._file
            self._file = LineFile(self._path)
            full.close()
        self._file.append(records)

    def flush(self) -> dict[str, int]:
        return {"check": self._file.sync(), "length": self._file.length, "number": self._rotation.number}

    def close(self) -> None:
        self._file.close()
