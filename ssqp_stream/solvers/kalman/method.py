"""A bank of Kalman filters, each followed by the step's QP, whose blend is the model.

One filter has no process noise. It is recursive least squares, and for another loss its iterated extension. Under
`memory = "auto"` the others take the coefficients for a random walk, each at its own speed. A blend of feasible models
is feasible, since the constraints are convex.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking import layout
from ssqp_stream.kernels.tracking.blend import published_shares
from ssqp_stream.kernels.tracking.layout import MODEL, QPS, ROWS, SHARES, Bank, Served
from ssqp_stream.kernels.tracking.scoring import SMOOTHING, THRESHOLD
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import EstimatedQuantile, Loss
from ssqp_stream.problem.objective import PassResult, RowCounts
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman import banks
from ssqp_stream.solvers.kalman.finishing import Finisher
from ssqp_stream.solvers.kalman.tracker import IMMEDIATE, NOISES, Tracker, packed
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import LEAST_JUDGED, HandOver, Plan, Progress, Report, StreamMethod
from ssqp_stream.solvers.online.timeline import Timeline
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction, project_feasible

# A row costs the square of the number of columns, for each filter.
MOST_COLUMNS = 1024
# A round only publishes, so it can be long. It is at most a quarter of `memory`.
_LEAST_ROWS = 8
_ROUND_ROWS = 1024
_ROUND_VALUES = 1 << 24
# Curved constraints' tangents are renewed after this many rows, or this share of the rows known to be remembered.
_TANGENT_ROWS = 64
_TANGENT_SHARE = 0.05
# A statistic forgets a row by at most this many horizons at a time, as the kernels do over a pause.
_MOST_HORIZONS = 30.0
# The model is that of all the rows while their filter has this share in the blend.
_STEADY_SHARE = 0.5


@dataclass
class TrackingState(Progress):
    """The kernels' arrays, which a round changes in place."""

    any_width = True

    banks: Sequence[Array] = ()
    anchor: Array | None = None  # where the curved constraints were linearised
    renewal: int = 1  # the row at which they next are

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        """`restore` makes room for columns that are only appended. Otherwise Kalman filters start again."""
        if change.only_appends:
            return self._with_rows_moved(change)
        return replace(super().moved(change, model), banks=banks.on_columns(Bank(*self.banks), change), anchor=None)


