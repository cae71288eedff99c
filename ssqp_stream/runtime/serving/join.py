"""The matching of labels to events by their ids."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.serving.records import Labels

# The ids of events that no longer wait are remembered in pages, to tell a late or repeated label from an unknown one.
_PAGE_IDS = 1 << 13
_MOST_PAGES = 32
# Labels that have no event are looked over whenever this share of the wait has passed.
_SWEEP_SHARE = 1 / 16
# A record of `Labels`: its time, its target and its conditions.
Label = tuple[float, float, int]


class RecentIds:
    """The latest ids that were added, each with its event's time."""

    def __init__(self) -> None:
        self.times: dict[str, float] = {}
        self.pages: deque[dict[str, float]] = deque([{}])
        self.first_page = 0

    def add(self, identifier: str, time: float) -> None:
        page = self.pages[-1]
        self.times[identifier] = page[identifier] = time
        if len(page) < _PAGE_IDS:
            return
        self.pages.append({})
        if len(self.pages) > _MOST_PAGES:
            self.first_page += 1
            for forgotten, then in self.pages.popleft().items():
                if self.times.get(forgotten) == then:
                    del self.times[forgotten]

    def restore(self, first_page: int, pages: Iterable[dict[str, float]]) -> None:
        self.first_page = first_page
        self.pages = deque(pages)
        for page in self.pages:
            self.times.update(page)


class Join:
    """A label counts if its time is at most `wait` after its event's. It may be read before the event is.

    Its large dicts hold only strings and numbers, so that the garbage collector never walks them.
    """

    def __init__(self, wait: float) -> None:
        self.wait = wait
        # For each id that waits, the number and the time of its event.
        self._numbers: dict[str, int] = {}
        self._times: dict[str, float] = {}
        self._early: dict[str, Label] = {}
        self._next_sweep = -math.inf
        self.labelled = RecentIds()
        self.expired = RecentIds()
        self.counts = Counter[str]()

    @property
    def early_labels(self) -> int:
        return len(self._early)

    def is_repeat(self, identifier: str, time: float) -> bool:
        """Whether an event has been seen before. An id may be used again once its last event waits no longer."""
        return (
            time <= self._times.get(identifier, -math.inf) + self.wait
            or time <= self.labelled.times.get(identifier, -math.inf)
            or time <= self.expired.times.get(identifier, -math.inf)
        )

    def add_event(self, identifier: str, number: int, time: float) -> Label | None:
        """Returns its label, if that came first. Otherwise it waits."""
        if label := self._early.pop(identifier, None):
            if label[0] <= time + self.wait:
                self.labelled.add(identifier, time)
                return label
            self.counts["late"] += 1
        self._numbers[identifier] = number
        self._times[identifier] = time
        return None

    def add_label(self, identifier: str, label: Label) -> int | None:
        """Returns the number of its event, if that is waiting for it."""
        if label[0] <= self._times.get(identifier, -math.inf) + self.wait:
            self.labelled.add(identifier, self._times.pop(identifier))
            return self._numbers.pop(identifier)
        labelled = self.labelled.times.get(identifier, -math.inf)
        expired = self.expired.times.get(identifier, -math.inf)
        if identifier in self._times or expired > labelled:
            self.counts["late"] += 1
        elif labelled > -math.inf or identifier in self._early:
            self.counts["repeated"] += 1
        else:
            self._early[identifier] = label
        return None

    def expire(self, identifiers: Array, numbers: Array) -> None:
        self.counts["expired"] += len(numbers)
        for identifier, number in zip(identifiers.tolist(), numbers.tolist(), strict=True):
            # A later event may have taken the id.
            if self._numbers.get(identifier) == number:
                del self._numbers[identifier]
                self.expired.add(identifier, self._times.pop(identifier))

    def give_up_labels(self, clock: float) -> None:
        """Those whose events have not come, though events of this time have."""
        if clock < self._next_sweep:
            return
        self._next_sweep = clock + _SWEEP_SHARE * self.wait
        kept = {identifier: label for identifier, label in self._early.items() if label[0] + self.wait >= clock}
        self.counts["unknown"] += len(self._early) - len(kept)
        self._early = kept

    def stored(self) -> dict[str, Any]:
        """The waiting events and the recent ids are stored in pages."""
        time, target, conditions = np.array([*self._early.values()], float).reshape(-1, 3).T
        ids = np.array([*self._early], object)
        early = Labels(ids, time, target, conditions.astype(np.int64), np.zeros(len(ids), np.int32))
        return {"early": early.stored(), "counts": dict(self.counts), "next_sweep": self._next_sweep}

    def restore(self, stored: Mapping[str, Any]) -> None:
        early = Labels.restored(stored["early"])
        self._early = dict(zip(early.id.tolist(), listed_labels(early), strict=True))
        self.counts = Counter(stored["counts"])
        self._next_sweep = stored["next_sweep"]

    def restore_events(self, identifiers: Array, numbers: Array, times: Array) -> None:
        """In the order of their numbers."""
        self._numbers.update(zip(identifiers.tolist(), numbers.tolist(), strict=True))
        self._times.update(zip(identifiers.tolist(), times.tolist(), strict=True))


def listed_labels(labels: Labels) -> list[Label]:
    return list(zip(labels.time.tolist(), labels.target.tolist(), labels.conditions.tolist(), strict=True))
