"""Algorithm 2 for a wide model with several outputs, in AdaGrad's diagonal metric.

With G the sum of a coefficient's squared gradients, and s the largest value of its column, its step size is

    η = gain·unit / (s·√G·√N)

where N is the mean squared norm of a row once its columns are divided by s. This is the normalised AdaGrad of Ross,
Mineiro and Langford, in "Normalized Online Learning". A step touches only its rows' columns. Between two QPs y is
constant, so it is added to all the columns just a few times in a round.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array, Matrix, at_columns, dense
from ssqp_stream.problem.hessian import NO_CURVATURE, Hessian, QuadraticModel, centred_step
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import NO_ROW, Objective, PassResult, RowCounts
from ssqp_stream.problem.outputs.curvature import centred_diagonal
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows, usable
from ssqp_stream.problem.sparse.curvature import centred_rows
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.method import HandOver, Plan, Report
from ssqp_stream.solvers.paper.averaged_skip import AveragedSkip, AveragedSkipState
from ssqp_stream.solvers.paper.schedules import ROUND_VALUES
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

_GAIN = 2.0
# G starts as if its column had been in so many rows, so that one row cannot throw a rare column's coefficients.
_PRIOR_ROWS = 4.0
# A minibatch has this many times the root of the rows so far, within these limits.
_ROOT_BATCH = 0.5
_LEAST_BATCH = 8
_MOST_BATCH = 512
# A round is expected to have this share of the rows so far, and at least this many.
_ROUND_SHARE = 0.1
_LEAST_ROUND = 256
# y is added so many times in a round.
_CORRECTIONS = 4


@dataclass(frozen=True)
class StepSizes:
    """What the step sizes follow from. The arrays have a row for each column, and then one for any intercepts."""

    squares: Array  # G, with a column for each output
    scales: Array  # s
    noise: Array  # each output's squared slope, summed over the rows
    norms: float = 0.0  # N, summed over the rows
    rows: float = 0.0
    unit: float = 1.0
    shift: Array | None = None  # about which the columns with an offset are taken

    def at(self, columns: Array | slice) -> Array:
        """η, or 0 for a column that no row has had."""
        scales = self.scales[columns, None]
        prior = _PRIOR_ROWS / (self.rows or 1.0) * self.noise
        roots = scales * np.sqrt((self.squares[columns] + prior * scales**2) * (self.norms / (self.rows or 1.0)))
        return np.asarray(np.divide(_GAIN * self.unit, roots, out=np.zeros(roots.shape), where=roots > 0))

    def everywhere(self) -> Array:
        """η. A column that no row has had gets the largest, so that a constraint can move it."""
        sizes = self.at(slice(None))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)


@dataclass(frozen=True)
class AdaGradReport(Report):
    """Also the worker's step sizes at the end of its steps."""

    sizes: StepSizes | None = None


def _touched(design: Matrix) -> tuple[Array | slice, Matrix]:
    """The columns that some rows have, and the rows on those alone."""
    if isinstance(design, np.ndarray):
        return slice(None), design
    columns = np.unique(design.indices)
    return columns, at_columns(design, columns)


def _peaks(design: Matrix) -> Array:
    if isinstance(design, np.ndarray):
        return np.asarray(np.abs(design).max(axis=0))
    peaks = np.zeros(design.shape[1])
    np.maximum.at(peaks, design.indices, np.abs(design.data))
    return peaks


def _summed_norms(design: Matrix, scales: Array) -> float:
    scales = np.where(scales > 0, scales, 1.0)
    return float(
        np.sum((design / scales if isinstance(design, np.ndarray) else design.data / scales[design.indices]) ** 2)
    )


