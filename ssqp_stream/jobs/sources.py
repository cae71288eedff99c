"""A job's events, labels and history, as one source."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ssqp_stream.io.base import Chunk, Cursor, Lane, Source


class LaneCounts(NamedTuple):
    """How many lanes each part has. A job's lanes are numbered through the parts in this order."""

    events: int
    labels: int = 0
    history: int = 0

    def ranges(self) -> tuple[range, range, range]:
        first_history = self.events + self.labels
        return range(self.events), range(self.events, first_history), range(first_history, sum(self))


def _call_each(probes: Sequence[Callable[[], None]]) -> None:
    for probe in probes:
        probe()


class CombinedSource(Source):
    """Its `counts` are those of the cursors that it is given, and after a split those of its lanes."""

    def __init__(
        self, events: Source, labels: Source | None, history: Source | None, counts: LaneCounts | None = None
    ) -> None:
        self._parts = (events, labels, history)
        self._present = [part for part in self._parts if part]
        self.counts = counts or LaneCounts(0)
        self.live = any(part.live for part in self._present)
        self.local = any(part.local for part in self._present)
        self.finite = all(part.finite for part in self._present)

    def preview(self) -> Chunk:
        return self._present[0].preview()

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        return self.split_each(lambda part: count, cursors)

    def split_each(self, count_of: Callable[[Source], int], cursors: Sequence[Cursor] | None) -> list[Lane]:
        """A part that had no lanes before starts from its beginning."""
        lanes = [
            part.split(count_of(part), [cursors[k] for k in numbers] if cursors and numbers else None) if part else []
            for part, numbers in zip(self._parts, self.counts.ranges(), strict=True)
        ]
        self.counts = LaneCounts(*map(len, lanes))
        return [lane for part in lanes for lane in part]

    def lanes_where(self, holds: Callable[[Source], bool]) -> list[int]:
        """The numbers of the lanes whose part this holds for."""
        parts = zip(self._parts, self.counts.ranges(), strict=True)
        return [lane for part, numbers in parts if part and holds(part) for lane in numbers]

    def probe(self) -> Callable[[], None] | None:
        probes = [probe for part in self._present if (probe := part.probe())]
        return partial(_call_each, probes) if probes else None

    def commit(self, cursors: Sequence[Cursor]) -> None:
        for part, numbers in zip(self._parts, self.counts.ranges(), strict=True):
            if part:
                part.commit([cursors[k] for k in numbers])

    def close_local(self) -> None:
        for part in self._present:
            if part.local:
                part.close()

    def close(self) -> None:
        for part in self._present:
            part.close()
