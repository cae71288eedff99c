"""The events that wait for their labels, and what a window's events and labels make of them."""

import json
import math
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.serving.records import Events, Scored
from ssqp_stream.runtime.serving.join import Join, Label, listed_labels
from ssqp_stream.runtime.serving.ordering import Window
from ssqp_stream.runtime.serving.store import Store
from ssqp_stream.solvers.serving.intervals import blank_bands


class LabelRule(NamedTuple):
    """How long an event waits for a record of [labels], and the target and the conditions that it gets otherwise."""

    wait: float
    default: float
    conditions: int


@dataclass(frozen=True)
class Round:
    """What a window comes to. Each event that it concerns has a slot, which is its place in `pool`."""

    events: Events  # the window's, which have the first slots
    first_number: int
    pool: Scored
    learnt: Array  # the slots of the events that have their labels now, in order
    positions: Array  # for each of those, how many of the window's events come before it
    leaving: Array  # the slots of all that wait no longer
    late: Array  # the slots of the events that came after a later label had been learnt

    @property
    def delays(self) -> Array:
        """For each that is learnt, by how many events its label came after it. The next event is 1."""
        numbers = self.pool.number[self.learnt]
        return np.asarray(self.first_number + self.positions - numbers)

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        """The slot of each step in order, and whether that step learns its event or scores it."""
        scored = np.flatnonzero(self.events.scorable)
        order = np.argsort(np.append(2 * self.positions, 2 * scored + 1), kind="stable")
        return np.append(self.learnt, scored)[order], order < len(self.learnt)


def _step_order(events: int, label_positions: Array) -> list[int]:
    """Event k is k, and label k is `events` + k."""
    return list(np.argsort(np.append(2 * np.arange(events) + 1, 2 * label_positions), kind="stable").tolist())


class KeyDelay:
    """A label is known just before its key's event `rows` later."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        # The numbers of each key's last events, with −1 for one that does not wait.
        self.queues: defaultdict[str, deque[int]] = defaultdict(deque)

    def released(self, entered: Scored) -> dict[int, float]:
        """The time at which each label is due, by its event's number, for those that these events bring."""
        due = {}
        numbers = np.where(entered.due == math.inf, entered.number, -1)
        for key, number, time in zip(entered.key.tolist(), numbers.tolist(), entered.time.tolist(), strict=True):
            if key is not None:
                queue = self.queues[key]
                queue.append(number)
                while len(queue) > self.rows:
                    due[queue.popleft()] = time
        due.pop(-1, None)
        return due


