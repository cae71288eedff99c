"""The driver's side of a snapshot that has shards.

The solver's `snapshot` freezes the shards that have changed, and returns the rest of its state with an empty field
`shards`. The driver fills that with what `collect_shards` gives, and with the other shards of the snapshot before.
A shard that is given as None is no longer needed.
"""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from ssqp_stream.runtime.engine import Engine
from ssqp_stream.runtime.sharding.files import Shard, ShardFiles

# No more is collected while this many bytes wait to be written.
_MOST_BACKLOG = 1 << 27
# A new solver is given its shards about this many bytes at a time.
_RESTORED_BYTES = 1 << 25


def has_shards(snapshot: Any) -> bool:
    return isinstance(snapshot, dict) and "shards" in snapshot


def shards_in(snapshot: Any) -> dict[int, Shard]:
    return snapshot["shards"] if has_shards(snapshot) else {}


def without_shards(snapshot: Any) -> Any:
    """What a new solver is made from."""
    return snapshot | {"shards": {}} if has_shards(snapshot) else snapshot


def batches(shards: Mapping[int, Shard]) -> Iterator[list[int]]:
    """The shards' numbers, in groups to restore together. There is always at least one group."""
    batch: list[int] = []
    size = 0
    for number in sorted(shards):
        if size >= _RESTORED_BYTES:
            yield batch
            batch = []
            size = 0
        data = shards[number].data
        batch.append(number)
        # One that is not in memory is large.
        size += _RESTORED_BYTES // 2 if data is None else len(data)
    yield batch


class OpenSnapshot:
    """A snapshot from the moment that it is taken until it is whole. One that has no shards is whole at once."""

    def __init__(self, snapshot: Any, earlier: Any, engine: Engine, files: ShardFiles | None) -> None:
        """`earlier` is the solver's snapshot before this one, whether or not that became whole."""
        self.taken = time.monotonic()
        self._engine = engine
        self._collecting = has_shards(snapshot)
        self._files = files if self._collecting else None
        self.snapshot = snapshot | {"shards": dict(shards_in(earlier))} if self._collecting else snapshot

    def advance(self, patience: float = 0.0) -> bool:
        """Collect a few shards, waiting up to `patience` for the storage. Returns whether the snapshot is whole."""
        if self._collecting and self._backlog(0.0) < _MOST_BACKLOG:
            parcels, self._collecting = self._engine.call("collect_shards")
            for number, parcel in parcels.items():
                if parcel is None:
                    self.snapshot["shards"].pop(number, None)
                    continue
                shard = self.snapshot["shards"][number] = Shard(parcel.open())
                if self._files:
                    self._files.write_soon(shard)
            if self._collecting:
                return False
        return not self._backlog(patience) and not self._collecting

    def _backlog(self, timeout: float) -> int:
        return self._files.backlog(timeout) if self._files else 0
