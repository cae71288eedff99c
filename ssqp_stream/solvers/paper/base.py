"""What Algorithms 1 and 2 share when they run step by step: the first fit, the metric and the published copy."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import SsqpError
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import EVERY_ROW, NO_ROW, PassResult, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.method import Plan, Progress, Report, StreamMethod
from ssqp_stream.solvers.paper.schedules import PAPER_BATCH, ROUND_VALUES, Schedule
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction, project_feasible

# Rows for each variable in the first fit.
_PILOT_ROWS = 20


@dataclass
class PaperState(Progress):
    """The metric H, and the first rows until there are enough of them to fit it."""

    curvature: Hessian | None = None
    pilot: Rows | None = None

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        return replace(
            super().moved(change, model),
            curvature=if_any(change.hessian, self.curvature),
            pilot=if_any(change.rows, self.pilot),
        )


State = TypeVar("State", bound=PaperState)


class PaperMethod(StreamMethod[State]):
    """The base of SSQP and SSQP-Skip."""

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.schedule = Schedule(settings)

    @abstractmethod
    def _next_steps(self) -> Plan: ...

    @abstractmethod
    def _take_steps(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None: ...

    @property
    def _piloting(self) -> bool:
        """L and μ are near 1 in the metric only near the optimum, so x₀ and H come from a fit of the first rows."""
        return self.settings.precondition and self.state.tally.used < self._pilot_rows

    @property
    def _pilot_rows(self) -> int:
        size = self.program.objective.size
        return max(PAPER_BATCH, min(_PILOT_ROWS * size, max(3 * size, ROUND_VALUES // size)))

    def plan(self) -> Plan:
        if not self._piloting:
            return replace(self._next_steps(), sampling=EVERY_ROW if self.settings.precondition else NO_ROW)
        return Plan(self.state.point.x, 1, self._pilot_rows - self.state.tally.used, Sampling(cutoff=0.0))

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        if not self._piloting:
            self._take_steps(plan, reports, sweep)
            return
        state = self.state
        rows = Rows.join([*([state.pilot] if state.pilot else []), *sweep.aside])
        smooth = SmoothFunction.of_rows(self.program.objective, rows)
        sqp = LineSearchSqp(self.program, smooth, state.point, self.settings.penalty)
        state.point = sqp.improve()
        state.curvature = self._pilot_curvature(sqp)
        state.pilot = rows if len(rows) < self._pilot_rows else None
        self._publish(state.point)

    def _pilot_curvature(self, sqp: LineSearchSqp) -> Hessian:
        """Of the first rows, which `sqp` has fitted."""
        return sqp.smooth.expand(sqp.point.x).curvature

    def _share(self, sweep: PassResult) -> float:
        """The new rows' share in a mean whose weights grow with time, as they do under the paper's η = 2/t."""
        rows = sweep.tally.used
        horizon = min(0.5 * self.state.tally.used, self.settings.memory_rows or np.inf)
        return rows / (rows + horizon)

    def _learn_metric(self, sweep: PassResult, share: float) -> None:
        if self.settings.precondition:
            old = self.state.curvature
            new = sweep.expansion.mean().curvature
            self.state.curvature = new if old is None else (old * (1 - share) + new * share).centred()

    def _metric(self) -> Hessian:
        return self.state.curvature or Hessian.diagonal(np.ones(self.program.objective.size))

    def _step(self, before: Iterate, centre: Array, gradient: Array, metric: Hessian) -> Iterate:
        if not (np.abs(centre) < HUGE).all():
            raise SsqpError("The iterates diverged. Raise L, or leave out L, mu and precondition.")
        return super()._step(before, centre, gradient, metric)

    def reconstrain(self) -> None:
        super().reconstrain()
        self._publish(self.state.point)

    def _publish(self, point: Iterate) -> None:
        """An iterate violates curved constraints by a second-order amount, so publish a corrected copy."""
        self.state.model = project_feasible(self.program, self._metric(), point)
        self.state.point = replace(self.state.point, qp_solves=self.state.model.qp_solves)
