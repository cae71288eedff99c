"""The online Newton method for a linear model whose loss is not quadratic, made safe for rows in any order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import Objective, PassResult, RowCounts, Sampling, total
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.robust import wild_rows
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import CHANCE, Subsample
from ssqp_stream.qp.preconditioner import FLOOR, Metric
from ssqp_stream.solvers.newton.correction import (
    ROWS_EACH,
    Correction,
    capacity,
    corrected,
    is_misleading,
    renewed,
    representative,
)
from ssqp_stream.solvers.newton.method import OnlineNewton
from ssqp_stream.solvers.newton.state import OnlineNewtonState
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

# The quadratic model is checked when the rows have grown by this share.
_GROWTH = 0.3
# Or by this one, if someone asks for the model.
_GROWTH_WHEN_READ = 0.02
# It is also checked when a tenth of the predictors have moved by this much, in log units or Huber thresholds.
_MOVE = 0.25
_MOST_PARTS = 64
# With `memory`, a row is dropped at this share of the weight, after about 14 horizons.
_FORGOTTEN = 1e-6
# A row is held for its leverage alone as if it had this share of the held rows' curvature.
_LEAST_CURVATURE = 1e-4
# Huber's threshold is found again when the rows have grown by this share.
_THRESHOLD_GROWTH = 0.5
# It is changed if it is off by this factor.
_THRESHOLD_FACTOR = 1.05
_THRESHOLD_ROWS = 4096
# A round may set aside this share of the held rows' number by chance. So many rows show what cutoff gives that.
_NEEDLESS_SHARE = 0.5
_CUTOFF_ROWS = 512


@dataclass
class CheckedNewtonState(OnlineNewtonState):
    """With what it takes to check the quadratic model, and Huber's threshold if that is the stream's to find."""

    correction: Correction = field(default_factory=Correction)
    delta: float | None = None
    calibrated: int = 0  # the rows when `delta` was last found

    def _about(self, x: Array) -> Self:
        correction = replace(self.correction.moved(x - self.point.x), checked=None, rows=0)
        return replace(super()._about(x), correction=correction)

    def _arrays_moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        return replace(super()._arrays_moved(change, model), correction=self.correction.on_columns(change))

    def _only(self, summary: QuadraticModel) -> Self:
        return replace(super()._only(summary), correction=Correction(solved=summary))


@dataclass(frozen=True, kw_only=True)
class CheckedPlan(Plan):
    """A worker's objective has the first threshold, so the plan brings the present one."""

    delta: float | None

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        assert isinstance(objective, LinearModel)
        current = objective.with_loss(objective.loss._estimated(self.delta)) if self.delta else objective
        position = self.place(worker)
        sweeps = []
        rule = self.sampling.subsample
        for block in blocks:
            sweeps.append(
                current.sweep(
                    self.x, block, replace(self.sampling, subsample=rule and replace(rule, position=position))
                )
            )
            position += len(block)
        spent = current.take_spent()
        objective.spent += spent
        return Report(worker, total(sweeps))


