"""Each worker's copy of the table, which the solver keeps up to date by sending only the rows that have changed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.solvers.online.workers import Version, WorkerState
from ssqp_stream.solvers.paper.sparse.steps import blank_table, used_rows

_NAME = "copy of the model"
# The log spans at most this many rounds, and lists at most this many columns. A worker that has missed more is sent the
# whole table.
_LONGEST_LOG = 256
_MOST_LOGGED = 1 << 24


def union(parts: Iterable[Array], count: int) -> Array:
    """The sorted numbers, all below `count`, that are in any of the parts."""
    parts = [np.empty(0, np.int32), *parts]
    if 64 * sum(map(len, parts)) < count:
        return np.unique(np.concatenate(parts)).astype(np.int32)
    marks = np.zeros(count, bool)
    for part in parts:
        marks[part] = True
    return np.flatnonzero(marks).astype(np.int32)


@dataclass(frozen=True)
class TableUpdate:
    """Brings a copy from the version `since`, or from nothing, to `version`."""

    since: Version | None
    version: Version
    columns: Array
    entries: Array
    intercept: Array  # its row, which is the table's last however many columns are added

    def applied(self, kept: WorkerState, count: int) -> Array:
        """The worker's table, of `count` rows."""
        room: Array = blank_table(count) if self.since is None else kept.get(_NAME, self.since)
        if len(room) < count:
            # With rows to spare, so that a new term does not copy all the others.
            larger = blank_table(2 * count)
            larger[: len(room)] = room
            room = larger
        room[self.columns] = self.entries
        room[count - 1] = self.intercept
        kept.keep(_NAME, self.version, room)
        return room[:count]


class Replicas:
    """The solver's record of which columns each round changed, and of the version that each worker has."""

    def __init__(self) -> None:
        self._version = Version.first()
        self._log: dict[int, list[Array]] = {}  # by the number of the version that they changed
        self._held: dict[int, Version] = {}  # by worker
        self._updates: dict[Version | None, TableUpdate] = {}

    def note(self, *columns: Array) -> None:
        """These rows of the table have changed. The intercept's is always sent, so it need not be listed."""
        if self._held:
            self._log.setdefault(self._version.number, []).extend(columns)
        self._updates = {}

    def forget(self) -> None:
        """Any row may have changed."""
        self._held = {}
        self._log = {}
        self._updates = {}

    def update_for(self, worker: int, table: Array) -> TableUpdate:
        since = self._held.get(worker)
        if since not in self._updates:
            columns = self._changed_since(since, table)
            self._updates[since] = TableUpdate(
                since, self._version.following(), columns, np.take(table, columns, axis=0), table[-1].copy()
            )
        return self._updates[since]

    def _changed_since(self, since: Version | None, table: Array) -> Array:
        if since is None:
            return used_rows(table).astype(np.int32)
        return union(
            (part for number, parts in self._log.items() if number >= since.number for part in parts), len(table)
        )

    def confirm(self, workers: Iterable[int]) -> None:
        """These have applied their updates."""
        self._version = self._version.following()
        self._held |= dict.fromkeys(workers, self._version)
        logged = sum(len(part) for parts in self._log.values() for part in parts)
        oldest = self._version.number - (_LONGEST_LOG if logged <= _MOST_LOGGED else 0)
        self._held = {worker: version for worker, version in self._held.items() if version.number >= oldest}
        needed = min(version.number for version in self._held.values())
        self._log = {number: parts for number, parts in self._log.items() if number >= needed}
        self._updates = {}
