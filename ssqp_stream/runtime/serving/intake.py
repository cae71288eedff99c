"""The solver's side of reading events and labels: first the history's, and then the job's own."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from ssqp_stream.features.serving.records import Events
from ssqp_stream.jobs.sources import LaneCounts
from ssqp_stream.runtime.scheduler import ReadScheduler
from ssqp_stream.runtime.serving.holders import Holders
from ssqp_stream.runtime.serving.ordering import Ordering, Timing
from ssqp_stream.runtime.serving.worker import Arrivals
from ssqp_stream.runtime.tasks.growing import NewTerms
from ssqp_stream.runtime.worker import ReadRequest

# A lane is read this many records ahead, or fewer if its rows are wide or there are many lanes.
_LOOKAHEAD = 4096
_LEAST_LOOKAHEAD = 256
_LOOKAHEAD_VALUES = 1 << 21
# Live lanes that have caught up are read this often, and each for at most this long, as shares of `max_delay`.
_PACE = 0.2
_READING_SHARE = 0.1
# After a read that gave nothing, the next waits at least this many seconds.
_LEAST_PAUSE = 0.002


class Layout(NamedTuple):
    """A job's lanes, and how they are ordered."""

    lanes: LaneCounts
    timing: Timing
    history_timing: Timing
    idle: float
    row_width: int
    has_ids: bool


class Intake:
    """It reads only when the ordering has nothing more to give."""

    def __init__(self, layout: Layout, scheduler: ReadScheduler, holders: Holders) -> None:
        events, labels, history = layout.lanes.ranges()
        shared = _LOOKAHEAD_VALUES // (layout.row_width * len(events))
        lookahead = max(_LEAST_LOOKAHEAD, min(_LOOKAHEAD, shared))
        self._scheduler = scheduler
        self._holders = holders
        self._history = Ordering(history, [], layout.history_timing, lookahead, layout.idle)
        self._live = Ordering(events, labels, layout.timing, lookahead, layout.idle)
        self._next_ticket = 0
        self._not_before = 0.0
        self.note_progress()

    @property
    def in_history(self) -> bool:
        return bool(len(self._history)) or not all(lane.ended for lane in self._history.lanes.values())

    @property
    def ordering(self) -> Ordering:
        return self._history if self.in_history else self._live

    @property
    def events(self) -> Events:
        return Events.join([self._history.events, self._live.events])

    def __len__(self) -> int:
        return len(self._history) + len(self._live)

    def note_progress(self) -> None:
        """Keep the scheduler and the orderings in step."""
        for number, lane in (self._history.lanes | self._live.lanes).items():
            lane.ended = number in self._scheduler.ledger.ended
        self._scheduler.holding = bool(len(self))
        self._scheduler.backlog = self.ordering.behind

    def read(self, timeout: float) -> list[NewTerms]:
        """Returns the terms that the workers must be told the columns of."""
        scheduler = self._scheduler
        ordering = self.ordering
        if (wait := self._not_before - time.monotonic()) > 0:
            time.sleep(min(wait, timeout))
            if wait > timeout:
                return []
        started = time.monotonic()
        quotas = ordering.quotas()
        first_tickets = {}
        requests: dict[int, ReadRequest] = {}
        for lane, quota in quotas.items():
            first_tickets[lane] = self._next_ticket
            self._next_ticket += quota
        for worker in sorted({lane % scheduler.pool.size for lane in quotas}):
            asked = {lane: quota for lane, quota in quotas.items() if lane % scheduler.pool.size == worker}
            cursors = {lane: scheduler.ledger.cursors[lane] for lane in asked}
            requests[worker] = ReadRequest(cursors, asked, scheduler.max_delay and _READING_SHARE * scheduler.max_delay)
        replies: list[Arrivals] = scheduler.read(
            requests, lambda worker: (self._holders.version(worker), first_tickets)
        )
        arrivals = sorted((arrival for reply in replies for arrival in reply.lanes), key=lambda arrival: arrival.lane)
        for arrival in arrivals:
            ordering.add(*arrival)
        self.note_progress()
        if scheduler.max_delay is not None and not ordering.behind:
            self._not_before = started + _PACE * scheduler.max_delay
        elif not any(arrival.records for arrival in arrivals):
            self._not_before = time.monotonic() + _LEAST_PAUSE
        return [reply.terms for reply in replies if reply.terms is not None]

    def stored(self) -> dict[str, Any]:
        return {"history": self._history.stored(), "live": self._live.stored(), "next_ticket": self._next_ticket}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._history.restore(stored["history"])
        self._live.restore(stored["live"])
        self._next_ticket = stored["next_ticket"]
        self.note_progress()