class _Steps:
    """One worker's local steps, on a table of the coefficients about the shift."""

    def __init__(self, model: MultiOutputModel, x: Array, sizes: StepSizes) -> None:
        self._model = model
        self.table = model.table(centred_step(x, sizes.shift)).copy()
        self.sizes = replace(sizes, squares=sizes.squares.copy(), scales=sizes.scales.copy())

    def take(self, rows: Rows, batch: int) -> None:
        model = self._model
        design = model.design(centred_rows(rows.features, self.sizes.shift))
        centred = Rows(design, rows.target, rows.weights)
        for start in range(0, len(rows), batch):
            self._step(centred[start : start + batch])

    def _step(self, rows: Rows) -> None:
        columns, design = _touched(rows.features)
        sizes = self.sizes
        scales = np.maximum(sizes.scales[columns], _peaks(design))
        sizes.scales[columns] = scales
        predictors = np.ascontiguousarray(dense(design @ self.table[columns]).T)
        slopes = self._model.loss.pointwise(predictors, rows.target, 0.0).slopes * rows.weights
        gradient = design.T @ slopes.T
        sizes.squares[columns] += gradient**2
        self.sizes = replace(
            sizes,
            noise=sizes.noise + np.sum(slopes**2, axis=1),
            norms=sizes.norms + _summed_norms(design, scales),
            rows=sizes.rows + len(rows),
        )
        self.table[columns] -= self.sizes.at(columns) * gradient

    def correct(self, y: Array, weight: float) -> None:
        """The part of the steps that comes from y, over rows of this weight."""
        pull = self._model.table(y).copy()
        if self.sizes.shift is not None:
            pull[:-1] -= self.sizes.shift[:, None] * pull[-1]
        self.table += weight * self.sizes.everywhere() * pull

    @property
    def x(self) -> Array:
        shift = self.sizes.shift
        return centred_step(self.table.ravel(), None if shift is None else -shift)


@dataclass(frozen=True, kw_only=True)
class AdaGradSteps(Plan):
    """`x` is the published model, which the rows test. The steps begin at `start`."""

    start: Array
    sizes: StepSizes
    corrections: dict[int, Array]
    batch: int
    divisible = False

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        assert isinstance(objective, MultiOutputModel)
        given = objective.conformed(Rows.join(list(blocks))).contiguous()
        counts = objective.minibatch(self.x, given, NO_ROW).counts
        sweep = PassResult(QuadraticModel(counts.weight, 0.0, np.empty(0), NO_CURVATURE), (), counts)
        if not counts.weight:
            return Report(worker, sweep)
        y = self.corrections.get(worker, np.zeros(objective.size))
        steps = _Steps(objective, self.start, self.sizes)
        for part in Rows.dealt([given.finite_rows() if counts.rejected else given], _CORRECTIONS):
            steps.take(part, self.batch)
            if y.any():
                steps.correct(y, float(part.weights.sum()))
        return AdaGradReport(worker, sweep, steps.x, y, steps.sizes)


@dataclass
class AdaGradSkipState(AveragedSkipState):
    """Also what the step sizes follow from."""

    any_width = True
    sizes: StepSizes | None = None

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        def on_columns(sizes: StepSizes) -> StepSizes:
            return replace(
                sizes,
                squares=change.vector(sizes.squares.ravel()).reshape(-1, model.outputs),
                scales=change.along_last_axis(sizes.scales, model.intercept),
                noise=np.pad(sizes.noise, (0, model.outputs - len(sizes.noise)), mode="mean"),
                shift=if_any(change.shift, sizes.shift),
            )

        return replace(super().moved(change, model), sizes=if_any(on_columns, self.sizes))