class Tracking(StreamMethod[TrackingState]):
    """The model after a row does not depend on how the rows were divided into rounds."""

    name = "kalman"
    row_by_row = True

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        assert isinstance(program.objective, LinearModel)
        self._model = program.objective
        first = Iterate.first(program)
        self.compiled = is_compiled(program)
        self.tracker = Tracker.of(program, settings, None)
        self.state = TrackingState(first, first, banks=self._blank(1))

    @property
    def banks(self) -> Bank:
        assert isinstance(self.state.banks, Bank)
        return self.state.banks

    @cached_property
    def finisher(self) -> Finisher:
        return Finisher(self.program, self.settings, self.banks)

    def _drop_finisher(self) -> None:
        """The program or the banks have been replaced."""
        vars(self).pop("finisher", None)

    @property
    def any_order(self) -> bool:
        return self._model.quadratic

    def _blank(self, count: int) -> Bank:
        made = banks.blank(count, self.tracker.size, self.tracker.filters)
        made.columns[:, MODEL, :-1] = banks.intercept_first(Iterate.first(self.program).x, self._model.intercept)
        return made

    def saved(self) -> TrackingState:
        self.polish()
        return replace(self.state, banks=banks.selected(self.banks, slice(None)))

    def restore(self, state: TrackingState) -> None:
        before = Bank(*state.banks)
        anchor = None if state.anchor is None else self._model.padded_point(state.anchor)
        resized = banks.reshaped(before, self.tracker.size, self.tracker.filters)
        if not self.settings.memory_seconds:
            resized.scalars[:, layout.CLOCK] = np.nan
        self.state = replace(state, banks=resized, anchor=anchor)
        self.tracker = Tracker.of(self.program, self.settings, anchor)
        self._drop_finisher()
        if resized.estimates.shape != before.estimates.shape:
            self.reconstrain()

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        plain = banks.of_expansion(expansion, self.state.model.x, self._model.intercept, tally.used)
        plain.scalars[:, layout.RESIDUAL] = self._model.loss._parameter(0.0) / delta_over_residual(self._model.loss)
        self.state.banks = banks.reshaped(plain, self.tracker.size, self.tracker.filters)
        self.state.tally = tally
        self.state.rounds = 1
        self._drop_finisher()

    def expansion(self) -> QuadraticModel | None:
        weight = float(self.banks.scalars[0, layout.WEIGHT]) if len(self.banks.scalars) else 0.0
        return banks.mean_loss(self.banks, 0, self.state.model.x, self._model.intercept) * weight if weight else None

    def retarget(self, program: Program) -> None:
        super().retarget(program)
        self.compiled = is_compiled(program)
        self._drop_finisher()
        self._replace_tracker()

    def refit(self, program: Program) -> None:
        self.retarget(program)
        self._constrain_all()
        self._publish()

    def _replace_tracker(self) -> None:
        earlier = self.tracker
        self.tracker = Tracker.of(self.program, self.settings, self.state.anchor)
        self.tracker.scratch.sums[:] = earlier.scratch.sums

    def fading(self, rows: Rows) -> tuple[float, Rows]:
        seconds = self.settings.memory_seconds
        if not seconds or rows.times is None:
            return super().fading(rows)
        clock = self.banks.scalars[0, layout.CLOCK] if self.banks.scalars[0, ROWS] else np.nan
        now = np.fmax(clock, rows.times.max())
        horizons = np.nan_to_num((now - np.append(rows.times, clock)) / seconds)
        kept = np.exp(-np.minimum(horizons, _MOST_HORIZONS))
        return float(kept[-1]), replace(rows, weights=rows.weights * kept[:-1])

    def remembered_rows(self) -> float:
        tally = self.state.tally
        if not self.settings.memory_seconds or not tally.weight:
            return super().remembered_rows()
        return min(tally.used, tally.used * float(self.banks.scalars[0, layout.WEIGHT]) / tally.weight)

    def is_drifting(self) -> bool:
        return bool(_published(self.banks.scalars[0, SHARES:])[0] < _STEADY_SHARE)

    def plan(self) -> Plan:
        rows = min(_ROUND_ROWS, _ROUND_VALUES // self.tracker.size**2, (self.settings.memory_rows or np.inf) / 4)
        rows = max(_LEAST_ROWS, int(rows))
        return HandOver(np.empty(0), 1, self.settings.batch_size or rows)

    def absorb(self, plan: Plan, reports: Sequence[Report]) -> None:
        if blocks := [block for report in reports for block in report.sweep.aside]:
            self._learn(Rows.join(blocks), IMMEDIATE)
            self.polish()

    def replay(self, timeline: Timeline) -> None:
        self._learn(timeline.rows, timeline.served)
        self.polish()

    @property
    def serves_each_row(self) -> bool:
        return self.compiled

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        """The rows have done it all."""

    def _learn(self, rows: Rows, served: Served) -> None:
        block = packed([rows], self._model.width)
        start = 0
        while start < len(block):
            count = len(block) if self.program.constraints.affine else self.rows_to_renewal()
            part = block[start : start + count]
            slots = served.slots[start : start + count]
            self.tracker.learn(self.banks, part, np.zeros(len(part), np.int64), served._replace(slots=slots))
            start += len(part)
            self.renew_tangents()

    def rows_to_renewal(self) -> int:
        return max(1, self.state.renewal - int(self.banks.scalars[0, ROWS]))

    def renew_tangents(self) -> None:
        """If it is time to."""
        state = self.state
        rows = int(self.banks.scalars[0, ROWS])
        if self.program.constraints.affine or rows < state.renewal:
            return
        found = self.finisher.model()
        state.anchor = (
            self._finished().x if found is None else banks.intercept_last(found.copy(), self._model.intercept)
        )
        self._replace_tracker()
        remembered = min(rows, self.settings.memory_rows or 0) if self.settings.memory else rows
        state.renewal = rows + max(min(rows, _TANGENT_ROWS), int(_TANGENT_SHARE * remembered))

    def _finished(self) -> Iterate:
        point = finished_model(self.program, self.banks, 0)
        self.tracker.scratch.sums[QPS] += point.qp_solves
        return point

    def _multipliers(self) -> Array:
        """Those of the mean loss. A Kalman filter's are of its last row."""
        size = self.tracker.size
        count = self.program.constraints.count
        shares = _published(self.banks.scalars[0, SHARES:])
        shares[0] /= self.banks.scalars[0, layout.WEIGHT] or 1.0
        blended = shares @ self.tracker.scratch.multipliers
        blended[0] = blended[size + count :].sum()
        return np.append(blended[size : size + count], banks.intercept_last(blended[:size], self._model.intercept))

    def _current(self) -> Iterate:
        x = _blend(self.program, self.banks, 0)
        if self.compiled and self.program.constraints.is_feasible(x):
            return Iterate(x, self._multipliers())
        return self._finished()

    def _publish(self) -> None:
        state = self.state
        point = self._current()
        used, rejected, tested, loss, solves = self.tracker.take_sums().tolist()
        if not isinstance(self.settings.memory, str):
            self._note_wild_loss(RowCounts(int(used), loss=loss))
        state.point = state.model = replace(point, qp_solves=state.model.qp_solves + int(solves))
        state.tally += RowCounts(int(used), int(rejected), tested, loss)
        state.t = state.t + int(used)
        state.rounds = state.rounds + (used > 0)
        rows = self.banks.scalars[:, ROWS]
        state.recent_loss = float(self.banks.scalars[:, layout.RECENT_LOSS] @ rows / (rows.sum() or 1.0))

    def _usual_loss(self) -> float:
        """By the target's running scale, which no wild row has spoilt."""
        scalars = self.banks.scalars[0]
        target = self.banks.columns[0, :, -1]
        if scalars[ROWS] < LEAST_JUDGED:
            return 0.0
        return float(0.5 * scalars[layout.WEIGHT] * (target[layout.MEAN] ** 2 + target[layout.VARIANCE]))

    def is_behind(self) -> bool:
        return bool(self.tracker.scratch.sums.any())

    def polish(self) -> None:
        if self.is_behind():
            self._publish()

    def _constrain_all(self) -> None:
        self.banks.columns[:, MODEL] = self._blank(1).columns[:, MODEL]
        self.tracker.solve(self.banks, np.flatnonzero(self.banks.scalars[:, ROWS]))

    def reconstrain(self) -> None:
        self.state.anchor = None
        self.state.renewal = 1
        self.tracker = Tracker.of(self.program, self.settings, None)
        self._constrain_all()
        self._publish()

    def details(self, names: Sequence[str]) -> dict[str, Any]:
        scalars = self.banks.scalars[0]
        return findings(self._model.loss, scalars[layout.RESIDUAL], scalars[SHARES:])


def _blend(program: Program, bank: Bank, index: int) -> Array:
    assert isinstance(program.objective, LinearModel)
    return program.constraints.clip(banks.intercept_last(bank.columns[index, MODEL, :-1], program.objective.intercept))


def finished_model(program: Program, bank: Bank, index: int) -> Iterate:
    """A model's blend, under what the kernels' QP leaves out: l1, group_l1, and the curvature of constraints."""
    assert isinstance(program.objective, LinearModel)
    x = _blend(program, bank, index)
    point = replace(Iterate.first(program), x=x)
    scalars = bank.scalars[index]
    if not scalars[ROWS] or not scalars[layout.WEIGHT]:
        return point
    expansion = banks.mean_loss(bank, index, x, program.objective.intercept)
    if _published(scalars[SHARES:])[0] < 1:
        # The blend has followed the world away from the minimum of all rows.
        expansion = replace(expansion, gradient=-program.regulariser.l2 * x)
    smooth = SmoothFunction.quadratic(expansion, x)
    point = project_feasible(program, expansion.curvature, LineSearchSqp(program, smooth, point).converge(30))
    if program.constraints.is_feasible(point.x):
        return point
    return replace(Iterate.first(program), qp_solves=point.qp_solves)


def is_compiled(program: Program) -> bool:
    """Whether the kernels' QP is the whole problem's."""
    return program.constraints.affine and not program.regulariser.has_kinks


def _published(shares: Array) -> Array:
    published = np.empty(len(shares))
    published_shares.py_func(shares, published)  # type: ignore[attr-defined]
    return published


def delta_over_residual(loss: Loss) -> float:
    return SMOOTHING if isinstance(loss, EstimatedQuantile) else THRESHOLD


def findings(loss: Loss, residual: float, shares: Array) -> dict[str, Any]:
    """What a model has found of its stream: Huber's threshold, and how many rows are worth remembering."""
    found: dict[str, Any] = {}
    if loss._revisable:
        found["delta"] = float(delta_over_residual(loss) * residual) or 1.0
    if len(shares) > 1:
        speeds = _published(shares)[1:] @ np.sqrt(NOISES)
        rows = [float(f"{max(1 / speed, 1):.2g}") if speed else None for speed in speeds]
        found["drift"] = {"memory": rows[0], "intercept_memory": rows[1]}
    return found
