"""A solve's statistics, and what it revises as it goes: found penalties, and the linearisation of a bound on rates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.constraints.parity import RateGaps
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.inference.groups import Seen
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.statistics.base import Fit, Statistic, Summary
from ssqp_stream.solvers.statistics.groups import GroupSummaries
from ssqp_stream.solvers.statistics.kinds import by_field, statistics_of
from ssqp_stream.solvers.statistics.penalties import FoundPenalties
from ssqp_stream.solvers.statistics.reml import found_l2
from ssqp_stream.solvers.statistics.summaries import Summaries

# Penalties are found again until the fit is within this residual,
_NEAR = 0.03
# and they change by less than this factor.
_SETTLED = 1.3
_MOST_TUNINGS = 12
# Rates are linearised at least this many times once they are near their bound.
_SETTLING = 4
_MOST_LINEARISATIONS = 100
# The most that one linearisation asks of a gap in rates.
_LONGEST_STEP = 0.1
# An excess in rates that counts as far.
_FAR = 0.02
# The share of the bound that is left to spare, and its growth with each miss.
_MARGIN = 0.02
_MARGIN_GROWTH = 1.2


@dataclass(frozen=True)
class _Sum:
    """A summary in the form that a table's shards add up."""

    statistic: Statistic[Any]
    model: FeatureModel
    summary: Any

    def __add__(self, other: "_Sum") -> "_Sum":
        return replace(self, summary=self.statistic.merged(self.model, self.summary, other.summary))


def _measured(statistic: Statistic[Any], model: FeatureModel, x: Array, count: int, rows: Rows) -> _Sum:
    return _Sum(statistic, model, statistic.measure(model, x, count, rows))


def table_summary(statistic: Statistic[Summary], program: Program, table: Dataset, x: Array, count: int) -> Summary:
    """By one pass."""
    assert isinstance(program.objective, FeatureModel)
    summary: Summary = table.summed(partial(_measured, statistic, program.objective, x, count)).summary
    return summary


@dataclass(frozen=True, kw_only=True)
class SolveFit(Fit):
    """It measures each statistic once, and only if it is asked to."""

    table: Dataset
    total_weight: float
    summed: Callable[[], QuadraticModel]
    measured: dict[type, Any] = field(default_factory=dict)

    def summary(self, statistic: Statistic[Summary]) -> Summary:
        kind = type(statistic)
        if kind not in self.measured:
            self.measured[kind] = table_summary(statistic, self.program, self.table, self.point.x, self.rows)
        summary: Summary = self.measured[kind]
        return summary

    def expansion(self) -> QuadraticModel:
        return self.summed()

    def weight(self) -> float:
        return self.total_weight

    def summaries(self, seen: Seen) -> Summaries:
        """What a stream would have kept of these rows, whose groups are `seen`."""
        program = self.program
        statistics = by_field(statistics_of(program))
        kept = {name: self.summary(statistic) for name, statistic in statistics.items() if statistic.from_solve}
        if seen:
            assert isinstance(program.objective, FeatureModel)
            kept["seen"] = GroupSummaries(program).compacted(program.objective, self.point.x, seen)
        if program.inference.penalties:
            kept["penalties"] = program.regulariser.l2 * self.total_weight
        return Summaries(tuned=self.rows, weight=self.total_weight, **kept)


class Revisions:
    """Is asked after each epoch. The solve is optimal only once it has no other program to offer."""

    def __init__(self, table: Dataset) -> None:
        self._table = table
        self._tunings = 0
        self._linearisations = 0
        self._near = 0

    def revised(
        self, program: Program, summed: QuadraticModel, x: Array, rows: int, residual: float, optimal: bool
    ) -> Program | None:
        if program.inference.penalties and self._tunings < _MOST_TUNINGS:
            if (tuned := self._tuned(program, summed, x, rows, residual <= _NEAR)) is not None:
                return tuned
            if self._tunings < _MOST_TUNINGS:
                return None
        return self._relinearised(program, x) if optimal or residual <= 0.1 * _NEAR else None

    def _tuned(self, program: Program, summed: QuadraticModel, x: Array, rows: int, near: bool) -> Program | None:
        exact = program.objective.quadratic
        if self._tunings and not near:
            return None
        dispersion = None
        if not exact or summed.weight != rows:
            # Rows of weight 0 do not count.
            moments = table_summary(FoundPenalties(program), program, self._table, x, rows)
            rows = int(moments.rows)
            dispersion = None if exact else moments.dispersion
        l2 = found_l2(program, summed, x, rows, dispersion)
        before = program.regulariser.l2
        if np.all((l2 <= _SETTLED * before) & (before <= _SETTLED * l2)):
            self._tunings = _MOST_TUNINGS
            return None
        self._tunings += 1
        return replace(program, regulariser=replace(program.regulariser, l2=l2))

    def _relinearised(self, program: Program, x: Array) -> Program | None:
        blocks = [block for block in program.constraints.blocks if isinstance(block, RateGaps)]
        gaps = {block: block.gap(x) for block in blocks}
        count = self._linearisations
        within = all(gap <= block.bound for block, gap in gaps.items())
        if (within and not (count and self._near < _SETTLING)) or count >= _MOST_LINEARISATIONS:
            return None
        near = all(gap <= block.bound + max(block.bound, _FAR) for block, gap in gaps.items())
        self._linearisations = count + 1
        self._near = self._near + near
        # Slopes that change no more let the steps converge. Each miss then leaves more room to spare.
        late = max(0, self._near - _SETTLING)
        if not count:
            share = 1.0
        elif near and late % 8:
            share = 0.0
        else:
            share = 0.5
        margin = min(1.0, _MARGIN * _MARGIN_GROWTH**late)
        members = [
            # A linearisation holds only so far.
            member.linearised(x, max((1 - margin) * member.bound, gaps[member] - _LONGEST_STEP), share)
            if isinstance(member, RateGaps)
            else member
            for member in program.constraints.members
        ]
        return replace(program, constraints=Constraints(len(x), members))
