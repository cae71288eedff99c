"""A worker reads its own lanes and applies the solver's plan to their rows."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssqp_stream.features.schema import Converter, FeatureSchema
from ssqp_stream.io.base import Cursor, Lane
from ssqp_stream.io.rejects import Rejects
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import draws
from ssqp_stream.runtime.partition_reader import PartitionReader
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.workers import WorkerState

# How long a round waits for a source that is not live. Past that, something is wrong, and the driver should hear.
PATIENCE = 2.0
_POLL = 0.004
# Blocks smaller than this are joined, since each costs a call of the kernel.
_SMALL_BLOCK = 256
# What a worker may decode between two rounds: about a tenth of a round.
_AHEAD_BYTES = 1 << 26


@dataclass(frozen=True)
class ReadRequest:
    """All that a worker needs for a round, so that repeating it after a crash reads the same rows."""

    cursors: Mapping[int, Cursor]  # by lane
    quotas: Mapping[int, int]
    time_limit: float | None  # on a live source


@dataclass(frozen=True)
class ReadReport:
    """What a worker read in a round, and the state of its lanes afterwards."""

    cursors: dict[int, Cursor]
    ended: list[int]
    rejects: Rejects
    dead_letters: list[dict[str, Any]]
    backlog: bool  # whether a lane had more than it was asked for
    lags: dict[int, int | None]
    troubles: dict[int, str | None]
    records: dict[int, int]

    @classmethod
    def joined(cls, reports: Sequence["ReadReport"]) -> "ReadReport":
        return cls(
            cursors={lane: cursor for report in reports for lane, cursor in report.cursors.items()},
            ended=[lane for report in reports for lane in report.ended],
            rejects=sum((report.rejects for report in reports), Rejects()),
            dead_letters=[letter for report in reports for letter in report.dead_letters],
            backlog=any(report.backlog for report in reports),
            lags={lane: lag for report in reports for lane, lag in report.lags.items()},
            troubles={lane: trouble for report in reports for lane, trouble in report.troubles.items()},
            records={lane: count for report in reports for lane, count in report.records.items()},
        )


def for_one_worker(objective: Objective) -> Objective:
    """An objective counts its gradients, so each thread needs a copy. A user's own is never on threads."""
    return copy(objective) if isinstance(objective, FeatureModel) else objective


class BaseWorker:
    """The part of a worker that reads."""

    def __init__(self, schema: Converter, keep_dead_letters: bool, lanes: Mapping[int, Lane]) -> None:
        self.schema = schema
        self.readers = {number: PartitionReader(lane, schema, keep_dead_letters) for number, lane in lanes.items()}
        self._troubles: dict[int, str | None] = dict.fromkeys(lanes)
        self._lags: dict[int, int | None] = dict.fromkeys(lanes)
        self._live = True
        self.kept = WorkerState()

    def wait(self, cursors: Mapping[int, Cursor], timeout: float) -> bool:
        """Whether any of these lanes has something to report, within `timeout`."""
        deadline = time.monotonic() + timeout
        readers = self._seek(cursors)
        while not any(reader.ready(timeout if len(readers) == 1 else 0.0) for reader in readers):
            if time.monotonic() >= deadline:
                return any(
                    (self.readers[k].trouble, self.readers[k].lag) != (self._troubles[k], self._lags[k])
                    for k in cursors
                )
            time.sleep(_POLL)
        return True

    def _seek(self, cursors: Mapping[int, Cursor]) -> list[PartitionReader]:
        for number, cursor in cursors.items():
            self.readers[number].seek(cursor)
        return [self.readers[number] for number in cursors]

    def _blocks(self, request: ReadRequest, join_small: bool = True) -> Iterator[Rows]:
        small = [Rows.of(np.empty((0, len(self.schema.names))))]
        self._live = live = request.time_limit is not None
        for number, quota in request.quotas.items():
            deadline = time.monotonic() + (request.time_limit or math.inf) / len(request.quotas)
            for block in self.readers[number].take(quota, 0.0 if live else PATIENCE, deadline):
                if len(block) >= _SMALL_BLOCK or not join_small:
                    # In their order, which a sample of them depends on.
                    if len(small) > 1:
                        yield Rows.join(small)
                        del small[1:]
                    yield block
                else:
                    small.append(block)
        yield Rows.join(small)

    def _read_report(self, request: ReadRequest) -> ReadReport:
        readers = {number: self.readers[number] for number in request.cursors}
        backlog = request.time_limit is not None and any(
            reader.ready(0.0) and not reader.ended for reader in readers.values()
        )
        drained = [reader.drain() for reader in readers.values()]
        self._troubles |= {number: reader.trouble for number, reader in readers.items()}
        self._lags |= {number: reader.lag for number, reader in readers.items()}
        return ReadReport(
            cursors={number: reader.cursor for number, reader in readers.items()},
            ended=[number for number, reader in readers.items() if reader.ended],
            rejects=sum((rejects for rejects, _ in drained), Rejects()),
            dead_letters=[letter for _, letters in drained for letter in letters],
            backlog=backlog,
            lags=self._lags,
            troubles=self._troubles,
            records={number: reader.take_count() for number, reader in readers.items()},
        )

    def read_ahead(self) -> bool:
        """Decode a chunk for the next round, while the solver is busy. False if there is no more to do."""
        readers = sorted(self.readers.values(), key=lambda reader: reader.ahead)
        if self._live or sum(reader.ahead for reader in readers) >= _AHEAD_BYTES:
            return False
        return any(reader.read_ahead() for reader in readers)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Work that the solver hands out, other than reading."""
        return function(self.kept, *arguments)

    def close(self) -> None:
        for reader in self.readers.values():
            reader.close()


class Worker(BaseWorker):
    """The worker of a streaming job: the paper's stochastic first-order oracle."""

    def __init__(
        self,
        schema: FeatureSchema,
        objective: Objective,
        keep_dead_letters: bool,
        index: int,
        lanes: Mapping[int, Lane],
    ) -> None:
        super().__init__(schema, keep_dead_letters, lanes)
        self.index = index
        self.objective = for_one_worker(objective)

    def work(self, request: ReadRequest, plan: Plan) -> tuple[ReadReport, Report]:
        self._seek(request.cursors)
        blocks = self._blocks(request)
        if plan.audit and plan.in_order and len(request.quotas) > 1:
            # These steps depend on the order, and each lane of a sorted file holds rows of one kind.
            rows = Rows.join(list(blocks))
            blocks = iter([rows[np.argsort(draws(0, len(rows)))]])
        report = plan.on_worker(self.kept).report(self.objective, self.index, blocks)
        return self._read_report(request), report
