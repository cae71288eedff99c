"""The earlier checkpoints that [run] keep asks for, in the folder `kept`. Their gaps grow with their age."""

import json
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pyarrow import fs

from ssqp_stream.runtime.sharding.files import ShardFile

_NAME = re.compile(r"kept-(\d+)\.json")
# The least gap between two, as a share of `keep`: a minute in a day.
_LEAST_GAP = 1 / 1440
# One is dropped if the gap that it leaves is under this share of its successor's age. About 50 remain.
_GAP_SHARE = 1 / 4


class Kept(NamedTuple):
    """What is known of a kept checkpoint without reading it. A JSON file beside it has these fields."""

    time: float  # seconds since 1970
    version: int
    rows: int | None
    recent_loss: float | None
    shards: list[ShardFile]
    before_rewind: bool = False  # such a one is not thinned out


def thinned(kept: Sequence[Kept], now: float, span: float) -> list[Kept]:
    """Those to go on keeping, oldest first. One is older than the `span`, so that all of that is covered."""
    recent = [each for each in kept if each.time > now - span]
    candidates = kept[max(0, len(kept) - len(recent) - 1) :]
    staying = list(candidates[:1])
    for each, successor in zip(candidates[1:], [*candidates[2:], None], strict=False):
        is_needed = successor is None or successor.time - staying[-1].time >= _GAP_SHARE * (now - successor.time)
        if is_needed or each.before_rewind:
            staying.append(each)
    return staying


def listed_in(system: fs.FileSystem, path: str) -> list[Kept]:
    """Oldest first. A description that is damaged, or that a running job has just deleted, is passed over."""
    found = []
    for info in system.get_file_info(fs.FileSelector(path, allow_not_found=True)):
        if _NAME.fullmatch(info.base_name):
            with suppress(ValueError, TypeError, FileNotFoundError), system.open_input_stream(info.path) as stream:
                kept = Kept(**json.loads(stream.read()))
                found.append(kept._replace(shards=[ShardFile(*file) for file in kept.shards]))
    return sorted(found, key=lambda each: each.time)


class KeptCheckpoints:
    """Without a `span` it adds none by itself, and deletes none."""

    def __init__(
        self, system: fs.FileSystem, path: str, span: float | None, write: Callable[[str, bytes], None]
    ) -> None:
        self._system = system
        self._path = path
        self._span = span
        self._write = write
        self.listed = listed_in(system, path)

    def file(self, kept: Kept, suffix: str = "ssqp") -> str:
        return f"{self._path}/kept-{round(kept.time * 1000)}.{suffix}"

    @property
    def shard_files(self) -> list[ShardFile]:
        return [file for each in self.listed for file in each.shards]

    def offer(self, data: bytes, kept: Kept) -> None:
        """A checkpoint that has just been saved."""
        if not self._span or (self.listed and abs(kept.time - self.listed[-1].time) < _LEAST_GAP * self._span):
            return
        self.add(data, kept)
        staying = thinned(self.listed, kept.time, self._span)
        for dropped in (each for each in self.listed if each not in staying):
            # Without its description it is no longer listed, so that goes first.
            for suffix in ("json", "ssqp"):
                with suppress(OSError):
                    self._system.delete_file(self.file(dropped, suffix))
        self.listed = staying

    def add(self, data: bytes, kept: Kept) -> None:
        self._write(self.file(kept), data)
        self._write(self.file(kept, "json"), json.dumps(kept._asdict()).encode())
        self.listed = sorted([*self.listed, kept], key=lambda each: each.time)


def described(state: dict[str, Any], shards: list[ShardFile]) -> Kept:
    """A stream's checkpoint, as of now."""
    outputs = state["outputs"]
    return Kept(round(time.time(), 3), outputs["version"], outputs.get("used"), outputs.get("recent_loss"), shards)
