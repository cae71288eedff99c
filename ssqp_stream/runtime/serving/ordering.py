"""The order in which events are scored and labels are learnt.

Every lane is read some way ahead. An event's clock is the earliest time among it and the events after it in its lane,
and only labels up to that clock are learnt before it is scored. So times may be out of order by as much as is read
ahead. A lane with a backlog holds up the others, so that they go in step. One that has nothing to give holds up no
prediction, and once it is idle it holds up nothing.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.serving.records import Events, Labels, Records

# Where events have no times, their clock counts them, from here. That is before any time.
FIRST_COUNT = -(2.0**50)
# A lane's clock is the earliest of its last few times, so that one wild time does not move it.
_AGREEING = 3
# Once this many of a lane's records wait for their turn, its times are taken to be as well ordered as they will get.
_MOST_SORTED = 1 << 20
# A lane that says it has a backlog is waited for this long.
_FETCH_SECONDS = 1.0
# A round takes at most this many events, and this many times the labels that it aims for.
_MOST_EVENTS = 1 << 14
_MOST_LABELS_FACTOR = 4


@dataclass
class LaneProgress:
    """How far one lane's times have got. Only the first three fields are stored."""

    count: int = 0  # of the records read
    recent: Array = field(default_factory=lambda: np.empty(0))  # their last times
    ahead: Events = field(default_factory=lambda: Events.blank(0))  # those that wait for their turn
    ended: bool = False
    behind: bool = True  # whether it has more to give at once
    idle: bool = False
    # When it last gave a record, and when it last showed that it might have one.
    gave: float | None = None
    heard: float | None = None

    @property
    def last(self) -> float:
        return float(self.recent[-1]) if len(self.recent) else -math.inf

    @property
    def clock(self) -> float:
        return float(self.recent[-_AGREEING:].min()) if len(self.recent) else -math.inf

    def stored(self) -> list[Any]:
        return [self.count, self.recent, self.ahead.stored()]

    @classmethod
    def restored(cls, stored: Sequence[Any]) -> "LaneProgress":
        return cls(stored[0], stored[1], Events.restored(stored[2]))


class Supply(NamedTuple):
    """What a lane has after a read."""

    has_more: bool  # whether it can give more at once
    lag: int
    in_trouble: bool


class Timing(NamedTuple):
    """How some lanes' events are ordered, and how long after each its own label is known, by that clock."""

    timed: bool  # by their times, or else by their count
    delay: float  # NaN if they have no labels of their own, and infinite if it counts each key's own events


class Window(NamedTuple):
    """A round's events and labels, each in order."""

    events: Events
    clocks: Array  # one for each event
    labels: Labels
    learn_until: float  # the time up to which labels are due
    expire_until: float  # the time before which no label is still to come


