"""The solver's side of reading: how far each lane has got, and how much to ask of it next."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ssqp_stream.jobs.protocols import Cursor, Pool
from ssqp_stream.jobs.rejects import Rejects
from ssqp_stream.jobs.worker import Order, Receipt

# The most values that a round asks of one worker: about a second's work, so that a signal is soon heard.
_ROUND_VALUES = 1 << 26


@dataclass
class Ledger:
    cursors: list[Cursor]
    rejects: Rejects = field(default_factory=Rejects)


class Intake:
    """Lane k belongs to worker k mod the number of workers."""

    def __init__(self, pool: Pool, sizes: Sequence[float | None], width: int, max_delay: float | None) -> None:
        self.pool, self.max_delay = pool, max_delay
        self.sizes = [1.0 if None in sizes or size is None else max(size, 1e-9) for size in sizes]
        self.ledger = Ledger([Cursor() for _ in sizes])
        self.backlog = False
        self._open = set(range(len(sizes)))
        self._most_rows = _ROUND_VALUES // (width + 8)
        self._not_before = 0.0

    @property
    def ended(self) -> bool:
        return not self._open

    def round(self, rows: int, timeout: float, *arguments: Any) -> list[Any]:
        """Have the workers work on about `rows` rows, and return what they made. Empty if a live source had none."""
        lanes: dict[int, dict[int, Cursor]] = {}
        for lane in sorted(self._open):
            lanes.setdefault(lane % self.pool.size, {})[lane] = self.ledger.cursors[lane]
        if self.max_delay is not None:
            # Without a backlog, let rows gather for part of the delay allowed: a QP for each would be waste.
            time.sleep(min(timeout, max(0.0, self._not_before - time.monotonic())))
            if time.monotonic() < self._not_before:
                return []
            lanes = {worker: lanes[worker] for worker in self.pool.ready(lanes, timeout)}
        started, orders = time.monotonic(), self._orders(lanes, rows)
        replies = self.pool.map("work", {worker: (order, *arguments) for worker, order in orders.items()})
        self.backlog = False
        for receipt, _ in replies.values():
            self._record(receipt)
        if self.max_delay is not None and replies and not self.backlog and self._open:
            self._not_before = started + 0.5 * self.max_delay
        return [product for _, product in replies.values()]

    def _orders(self, lanes: dict[int, dict[int, Cursor]], rows: int) -> dict[int, Order]:
        """Lanes are read in proportion to their sizes, so that each round is a fair sample of the whole."""
        whole = sum(self.sizes[lane] for own in lanes.values() for lane in own)
        rows = min(rows, self._most_rows * len(lanes))
        limit = None if self.max_delay is None else 0.25 * self.max_delay
        return {
            worker: Order(own, {lane: max(1, round(rows * self.sizes[lane] / whole)) for lane in own}, limit)
            for worker, own in lanes.items()
        }

    def _record(self, receipt: Receipt) -> None:
        for lane, cursor in receipt.cursors.items():
            self.ledger.cursors[lane] = cursor
        self._open.difference_update(receipt.ended)
        self.ledger.rejects += receipt.rejects
        self.backlog |= receipt.backlog
