"""Algorithms 1 and 2 with nothing to tune: in the metric of the rows' mean Hessian, with `AutomaticSchedule`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.objective import Objective, PassResult, RowCounts, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import Metric
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.base import PaperMethod
from ssqp_stream.solvers.paper.scheduled_skip import SkipState, SsqpSkip, averaged
from ssqp_stream.solvers.paper.schedules import AutomaticSchedule, coin_tosses
from ssqp_stream.solvers.paper.ssqp import Ssqp, SsqpState
from ssqp_stream.solvers.paper.step_length import guarded_step, local_step
from ssqp_stream.solvers.settings import Settings

_GOLDEN = 0.618034


def _solve(root: Array, gradient: Array) -> Array:
    return np.asarray(root @ (gradient @ root))


@dataclass(frozen=True, kw_only=True)
class AutomaticSteps(Plan):
    """A round of Algorithm 2. A worker sizes its steps as if each of the `workers` had as many rows as it has."""

    horizon: float
    workers: int
    corrections: dict[int, Array]
    curvature: Hessian
    root: Array  # H⁻¹ = root·rootᵀ

    divisible = False

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        y = self.corrections[worker] if worker in self.corrections else np.mean([*self.corrections.values()], axis=0)
        x = self.x
        counts = RowCounts()
        samples = []
        root = self.root
        for step, rows in enumerate(Rows.dealt(list(blocks), self.steps)):
            batch = objective.minibatch(
                x, rows, replace(self.sampling, phase=(self.sampling.phase + _GOLDEN * step) % 1)
            )
            counts += batch.counts
            eta = batch.counts.weight / (self.horizon / self.workers + counts.weight)
            end, shortened = guarded_step(objective, x, y, batch, eta, partial(_solve, root))
            if shortened and objective.quadratic:
                # A row of great leverage has cut the whole step short, and the next H would freeze it unfitted.
                own = objective.curvature_of(x, batch.sample, self.sampling) * (eta / batch.counts.weight)
                root = Metric(self.curvature + own).root
                end = local_step(objective, x, y, batch, eta, partial(_solve, root))
            x = end
            samples.append(batch.sample)
        sample = Rows.join(samples) if counts.weight else None
        # At the end, where the rows have been fitted. Before that, a wild row's curvature may be absurd.
        curvature = objective.curvature_of(x, sample, self.sampling) if sample else Hessian.diagonal(0 * x)
        return Report(worker, PassResult(QuadraticModel(counts.weight, 0.0, 0 * x, curvature), (), counts), x, y)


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
        super()._update(plan, reports, sweep)
        state.weight += sweep.tally.weight
        if rows and not self._piloting:
            gradient = self.program.objective.gradient(state.point.x, rows) / rows.weights.sum()
            self._begin([report.worker for report in reports], gradient)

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
class AutomaticSkipState(SkipState):
    """Also the weight of the rows so far, and the number of workers that had rows in the last round."""

    weight: float = 0.0
    workers: int = 1


class AutomaticSkip(AutomaticMethod, SsqpSkip):
    """Algorithm 2."""

    state: AutomaticSkipState

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = AutomaticSkipState(self.state.point, self.state.model)

    def _begin(self, workers: Sequence[int], gradient: Array) -> None:
        self.state.corrections = dict.fromkeys(workers, gradient)
        self.state.workers = len(workers)

    def qp_probability(self) -> float:
        return 1.0 if self._piloting else self.pace.probability(self.state.t, self.state.tally.used)

    def _next_steps(self) -> Plan:
        state = self.state
        metric = Metric(self._metric())
        steps = coin_tosses(self.settings.seed, state.t, self.qp_probability())
        return AutomaticSteps(
            state.point.x, steps, steps * self.pace.batch_size(state.tally.used), self._sampling(metric),
            horizon=self._horizon, workers=state.workers, corrections=state.corrections,
            curvature=metric.curvature, root=dense(metric.root),
        )  # fmt: skip

    def _take_steps(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        assert isinstance(plan, AutomaticSteps)
        reports = [report for report in reports if report.sweep.tally.weight > 0]
        x_tilde, y = averaged(reports)
        weights = np.array([report.sweep.tally.weight for report in reports])
        due = weights.sum() / (plan.horizon + weights.sum())
        # If fewer workers had rows than the plan expected, their steps were too long.
        taken = np.average(weights / (plan.horizon / plan.workers + weights), weights=weights)
        x_tilde = plan.x + min(1.0, due / taken) * (x_tilde - plan.x)
        self._learn_metric(sweep, self._share(sweep))
        self._synchronise(reports, x_tilde, y, due / plan.steps, self.qp_probability())
        self.state.workers = len(reports)


@dataclass
class AutomaticSsqpState(SsqpState):
    """Also the weight of the rows so far."""

    weight: float = 0.0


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
