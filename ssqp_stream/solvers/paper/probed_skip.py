"""Algorithm 2 for a user's objective in many variables, in a metric that is found on the way.

The metric is a diagonal D, and the few directions in which the gradient's response to a probe is far above the rest.

A minibatch costs one gradient for its step and one to check the step's length. Every other minibatch costs one more,
to refresh the metric.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array, row_norms
from ssqp_stream.errors import DomainError
from ssqp_stream.problem.custom.probing import equilibrated
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.objective import Minibatch, Objective, PassResult, RowCounts
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.averaged_skip import AveragedSkip, AveragedSkipState
from ssqp_stream.solvers.paper.schedules import ROUND_VALUES
from ssqp_stream.solvers.paper.step_length import secant_length
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, project_feasible

_BATCH = 16
# Probes of the first minibatch, and the steps after it that each have one.
_FIRST_PROBES = 12
_EARLY_STEPS = 48
# A step starts at this share of what would minimise its own minibatch, and falls as 1/√t after _STEADY·L² steps.
_STEP = 0.5
_STEADY = 16
# μ for the rule p = √(2μη), as a share of the mean curvature.
_CONVEXITY = 0.15
# A violation, as a share of the constraint's scale, that is not left to later steps.
_FAR = 0.05
_RANK = 16
_REMEMBERED_PROBES = 400


def _diagonal(entries: Array) -> LowRankHessian:
    return LowRankHessian(np.empty((0, len(entries))), None, rest=entries)


@dataclass(frozen=True)
class ProbedReport(Report):
    """Also the worker's estimate of L, and the sum of its step sizes."""

    smoothness: float = 1.0
    step_sum: float = 0.0
    responses: Sequence[Array] = ()  # to the probes, over √D


@dataclass(frozen=True, kw_only=True)
class ProbedSteps(Plan):
    """`x` is the published model, which the rows test. The steps begin at `start`, after `t` earlier ones."""

    start: Array
    t: int
    seed: int
    decay: float
    batch: int
    corrections: dict[int, Array]
    diagonal: Array | None
    bends: Array  # the constraints' curvature, which joins D
    strong: Array  # the metric is √D·(I + strongᵀ·strong)·√D, and these rows are orthogonal
    smoothness: float  # L of a minibatch, in the metric
    sizes: Array

    divisible = False

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        given = Rows.join(list(blocks))
        rows = objective.finite_rows(given)
        x = self.start
        y = self.corrections.get(worker, 0 * self.x)
        weight = float(rows.weights.sum())
        rng = np.random.default_rng([self.seed, self.t, worker, 2])
        counts = RowCounts(len(rows), len(given) - len(rows), weight, objective.value(self.x, rows) if weight else 0.0)
        diagonal = self.diagonal
        smoothness = self.smoothness
        step_sum = 0.0
        responses: list[Array] = []
        for t, part in enumerate(Rows.dealt([rows], math.ceil(len(rows) / self.batch)), self.t):
            batch = Minibatch(objective.gradient(x, part), RowCounts(weight=float(part.weights.sum())), part)
            gradient = batch.gradient / batch.counts.weight - y
            share = max(4 / (t + 8), 0.01)
            shares = [share * (1 + (t >= _EARLY_STEPS))] * (t < _EARLY_STEPS or t % 2)
            if diagonal is None:
                diagonal = (np.abs(gradient) @ self.sizes or 1.0) / self.sizes**2
                shares = [0.9] * _FIRST_PROBES
            for own in shares:
                diagonal = self._probed(objective, x, batch, gradient, diagonal, own, rng, responses if t else [])
            # A short minibatch, as a live source gives, takes a short step.
            eta = _STEP * self.decay / smoothness * min(1.0, len(part) / self.batch)
            direction = self._solve(gradient, diagonal + self.bends)
            length, bend = secant_length(objective, x, direction, gradient, batch, eta)
            smoothness += share * (min(bend * len(part) / self.batch, 4 * smoothness) - smoothness)
            x = x - length * direction
            step_sum = step_sum + eta
            smoothness = max(smoothness, _STEP)
        curvature = _diagonal(0 * x if diagonal is None else weight * diagonal)
        sweep = PassResult(QuadraticModel(weight, 0.0, 0 * x, curvature), (), counts)
        return ProbedReport(worker, sweep, x, y, smoothness, step_sum, responses) if weight else Report(worker, sweep)

    def _solve(self, gradient: Array, diagonal: Array) -> Array:
        scaled = gradient / (root := np.sqrt(diagonal))
        return np.asarray((scaled - (self.strong @ scaled / (1 + row_norms(self.strong) ** 2)) @ self.strong) / root)

    def _probed(
        self, objective: Objective, x: Array, batch: Minibatch, gradient: Array, diagonal: Array, share: float,
        rng: np.random.Generator, responses: list[Array],
    ) -> Array:  # fmt: skip
        """A probe is as long as a step might be, so it sees curvature that lies ahead, as Huber's does."""

        def change(move: Array) -> Array:
            response = (objective.gradient(x + move, batch.sample) - batch.gradient) / batch.counts.weight
            if size := np.linalg.norm(scaled := response / np.sqrt(diagonal)):
                responses.append(scaled / size)
            return np.asarray(response)

        length = math.sqrt(np.median(gradient**2 / diagonal) or np.mean(gradient**2 / diagonal))
        if not length:
            return diagonal
        try:
            found = equilibrated(change, diagonal, length * _STEP * self.decay / self.smoothness, share, rng)
        except DomainError:
            return 2 * diagonal
        # A variable with no curvature moves by no more than its own size.
        return np.asarray(np.clip(found, np.maximum(np.abs(gradient) / self.sizes, 1e-30 / self.sizes**2), None))


