"""Checkpoints: numbered files, each a header line and an archive.

A checkpoint counts only if its checksum holds, so writing one needs no atomic rename, and object stores work
as disks do. A torn one is passed over for the one before.

An object store has no lock either. So each run numbers its checkpoints from far above those that it found.
A driver that was cut off, and comes back, can then neither overwrite nor outrank its successor's, and it stops
when it sees one.
"""

import fcntl
import hashlib
import json
import logging
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from pyarrow import fs

from ssqp_stream.errors import InputError, SsqpError, StorageError
from ssqp_stream.io.uri import file_system, public, storage_error
from ssqp_stream.storage.codec import decode, encode

FORMAT = 1
_NAME = re.compile(r"checkpoint-(\d+)\.ssqp")
# More checkpoints than an earlier driver writes while a new one starts.
_LEAP = 100_000
log = logging.getLogger("ssqp")


class Checkpoints:
    """A job's state folder, on a disk or in an object store."""

    def __init__(self, uri: str, folder: Path, subfolder: str = "") -> None:
        self.uri = public(uri)
        self._system, path = file_system(uri, folder)
        self._path = f"{path.rstrip('/')}/{subfolder}" if subfolder else path
        self._local = isinstance(self._system, fs.LocalFileSystem)
        self._counters = f"{self._path.rstrip('/')}/counters.json"
        self._lock: IO[bytes] | None = None
        self._good: int | None = None
        try:
            if self._local:
                Path(self._path).mkdir(parents=True, exist_ok=True)
                self._lock = Path(self._path, "lock").open("wb")  # noqa: SIM115
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._newest = max(self._numbers(), default=0) + _LEAP + secrets.randbelow(_LEAP)
        except BlockingIOError:
            self.close()
            raise InputError(f"Another job is using [run] state {self.uri}. Stop it, or use another.") from None
        except OSError as error:
            raise storage_error(error, f"Cannot use [run] state {self.uri}: {error}") from None

    def close(self) -> None:
        if self._lock:
            self._lock.close()

    def _file(self, number: int) -> str:
        return f"{self._path.rstrip('/')}/checkpoint-{number:010d}.ssqp"

    def _numbers(self) -> list[int]:
        infos = self._system.get_file_info(fs.FileSelector(self._path, allow_not_found=True))
        return sorted(int(match[1]) for info in infos if (match := _NAME.fullmatch(info.base_name)))

    def load(self) -> dict[str, Any] | None:
        numbers = self._numbers()
        for number in reversed(numbers):
            with self._system.open_input_stream(self._file(number)) as stream:
                body = self._verified(stream.read())
            if body is not None:
                self._good = number
                return dict(decode(body))
            log.warning("%s is damaged, so the one before it is used.", self._file(number))
        if numbers:
            raise InputError(f"Every checkpoint in {self.uri} is damaged. Restore one, or empty it to start again.")
        return None

    def _verified(self, data: bytes) -> bytes | None:
        line, _, body = data.partition(b"\n")
        try:
            header = json.loads(line)
            later = header["format"] > FORMAT
            intact = header["sha256"] == hashlib.sha256(body).hexdigest()
        except (ValueError, KeyError, TypeError):
            return None
        if later:
            raise InputError(f"{self.uri} has format {header['format']}, from a later release. Upgrade ssqp-stream.")
        return body if intact else None

    def save(self, state: dict[str, Any], twice: bool = False) -> None:
        """With `twice` no earlier state is left to fall back on, so damage to one file cannot undo this one."""
        try:
            body = encode(state)
            self._save(body, keep_earlier=not twice)
        except OSError as error:
            raise StorageError(f"Cannot write a checkpoint to {self.uri}: {error}.") from None
        if twice:
            with suppress(OSError):
                self._save(body, keep_earlier=True)

    def clear(self) -> None:
        with suppress(OSError):
            for number in self._numbers():
                self._system.delete_file(self._file(number))

    def load_counters(self) -> dict[str, int]:
        """The highest counts that /metrics has shown, or none."""
        with suppress(OSError, ValueError, TypeError), self._system.open_input_stream(self._counters) as stream:
            return {name: int(count) for name, count in dict(json.loads(stream.read())).items()}
        return {}

    def save_counters(self, counters: dict[str, int]) -> None:
        with suppress(OSError):
            self._write(self._counters, json.dumps(counters).encode(), "counters.partial")

    def _save(self, body: bytes, keep_earlier: bool) -> None:
        numbers = self._numbers()
        if max(numbers, default=0) > self._newest:
            raise SsqpError(f"A later job has taken over {self.uri}. This one stops, so that no row counts twice.")
        self._newest += 1
        header = json.dumps({"format": FORMAT, "sha256": hashlib.sha256(body).hexdigest()})
        self._write(self._file(self._newest), f"{header}\n".encode() + body, "partial")
        before = self._good
        self._good = self._newest
        for number in numbers:
            if number != before or not keep_earlier:
                with suppress(OSError):
                    self._system.delete_file(self._file(number))

    def _write(self, path: str, data: bytes, scratch: str) -> None:
        if not self._local:
            with self._system.open_output_stream(path) as stream:
                stream.write(data)
            return
        # Like an object store's upload, the file appears whole or not at all: a torn first one would look like damage.
        partial = Path(self._path, scratch)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        folder = os.open(self._path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
