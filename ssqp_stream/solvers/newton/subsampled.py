"""The online Newton method for a model with several outputs, on a weighted sample of all the rows so far.

A row's Hessian costs the square of the number of outputs, and a quadratic model of old rows could not learn a class
that they lacked. So the solver keeps an importance sample S, and minimises

    Σ_S (weight/chance)·ℓ(x) + β·(∇F(z) − ∇F_S(z))·x + ½ρ·‖x − z‖²_H

The second term is SVRG's control variate: F is the loss of all the rows, and z is the model when they were sampled.
There is one such term for each time that rows were left out. The third keeps the sum bounded below. Until the sample is
full, both are 0 and the fit is exact.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import NO_CURVATURE, QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Objective, PassResult, RowCounts, Sampling, total
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.over_rows.sampled import Sample
from ssqp_stream.problem.program import Program, spread_preview
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import FLOOR, Metric
from ssqp_stream.solvers.newton.method import OnlineNewton
from ssqp_stream.solvers.newton.state import OnlineNewtonState
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import SmoothFunction

# The sample has so many rows for each variable, if they fit in so many values. It never has fewer than the other two.
_ROWS_EACH = 60
_MOST_VALUES = 1 << 21
_LEAST_ROWS_EACH = 10
_LEAST_ROWS = 8192
# With `memory`, the sample has at most this many horizons of rows, and a round at least this share of one.
_HORIZONS = 6
_ROUND_SHARE = 0.05
# ρ, as a share of the weight of the rows that were sampled.
_PROXIMAL = 0.01
# The quantile loss's smoothing is found again when the rows have grown by this factor.
_SMOOTHING_GROWTH = 2.0
_PROBES = 4
# The damping of a round's steps until the sample is full. So few rows often leave the Hessian nearly singular.
_YOUNG_FLOOR = 1e-5
# A model that is read is refined until a step gains less than this share of the loss.
_POLISHED = 1e-9
_MOST_POLISHING_STEPS = 30


@dataclass
class SubsampledNewtonState(OnlineNewtonState):
    """`held` is the sample, and `summary` has the other two terms and any rows of a solve."""

    delta: list[float] | None = None
    calibrated: int = 0  # the rows when `delta` was last found

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        state = self if change.only_appends else self._without_dropped(change)
        return state._arrays_moved(change, model)


@dataclass(frozen=True, kw_only=True)
class SamplingPlan(Plan):
    """A worker returns a sample of its rows, and as its gradient that of all of them less that of the sample."""

    delta: list[float] | None

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        assert isinstance(objective, MultiOutputModel)
        model = objective.with_loss(objective.loss._estimated(self.delta) if self.delta else objective.loss)
        position = self.place(worker)
        sweeps = []
        for block in blocks:
            batch = model.minibatch(self.x, block, replace(self.sampling, phase=position))
            position += len(block)
            missed = np.zeros(model.size)
            if self.sampling.rate < 1:
                missed = batch.gradient - model.gradient(self.x, batch.sample)
            correction = QuadraticModel(0.0, 0.0, missed, NO_CURVATURE)
            # The caller may change its array before the round ends.
            sweeps.append(PassResult(correction, (), batch.counts, drawn=(Rows.join([batch.sample]),)))
        objective.spent += model.take_spent()
        return Report(worker, total(sweeps))


class SubsampledOnlineNewton(OnlineNewton):
    """After each round it takes Newton steps on the sample."""

    state: SubsampledNewtonState
    staleness = 0.02

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = SubsampledNewtonState(self.state.point, self.state.model)
        model = self._model
        affordable = _MOST_VALUES // (min(model.width, 32) + 1 if model.sparse else model.width + 1)
        wanted = max(min(_ROWS_EACH * model.size, affordable), _LEAST_ROWS_EACH * model.size, _LEAST_ROWS)
        self._capacity = int(min(wanted, _HORIZONS * (settings.memory_rows or math.inf)))

    @property
    def _model(self) -> MultiOutputModel:
        assert isinstance(self.program.objective, MultiOutputModel)
        return self.program.objective

    def restore(self, state: OnlineNewtonState) -> None:
        super().restore(state)
        self._use_smoothing()

    def _use_smoothing(self) -> None:
        if self.state.delta:
            loss = self._model.loss._estimated(self.state.delta)
            self.program = replace(self.program, objective=self._model.with_loss(loss))

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        super().warm_start(expansion, tally)
        self.state.calibrated = tally.used

    def plan(self) -> Plan:
        state = self.state
        steps = self.schedule.steps_to_next_qp(state.t)
        rows = int(self.schedule.batch_sizes(steps).sum())
        if self.settings.memory_rows and not self.settings.batch_size:
            rows = max(rows, int(_ROUND_SHARE * self.remembered_rows()))
        sampling = state.sampling or Sampling()
        rate = 1.0 if state.sampling is None else min(1.0, self._capacity / (self.remembered_rows() + rows))
        return SamplingPlan(state.model.x, len(steps), rows, replace(sampling, rate=rate, draw=True), delta=state.delta)

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        fresh = self._model.conformed(Rows.join(sweep.drawn))
        self._add_to_sample(fresh, self.kept_share(sweep.tally.used))
        if state.held is None:
            return
        rows = state.tally.used + sweep.tally.used
        self._calibrate(rows)
        if len(fresh) and self._model.linked:
            self._step_back(fresh)
        # With fewer rows than about three a column, an exact fit would predict wildly.
        scarcity = self._model.width / rows
        floor = _YOUNG_FLOOR if rows < self._capacity else FLOOR
        metric = self._improve(0.1 * scarcity if scarcity > 1 / 3 else floor, rows)
        if sweep.expansion.gradient.any():
            trust = self._agreement(plan.x, fresh)
            self._correct(trust * sweep.expansion.gradient, sweep.tally.weight * (1 - plan.sampling.rate))
            metric = self._improve(FLOOR, rows)
        self._thin(metric)

    def _add_to_sample(self, fresh: Rows, keep: float) -> None:
        state = self.state
        model = self._model
        if state.summary is None:
            nothing = model.curvature_of(state.point.x, fresh.reweighted(0.0), Sampling())
            state.summary = QuadraticModel(0.0, 0.0, np.zeros(model.size), nothing)
        state.summary = state.summary * keep
        earlier = [model.conformed(state.held).reweighted(keep)] if state.held else []
        state.held = Rows.join([*earlier, fresh]).with_weight() or None

    def _calibrate(self, rows: int) -> None:
        state = self.state
        loss = self._model.loss
        due = rows - state.calibrated >= (_SMOOTHING_GROWTH - 1) * min(state.calibrated, self.remembered_rows())
        if loss._revisable and due and state.held:
            state.delta = loss._scale_of(spread_preview(state.held))
            state.calibrated = rows
            self._use_smoothing()

    def _agreement(self, before: Array, rows: Rows) -> float:
        """β: the regression of these rows' slopes now on those at the earlier model, which may have been poor."""
        earlier = self._model.derivatives(before, rows).slopes * rows.weights
        now = self._model.derivatives(self.state.point.x, rows).slopes * rows.weights
        return float(np.clip(np.vdot(earlier, now) / (np.vdot(earlier, earlier) or 1.0), 0.0, 1.0))

    def _correct(self, gradient: Array, weight: float) -> None:
        """Add a control variate about the present model, for rows of this weight that were left out."""
        state = self.state
        assert state.summary is not None
        state.summary += QuadraticModel(0.0, 0.0, gradient, self._mean_curvature * (_PROXIMAL * weight))

    def _smooth(self) -> SmoothFunction:
        return replace(super()._smooth(), free_shifts=self.program.free_shifts)

    def _improve(self, floor: float, rows: int) -> Metric:
        sqp = self._sqp(floor)
        self._move(sqp.improve())
        self._mean_curvature = sqp.expansion.curvature
        return sqp.metric

    def polish(self) -> None:
        state = self.state
        if state.summary is None or not self._weight:
            return
        # A line search assumes that it starts within the bounds, which new bounds may not allow.
        self._shift(replace(state.point, x=self.program.constraints.clip(state.point.x)))
        sqp = self._sqp(FLOOR)
        for _ in range(_MOST_POLISHING_STEPS):
            sqp.step()
            is_settled = sqp.decrease <= _POLISHED * abs(sqp.expansion.value) + 10 * sqp.noise
            if is_settled and self.program.constraints.is_feasible(sqp.point.x):
                break
        self._move(sqp.point)

    def _thin(self, metric: Metric) -> None:
        """Bring the sample within its size, and say how the workers are to judge their rows' influence."""
        state = self.state
        model = self._model
        held = state.held
        assert held is not None
        if 2 * len(held) < self._capacity and state.sampling is None:
            return
        rng = np.random.default_rng([self.settings.seed, state.rounds, 1])
        probes = np.vstack([metric.probes(rng) for _ in range(_PROBES // 2)])
        leverage, pull = model.influences(probes, held, model.derivatives(state.point.x, held))
        # A few rows must not set the unit of the others' pull.
        usual_pull = np.average(np.minimum(pull, np.quantile(pull, 0.99)), weights=held.weights)
        of_pull = 1 / usual_pull if usual_pull > 1e-100 else 0.0
        state.sampling = Sampling(probes=probes[:2], influence=(of_pull, 1.0))
        if len(held) <= self._capacity:
            return
        importance = held.weights * (1 + np.minimum(leverage + of_pull * pull, 1e12))
        places, factors = replace(Sample.of(held), count=state.tally.used).thinned(importance, self._capacity)
        fewer = held[places].reweighted(factors)
        missed = model.gradient(state.point.x, held) - model.gradient(state.point.x, fewer)
        self._correct(missed, float(held.weights.sum() - held.weights[places].sum()))
        state.held = fewer
