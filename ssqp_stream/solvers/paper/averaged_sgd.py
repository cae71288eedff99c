"""Averaged stochastic gradient descent, for a dense model too wide to keep its Hessian.

A sketch cannot stand for the rows so far, so this takes Algorithm 2's local steps in the sketch's metric, with
the slowly falling step of the convex schedule, and publishes their weighted average. Averaging, unlike a step of
1/t, needs no knowledge of the weakest curvature.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.low_rank import RANK, LowRankHessian
from ssqp_stream.problem.objective import Minibatch, Objective, PassResult, RowCounts, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.low_rank import LowRankMetric
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.method import Plan, Progress, Report
from ssqp_stream.solvers.paper.schedules import ROUND_VALUES
from ssqp_stream.solvers.paper.skip import Skip, SkipPlan, Step, Stepper
from ssqp_stream.solvers.paper.step_length import halved_length
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction, project_feasible

BATCH = 32
# The sum of a round's steps, which is the paper's η/p. In longer rounds y would learn the constraints too slowly.
_ROUND_STEPS = 0.125
# A row's step is this over the number of variables: about half of what would fit that row exactly.
_STEP = 0.5
_MOST_BOOST = 16
# The step falls as 1/√rows once there are this many rows a variable.
_STEADY_ROWS = 4
_LEAST_RATE = 1 / 32
# A round dominates a column if it brings this many times the curvature of all the rows before it.
_DOMINANT = 100


def _metric(curvature: Hessian, rows: float) -> LowRankHessian:
    """The sketch's few directions and the intercept can take far longer steps, at little cost in noise."""
    assert isinstance(curvature, LowRankHessian)
    boost = min(len(curvature.rest) / (2 * RANK), _MOST_BOOST)
    # A sketch of few rows takes their noise for structure.
    rest = curvature.rest + min(1.0, RANK / rows) * (curvature.entries - curvature.rest)
    if curvature.shift is not None:
        rest[-1] /= boost
    return replace(curvature, matrix=curvature.matrix / math.sqrt(boost), rest=rest)


def _blended(earlier: Hessian | None, weight: float, sweep: PassResult) -> Hessian:
    """The mean curvature of earlier rows of this weight, and of the sweep's."""
    fresh = sweep.expansion
    summed = fresh.curvature if earlier is None else earlier * weight + fresh.curvature
    return summed * (1 / (weight + fresh.weight))


