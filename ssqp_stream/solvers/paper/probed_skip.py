"""Algorithm 2 for a user's objective in many variables, in a metric that is found on the way.

The metric is a diagonal D, and the few directions in which the gradient's response to a probe is far above the rest.

A minibatch costs one gradient for its step and one to check the step's length. Every other minibatch costs one more,
to refresh the metric.

Only the QP knows the bounds, so a local point x may be outside them. Its gradient is then ∇f(z) + H(x − z)/L, for a
point z within them.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array, row_norms
from ssqp_stream.errors import DomainError
from ssqp_stream.problem.custom.objective import SampledObjective
from ssqp_stream.problem.custom.probing import equilibrated
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.objective import Minibatch, Objective, PassResult, RowCounts
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.averaged_skip import AveragedSkip, AveragedSkipState
from ssqp_stream.solvers.paper.schedules import ROUND_VALUES
from ssqp_stream.solvers.paper.skip import SkipPlan, Step, Stepper
from ssqp_stream.solvers.paper.step_length import secant_length
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, project_feasible

_BATCH = 16
# Probes of the first minibatch, and the share of each in D.
_FIRST_PROBES = 12
_FIRST_SHARE = 0.9
# The steps after it that each have a probe.
_EARLY_STEPS = 48
# A step starts at this share of what would minimise its own minibatch, and falls as 1/√t after _STEADY·L² steps.
_STEP = 0.5
_STEADY = 16
# μ for the rule p = √(2μη), as a share of the mean curvature.
_CONVEXITY = 0.15
# A violation, as a share of the constraint's scale, that is not left to later steps.
_FAR = 0.05
# A variable that the loss ignores, such as a slack, has this share of the others' least curvature, for its size.
# Much less, and the rows that name it are parallel in the metric to working precision.
_FLATTEST = 1e-3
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
class ProbedSteps(SkipPlan):
    """`x` is the published model, which the rows test. The steps begin at `start`, after `t` earlier ones."""

    start: Array
    t: int
    seed: int
    decay: float
    batch: int
    diagonal: Array | None
    bends: Array  # the constraints' curvature, which joins D
    strong: Array  # the metric is √D·(I + strongᵀ·strong)·√D, and these rows are orthogonal
    smoothness: float  # L of a minibatch, in the metric
    sizes: Array

    def stepper(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Stepper:
        return _ProbingStepper(self, objective, worker, Rows.join(list(blocks)))


class _ProbingStepper(Stepper):
    """It refreshes D and L as it steps."""

    def __init__(self, plan: ProbedSteps, objective: Objective, worker: int, given: Rows) -> None:
        assert isinstance(objective, SampledObjective)
        self._plan = plan
        self._objective = objective
        self._worker = worker
        self._rows = rows = objective.finite_rows(given)
        weight = float(rows.weights.sum())
        loss = objective.value(plan.x, rows) if weight else 0.0
        self._counts = RowCounts(len(rows), len(given) - len(rows), weight, loss)
        self._rng = np.random.default_rng([plan.seed, plan.t, worker, 2])
        self._t = plan.t
        self._diagonal = plan.diagonal
        self._smoothness = plan.smoothness
        self._step_sum = 0.0
        self._responses: list[Array] = []
        self.start = plan.start
        self.y = plan.corrections.get(worker, np.zeros(len(plan.x)))

    def minibatches(self) -> Iterator[Rows]:
        for rows in Rows.dealt([self._rows], math.ceil(len(self._rows) / self._plan.batch)):
            yield rows
            self._t += 1

    def evaluated(self, x: Array, rows: Rows) -> Minibatch:
        gradient = self._objective.gradient(self._within_bounds(x), rows)
        return Minibatch(gradient, RowCounts(weight=float(rows.weights.sum())), rows)

    def _within_bounds(self, x: Array) -> Array:
        """A variable that began at a bound stays there. Clipped, its noise would move it inwards on average."""
        bounds = self._objective.probe
        return x if bounds.holds(x) else bounds.clip(np.where(bounds.touched(self.start), self.start, x))

    def step(self, x: Array, batch: Minibatch, gradient: Array) -> Step:
        plan = self._plan
        # This minibatch's share in the estimates of D and L.
        share = max(4 / (self._t + 8), 0.01)
        z = self._within_bounds(x)
        self._diagonal = self._refreshed(z, batch, gradient, share)
        if z is not x:
            gradient = gradient + self._product(x - z, self._diagonal) / self._smoothness
        # A short minibatch, as a live source gives, takes a short step.
        fullness = len(batch.sample) / plan.batch
        eta = _STEP * plan.decay / self._smoothness * min(1.0, fullness)
        direction = self._solve(gradient, self._diagonal + plan.bends)
        length, bend = secant_length(self._objective, z, direction, gradient, batch, eta)
        measured = min(bend * len(batch.sample) / plan.batch, 4 * self._smoothness)
        self._smoothness = max(self._smoothness + share * (measured - self._smoothness), _STEP)
        self._step_sum += eta
        return Step(length, direction)

    def report(self, x_tilde: Array) -> Report:
        weight = self._counts.weight
        zeros = np.zeros(len(x_tilde))
        curvature = _diagonal(zeros if self._diagonal is None else weight * self._diagonal)
        sweep = PassResult(QuadraticModel(weight, 0.0, zeros, curvature), (), self._counts)
        if not weight:
            return Report(self._worker, sweep)
        return ProbedReport(self._worker, sweep, x_tilde, self.y, self._smoothness, self._step_sum, self._responses)

    def _product(self, move: Array, diagonal: Array) -> Array:
        """H·move"""
        strong = self._plan.strong
        root = np.sqrt(diagonal)
        scaled = move * root
        return np.asarray((scaled + (strong @ scaled) @ strong) * root)

    def _solve(self, gradient: Array, diagonal: Array) -> Array:
        """H⁻¹·gradient, by Woodbury's identity."""
        strong = self._plan.strong
        root = np.sqrt(diagonal)
        scaled = gradient / root
        return np.asarray((scaled - (strong @ scaled / (1 + row_norms(strong) ** 2)) @ strong) / root)

    def _refreshed(self, x: Array, batch: Minibatch, gradient: Array, share: float) -> Array:
        """D after this step's probes: several at first, then one, and then one at every other step."""
        diagonal = self._diagonal
        if diagonal is None:
            sizes = self._plan.sizes
            diagonal = (np.abs(gradient) @ sizes or 1.0) / sizes**2
            for _ in range(_FIRST_PROBES):
                diagonal = self._probed(x, batch, gradient, diagonal, _FIRST_SHARE)
            return diagonal
        if self._t < _EARLY_STEPS:
            return self._probed(x, batch, gradient, diagonal, share)
        if self._t % 2:
            return self._probed(x, batch, gradient, diagonal, 2 * share)
        return diagonal

    def _probed(self, x: Array, batch: Minibatch, gradient: Array, diagonal: Array, share: float) -> Array:
        """A probe is as long as a step might be, so it sees curvature that lies ahead, as Huber's does."""
        plan = self._plan

        def change(move: Array) -> Array:
            chord = self._objective.probe.chord(x, move)
            before = batch.gradient if chord.start is x else self._objective.gradient(chord.start, batch.sample)
            after = self._objective.gradient(chord.end, batch.sample)
            response = (after - before) / (chord.share * batch.counts.weight)
            scaled = response / np.sqrt(diagonal)
            size = np.linalg.norm(scaled)
            # At the first step D is still a guess.
            if size and self._t:
                self._responses.append(scaled / size)
            return np.asarray(response)

        length = math.sqrt(np.median(gradient**2 / diagonal) or np.mean(gradient**2 / diagonal))
        if not length:
            return diagonal
        try:
            found = equilibrated(change, diagonal, length * _STEP * plan.decay / plan.smoothness, share, self._rng)
        except DomainError:
            return 2 * diagonal
        # A variable with no curvature moves by no more than its own size.
        changes = np.abs(gradient) * plan.sizes
        least = np.maximum(changes, max(_FLATTEST * changes.mean(), 1e-30)) / plan.sizes**2
        return np.asarray(np.clip(found, least, None))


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
            state.model.x,
            steps=steps,
            rows=steps * self._step_rows,
            corrections=state.corrections,
            start=state.point.x,
            t=state.t,
            seed=self.settings.seed,
            decay=self._decay,
            batch=self._batch,
            diagonal=state.curvature.rest if isinstance(state.curvature, LowRankHessian) else None,
            bends=self._bends(),
            strong=self._strong(),
            smoothness=state.smoothness,
            sizes=self.program.sizes(state.point.x),
        )

    def _qp_metric(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> Hessian:
        state = self.state
        stepped = [report for report in reports if isinstance(report, ProbedReport)]
        weights = [report.sweep.tally.weight for report in stepped]
        figures = [(report.smoothness, report.step_sum) for report in stepped]
        smoothness, step_sum = np.average(figures, axis=0, weights=weights)
        self._add_responses([response for report in stepped for response in report.responses])
        diagonal = sweep.expansion.mean().curvature.entries
        state.curvature = LowRankHessian(self._strong() * np.sqrt(diagonal), None, rest=diagonal)
        metric = (state.curvature + _diagonal(self._bends())) * (1 / self._expected(plan, step_sum))
        state.smoothness = float(smoothness)
        return metric

    def _bends(self) -> Array:
        """Where the loss is nearly flat, only this keeps local steps from flying far outside a curved constraint."""
        point = self.state.point
        bends = self.program.constraints.add_curvature(_diagonal(0 * point.x), point.x, point.multipliers)
        return np.asarray(bends.entries + self.program.regulariser.l2)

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
