"""Carries a lane that only the driver can read, such as standard input, to a worker."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ssqp_actors.actors import LOST, UNTRACED, get
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader

# Chunks that may wait unread. Past that the driver stops reading, which holds the producer back.
_AHEAD = 4
# A call takes milliseconds, so small chunks are left to gather for this many seconds. At the usual `max_delay` that is
# a little longer than the solver leaves between rounds, so a chunk that arrives does not wait again.
_PACE = 0.027
# A chunk of fewer bytes than this is small.
_SMALL_BYTES = 1 << 19
# An idle driver asks this often whether the relay still has its entries.
_HEARTBEAT = 0.5
Entry = Chunk | Exception


class Relay:
    """A numbered log of chunks. An exception, EOFError included, is its last entry.

    The driver has a copy of each entry, so a relay that Ray has restarted is filled again.
    """

    def __init__(self) -> None:
        self._log: dict[int, Entry] = {}
        self._written = self._read = 0
        self._changed = threading.Condition()

    def put(self, first: int, number: int, entry: Entry | None) -> int:
        """No one will ask for an entry before `first` again. Returns the number of the entry that is wanted next."""
        with self._changed:
            self._log = {kept: item for kept, item in self._log.items() if kept >= first}
            self._written = max(self._written, first)
            self._read = max(self._read, first)
            if entry is None or number != self._written:
                return self._written
            if self._changed.wait_for(lambda: number - self._read < _AHEAD, _HEARTBEAT):
                self._log[number] = entry
                self._written = number + 1
                self._changed.notify_all()
            return self._written

    def take(self, number: int, timeout: float) -> tuple[Entry | None, bool]:
        """The entry, and whether another follows it."""
        with self._changed:
            self._read = max(self._read, number)
            self._changed.notify_all()
            self._changed.wait_for(lambda: number < self._written, timeout)
            return self._log.get(number), number + 1 < self._written


@dataclass
class _RelayedLane(Lane, Reader):
    """Its own reader. The position is a number in the relay's log."""

    relay: Any
    number: int = 0
    drained: float = 0.0  # when the relay last had nothing more
    released: int = 0  # in the driver: the first entry that no snapshot covers

    def open(self, position: Position, columns: Sequence[str]) -> "_RelayedLane":
        return _RelayedLane(self.relay, _number(position))

    def read(self, timeout: float) -> Chunk | None:
        if not timeout and time.monotonic() - self.drained < _PACE:
            return None
        taken: tuple[Entry | None, bool] = get(self.relay.take.remote(self.number, timeout))
        item, more = taken
        self.drained = 0.0 if more else time.monotonic()
        if isinstance(item, Exception):
            raise item
        if item is None:
            return None
        self.number += 1
        # A plain chunk, since a subclass would give cursors in its own source's terms.
        return Chunk(item.table, self.number - 1, self.number, item.place, item.faults)

    def release(self, cursor: Cursor) -> None:
        self.released = _number(cursor.position)


def _number(position: Position) -> int:
    """Until a chunk has been read, the position is still the origin of the lane being relayed."""
    return position if isinstance(position, int) else 0


def _pump(reader: Reader, lane: _RelayedLane, done: threading.Event) -> None:
    """Entries are kept until a snapshot covers them, so that a lost worker, solver or relay loses no row."""
    kept: dict[int, Entry] = {}
    count = wanted = 0
    ended = False
    while not done.is_set():
        if wanted == count and ended:
            done.wait(_HEARTBEAT)
        elif wanted == count:
            try:
                entry: Entry | None = reader.read(_HEARTBEAT)
            except Exception as error:
                entry = error
                ended = True
            if entry is not None:
                kept[count] = entry
                count += 1
        first = lane.released
        entry = kept.get(wanted)
        kept = {number: entry for number, entry in kept.items() if number >= first}
        small = isinstance(entry, Chunk) and wanted == count - 1 and entry.table.nbytes < _SMALL_BYTES
        due = time.monotonic() + (_PACE if small else 0.0)
        try:
            wanted = ray.get(lane.relay.put.remote(first, wanted, entry))
        except LOST:
            due += _HEARTBEAT
        done.wait(due - time.monotonic())


@contextmanager
def relayed(lane: Lane, columns: Sequence[str]) -> Iterator[Lane]:
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
    options = {"num_cpus": 0, "max_concurrency": 8, "max_restarts": -1, "max_task_retries": -1}
    relay: Any = ray.remote(Relay).options(**UNTRACED, **options, scheduling_strategy=here).remote()
    done = threading.Event()
    relayed_lane = _RelayedLane(relay)
    thread = threading.Thread(
        target=_pump, args=[lane.open(lane.origin.position, columns), relayed_lane, done], daemon=True
    )
    thread.start()
    try:
        yield relayed_lane
    finally:
        done.set()
        ray.kill(relay)
        thread.join()