class CheckedNewton(OnlineNewton):
    """It checks its quadratic model on a sample of the rows, and mends it when they disagree."""

    state: CheckedNewtonState
    # As many as the check's own sample has, so that the check can still take the quadratic model's sums as exact.
    _exact_rows = ROWS_EACH

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = CheckedNewtonState(self.state.point, self.state.model)
        self._marked: tuple[Rows, Array] | None = None

    @property
    def _model(self) -> LinearModel:
        assert isinstance(self.program.objective, LinearModel)
        return self.program.objective

    @property
    def _checks(self) -> bool:
        """With `memory`, a row that was summarised badly is soon forgotten."""
        return self.settings.memory is None

    @property
    def any_order(self) -> bool:
        return True

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, self.state.rounds, 2])

    def restore(self, state: OnlineNewtonState) -> None:
        super().restore(state)
        self._use_threshold()

    def _use_threshold(self) -> None:
        if self.state.delta:
            loss = self._model.loss._estimated(self.state.delta)
            self.program = replace(self.program, objective=self._model.with_loss(loss))

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        super().warm_start(expansion, tally)
        self.state.correction = Correction(solved=expansion)
        self.state.calibrated = tally.used

    def plan(self) -> Plan:
        plan = super().plan()
        sampling = replace(plan.sampling, subsample=self.state.correction.rule if self._checks else None)
        return CheckedPlan(plan.x, plan.steps, plan.rows, sampling, delta=self.state.delta)

    def _summarise(self, fresh: QuadraticModel, sweep: PassResult) -> None:
        if not self._checks:
            # If `memory` is removed later, these rows have no sample.
            self.state.correction = Correction(solved=self.state.summary)
        elif sweep.subsamples:
            correction = self.state.correction
            raw = replace(correction.raw + fresh if correction.raw else fresh, value=0.0)
            self.state.correction = replace(
                correction, raw=raw, parts=[*correction.parts, Subsample.join(sweep.subsamples)]
            )

    def _retiring(self) -> Sampling:
        if not self._checks:
            return Sampling()
        state = self.state
        if state.correction.rule.probes is None:
            state.correction = renewed(state.correction, self._model, state.point.x, state.held, self._rng())
        return Sampling(subsample=replace(state.correction.rule, position=1e6 * self._rng().random()))

    def _faded(self, held: Rows, keep: float) -> Rows:
        """However small its weight, a wild row's eᶻ would outweigh all the others."""
        return held[held.weights > _FORGOTTEN * held.weights.max()].reweighted(keep)

    def _wild(self, held: Rows) -> Array | None:
        if self._marked is None or self._marked[0] is not held:
            self._marked = held, wild_rows(held)
        return self._marked[1]

    def _least_curvature(self) -> float:
        assert self.state.held is not None
        return _LEAST_CURVATURE * float(self._model.pointwise(self.state.point.x, self.state.held)[2].mean())

    def _dispersion(self, fresh: QuadraticModel) -> float | None:
        return 1.0 if self._model.linked and self._checks and fresh.weight else None

    def _workers_cutoff(self, sampling: Sampling, metric: Metric, rows: int) -> float:
        """A worker's two probes multiply a row's influence by an exponential draw, so it sets aside a usual row of
        influence v with chance exp(−cutoff/v). The cutoff is raised until such rows would not crowd the held ones.
        """
        cutoff = sampling.cutoff
        parts = self.state.correction.parts
        if not (parts and parts[0].rows and cutoff < np.inf):
            return cutoff
        stride = 1 + len(parts[0].rows) // _CUTOFF_ROWS
        usual = parts[0].rows[::stride]
        shares = 1 / parts[0].notes[::stride, CHANCE]
        _, slope, curvature = self._model.pointwise(self.state.point.x, usual)
        leverage = self._model.exact_leverage(dense(metric.root), usual)
        influence = usual.weights * leverage * (sampling.influence[0] * slope**2 + curvature + sampling.least_curvature)
        allowed = _NEEDLESS_SHARE * self._capacity / rows
        # A row that has come to deserve its place is not set aside needlessly.
        influence = np.clip(influence, 1e-9 * cutoff, cutoff)
        while np.average(np.exp(-cutoff / influence), weights=shares) > allowed:
            cutoff *= 1.2
        return cutoff

    def _shift(self, point: Iterate) -> None:
        self.state.correction = self.state.correction.moved(point.x - self.state.point.x)
        super()._shift(point)

    def _improve(self, floor: float, rows: int) -> Metric:
        self._calibrate(rows, _THRESHOLD_GROWTH)
        metric = super()._improve(floor, rows)
        return self._sqp_metric() if self._check(rows, _GROWTH, metric) else metric

    def _sqp_metric(self) -> Metric:
        return Metric(self._smooth().expand(self.state.point.x).curvature)

    def polish(self) -> None:
        self._calibrate(self.state.tally.used, _THRESHOLD_GROWTH / 5)
        super().polish()
        for _ in range(3):
            if not self._check(self.state.tally.used, _GROWTH_WHEN_READ, None):
                break
            super().polish()

    def _calibrate(self, rows: int, growth: float) -> None:
        state = self.state
        loss = self._model.loss
        horizon = min(state.calibrated, self.settings.memory_rows or np.inf)
        if not loss._revisable or rows <= state.calibrated + growth * horizon:
            return
        state.calibrated = rows
        count = max(_THRESHOLD_ROWS, 4 * self._model.size)
        if sample := representative(state.correction, state.held, count, self._rng()):
            found = loss._scale_of(sample)
            if not 1 / _THRESHOLD_FACTOR < found / loss._parameter(0.0) < _THRESHOLD_FACTOR:
                state.delta = found
                state.correction = replace(state.correction, rows=0)
                self._use_threshold()

    def _has_moved(self) -> bool:
        correction = self.state.correction
        model = self._model
        if correction.checked is None or not correction.watched:
            return True
        change = np.abs(model.predictor(self.state.point.x - correction.checked, correction.watched.features))
        unit = 1.0 if model.linked else model.loss._parameter(0.0)
        return bool(np.mean(change > _MOVE * unit) > 0.1 or change.max() > 40 * _MOVE * unit)

    def _check(self, rows: int, growth: float, metric: Metric | None) -> bool:
        """Returns whether the quadratic model was changed."""
        state = self.state
        model = self._model
        rng = self._rng()
        correction = state.correction
        if not (count := sum(len(part.rows) for part in correction.parts)):
            return False
        due = rows >= (1 + growth) * correction.rows or self._has_moved()
        if due or count > capacity(model, correction.parts[0].rows) or len(correction.parts) > _MOST_PARTS:
            correction = state.correction = renewed(correction, model, state.point.x, state.held, rng)
        if not due:
            return False
        # A line search's own metric may be damped, which would hide an error.
        metric = Metric(metric.curvature) if metric else self._sqp_metric()
        applied = is_misleading(correction, model, state.point.x, metric, self._weight, rng)
        if applied:
            point, summary, state.suspect = corrected(
                correction, self.program, state.held, state.point, self.settings.penalty, rng
            )
            state.summary = summary.moved(state.point.x - point.x)
            self._move(point)
        elif correction.applied and correction.raw:
            # Later rows have outweighed the bad ones.
            state.summary = correction.raw + correction.solved if correction.solved else correction.raw
            state.suspect = False
            self._move(self._sqp(FLOOR).improve())
        state.correction = replace(state.correction, checked=state.point.x, rows=rows, applied=applied)
        return applied or correction.applied

    def details(self, names: Sequence[str]) -> dict[str, Any]:
        loss = self._model.loss
        return {"delta": loss._parameter(0.0)} if loss._revisable else {}