class Waiting:
    """An event waits until it is `due`. If it `joins`, a label may end that sooner."""

    def __init__(self, rule: LabelRule | None, served_width: int, key_delay: int | None) -> None:
        self._rule = rule
        self._key_delay = KeyDelay(key_delay) if key_delay else None
        self._served_width = served_width
        self.store = Store(Scored.join, attrgetter("due"))
        self.join = Join(rule.wait if rule else math.inf)
        self.scored = 0
        self.learnt_until = -math.inf
        self.counts = Counter[str]()

    def _entered(self, events: Events, joins: bool) -> Scored:
        count = len(events)
        entered = Scored(
            id=events.id if joins else np.full(count, None),
            time=events.time,
            key=events.key,
            weight=events.weight,
            offset=events.offset,
            target=events.target.copy(),
            conditions=events.conditions.copy(),
            due=np.where(events.learnable & ~np.isnan(events.target), events.due, np.nan),
            ticket=events.ticket,
            worker=events.worker,
            number=self.scored + np.arange(count),
            joins=events.learnable & joins,
            served=np.full((count, self._served_width), np.nan),
            band=blank_bands(count),
        )
        if joins:
            assert self._rule is not None
            entered.target[:] = self._rule.default
            entered.conditions[:] = self._rule.conditions
            entered.due[entered.joins] = events.time[entered.joins] + self._rule.wait
        return entered

    def _matched(self, window: Window, entered: Scored) -> dict[int, Label]:
        """The labels that have found their events, by the events' numbers. The window's own change in place."""
        join = self.join
        count = len(entered)
        ids = [*entered.id.tolist(), *window.labels.id.tolist()]
        times = entered.time.tolist()
        joins = entered.joins.tolist()
        labels = listed_labels(window.labels)
        matched = {}
        for step in _step_order(count, np.searchsorted(window.clocks, window.labels.time)):
            if step >= count:
                if (number := join.add_label(ids[step], labels[step - count])) is not None:
                    matched[number] = labels[step - count]
            elif not joins[step]:
                continue
            elif join.is_repeat(ids[step], times[step]):
                self.counts["repeated"] += 1
                entered.joins[step] = False
                entered.due[step] = np.nan
            elif label := join.add_event(ids[step], self.scored + step, times[step]):
                matched[self.scored + step] = label
        return matched

    def settle(self, window: Window, joins: bool) -> Round:
        """`joins` says whether the window's events wait for [labels], or bring their own."""
        entered = self._entered(window.events, joins)
        # An event that is a whole wait ahead of its clock is far out of order.
        self.counts["ahead"] += int(np.count_nonzero(entered.time - window.clocks > entered.due - entered.time))
        matched = self._matched(window, entered) if joins else {}
        released = self._key_delay.released(entered) if self._key_delay else {}
        numbers = np.fromiter(matched or released, np.int64)

        def are_due(events: Scored) -> Array:
            return np.where(events.joins, events.due < window.expire_until, events.due <= window.learn_until)

        earlier = np.union1d(numbers[numbers < self.scored], self.store.numbers_where(are_due, window.learn_until))
        pool = Scored.join([entered, self.store.take(earlier)]) if len(earlier) else entered
        self.store.remove(earlier)
        # From here on, a label that has been matched is the event's own.
        slots = np.where(numbers < self.scored, len(entered) + np.searchsorted(earlier, numbers), numbers - self.scored)
        if matched:
            pool.due[slots], pool.target[slots], pool.conditions[slots] = np.array([*matched.values()], float).T
        else:
            pool.due[slots] = [*released.values()]
        pool.joins[slots] = False

        due = np.flatnonzero(are_due(pool))
        expired = due[pool.joins[due]]
        self.join.expire(pool.id[expired], pool.number[expired])
        if joins and len(entered):
            self.join.give_up_labels(min(float(window.clocks[-1]), window.expire_until))
        self.counts["readable"] += int(np.count_nonzero(window.events.learnable))
        self.counts["joined"] += len(matched)
        learnt = due[~np.isnan(pool.target[due]) & (pool.weight[due] > 0)]
        # No event is learnt before it is scored.
        positions = np.maximum(np.searchsorted(window.clocks, pool.due[learnt]), pool.number[learnt] + 1 - self.scored)
        order = np.lexsort((pool.number[learnt], pool.due[learnt], positions))
        late = np.flatnonzero(window.events.learnable & (entered.time < self.learnt_until))
        self.counts["late"] += len(late)
        self.learnt_until = float(pool.due[learnt].max(initial=self.learnt_until))
        first_number = self.scored
        self.scored += len(entered)
        leaving = np.union1d(due, np.flatnonzero(np.isnan(pool.due)))
        return Round(window.events, first_number, pool, learnt[order], positions[order], leaving, late)

    def keep(self, done: Round) -> None:
        """Those of a round's events that go on waiting, now that they have their predictions."""
        staying = done.pool[np.delete(np.arange(len(done.pool)), done.leaving)]
        self.store.add(staying.number, staying)

    def adopt(self, events: Scored) -> None:
        """From a snapshot, whose method may have had other filters."""
        served = np.full((len(events), self._served_width), np.nan)
        shared = min(self._served_width, events.served.shape[1])
        served[:, :shared] = events.served[:, :shared]
        self.store.add(events.number, replace(events, served=served))
        self.join.restore_events(events.id[events.joins], events.number[events.joins], events.time[events.joins])

    def stored(self) -> dict[str, Any]:
        """The events themselves are stored in pages."""
        return {
            "scored": self.scored,
            "learnt_until": self.learnt_until,
            "counts": dict(self.counts),
            "join": self.join.stored(),
            "queues": self._key_delay and json.dumps(self._key_delay.queues, default=list),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.scored = stored["scored"]
        self.learnt_until = stored["learnt_until"]
        self.counts = Counter(stored["counts"])
        self.join.restore(stored["join"])
        if stored.get("queues"):
            # Without a delay now, the labels that wait come with their keys' next events.
            self._key_delay = self._key_delay or KeyDelay(1)
            self._key_delay.queues.update({key: deque(own) for key, own in json.loads(stored["queues"]).items()})
