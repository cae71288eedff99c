"""A worker reads its own lanes and applies the solver's plan to their rows."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssqp_stream.jobs.features import Converter, Layout
from ssqp_stream.jobs.feed import Feed
from ssqp_stream.jobs.protocols import Cursor, Lane
from ssqp_stream.jobs.rejects import Rejects
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.stream import Plan, Report

# How long a round waits for a source that is not live. Past that, something is wrong, and the driver should hear.
_PATIENCE = 2.0
_POLL = 0.004
# Blocks smaller than this are joined, since each costs a call of the kernel.
_SMALL_BLOCK = 256


@dataclass(frozen=True)
class Order:
    """All that a worker needs for a round, so that repeating it after a crash reads the same rows."""

    cursors: Mapping[int, Cursor]  # by lane
    quotas: Mapping[int, int]
    time_limit: float | None  # on a live source


@dataclass(frozen=True)
class Receipt:
    cursors: dict[int, Cursor]
    ended: list[int]
    rejects: Rejects
    letters: list[dict[str, Any]]
    backlog: bool  # whether a lane had more than it was asked for
    lags: dict[int, int | None]
    troubles: dict[int, str | None]


class Reading:
    """The part of a worker that reads."""

    def __init__(self, layout: Converter, with_letters: bool, lanes: Mapping[int, Lane]) -> None:
        self.layout = layout
        self.feeds = {number: Feed(lane, layout, with_letters) for number, lane in lanes.items()}
        self._troubles: dict[int, str | None] = dict.fromkeys(lanes)

    def wait(self, cursors: Mapping[int, Cursor], timeout: float) -> bool:
        """Whether any of these lanes has something to report, within `timeout`."""
        deadline, feeds = time.monotonic() + timeout, self._seek(cursors)
        while not any(feed.ready(timeout if len(feeds) == 1 else 0.0) for feed in feeds):
            if time.monotonic() >= deadline:
                return any(self.feeds[number].trouble != self._troubles[number] for number in cursors)
            time.sleep(_POLL)
        return True

    def _seek(self, cursors: Mapping[int, Cursor]) -> list[Feed]:
        for number, cursor in cursors.items():
            self.feeds[number].seek(cursor)
        return [self.feeds[number] for number in cursors]

    def _blocks(self, order: Order, join_small: bool = True) -> Iterator[Rows]:
        small = [Rows.of(np.empty((0, len(self.layout.names))))]
        for number, quota in order.quotas.items():
            live = order.time_limit is not None
            deadline = time.monotonic() + (order.time_limit or math.inf) / len(order.quotas)
            for block in self.feeds[number].take(quota, 0.0 if live else _PATIENCE, deadline):
                if len(block) >= _SMALL_BLOCK or not join_small:
                    yield block
                else:
                    small.append(block)
        yield Rows.join(small)

    def _receipt(self, order: Order) -> Receipt:
        feeds = {number: self.feeds[number] for number in order.cursors}
        backlog = order.time_limit is not None and any(feed.ready(0.0) and not feed.ended for feed in feeds.values())
        drained = [feed.drain() for feed in feeds.values()]
        self._troubles |= {number: feed.trouble for number, feed in feeds.items()}
        return Receipt(
            cursors={number: feed.cursor for number, feed in feeds.items()},
            ended=[number for number, feed in feeds.items() if feed.ended],
            rejects=sum((rejects for rejects, _ in drained), Rejects()),
            letters=[letter for _, letters in drained for letter in letters],
            backlog=backlog,
            lags={number: feed.lag for number, feed in feeds.items()},
            troubles=self._troubles,
        )

    def close(self) -> None:
        for feed in self.feeds.values():
            feed.close()


class Worker(Reading):
    def __init__(
        self, layout: Layout, objective: Objective, with_letters: bool, index: int, lanes: Mapping[int, Lane]
    ) -> None:
        super().__init__(layout, with_letters, lanes)
        self.index, self.objective = index, objective

    def work(self, order: Order, plan: Plan) -> tuple[Receipt, Report]:
        self._seek(order.cursors)
        report = plan.work(self.objective, self.index, self._blocks(order))
        return self._receipt(order), report