class AdaGradSkip(AveragedSkip):
    """It publishes the iterates' average. Several workers' steps are averaged, and their squared gradients added."""

    state: AdaGradSkipState
    staleness = 0.02
    look_back = 0.1

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        assert isinstance(program.objective, MultiOutputModel)
        self._model = program.objective
        self.state = AdaGradSkipState(self.state.point, self.state.model)

    def _first_sizes(self, rows: Rows) -> StepSizes:
        model = self._model
        columns = model.width + model.intercept
        squares = np.zeros((columns, model.outputs))
        noise = np.zeros(model.outputs)
        return StepSizes(squares, np.zeros(columns), noise, unit=model.loss._unit(rows), shift=model.shift_for(rows))

    def note_rows(self, rows: Rows) -> None:
        """Go on from a start that has learnt what these rows stand for."""
        model = self._model
        sizes = self._first_sizes(rows)
        design = model.design(centred_rows(rows.features, sizes.shift))
        scales = _peaks(design)
        weight = float(rows.weights.sum())
        count = self.state.tally.used
        # Each of these rows stands for several, which have the mean weight.
        squared_slopes = model.derivatives(self.state.point.x, rows).slopes ** 2 * (rows.weights * weight / count)
        self.state.sizes = replace(
            sizes,
            squares=(design * design).T @ squared_slopes.T,
            scales=scales,
            noise=squared_slopes.sum(axis=1),
            norms=_summed_norms(design, scales) * count / len(rows),
            rows=count,
        )
        self.state.weight = weight

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        state = self.state
        state.weight = expansion.weight
        state.tally = tally
        state.average = np.array([state.point.x, expansion.mean().gradient])
        state.corrections = {0: state.average[1]}

    @property
    def _batch(self) -> int:
        return self.settings.batch_size or int(
            np.clip(_ROOT_BATCH * math.sqrt(self._horizon), _LEAST_BATCH, _MOST_BATCH)
        )

    @property
    def _step_rows(self) -> int:
        return self._batch * max(1, len(self.state.corrections))

    @property
    def _round_rows(self) -> int:
        values = 32 if self._model.sparse else self._model.width
        return int(max(_LEAST_ROUND, min(_ROUND_SHARE * self._horizon, ROUND_VALUES / values)))

    def plan(self) -> Plan:
        state = self.state
        if state.sizes is None:
            return HandOver(state.model.x, 1, _LEAST_ROUND)
        steps = self._steps()
        return self._steps_plan(steps, steps * self._step_rows)

    def _steps_plan(self, steps: int, rows: int) -> Plan:
        state = self.state
        assert state.sizes is not None
        return AdaGradSteps(
            state.model.x,
            steps,
            rows,
            start=state.point.x,
            sizes=state.sizes,
            corrections=state.corrections,
            batch=self._batch,
        )

    def absorb(self, plan: Plan, reports: Sequence[Report]) -> None:
        """The first rows show the offsets and the target's unit, so the solver steps on those itself."""
        if isinstance(plan, HandOver):
            blocks = [block for report in reports for block in report.sweep.aside]
            if (rows := usable(blocks)) is None:
                self.state.tally += RowCounts(rejected=sum(map(len, blocks)))
                return
            self._begin(self._model.conformed(rows))
            plan = self._steps_plan(1, plan.rows)
            reports = [plan.work(self._model, 0, blocks)]
        super().absorb(plan, reports)

    def _begin(self, rows: Rows) -> None:
        """After a solve, these rows stand for all of its rows."""
        weight = self.state.weight
        if weight:
            self.note_rows(rows.reweighted(weight / rows.weights.sum()))
        else:
            self.state.sizes = self._first_sizes(rows)

    def _qp_metric(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> Hessian:
        state = self.state
        before = state.sizes
        assert before is not None
        found = [report.sizes for report in reports if isinstance(report, AdaGradReport) and report.sizes]
        keep = self.kept_share(sweep.tally.used)
        state.sizes = replace(
            before,
            squares=sum((sizes.squares - before.squares for sizes in found), keep * before.squares),
            scales=np.max([sizes.scales for sizes in found], axis=0),
            noise=sum((sizes.noise - before.noise for sizes in found), before.noise),
            norms=before.norms + sum(sizes.norms - before.norms for sizes in found),
            rows=before.rows + sum(sizes.rows - before.rows for sizes in found),
        )
        state.curvature = centred_diagonal(1 / state.sizes.everywhere(), before.shift)
        return state.curvature * (len(found) / sweep.tally.weight)

    @property
    def _is_free(self) -> bool:
        """Whether there is no QP to solve."""
        return not (self.program.constraints.members or self.program.regulariser.penalised.any())

    def _step(self, before: Iterate, centre: Array, gradient: Array, metric: Hessian) -> Iterate:
        if self._is_free and not gradient.any():
            return replace(before, x=centre)
        return super()._step(before, centre, gradient, metric)

    def polish(self) -> None:
        if self._is_free and self.state.average is not None:
            self.state.model = replace(self.state.point, x=self.state.average[0])
        else:
            super().polish()

    def _polishing_metric(self, curvature: Hessian) -> Hessian:
        """As long a step as a round's."""
        state = self.state
        return curvature * (1 / (_ROUND_SHARE * state.weight))