@dataclass(frozen=True, kw_only=True)
class AveragedSgdSteps(SkipPlan):
    """`x` is the published model, which the rows test. The steps begin at `start`."""

    start: Array
    row_step: float
    curvature: Hessian | None
    weight: float  # of the rows behind `curvature`
    seen: int

    def stepper(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Stepper:
        return _SketchStepper(self, objective, worker, Rows.join(list(blocks)))


class _SketchStepper(Stepper):
    """Each row has the same share in η, and the metric is the sketch's."""

    def __init__(self, plan: AveragedSgdSteps, objective: Objective, worker: int, rows: Rows) -> None:
        self._plan = plan
        self._objective = objective
        self._worker = worker
        self._sweep = objective.sweep(plan.x, rows, plan.sampling)
        self._rows = objective.finite_rows(rows) if self._sweep.tally.rejected else rows
        self.y = plan.corrections.get(worker, np.zeros(len(plan.x)))
        self.start = self._past_wild_values(plan.start) if self._sweep.tally.weight else plan.start

    @cached_property
    def _metric(self) -> LowRankMetric:
        """It has seen these rows, so a rare or waking column cannot throw the step."""
        plan = self._plan
        curvature = _blended(plan.curvature, plan.weight, self._sweep)
        return LowRankMetric(_metric(curvature, plan.seen + len(self._rows)))

    def minibatches(self) -> Iterator[Rows]:
        for start in range(0, len(self._rows), BATCH):
            yield self._rows[start : start + BATCH]

    def evaluated(self, x: Array, rows: Rows) -> Minibatch:
        return self._objective.minibatch(x, rows)

    def step(self, x: Array, batch: Minibatch, gradient: Array) -> Step:
        eta = self._plan.row_step * len(self._rows) * batch.counts.weight / self._sweep.tally.weight
        direction = self._metric.solve(gradient)
        return Step(halved_length(self._objective, x, direction, gradient, batch, eta), direction)

    def report(self, x_tilde: Array) -> Report:
        if not self._sweep.tally.weight:
            return Report(self._worker, self._sweep)
        return Report(self._worker, self._sweep, x_tilde, self.y)

    def _past_wild_values(self, x: Array) -> Array:
        """Fit first each column that these rows dominate. Otherwise one huge residual would throw every coefficient."""
        past = self._plan.curvature
        fresh = self._sweep.expansion.curvature
        if not isinstance(past, LowRankHessian) or not isinstance(fresh, LowRankHessian):
            return x
        before = past.entries * self._plan.weight
        squares = fresh.entries
        typical = np.zeros(len(x))
        if past.shift is not None and fresh.shift is not None:
            typical[:-1] = past.shift
            squares[:-1] += fresh.rest[-1] * (fresh.shift - past.shift) ** 2
        wild = (before > 0) & (squares > _DOMINANT * before)
        if not wild.any():
            return x
        batch = self._objective.minibatch(x, self._rows)
        gradient = batch.gradient / batch.counts.weight
        direction = np.where(wild, gradient - typical * gradient[-1], 0.0) / np.where(wild, before + squares, 1.0)
        direction[-1] -= typical @ direction
        whole = (1 - 1e-9) * self._sweep.tally.weight
        return np.asarray(x - halved_length(self._objective, x, direction, gradient, batch, whole) * direction)


@dataclass
class AveragedSgdState(Progress):
    """The iterate's average, the workers' corrections and the low-rank Hessian."""

    curvature: Hessian | None = None
    weight: float = 0.0
    corrections: dict[int, Array] = field(default_factory=dict)
    average: Array | None = None  # (2, size): the iterate, and the gradient that the QP's forces balance there

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        return replace(
            super().moved(change, model),
            curvature=if_any(change.hessian, self.curvature),
            corrections={worker: change.vector(y) for worker, y in self.corrections.items()},
            average=if_any(change.vector, self.average),
        )


class AveragedSgd(Skip):
    """Local steps that fall as 1/√rows, a QP after each round, and the iterates' average as the model."""

    state: AveragedSgdState
    name = "averaged_sgd"
    # The average looks back over this share of the rows so far.
    look_back = 0.25

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = AveragedSgdState(Iterate.first(program), Iterate.first(program))

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        state = self.state
        mean = expansion.mean()
        state.curvature = mean.curvature
        state.weight = expansion.weight
        state.tally = tally
        state.average = np.array([state.point.x, mean.gradient])
        state.corrections = {0: mean.gradient}

    @property
    def _horizon(self) -> float:
        return min(self.state.tally.used, self.settings.memory_rows or math.inf)

    @property
    def _row_step(self) -> float:
        size = self.program.objective.size
        return _STEP / size / math.sqrt(1 + self._horizon / (_STEADY_ROWS * size))

    @property
    def _round_rows(self) -> int:
        rows = math.ceil(min(_ROUND_STEPS / self._row_step, ROUND_VALUES / self.program.objective.size))
        return self.settings.batch_size or rows * max(1, len(self.state.corrections))

    def plan(self) -> Plan:
        state = self.state
        size = self.program.objective.size
        sampling = Sampling()
        rate = max(_LEAST_RATE, size / max(self._horizon, size))
        if state.curvature is not None and rate < 1:
            rng = np.random.default_rng([self.settings.seed, state.rounds, 1])
            sampling = Sampling(rate, rng.random(), probes=LowRankMetric(state.curvature).probes(rng))
        return AveragedSgdSteps(
            state.model.x,
            steps=1,
            rows=self._round_rows,
            sampling=sampling,
            corrections=state.corrections,
            start=state.point.x,
            row_step=self._row_step,
            curvature=state.curvature,
            weight=state.weight,
            seen=state.tally.used,
        )

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        self._synchronise(plan, reports, sweep)

    def _qp_metric(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> Hessian:
        """The paper's p/η is one over the sum of a round's steps."""
        assert isinstance(plan, AveragedSgdSteps)
        state = self.state
        state.curvature = _blended(state.curvature, state.weight, sweep)
        metric = _metric(state.curvature, state.tally.used + sweep.tally.used)
        rows = sum(report.sweep.tally.used * report.sweep.tally.weight for report in reports) / sweep.tally.weight
        return metric * (1 / (plan.row_step * self._expected(plan, rows)))

    def _expected(self, plan: Plan, rows: float) -> float:
        """A worker's rows in a round such as this one, which had `rows`."""
        return rows

    def _output(self, gradient: Array, tally: RowCounts) -> None:
        """The average of the iterates."""
        state = self.state
        newest = np.array([state.point.x, gradient])
        share = tally.weight / (tally.weight + self.look_back * state.weight)
        state.average = newest if state.average is None else state.average + share * (newest - state.average)
        state.weight = state.weight * math.exp(-tally.used / (self.settings.memory_rows or math.inf)) + tally.weight
        self.polish()

    def _polishing_metric(self, curvature: Hessian) -> Hessian:
        return _metric(curvature, max(self.state.tally.used, 1))

    def polish(self) -> None:
        """An average only nears a bound or a zero. One more step, along the average gradient, lands on them."""
        state = self.state
        if state.average is not None and state.curvature is not None:
            x, gradient = state.average
            metric = self._polishing_metric(state.curvature)
            smooth = SmoothFunction.quadratic(QuadraticModel(1.0, 0.0, gradient, metric), x, may_be_flat=False)
            solves = max(state.point.qp_solves, state.model.qp_solves)
            start = Iterate(self.program.constraints.clip(x), state.model.multipliers, solves)
            state.model = project_feasible(
                self.program, metric, LineSearchSqp(self.program, smooth, start, self.settings.penalty).improve()
            )
            state.point = replace(state.point, qp_solves=state.model.qp_solves)
