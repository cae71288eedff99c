"""Algorithms 1 and 2 with nothing to tune: in the metric of the rows' mean Hessian, with `AutomaticSchedule`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Minibatch, Objective, PassResult, RowCounts, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import Metric
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.base import PaperMethod, PaperState
from ssqp_stream.solvers.paper.scheduled_skip import SkipState
from ssqp_stream.solvers.paper.schedules import AutomaticSchedule
from ssqp_stream.solvers.paper.skip import Skip, SkipPlan, Step, Stepper, steps_to_heads
from ssqp_stream.solvers.paper.ssqp import Ssqp, SsqpState
from ssqp_stream.solvers.paper.step_length import halved_length
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction

_GOLDEN = 0.618034


@dataclass(frozen=True, kw_only=True)
class AutomaticSteps(SkipPlan):
    """A worker sizes its steps as if each of the `workers` had as many rows as it has."""

    horizon: float
    workers: int
    curvature: Hessian
    root: Array  # H⁻¹ = root·rootᵀ

    def stepper(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Stepper:
        return AutomaticStepper(self, objective, worker, list(blocks))

    def step_sum(self, weight: float) -> float:
        """Σ η over a round whose rows have this weight."""
        return weight / (self.horizon + weight)


class AutomaticStepper(Stepper):
    """η is the minibatch's share of the weight of all this worker's rows, over μ."""

    def __init__(self, plan: AutomaticSteps, objective: Objective, worker: int, blocks: list[Rows]) -> None:
        self._plan = plan
        self._objective = objective
        self._worker = worker
        self._blocks = blocks
        self._root = plan.root
        self._counts = RowCounts()
        self._samples: list[Rows] = []
        # Sums over the minibatches: of their gradients, and of weight·(start − x).
        self._gradient = np.zeros(len(plan.x))
        self._way_back = np.zeros(len(plan.x))
        self.start = plan.x
        known = plan.corrections
        self.y = known[worker] if worker in known else np.mean([*known.values()], axis=0)

    def minibatches(self) -> Iterator[Rows]:
        return Rows.dealt(self._blocks, self._plan.steps)

    def evaluated(self, x: Array, rows: Rows) -> Minibatch:
        sampling = self._plan.sampling
        phase = (sampling.phase + _GOLDEN * len(self._samples)) % 1
        batch = self._objective.minibatch(x, rows, replace(sampling, phase=phase))
        self._counts += batch.counts
        self._samples.append(batch.sample)
        return batch

    def step(self, x: Array, batch: Minibatch, gradient: Array) -> Step:
        plan = self._plan
        eta = batch.counts.weight / (plan.horizon / plan.workers + self._counts.weight)
        step = self._guarded(x, batch, gradient, eta)
        if step.eta < eta and self._objective.quadratic:
            # A row of great leverage has cut the whole step short, and the next H would freeze it unfitted.
            summed = self._objective.curvature_of(x, batch.sample, plan.sampling)
            self._root = Metric(plan.curvature + summed * (eta / batch.counts.weight)).root
            step = self._guarded(x, batch, gradient, eta)
        # Where a wild row has cut the step short, its gradient is just as misleading.
        trusted = 1.0 if self._objective.quadratic else step.eta / eta
        self._gradient += batch.counts.weight * (self.y + trusted * gradient)
        self._way_back += batch.counts.weight * (self.start - x)
        return step

    def _guarded(self, x: Array, batch: Minibatch, gradient: Array, eta: float) -> Step:
        direction = self._root @ (gradient @ self._root)
        return Step(halved_length(self._objective, x, direction, gradient, batch, eta), direction)

    def _curvature(self, x: Array, sample: Rows) -> Hessian:
        return self._objective.curvature_of(x, sample, self._plan.sampling)

    def report(self, x_tilde: Array) -> Report:
        counts = self._counts
        gradient_at_start = self._gradient + self._plan.curvature @ self._way_back
        sample = Rows.join(self._samples) if counts.weight else None
        # At the end, where the rows have been fitted. Before that, a wild row's curvature may be absurd.
        curvature = self._curvature(x_tilde, sample) if sample else Hessian.diagonal(np.zeros(len(x_tilde)))
        sweep = PassResult(QuadraticModel(counts.weight, 0.0, gradient_at_start, curvature), (), counts)
        return Report(self._worker, sweep, x_tilde, self.y) if counts.weight else Report(self._worker, sweep)


def _forces(program: Program, point: Iterate) -> Array:
    """∇h(x) + Σ λ·∇g(x), which at the optimum is −∇f(x)."""
    x = point.x
    forces = program.regulariser.gradient(x)
    count = program.constraints.count
    if len(point.multipliers) == count + len(x):
        forces += point.multipliers[:count] @ program.constraints.jacobian(x) + point.multipliers[count:]
    return np.asarray(forces)


@dataclass
class AutomaticState(PaperState):
    """Also the weight of the rows so far."""

    weight: float = 0.0
    means: Array | None = None  # (2, size): the means of the points where gradients were taken, and of those

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        means = if_any(change.vector, self.means) if change.only_appends else None
        return replace(super().moved(change, model), means=means)


class AutomaticMethod(PaperMethod[Any]):
    """What the two share: the weight of the rows so far, and how H is kept."""

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.pace = AutomaticSchedule(settings, program.objective.size)

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        state = self.state
        state.curvature = expansion.mean().curvature
        state.weight = expansion.weight
        state.tally = tally
        state.means = np.array([state.point.x, expansion.mean().gradient])
        self._begin([0], expansion.mean().gradient)

    def _begin(self, workers: Sequence[int], gradient: Array) -> None:
        """The first rows have been fitted, and have this mean gradient."""

    @property
    def _piloting(self) -> bool:
        return self.state.curvature is None or self.state.pilot is not None

    def plan(self) -> Plan:
        return super().plan() if self._piloting else self._next_steps()

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        piloting = self._piloting
        rows = Rows.join([*([state.pilot] if state.pilot else []), *sweep.aside]) if piloting else None
        if not piloting:
            self._add_to_means(plan.x, sweep)
        super()._update(plan, reports, sweep)
        state.weight += sweep.tally.weight
        if rows and not self._piloting:
            gradient = self.program.objective.gradient(state.point.x, rows) / rows.weights.sum()
            state.means = np.array([state.point.x, gradient])
            self._begin([report.worker for report in reports], gradient)

    @property
    def _remembered_weight(self) -> float:
        return float(self.state.weight * self.remembered_rows() / self.state.tally.used)

    def _means(self) -> Array:
        """A state that has none starts from its model, and the gradient that would make that optimal."""
        state = self.state
        if state.means is None:
            return np.array([state.model.x, -_forces(self.program, state.model)])
        return np.asarray(state.means)

    def _add_to_means(self, x: Array, sweep: PassResult) -> None:
        share = sweep.tally.weight / (sweep.tally.weight + self._remembered_weight)
        means = self._means()
        self.state.means = means + share * (np.array([x, sweep.expansion.mean().gradient]) - means)

    def expansion(self) -> QuadraticModel | None:
        """With x̄ and ḡ the means of the points and gradients so far, its mean gradient at x is ḡ + H(x − x̄)."""
        if self._piloting:
            return None
        x_bar, gradient = self._means()
        at_mean = QuadraticModel(1.0, 0.0, gradient, self._metric())
        return replace(at_mean.moved(self.state.model.x - x_bar), value=0.0) * self._remembered_weight

    @property
    def refits_after_round(self) -> bool:
        """Steps of 1/t would take as many rows again to get half way to a new program's optimum."""
        return not self._piloting

    def refit(self, program: Program) -> None:
        """By a Newton step on `expansion`."""
        state = self.state
        summed = self.expansion()
        self.retarget(program)
        if summed is None:
            return
        mean = summed.mean()
        x = state.model.x
        start = replace(state.model, x=program.constraints.clip(x))
        state.point = LineSearchSqp(program, SmoothFunction.quadratic(mean, x), start, self.settings.penalty).improve()
        self._shift_gradient(mean.curvature @ (state.point.x - x))
        self._publish(state.point)

    def _shift_gradient(self, change: Array) -> None:
        """∇f at the model has changed by this much."""

    @property
    def _horizon(self) -> float:
        return self.pace.horizon(self.state.tally.used, self.state.weight)

    def _share(self, sweep: PassResult) -> float:
        """Older rows count for less, unless the curvature is the same everywhere."""
        weight = sweep.tally.weight
        return weight / (weight + self._horizon * (1.0 if self.program.objective.quadratic else 0.5))

    def _sampling(self, metric: Metric) -> Sampling:
        rng = np.random.default_rng([self.settings.seed, self.state.t, 1])
        rate = self.pace.curvature_rate(self.state.tally.used)
        return Sampling(rate, rng.random(), metric.shift, metric.probes(rng) if rate < 1 else None)


