"""Checkpoints: numbered files, each a header line and an archive.

A checkpoint counts only if its checksum holds, so writing one needs no atomic rename, and object stores work
as disks do. A torn one is passed over for the one before.

An object store has no lock either. So each run numbers its checkpoints from far above those that it found.
A driver that was cut off, and comes back, can then neither overwrite nor outrank its successor's, and it stops
when it sees one.

The checkpoint of a keyed stream also lists the files of its shards, and counts only if all their checksums hold too.
"""

import hashlib
import json
import logging
import os
import re
import secrets
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout
from pyarrow import fs

from ssqp_stream.errors import InputError, SsqpError, StorageError
from ssqp_stream.io.uri import file_system, public, storage_error
from ssqp_stream.runtime.sharding.files import DamagedShardError, Shard, ShardFile, ShardFiles, sync_folder
from ssqp_stream.runtime.sharding.snapshots import has_shards, shards_in
from ssqp_stream.runtime.state.first_release import migrated
from ssqp_stream.runtime.state.kept import Kept, KeptCheckpoints, described
from ssqp_stream.storage.codec import decode, encode

# A checkpoint has the lowest format that can hold it, so that an earlier release reads all that it can.
_PLAIN_FORMAT = 1
_SHARDED_FORMAT = 2
FORMAT = _SHARDED_FORMAT
_NAME = re.compile(r"checkpoint-(\d+)\.ssqp")
# More checkpoints than an earlier driver writes while a new one starts.
_LEAP = 100_000
log = logging.getLogger("ssqp")


def kept_folder(path: str) -> str:
    return f"{path.rstrip('/')}/kept"


