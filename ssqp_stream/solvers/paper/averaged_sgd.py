"""Averaged stochastic gradient descent, for a dense model too wide to keep its Hessian.

A sketch cannot stand for the rows so far, so this takes Algorithm 2's local steps in the sketch's metric, with
the slowly falling step of the convex schedule, and publishes their weighted average. Averaging, unlike a step of
1/t, needs no knowledge of the weakest curvature.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.low_rank import RANK, LowRankHessian
from ssqp_stream.problem.objective import Objective, PassResult, RowCounts, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.low_rank import LowRankMetric
from ssqp_stream.solvers.online.method import Plan, Progress, Report, StreamMethod
from ssqp_stream.solvers.paper.scheduled_skip import averaged, corrected
from ssqp_stream.solvers.paper.schedules import ROUND_VALUES
from ssqp_stream.solvers.paper.step_length import local_step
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
    own = sweep.expansion
    return (own.curvature if earlier is None else earlier * weight + own.curvature) * (1 / (weight + own.weight))


@dataclass(frozen=True, kw_only=True)
class AveragedSgdSteps(Plan):
    """`x` is the published model, which the rows test. The steps begin at `start`."""

    start: Array
    row_step: float
    corrections: dict[int, Array]
    curvature: Hessian | None
    weight: float  # of the rows behind `curvature`
    seen: int

    divisible = False

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        given = Rows.join(list(blocks))
        x = self.start
        sweep = objective.sweep(self.x, given, self.sampling)
        if sweep.tally.weight == 0:
            return Report(worker, sweep)
        rows = objective.finite_rows(given) if sweep.tally.rejected else given
        # The metric has seen these rows, so a rare or waking column cannot throw the step.
        metric = LowRankMetric(_metric(_blended(self.curvature, self.weight, sweep), self.seen + len(rows)))
        y = self.corrections.get(worker, np.zeros(len(x)))
        x = self._past_wild_values(objective, x, rows, sweep)
        for start in range(0, len(rows), BATCH):
            batch = objective.minibatch(x, rows[start : start + BATCH])
            eta = self.row_step * len(rows) * batch.counts.weight / sweep.tally.weight
            x = local_step(objective, x, y, batch, eta, metric.solve)
        return Report(worker, sweep, x, y)

    def _past_wild_values(self, objective: Objective, x: Array, rows: Rows, sweep: PassResult) -> Array:
        """Fit first each column that these rows dominate. Otherwise one huge residual would throw every coefficient."""
        past = self.curvature
        own = sweep.expansion.curvature
        if not isinstance(past, LowRankHessian) or not isinstance(own, LowRankHessian):
            return x
        before = past.entries * self.weight
        squares = own.entries
        typical = np.zeros(len(x))
        if past.shift is not None and own.shift is not None:
            typical[:-1] = past.shift
            squares[:-1] += own.rest[-1] * (own.shift - past.shift) ** 2
        wild = (before > 0) & (squares > _DOMINANT * before)

        def solve(gradient: Array) -> Array:
            step = np.where(wild, gradient - typical * gradient[-1], 0.0) / np.where(wild, before + squares, 1.0)
            step[-1] -= typical @ step
            return step

        if not wild.any():
            return x
        return local_step(objective, x, 0 * x, objective.minibatch(x, rows), (1 - 1e-9) * sweep.tally.weight, solve)


@dataclass
class AveragedSgdState(Progress):
    """The iterate's average, the workers' corrections and the low-rank Hessian."""

    curvature: Hessian | None = None
    weight: float = 0.0
    corrections: dict[int, Array] = field(default_factory=dict)
    average: Array | None = None  # (2, size): the iterate, and the gradient that the QP's forces balance there


class AveragedSgd(StreamMethod[AveragedSgdState]):
    """Local steps that fall as 1/√rows, a QP after each round, and the iterates' average as the model."""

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
            state.model.x, 1, self._round_rows, sampling, start=state.point.x, row_step=self._row_step,
            corrections=state.corrections, curvature=state.curvature, weight=state.weight, seen=state.tally.used,
        )  # fmt: skip

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        assert isinstance(plan, AveragedSgdSteps)
        state = self.state
        tally = sweep.tally
        state.curvature = _blended(state.curvature, state.weight, sweep)
        metric = _metric(state.curvature, state.tally.used + tally.used)
        # The paper's p/η: one over the sum of the round's steps.
        steps = sum(report.sweep.tally.used * report.sweep.tally.weight for report in reports) / tally.weight
        self._synchronise(reports, metric * (1 / (plan.row_step * self._expected(plan, steps))), tally)

    def _expected(self, plan: Plan, rows: float) -> float:
        """A worker's rows in a round such as this one, which had `rows`."""
        return rows

    def _synchronise(self, reports: Sequence[Report], metric: Hessian, tally: RowCounts) -> None:
        """The QP, given (p/η)·H, and then the average."""
        state = self.state
        x_tilde, y = averaged(reports)
        state.point = self._step(state.point, x_tilde, y, metric)
        state.corrections = state.corrections | corrected(reports, metric, state.point.x)
        newest = np.array([state.point.x, y + metric @ (state.point.x - x_tilde)])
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
