"""Algorithm 2 with Theorem 2's step sizes and probabilities, for a given L and μ."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Minibatch, Objective, PassResult, RowCounts
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import Metric
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.base import PaperMethod, PaperState
from ssqp_stream.solvers.paper.skip import Skip, SkipPlan, Step, Stepper
from ssqp_stream.solvers.paper.step_length import halved_length
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate


@dataclass(frozen=True, kw_only=True)
class ScheduledSteps(SkipPlan):
    """A round whose step sizes are known in advance."""

    step_sizes: Array
    inverse: Array | None  # H⁻¹, unless the steps are as printed

    def stepper(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Stepper:
        return _ScheduledStepper(self, objective, worker, Rows.join(list(blocks)))


class _ScheduledStepper(Stepper):
    """In the metric, a step is halved if it would pass its minibatch's minimum. As printed, it is not."""

    def __init__(self, plan: ScheduledSteps, objective: Objective, worker: int, rows: Rows) -> None:
        self._plan = plan
        self._objective = objective
        self._worker = worker
        self._sweep = objective.sweep(plan.x, rows, plan.sampling)
        self._rows = objective.finite_rows(rows)
        self._eta = 0.0
        self.start = plan.x
        if self._sweep.tally.weight:
            self.y = plan.corrections.get(worker, self._sweep.expansion.mean().gradient)

    def minibatches(self) -> Iterator[Rows]:
        """However many rows a worker has, it splits them into the round's minibatches."""
        if not self._sweep.tally.weight:
            return
        ends = np.linspace(0, len(self._rows), self._plan.steps + 1).round().astype(np.int64)
        for (start, end), eta in zip(pairwise(ends), self._plan.step_sizes, strict=True):
            self._eta = eta
            yield self._rows[start:end]

    def evaluated(self, x: Array, rows: Rows) -> Minibatch:
        return self._objective.minibatch(x, rows)

    def step(self, x: Array, batch: Minibatch, gradient: Array) -> Step:
        if self._plan.inverse is None:
            return Step(self._eta, gradient)
        direction = self._plan.inverse @ gradient
        return Step(halved_length(self._objective, x, direction, gradient, batch, self._eta), direction)

    def report(self, x_tilde: Array) -> Report:
        if not self._sweep.tally.weight:
            return Report(self._worker, self._sweep)
        return Report(self._worker, self._sweep, x_tilde, self.y)


@dataclass
class SkipState(PaperState):
    """Also each worker's correction y."""

    corrections: dict[int, Array] = field(default_factory=dict)

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        corrections = {worker: change.vector(y) for worker, y in self.corrections.items()}
        return replace(super().moved(change, model), corrections=corrections)


class ScheduledSkip(PaperMethod[SkipState], Skip):
    """It publishes its last iterate."""

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = SkipState(Iterate.first(program), Iterate.first(program))

    def qp_probability(self) -> float:
        return float(self.schedule.probabilities(np.array([self.state.t]))[0])

    def _next_steps(self) -> Plan:
        state = self.state
        if not state.corrections:
            # y₀ = ∇f(x₀) takes a minibatch of its own.
            return Plan(state.point.x, 1, int(self.schedule.batch_sizes(np.zeros(1))[0]))
        t = self.schedule.steps_to_next_qp(state.t)
        root = dense(Metric(self._metric()).root) if self.settings.precondition else None
        return ScheduledSteps(
            state.point.x,
            steps=len(t),
            rows=int(self.schedule.batch_sizes(t).sum()),
            corrections=state.corrections,
            step_sizes=self.schedule.skip_steps(t),
            inverse=None if root is None else root @ root.T,
        )

    def _take_steps(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        self._learn_metric(sweep, self._share(sweep))
        if isinstance(plan, SkipPlan):
            self._synchronise(plan, reports, sweep)
            return
        reports = [report for report in reports if report.sweep.tally.weight > 0]
        state.corrections = {report.worker: report.sweep.expansion.mean().gradient for report in reports}
        state.t -= 1
        self._publish(state.point)

    def _qp_metric(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> Hessian:
        assert isinstance(plan, ScheduledSteps)
        last = self.state.t + plan.steps - 1
        p = float(self.schedule.probabilities(np.array([last]))[0])
        return self._metric() * float(p / plan.step_sizes[-1])

    def _output(self, gradient: Array, tally: RowCounts) -> None:
        self._publish(self.state.point)
