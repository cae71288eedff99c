"""A worker reads its own lanes and applies the solver's plan to their rows."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ssqp_stream.jobs.features import Layout
from ssqp_stream.jobs.feed import Feed
from ssqp_stream.jobs.protocols import Cursor, Lane
from ssqp_stream.jobs.rejects import Rejects
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.stream import Plan, Report

# How long a round waits for a source that is not live. Past that, something is wrong, and the driver should hear.
_PATIENCE = 5.0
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
    backlog: bool  # whether a lane had more than it was asked for


class Worker:
    def __init__(self, layout: Layout, objective: Objective, index: int, lanes: Mapping[int, Lane]) -> None:
        self.index, self.layout, self.objective = index, layout, objective
        self.feeds = {number: Feed(lane, layout) for number, lane in lanes.items()}

    def wait(self, cursors: Mapping[int, Cursor], timeout: float) -> bool:
        """Whether any of these lanes has something to report, within `timeout`."""
        deadline, feeds = time.monotonic() + timeout, self._seek(cursors)
        if len(feeds) == 1:
            return feeds[0].ready(timeout)
        while not any(feed.ready(0.0) for feed in feeds):
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL)
        return True

    def work(self, order: Order, plan: Plan) -> tuple[Receipt, Report]:
        self._seek(order.cursors)
        report = plan.work(self.objective, self.index, self._blocks(order))
        return self._receipt(order), report

    def _seek(self, cursors: Mapping[int, Cursor]) -> list[Feed]:
        for number, cursor in cursors.items():
            self.feeds[number].seek(cursor)
        return [self.feeds[number] for number in cursors]

    def _blocks(self, order: Order) -> Iterator[Rows]:
        small = [Rows.of(np.empty((0, len(self.layout.names))))]
        for number, quota in order.quotas.items():
            live = order.time_limit is not None
            deadline = time.monotonic() + (order.time_limit or math.inf) / len(order.quotas)
            for block in self.feeds[number].take(quota, 0.0 if live else _PATIENCE, deadline):
                if len(block) >= _SMALL_BLOCK:
                    yield block
                else:
                    small.append(block)
        yield Rows.join(small)

    def _receipt(self, order: Order) -> Receipt:
        feeds = {number: self.feeds[number] for number in order.cursors}
        return Receipt(
            {number: feed.cursor for number, feed in feeds.items()},
            [number for number, feed in feeds.items() if feed.ended],
            sum((feed.drain_rejects() for feed in feeds.values()), Rejects()),
            order.time_limit is not None and any(feed.ready(0.0) and not feed.ended for feed in feeds.values()),
        )

    def close(self) -> None:
        for feed in self.feeds.values():
            feed.close()
