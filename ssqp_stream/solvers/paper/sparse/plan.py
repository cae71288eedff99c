"""A round on sparse rows: each worker steps on its copy of the table, and reports the columns that it touched."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.sparse_steps import SEEN
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import Objective, total
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.workers import WorkerState
from ssqp_stream.solvers.paper.sparse.merge import ColumnSums
from ssqp_stream.solvers.paper.sparse.replicas import TableUpdate, union
from ssqp_stream.solvers.paper.sparse.steps import USED, SparseStepper, StepConstants, as_sparse, counts

# So many of a round's last rows show the QP the mean row.
MEAN_ROWS = 64
# Several workers return this share of their rows unlearnt, for the merge's search, up to a number among them all.
_HELD_SHARE = 0.2
_MOST_HELD = 1024


def last_rows(blocks: Sequence[Rows], count: int) -> list[Rows]:
    """About so many, from the end of each block."""
    return [block[-count // len(blocks) - 1 :] for block in blocks]


@dataclass(frozen=True, kw_only=True)
class SparseReport(Report):
    """Of one worker or several. `sweep` counts the rows that they learnt."""

    workers: Sequence[int]
    stepped: int  # how many of those learnt any row
    changes: ColumnSums
    sums: Array  # the kernel's
    running: Array  # each worker's running quantities, times the rows that it learnt
    seen: float
    values: int  # the non-zeros that they learnt
    held_out: Sequence[Rows]
    latest: Sequence[Rows]

    @classmethod
    def total(cls, reports: Sequence["SparseReport"]) -> "SparseReport":
        return replace(
            reports[0],
            sweep=total(report.sweep for report in reports),
            workers=[worker for report in reports for worker in report.workers],
            stepped=sum(report.stepped for report in reports),
            changes=reduce(add, (report.changes for report in reports)),
            sums=np.sum([report.sums for report in reports], axis=0),
            running=np.sum([report.running for report in reports], axis=0),
            seen=sum(report.seen for report in reports),
            values=sum(report.values for report in reports),
            held_out=[block for report in reports for block in report.held_out],
            latest=[block for report in reports for block in report.latest],
        )


def merged_reports(reports: list[Report]) -> list[Report]:
    return [SparseReport.total([report for report in reports if isinstance(report, SparseReport)])]


@dataclass(frozen=True, kw_only=True)
class SparsePlan(Plan):
    """The solver's has `updates`, the one that it sends has an `update`, and the one that is applied has a `table`."""

    constants: StepConstants
    running: Array
    size: int  # of the table
    workers: int
    updates: Callable[[int], TableUpdate] | None = None
    update: TableUpdate | None = None
    table: Array | None = None

    divisible = False

    def for_worker(self, worker: int) -> Self:
        assert self.updates is not None
        return replace(self, updates=None, update=self.updates(worker))

    def on_worker(self, kept: WorkerState) -> Self:
        assert self.update is not None
        return replace(self, table=self.update.applied(kept, self.size))

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        assert isinstance(objective, LinearModel)
        assert self.table is not None
        blocks = [as_sparse(block) for block in blocks if len(block)]
        learnt, held_out = self._divided(blocks)
        always = np.append(self.constants.centred, self.size - 1)
        touched = union([always, *(block.features.indices for block in learnt)], self.size)
        before = np.take(self.table, touched, axis=0)
        stepper = SparseStepper(objective, self.constants, self.table, self.running.copy())
        for block in learnt:
            stepper.learn(block)
        changes = ColumnSums.of(self.table, touched, before, self.constants.fade)
        return SparseReport(
            worker,
            Report.of_counts(counts(stepper.sums, sum(map(len, learnt)))).sweep,
            workers=[worker],
            stepped=int(stepper.sums[USED] > 0),
            changes=changes,
            sums=stepper.sums,
            running=stepper.running * stepper.sums[USED],
            seen=stepper.running[SEEN] - self.running[SEEN],
            values=sum(len(block.features.data) for block in learnt),
            held_out=[Rows.join(held_out)] if held_out else [],
            latest=[Rows.join(last_rows(blocks, MEAN_ROWS // self.workers))] if blocks else [],
        )

    def _divided(self, blocks: Sequence[Rows]) -> tuple[list[Rows], list[Rows]]:
        """The rows to learn, and those to hold out, which are the end of each block."""
        if self.workers == 1 or not blocks:
            return list(blocks), []
        ends = np.cumsum([0, *map(len, blocks)])
        wanted = min(round(_HELD_SHARE * ends[-1]), math.ceil(_MOST_HELD / self.workers))
        held = np.diff(ends * wanted // ends[-1]).tolist()
        learnt = [block[:-count] if count else block for block, count in zip(blocks, held, strict=True)]
        return learnt, [block[-count:] for block, count in zip(blocks, held, strict=True) if count]