class Checkpoints:
    """A job's state folder, on a disk or in an object store."""

    def __init__(self, uri: str, folder: Path, subfolder: str = "", keep: float | None = None) -> None:
        self.uri = public(uri)
        self._system, path = file_system(uri, folder)
        self._path = f"{path.rstrip('/')}/{subfolder}" if subfolder else path
        self._local = isinstance(self._system, fs.LocalFileSystem)
        self._counters = f"{self._path.rstrip('/')}/counters.json"
        self._lock: BaseFileLock | None = None
        self._good: int | None = None
        # For each checkpoint that was loaded or saved and is still kept, the files of its shards.
        self._listed: dict[int, list[ShardFile]] = {}
        self._has_saved = False
        try:
            if self._local:
                Path(self._path).mkdir(parents=True, exist_ok=True)
                self._lock = FileLock(Path(self._path, "lock"), thread_local=False)
                self._lock.acquire(blocking=False)
            self._newest = max(self._numbers(), default=0) + _LEAP + secrets.randbelow(_LEAP)
            self.kept = KeptCheckpoints(self._system, kept_folder(self._path), keep, self._write_kept)
        except Timeout:
            self._unlock()
            raise InputError(f"Another job is using [run] state {self.uri}. Stop it, or use another.") from None
        except OSError as error:
            raise storage_error(error, f"Cannot use [run] state {self.uri}: {error}") from None
        self.shard_files = ShardFiles(self._system, f"{self._path.rstrip('/')}/shards", self._newest)

    def close(self) -> None:
        self.shard_files.close()
        self._unlock()

    def _unlock(self) -> None:
        if self._lock:
            self._lock.release()

    def _file(self, number: int) -> str:
        return f"{self._path.rstrip('/')}/checkpoint-{number:010d}.ssqp"

    def _numbers(self) -> list[int]:
        infos = self._system.get_file_info(fs.FileSelector(self._path, allow_not_found=True))
        return sorted(int(match[1]) for info in infos if (match := _NAME.fullmatch(info.base_name)))

    def load(self) -> dict[str, Any] | None:
        if (state := self.newest()) is None and self._numbers():
            raise InputError(f"Every checkpoint in {self.uri} is damaged. Restore one, or empty it to start again.")
        return state

    def newest(self) -> dict[str, Any] | None:
        """The newest that is not damaged."""
        for number in reversed(self._numbers()):
            with self._system.open_input_stream(self._file(number)) as stream:
                body = self._verified(stream.read())
            if body is None:
                log.warning("%s is damaged, so the one before it is used.", self._file(number))
                continue
            try:
                state = migrated(self._with_shards(dict(decode(body))))
            except DamagedShardError as error:
                log.warning("%s, so the checkpoint before %s is used.", error, self._file(number))
                continue
            self._good = number
            self._listed[number] = _files_of(shards_in(state.get("solver")).values())
            return state
        return None

    def load_kept(self, kept: Kept) -> dict[str, Any]:
        path = self.kept.file(kept)
        try:
            with self._system.open_input_stream(path) as stream:
                if body := self._verified(stream.read()):
                    return self._with_shards(dict(decode(body)))
            raise InputError(f"{path} is damaged. Choose another checkpoint.")
        except (DamagedShardError, FileNotFoundError) as error:
            raise InputError(f"{path} cannot be used: {error}. Choose another checkpoint.") from None

    def _with_shards(self, state: dict[str, Any]) -> dict[str, Any]:
        """With shards in the place of the list of their files."""
        shards: dict[int, Any] = shards_in(state.get("solver"))
        for number, listed in shards.items():
            shards[number] = self.shard_files.opened(ShardFile(*listed))
        return state

    def claim(self, state: dict[str, Any]) -> None:
        """Stop an earlier driver on an object store now, before it deletes the shards of this loaded state."""
        if not self._local and has_shards(state["solver"]):
            with suppress(StorageError):
                self.save(state)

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
            data, files = self._encoded(state)
            self._save(data, files, keep_earlier=not twice)
            if "outputs" in state:
                self.kept.offer(data, described(state, files))
        except OSError as error:
            raise StorageError(f"Cannot write a checkpoint to {self.uri}: {error}.") from None
        if twice:
            with suppress(OSError):
                self._save(data, files, keep_earlier=True)

    def keep_before_rewind(self, state: dict[str, Any]) -> Kept:
        data, files = self._encoded(state)
        kept = described(state, files)._replace(before_rewind=True)
        self.kept.add(data, kept)
        return kept

    def _encoded(self, state: dict[str, Any]) -> tuple[bytes, list[ShardFile]]:
        """A checkpoint's bytes, and the files of its shards."""
        shards = shards_in(state.get("solver"))
        file_format = _PLAIN_FORMAT
        if has_shards(state.get("solver")):
            # Shards first: a checkpoint must never list a file that may not be there.
            self.shard_files.write_missing(shards.values())
            listed = {number: shard.file for number, shard in shards.items()}
            state = state | {"solver": state["solver"] | {"shards": listed}}
            file_format = _SHARDED_FORMAT
        body = encode(state)
        header = json.dumps({"format": file_format, "sha256": hashlib.sha256(body).hexdigest()})
        return f"{header}\n".encode() + body, _files_of(shards.values())

    def delete_shards(self, in_use: Iterable[Shard]) -> None:
        """All but these, and those of the checkpoints that are kept."""
        needed = [*_files_of(in_use), *(file for files in self._listed.values() for file in files)]
        needed += self.kept.shard_files
        # Until this run has saved, there may be checkpoints whose lists it has not read.
        self.shard_files.delete_others(needed, of_earlier_runs=self._has_saved)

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

    def _save(self, data: bytes, shard_files: list[ShardFile], keep_earlier: bool) -> None:
        numbers = self._numbers()
        if max(numbers, default=0) > self._newest:
            raise SsqpError(f"A later job has taken over {self.uri}. This one stops, so that no row counts twice.")
        self._newest += 1
        self._write(self._file(self._newest), data, "partial")
        before = self._good
        self._good = self._newest
        self._listed = {number: files for number, files in self._listed.items() if number == before and keep_earlier}
        self._listed[self._newest] = shard_files
        self._has_saved = True
        for number in numbers:
            if number != before or not keep_earlier:
                with suppress(OSError):
                    self._system.delete_file(self._file(number))

    def _write_kept(self, path: str, data: bytes) -> None:
        if self._local:
            Path(path).parent.mkdir(exist_ok=True)
        self._write(path, data, "partial")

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
        sync_folder(str(Path(path).parent))


def _files_of(shards: Iterable[Shard]) -> list[ShardFile]:
    return [shard.file for shard in shards if shard.file]
