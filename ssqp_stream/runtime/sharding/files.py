"""The files of shards, in a folder beside the checkpoints. Each is written once, and checkpoints share it.

A file counts only once a checkpoint lists it with its checksum, so writing one needs no atomic rename.
"""

import hashlib
import os
import re
from collections.abc import Collection, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pyarrow import fs

_NAME = re.compile(r"shard-(\d+)-(\d+)\.bin")
# Files that are written side by side, since each waits for a disk or a network.
_WRITERS = 4
# A shard up to this size also stays in memory, so that a small job can go back to it while its storage is away.
_KEPT_BYTES = 1 << 20


class ShardFile(NamedTuple):
    """As a checkpoint lists it."""

    name: str
    sha256: str


@dataclass(eq=False)
class Shard:
    """One value of a shard, which is in memory, in a file, or in both."""

    data: bytes | None
    file: ShardFile | None = None


class DamagedShardError(Exception):
    """A shard's file is missing, or is not what was written."""


def sync_folder(path: str) -> None:
    """Make the names of its files durable. Windows cannot open a folder, and journals its names anyway."""
    if os.name != "posix":
        return
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class ShardFiles:
    """It writes and deletes in the background. A file's name has the number of the run, and then its own."""

    def __init__(self, system: fs.FileSystem, path: str, run: int) -> None:
        self._system = system
        self._path = path
        self._local = isinstance(system, fs.LocalFileSystem)
        self._run = run
        self._count = 0
        self._threads = ThreadPoolExecutor(_WRITERS, "ssqp-shards")
        self._writes: dict[Future[None], int] = {}  # and their bytes
        self._away = False

    def close(self) -> None:
        self._threads.shutdown()

    def _next_name(self) -> str:
        self._count += 1
        return f"shard-{self._run:010d}-{self._count:010d}.bin"

    def write_soon(self, shard: Shard) -> None:
        """If it cannot be written it stays in memory, and `write_missing` tries again."""
        assert shard.data is not None
        size = len(shard.data)
        self._writes[self._threads.submit(self._try_to_write, shard, self._next_name())] = size

    def _try_to_write(self, shard: Shard, name: str) -> None:
        # After one failure the others are not tried, since each might wait for a timeout.
        if not self._away:
            try:
                self._write(shard, name)
            except OSError:
                self._away = True

    def _write(self, shard: Shard, name: str) -> None:
        data = shard.data
        assert data is not None
        if self._local:
            Path(self._path).mkdir(exist_ok=True)
            with Path(self._path, name).open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        else:
            with self._system.open_output_stream(f"{self._path}/{name}") as stream:
                stream.write(data)
        shard.file = ShardFile(name, hashlib.sha256(data).hexdigest())
        if len(data) > _KEPT_BYTES:
            shard.data = None

    def backlog(self, timeout: float | None = 0.0) -> int:
        """The bytes that are still being written, after waiting up to `timeout` for them."""
        for write in wait(self._writes, timeout).done:
            del self._writes[write]
            write.result()
        return sum(self._writes.values())

    def write_missing(self, shards: Collection[Shard]) -> None:
        """Afterwards each of these has a durable file. Raises OSError if that cannot be."""
        if not all(shard.file for shard in shards):
            self.backlog(None)
        for shard in shards:
            if not shard.file:
                self._write(shard, self._next_name())
        self._away = False
        if self._local and shards:
            sync_folder(self._path)

    def opened(self, file: ShardFile) -> Shard:
        """A shard that a checkpoint lists, once its file has been checked."""
        data = self._verified(file)
        return Shard(data if len(data) <= _KEPT_BYTES else None, file)

    def read(self, shard: Shard) -> bytes:
        if (data := shard.data) is not None:
            return data
        assert shard.file is not None
        return self._verified(shard.file)

    def _verified(self, file: ShardFile) -> bytes:
        path = f"{self._path}/{file.name}"
        try:
            with self._system.open_input_stream(path) as stream:
                data: bytes = stream.read()
        except FileNotFoundError:
            raise DamagedShardError(f"{path} is missing") from None
        if hashlib.sha256(data).hexdigest() != file.sha256:
            raise DamagedShardError(f"{path} is damaged")
        return data

    def delete_others(self, needed: Iterable[ShardFile], of_earlier_runs: bool) -> None:
        """It spares the files of a later run, and those that this one writes from now on."""
        if not self.backlog():
            first = (0 if of_earlier_runs else self._run, 0)
            self._threads.submit(self._delete, {file.name for file in needed}, first, (self._run, self._count))

    def _delete(self, spared: set[str], first: tuple[int, int], last: tuple[int, int]) -> None:
        with suppress(OSError):
            for info in self._system.get_file_info(fs.FileSelector(self._path, allow_not_found=True)):
                match = _NAME.fullmatch(info.base_name)
                if match and info.base_name not in spared and first <= (int(match[1]), int(match[2])) <= last:
                    with suppress(FileNotFoundError):
                        self._system.delete_file(info.path)
