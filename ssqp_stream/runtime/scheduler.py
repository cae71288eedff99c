"""The solver's side of reading: how far each lane has got, and how much to ask of it next."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ssqp_stream.features.lags import lacks_lag
from ssqp_stream.io.base import Cursor, Lane
from ssqp_stream.io.rejects import Rejects
from ssqp_stream.result import Result
from ssqp_stream.runtime.counters import Reading, WorkerReading
from ssqp_stream.runtime.engine import Pool, Update, combined
from ssqp_stream.runtime.worker import ReadReport, ReadRequest
from ssqp_stream.solvers.online.workers import Combine

# The most values that a round asks of one worker: about a second's work, so that a signal is soon heard.
ROUND_VALUES = 1 << 26
_JUDGED_ROWS = 10_000
_PROVING_ROWS = 100
# Gives a worker's arguments for a round, after its request.
Arguments = Callable[[int], tuple[Any, ...]]


@dataclass(frozen=True)
class SourceProgress:
    """How far each lane has been read, which lanes have ended, and what was rejected on the way."""

    cursors: list[Cursor]
    rejects: Rejects = field(default_factory=Rejects)
    ended: list[int] = field(default_factory=list)

    @classmethod
    def resumed(cls, lanes: Sequence[Lane], earlier: "SourceProgress | None") -> "SourceProgress":
        """A lane that had ended stays so, as in an unbroken run, unless all had: then there may be new rows."""
        cursors = [lane.origin for lane in lanes]
        if earlier is None:
            return cls(cursors)
        unbroken = cursors == earlier.cursors and len(earlier.ended) < len(cursors)
        return cls(cursors, earlier.rejects, list(earlier.ended) if unbroken else [])


def _joined(combine: Combine, replies: list[tuple[ReadReport | None, Any]]) -> list[tuple[ReadReport | None, Any]]:
    """Pairs of what was read and what was made of it. The first tells of all the reading."""
    read = ReadReport.joined([report for report, _ in replies if report])
    products = combine([product for _, product in replies])
    return [(None if place else read, product) for place, product in enumerate(products)]


class ReadScheduler:
    """Lane k belongs to worker k mod the number of workers."""

    def __init__(
        self,
        pool: Pool,
        ledger: SourceProgress,
        sizes: Sequence[float | None],
        width: int,
        max_delay: float | None,
        history: Sequence[int] = (),
    ) -> None:
        """The lanes of the `history` are read to their ends before any other."""
        self.pool = pool
        self.ledger = ledger
        self._max_delay = max_delay
        self._history = history
        # Whether records have been read that the solver has yet to come to.
        self.holding = False
        self.sizes = [1.0 if None in sizes or size is None else max(size, 1e-9) for size in sizes]
        self.backlog = self._moved = False
        self._most_rows = ROUND_VALUES // (width + 8)
        self._not_before = 0.0
        self._dead_letters: list[dict[str, Any]] = []
        self._lags: dict[int, int | None] = {}
        self._troubles: dict[int, str | None] = {}
        self._records: Counter[int] = Counter()  # by lane

    @property
    def _open_history(self) -> set[int]:
        return set(self._history).difference(self.ledger.ended)

    @property
    def _open(self) -> set[int]:
        return self._open_history or set(range(len(self.sizes))).difference(self.ledger.ended)

    @property
    def max_delay(self) -> float | None:
        """None unless it is reading a live source."""
        return None if self._open_history else self._max_delay

    @property
    def ended(self) -> bool:
        return not (self._open or self.holding)

    @property
    def _lag(self) -> int | None:
        return self._lag_of(self._lags)

    def _lag_of(self, lanes: Iterable[int]) -> int | None:
        known = [lag for lag in map(self._lags.get, lanes) if lag is not None]
        return sum(known) if known else None

    def _workers(self) -> list[WorkerReading]:
        found = []
        for worker in range(min(self.pool.size, len(self.sizes))):
            lanes = range(worker, len(self.sizes), self.pool.size)
            found.append(WorkerReading(sum(self._records[lane] for lane in lanes), self._lag_of(lanes)))
        return found

    def update(self, iterates: list[Result], used: int, rejected: int) -> Update:
        """For the driver: these iterates, the rows that the method has used and rejected, and what else is new."""
        rejects = self.ledger.rejects
        trouble = next(filter(None, self._troubles.values()), None)
        reading = Reading(used, rejected + rejects.count, self._lag, rejects.reasons, workers=self._workers())
        update = Update(
            iterates,
            self.ended,
            self._moved,
            self._dead_letters,
            trouble,
            reading=reading,
            ended_lanes=self.ledger.ended,
        )
        self._moved = False
        self._dead_letters = []
        return update

    def added_to(self, result: Result) -> Result:
        result["lag"] = self._lag
        return self.ledger.rejects.added_to(result)

    def check_rejects(self, used: int, final: bool) -> None:
        """A source that is mostly unreadable is misread. A live one is judged so only until it has shown good rows."""
        rejected = self.ledger.rejects.count
        if self.max_delay is not None and used >= _PROVING_ROWS and not final:
            return
        mostly_rejected = rejected > used or not used
        # Each key's first rows lack their lags, and with many keys those are many rows.
        unreadable = sum(count for why, count in self.ledger.rejects.reasons.items() if not lacks_lag(why))
        hopeless = used < _JUDGED_ROWS < unreadable + used and unreadable > 9 * used
        if mostly_rejected and (final or hopeless):
            raise self.ledger.rejects.refuse(used)

    def visits(self, seconds: float) -> Iterator[float]:
        """The time left, until it runs out or the source ends. There is always time for one round."""
        deadline = time.monotonic() + seconds
        left = max(seconds, 1e-9)
        while left > 0 and not self.ended:
            yield left
            left = deadline - time.monotonic()

    def round(
        self, rows: int, timeout: float, arguments: Arguments = lambda worker: (), combine: Combine = list
    ) -> list[Any]:
        """Have the workers work on about `rows` rows, and return what they made. Empty if a live source had none."""
        lanes: dict[int, dict[int, Cursor]] = {}
        for lane in sorted(self._open):
            lanes.setdefault(lane % self.pool.size, {})[lane] = self.ledger.cursors[lane]
        if self.max_delay is not None:
            # Without a backlog, let rows gather for part of the delay allowed: a QP for each would be waste.
            if time.monotonic() < self._not_before:
                # The workers look for rows meanwhile, so that the round need not wait for their answers.
                self.pool.ready(lanes, 0.0)
                time.sleep(min(timeout, max(0.0, self._not_before - time.monotonic())))
            if time.monotonic() < self._not_before:
                return []
            lanes = {worker: lanes[worker] for worker in self.pool.ready(lanes, timeout)}
        started = time.monotonic()
        products = self.read(self._requests(lanes, rows), arguments, combine)
        if self.max_delay is not None and products and not self.backlog and self._open:
            self._not_before = started + 0.5 * self.max_delay
        return products

    def read(self, requests: Mapping[int, ReadRequest], arguments: Arguments, combine: Combine = list) -> list[Any]:
        """Have these workers work on what is asked of them."""
        calls = {worker: (request, *arguments(worker)) for worker, request in requests.items()}
        replies = combined(self.pool, "work", calls, partial(_joined, combine))
        self.backlog = False
        if replies:
            self._record(replies[0][0])
        return [product for _, product in replies]

    def _requests(self, lanes: dict[int, dict[int, Cursor]], rows: int) -> dict[int, ReadRequest]:
        """Lanes are read in proportion to their sizes, so that each round is a fair sample of the whole."""
        whole = sum(self.sizes[lane] for cursors in lanes.values() for lane in cursors)
        rows = min(rows, self._most_rows * len(lanes))
        limit = None if self.max_delay is None else 0.25 * self.max_delay
        requests = {}
        for worker, cursors in lanes.items():
            quotas = {lane: max(1, round(rows * self.sizes[lane] / whole)) for lane in cursors}
            requests[worker] = ReadRequest(cursors, quotas, limit)
        return requests

    def _record(self, report: ReadReport) -> None:
        ledger = self.ledger
        cursors = [report.cursors.get(lane, cursor) for lane, cursor in enumerate(ledger.cursors)]
        self._moved |= cursors != ledger.cursors
        self.ledger = SourceProgress(cursors, ledger.rejects + report.rejects, sorted({*ledger.ended, *report.ended}))
        self._dead_letters += report.dead_letters
        self._lags |= report.lags
        self._records.update(report.records)
        self._troubles |= report.troubles
        self.backlog |= report.backlog