@dataclass
class ProbedSkipState(AveragedSkipState):
    """Also L: the curvature of a minibatch along its own step, in the metric. And a sketch of the responses."""

    smoothness: float = 1.0
    responses: Array | None = None
    probes: float = 0.0  # behind that sketch, with the older ones counted for less


class ProbedSkip(AveragedSkip):
    """In a diagonal that equilibrates a minibatch's Hessian, the mean curvature is about 1/L."""

    state: ProbedSkipState
    look_back = 0.5

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = ProbedSkipState(self.state.point, self.state.model)

    @property
    def _batch(self) -> int:
        most = ROUND_VALUES / self.program.objective.size / 16
        return self.settings.batch_size or max(_BATCH, round(min(math.sqrt(self._horizon) / 8, most)))

    @property
    def _step_rows(self) -> int:
        return self._batch * max(1, len(self.state.corrections))

    @property
    def _decay(self) -> float:
        return 1 / math.sqrt(1 + self._horizon / (_STEADY * self._step_rows * self.state.smoothness**2))

    @property
    def _round_rows(self) -> int:
        """For p = √(2μη)."""
        p = math.sqrt(2 * _CONVEXITY * _STEP * self._decay) / self.state.smoothness
        return round(self._step_rows / max(p, 1 / 16, 4 / (self.state.t + 4)))

    def plan(self) -> Plan:
        state = self.state
        steps = self._steps()
        return ProbedSteps(
            state.model.x, steps, steps * self._step_rows, start=state.point.x, t=state.t, seed=self.settings.seed,
            decay=self._decay, batch=self._batch, corrections=state.corrections, smoothness=state.smoothness,
            diagonal=state.curvature.rest if isinstance(state.curvature, LowRankHessian) else None,
            bends=self._bends(), strong=self._strong(),
            sizes=self.program.sizes(state.point.x),
        )  # fmt: skip

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        stepped = [report for report in reports if isinstance(report, ProbedReport)]
        weights = [report.sweep.tally.weight for report in stepped]
        smoothness, step_sum = np.average([(r.smoothness, r.step_sum) for r in stepped], axis=0, weights=weights)
        self._add_responses([response for report in stepped for response in report.responses])
        diagonal = sweep.expansion.mean().curvature.entries
        state.curvature = LowRankHessian(self._strong() * np.sqrt(diagonal), None, rest=diagonal)
        metric = (state.curvature + _diagonal(self._bends())) * (1 / self._expected(plan, step_sum))
        state.smoothness = float(smoothness)
        self._synchronise(stepped, metric, sweep.tally)

    def _bends(self) -> Array:
        """Where the loss is nearly flat, only this keeps local steps from flying far outside a curved constraint."""
        point = self.state.point
        own = self.program.constraints.add_curvature(_diagonal(0 * point.x), point.x, point.multipliers)
        return np.asarray(own.entries + self.program.regulariser.l2)

    def _step(self, before: Iterate, centre: Array, gradient: Array, metric: Hessian) -> Iterate:
        """An iterate far outside a curved constraint would spoil the average for long, so it is brought back."""
        point = super()._step(before, centre, gradient, metric)
        constraints = self.program.constraints
        far = constraints.relative_violation(point.x, constraints.linearise(point.x)) > _FAR
        return project_feasible(self.program, metric, point) if far and self.settings.gamma is None else point

    def _add_responses(self, responses: list[Array]) -> None:
        state = self.state
        if responses:
            keep = math.exp(-len(responses) / _REMEMBERED_PROBES)
            rows = np.vstack([*([] if state.responses is None else [math.sqrt(keep) * state.responses]), responses])
            state.responses = np.linalg.eigh(rows @ rows.T)[1][:, -_RANK:].T @ rows
            state.probes = keep * state.probes + len(responses)

    def _strong(self) -> Array:
        """The responses' covariance is about H². Directions count as far as they exceed what chance would give."""
        state = self.state
        size = self.program.objective.size
        if state.responses is None or state.probes < 2 * _RANK:
            return np.empty((0, size))
        shares = row_norms(state.responses) ** 2 / state.probes
        chance = (size**-0.5 + state.probes**-0.5) ** 2
        bulk = 1.0
        # Marchenko and Pastur's edge, for the variance that the directions above it leave.
        for _ in range(_RANK):
            bulk = max(1 - shares[shares > 3 * chance * bulk].sum(), 1e-4)
        excess = np.sqrt(np.maximum(size * (shares / bulk - 3 * chance), 1.0)) - 1
        kept = excess > 0
        return np.asarray(state.responses[kept] * np.sqrt(excess[kept] / shares[kept] / state.probes)[:, None])

    def _polishing_metric(self, curvature: Hessian) -> Hessian:
        return curvature * (1 / self.state.smoothness)