class Ordering:
    """Merges some lanes of events and of labels."""

    def __init__(
        self, events: Sequence[int], labels: Sequence[int], timing: Timing, lookahead: int, idle: float
    ) -> None:
        self._event_lanes = {lane: LaneProgress() for lane in events}
        self._label_lanes = {lane: LaneProgress() for lane in labels}
        self.lanes = self._event_lanes | self._label_lanes
        self._timed = timing.timed
        self._delay = timing.delay
        self._lookahead = lookahead
        self._batch = 2 * lookahead
        self._idle = idle
        self._ready = Events.blank(0)
        self._clocks: Array = np.empty(0)
        self.labels = Labels.none()

    @property
    def events(self) -> Events:
        """All that have been read and not scored."""
        return Events.join([self._ready, *(lane.ahead for lane in self._event_lanes.values())])

    def __len__(self) -> int:
        return len(self._ready) + len(self.labels) + sum(len(lane.ahead) for lane in self._event_lanes.values())

    def _waiting(self, number: int) -> int:
        if number in self._event_lanes:
            return len(self.lanes[number].ahead)
        return int(np.count_nonzero(self.labels.lane == list(self._label_lanes).index(number)))

    def _frontier(self, number: int) -> float:
        """The time before which a lane with a backlog is taken to have no more records."""
        lane = self.lanes[number]
        if lane.ended or not lane.behind:
            return math.inf
        if not len(lane.recent):
            return -math.inf
        is_full = len(self) > _MOST_SORTED and self._waiting(number) > _MOST_SORTED / len(self.lanes)
        return float(lane.recent.max() if is_full or not self._timed else lane.recent.min())

    def _least_frontier(self) -> float:
        return min(map(self._frontier, self.lanes), default=math.inf)

    def quotas(self) -> dict[int, int]:
        """How many records to read of each lane: of those that hold up the others, and of any with few at hand."""
        least = self._least_frontier()
        wanted = (
            number
            for number, lane in self.lanes.items()
            if not lane.ended and (self._frontier(number) <= least or self._waiting(number) < self._batch)
        )
        return dict.fromkeys(wanted, self._batch)

    def add(self, number: int, records: Records | None, supply: Supply) -> None:
        """What came of reading a lane. Only reading can show that it is idle."""
        times = np.empty(0)
        if isinstance(records, Events):
            times = self._add_events(number, records)
        elif isinstance(records, Labels):
            times = self._add_labels(number, records)
        lane = self.lanes[number]
        now = time.monotonic()
        if len(times) or lane.gave is None:
            lane.gave = now
        if len(times) or lane.heard is None or supply.lag or supply.in_trouble:
            lane.heard = now
        lane.idle = now - lane.heard >= self._idle
        # A lag may be of records that are on their way, or of a transaction that stays open.
        fetching = supply.lag >= (self._lookahead if lane.count else 1) and now - lane.gave < _FETCH_SECONDS
        lane.behind = supply.has_more or (fetching and not supply.in_trouble)
        lane.recent = np.append(lane.recent, times[np.isfinite(times)])[-self._lookahead :]
        lane.count += len(times)

    @property
    def behind(self) -> bool:
        return any(lane.behind and not lane.ended for lane in self.lanes.values())

    def _add_events(self, number: int, events: Events) -> Array:
        """Returns their times. An event with none has that of the one before."""
        lane = self._event_lanes[number]
        places = lane.count + 1 + np.arange(len(events))
        times = np.append(lane.last, events.time if self._timed else places)
        latest_known = np.maximum.accumulate(np.where(np.isnan(times), 0, np.arange(len(times))))
        times = times[latest_known[1:]]
        index = np.full(len(events), list(self._event_lanes).index(number), np.int16)
        lane.ahead = Events.join([lane.ahead, replace(events, time=times, place=places, lane=index)])
        return times

    def _add_labels(self, number: int, labels: Labels) -> Array:
        index = np.full(len(labels), list(self._label_lanes).index(number), np.int32)
        joined = Labels.join([self.labels, replace(labels, lane=index)])
        self.labels = joined[np.argsort(joined.time, kind="stable")]
        return labels.time

    def _is_active(self, lane: LaneProgress) -> bool:
        return not lane.ended and (lane.behind or not lane.idle)

    def _events_clock(self) -> float:
        """The time before which no lane is expected to give another event."""
        ahead = (float(lane.ahead.time.min()) for lane in self._event_lanes.values() if len(lane.ahead))
        return min([self._awaited(), *ahead])

    def _awaited(self) -> float:
        """The same, of the events that have yet to be read."""
        return min((lane.last for lane in self._event_lanes.values() if self._is_active(lane)), default=math.inf)

    def _expiry_clock(self) -> float:
        """An idle lane holds nothing up. But time has only passed as far as some lane has shown."""
        active = [lane.clock for lane in self.lanes.values() if self._is_active(lane)]
        return min(active) if active else max((lane.last for lane in self.lanes.values()), default=-math.inf)

    def _release(self, scored: int, learnt_until: float) -> None:
        """Put in order the events that no lane's backlog can precede."""
        frontier = self._least_frontier()
        parts = []
        clocks = []
        for lane in self._event_lanes.values():
            times = lane.ahead.time
            # An event that is too late already should not hold back the labels of those before it.
            earliest = np.minimum.accumulate(np.where(times < learnt_until, np.inf, times)[::-1])[::-1]
            earliest = np.maximum.accumulate(np.where(np.isinf(earliest), times, earliest))
            count = int(np.searchsorted(earliest, frontier, "right"))
            parts.append(lane.ahead[:count])
            clocks.append(earliest[:count])
            lane.ahead = lane.ahead[count:]
        order = np.argsort(np.concatenate(clocks), kind="stable")
        self._ready = Events.join(parts)[order]
        self._clocks = np.minimum(np.concatenate(clocks)[order], self._awaited())
        if not self._timed:
            self._clocks = FIRST_COUNT + scored + np.arange(len(order))
            self._ready = replace(self._ready, time=self._clocks)
        due = self._ready.due
        self._ready = replace(self._ready, due=np.where(np.isnan(due), self._ready.time + self._delay, due))

    def window(self, scored: int, learnt_until: float, first_due: float, rows: int | None) -> Window:
        """The next. It aims for so many labelled `rows`, or takes all that is at hand.

        So many events have been `scored`, labels have been learnt until that time, and the next is due at `first_due`.
        """
        if not len(self._ready) and any(len(lane.ahead) for lane in self._event_lanes.values()):
            self._release(scored, learnt_until if self._timed else -math.inf)
        count = min(len(self._ready), _MOST_EVENTS)
        limit = math.inf
        if rows is not None:
            first_label = self.labels.time[0] if len(self.labels) else math.inf
            first_due = min(first_due, np.nanmin(self._ready.due[:count], initial=first_label))
            if self._delay == math.inf:
                first_due = -math.inf
            count = min(count, int(np.searchsorted(self._clocks, first_due)) + rows)
            if len(self.labels) > _MOST_LABELS_FACTOR * rows:
                limit = float(self.labels.time[_MOST_LABELS_FACTOR * rows])
                count = min(count, int(np.searchsorted(self._clocks, limit, "right")))
        events = self._ready[:count]
        clocks = self._clocks[:count]
        self._ready = self._ready[count:]
        self._clocks = self._clocks[count:]
        until = min(limit, self._next_clock(scored + count))
        due = int(np.searchsorted(self.labels.time, until, "right"))
        labels = self.labels[:due]
        self.labels = self.labels[due:]
        return Window(events, clocks, labels, until, min(until, self._expiry_clock()))

    def _next_clock(self, scored: int) -> float:
        """That of the next event, as far as is known."""
        if not self._timed:
            return FIRST_COUNT + scored
        if len(self._clocks):
            return float(self._clocks[0])
        clock = min(self._least_frontier(), self._events_clock())
        if self._label_lanes or clock < math.inf:
            return clock
        # Rows that bring their own labels have no time but theirs.
        return max(lane.last for lane in self._event_lanes.values())

    def stored(self) -> dict[str, Any]:
        return {
            "events": [lane.stored() for lane in self._event_lanes.values()],
            "label_lanes": [lane.stored() for lane in self._label_lanes.values()],
            "ready": self._ready.stored(),
            "clocks": self._clocks,
            "labels": self.labels.stored(),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        """There may be more lanes than there were."""
        self._event_lanes.update(zip(self._event_lanes, map(LaneProgress.restored, stored["events"]), strict=False))
        self._label_lanes.update(
            zip(self._label_lanes, map(LaneProgress.restored, stored["label_lanes"]), strict=False)
        )
        self.lanes = self._event_lanes | self._label_lanes
        self._ready = Events.restored(stored["ready"])
        self._clocks = stored["clocks"]
        self.labels = Labels.restored(stored["labels"])