@dataclass
class AutomaticSkipState(AutomaticState, SkipState):
    """Also the number of workers that had rows in the last round."""

    workers: int = 1
    first_rows: Rows | None = None  # of a user's objective, on which `OwnObjectiveSkip.polish` checks its step


class AutomaticSkip(AutomaticMethod, Skip):
    """It publishes its last iterate."""

    state: AutomaticSkipState

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = AutomaticSkipState(Iterate.first(program), Iterate.first(program))

    def _begin(self, workers: Sequence[int], gradient: Array) -> None:
        self.state.corrections = dict.fromkeys(workers, gradient)
        self.state.workers = len(workers)

    def qp_probability(self) -> float:
        return 1.0 if self._piloting else self.pace.probability(self.state.t, self.state.tally.used)

    def _next_steps(self) -> Plan:
        state = self.state
        metric = Metric(self._metric())
        steps = steps_to_heads(self.settings.seed, state.t, self.qp_probability())
        return AutomaticSteps(
            state.point.x,
            steps=steps,
            rows=steps * self.pace.batch_size(state.tally.used),
            sampling=self._sampling(metric),
            corrections=state.corrections,
            horizon=self._horizon,
            workers=state.workers,
            curvature=metric.curvature,
            root=dense(metric.root),
        )

    def _take_steps(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        self._synchronise(plan, reports, sweep)
        self.state.workers = sum(report.x is not None for report in reports)

    def _shortened(self, plan: Plan, reports: Sequence[Report], x_tilde: Array) -> Array:
        """If fewer workers had rows than the plan expected, their steps were too long."""
        assert isinstance(plan, AutomaticSteps)
        weights = np.array([report.sweep.tally.weight for report in reports])
        taken = np.average(weights / (plan.horizon / plan.workers + weights), weights=weights)
        due = plan.step_sum(weights.sum())
        return np.asarray(plan.x + min(1.0, due / taken) * (x_tilde - plan.x))

    def _qp_metric(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> Hessian:
        assert isinstance(plan, AutomaticSteps)
        self._learn_metric(sweep, self._share(sweep))
        eta = plan.step_sum(sweep.tally.weight) / plan.steps
        return self._metric() * (self.qp_probability() / eta)

    def _output(self, gradient: Array, tally: RowCounts) -> None:
        self._publish(self.state.point)

    def _shift_gradient(self, change: Array) -> None:
        self.state.corrections = {worker: y + change for worker, y in self.state.corrections.items()}


@dataclass
class AutomaticSsqpState(AutomaticState, SsqpState):
    """Its type records that there is a QP for every minibatch."""


class AutomaticSsqp(AutomaticMethod, Ssqp):
    """Algorithm 1."""

    state: AutomaticSsqpState

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = AutomaticSsqpState(self.state.point, self.state.model)

    def _next_steps(self) -> Plan:
        rows = self.pace.batch_size(self.state.tally.used)
        return Plan(self.state.point.x, 1, rows, self._sampling(Metric(self._metric())))

    def _step_size(self, sweep: PassResult) -> float:
        return sweep.tally.weight / (self._horizon + sweep.tally.weight)
