"""The workers' part in a stream's statistics.

A statistic that does not depend on the model is measured as the rows are read. The others want a model that has learnt
the rows, so a worker keeps its rows until the round's QP has been solved, and is then asked for those summaries.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows, usable
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.workers import Version, Workers, WorkerState
from ssqp_stream.solvers.statistics.base import Statistic
from ssqp_stream.solvers.statistics.summaries import Measured

_NAME = "round's rows"
ByField = Mapping[str, Any]


@dataclass(frozen=True)
class Meter:
    """Measures rows for a program's statistics, wherever the rows are."""

    model: FeatureModel
    statistics: Mapping[str, Statistic[Any]]  # by field

    @property
    def waits_for_fit(self) -> bool:
        return any(statistic.at_fit for statistic in self.statistics.values())

    def summaries(self, at_fit: bool, x: Array, count: int, rows: Rows) -> ByField:
        """Of those statistics that depend on the model, or of the others."""
        return {
            field: statistic.compacted(self.model, x, statistic.measure(self.model, x, count, rows))
            for field, statistic in self.statistics.items()
            if statistic.at_fit == at_fit
        }

    def as_read(self, x: Array, count: int, rows: Rows) -> Measured:
        """Of usable rows that follow `count` others. x has not learnt them, and is empty unless it is needed."""
        summaries = self.summaries(False, x, count + len(rows), rows)
        waiting = [rows.contiguous()] if self.waits_for_fit else []
        return Measured(len(rows), float(rows.weights.sum()), summaries, waiting)

    def merged(self, earlier: ByField, later: ByField) -> ByField:
        both = earlier.keys() & later.keys()
        merged = {field: self.statistics[field].merged(self.model, earlier[field], later[field]) for field in both}
        return {**earlier, **later, **merged}

    def folded(self, replies: list[ByField]) -> list[ByField]:
        return [reduce(self.merged, replies)]

    def total(self, reports: Sequence[Report]) -> Measured:
        parts = [report.measured for report in reports if report.measured]
        return Measured(
            sum(part.rows for part in parts),
            sum(part.weight for part in parts),
            reduce(self.merged, (part.summaries for part in parts), dict[str, Any]()),
            [block for part in parts for block in part.waiting],
            {worker: version for part in parts for worker, version in part.holders.items()},
        )

    def combined(self, combine: Callable[[list[Report]], list[Report]], reports: list[Report]) -> list[Report]:
        """As the method would `combine` them, with all that was measured in the first."""
        first, *others = combine([replace(report, measured=None) for report in reports])
        return [replace(first, measured=self.total(reports)), *others]

    def at_fit(self, workers: Workers, holders: Mapping[int, Version], x: Array, count: int) -> ByField:
        """Of the rows that these workers have kept."""
        calls = {worker: (version, x, count) for worker, version in holders.items()}
        (summaries,) = workers.reduce(self._of_kept_rows, calls, self.folded)
        return dict(summaries)

    def _of_kept_rows(self, kept: WorkerState, version: Version, x: Array, count: int) -> ByField:
        return self.summaries(True, x, count, kept.pop(_NAME, version))


@dataclass(frozen=True, kw_only=True)
class MeasuringPlan(Plan):
    """A method's plan, whose rows are also measured."""

    inner: Plan
    meter: Meter
    published: Array
    count: int  # the rows so far
    most_returned: int  # a worker with no more rows than this returns them, which saves a second call
    version: Version
    kept: WorkerState | None = None

    divisible = False

    @property
    def in_order(self) -> bool:
        return self.inner.in_order

    def for_worker(self, worker: int) -> Self:
        return replace(self, inner=self.inner.for_worker(worker))

    def on_worker(self, kept: WorkerState) -> Self:
        return replace(self, inner=self.inner.on_worker(kept), kept=kept)

    def report(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        assert self.kept is not None
        read = list[Rows]()

        def noted() -> Iterator[Rows]:
            for block in blocks:
                read.append(block)
                yield block

        report = self.inner.report(objective, worker, noted())
        if (rows := usable(read)) is None:
            return report
        measured = self.meter.as_read(self.published, self.count, rows)
        if measured.waiting and len(rows) > self.most_returned:
            self.kept.keep(_NAME, self.version, measured.waiting[0])
            measured = replace(measured, waiting=(), holders={worker: self.version})
        return replace(report, measured=measured)
