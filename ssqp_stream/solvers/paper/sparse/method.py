"""Algorithm 2 on sparse rows, with nothing to tune: a step for each row, in a diagonal metric that the steps learn.

Between two QPs y is constant, so a step touches only its row's columns. The QP touches only the columns that a
constraint or a penalty acts on. Each worker steps on its own copy of the table, and `merge.py` makes their
changes one. A single worker in the solver's process would only copy columns to and fro, so it hands over its rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array, Matrix, csr, padded
from ssqp_stream.kernels import sparse_steps as kernels
from ssqp_stream.kernels.sparse_steps import DRIFT, INFORMATION, UNIT, WEIGHT
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.objective import PassResult, RowCounts
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows, usable
from ssqp_stream.problem.sparse.curvature import offsets
from ssqp_stream.qp.select import step_qp
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.online.method import HandOver, Plan, Report, StreamMethod
from ssqp_stream.solvers.paper.schedules import ROUND_VALUES
from ssqp_stream.solvers.paper.skip import steps_to_heads
from ssqp_stream.solvers.paper.sparse.merge import Correction, Merge, merge_running
from ssqp_stream.solvers.paper.sparse.plan import MEAN_ROWS, SparsePlan, SparseReport, last_rows, merged_reports
from ssqp_stream.solvers.paper.sparse.replicas import Replicas
from ssqp_stream.solvers.paper.sparse.state import SparseSkipState
from ssqp_stream.solvers.paper.sparse.steps import (
    ELAPSED,
    USED,
    SparseStepper,
    StepConstants,
    as_sparse,
    blank_table,
    counts,
    used_rows,
)
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction, project_feasible

# The first rows show the offsets and the target's scale. Until there are this many, each round starts them again.
_PILOT_ROWS = 256
# After n rows a round is expected to have this many times n^¾, as under the dense schedule. It is cut at twice that.
_ROUND_ROWS = 3.0
_LONGEST = 2
# Several workers wait for each merge, so their round is expected to have at least this share of the rows so far.
# The share is reached after so many rows, since a young model needs its QPs more.
_MERGED_SHARE = 0.15
_MATURE_ROWS = 200_000
_ROUNDS_PER_MEMORY = 4
# The change in predictions, in standard deviations of the noise, at which rounds keep their length.
_UPSET = 0.02
_LEAST_PACE = 0.05
# Where each row is predicted, the intercept's steps stop shrinking after this many rows, so that it follows the level.
# On a steady stream that adds well under 1% to the loss.
_LEVEL_ROWS = 3000.0


class _Subproblem(NamedTuple):
    """The program on the columns that the QP acts on."""

    columns: Array
    program: Program
    scales: Array  # of each column, for as long as no row has had it


class SparseSkip(StreamMethod[SparseSkipState]):
    """Algorithm 2. The QP's step is as long as its round was, which is the paper's η/p on average."""

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        assert isinstance(program.objective, LinearModel)
        self.model = program.objective
        self.name = "ssqp" if settings.method == "ssqp" else "skip"
        constraints = program.constraints
        regulariser = program.regulariser
        self._support = constraints.support()
        self._part: _Subproblem | None = None
        # The columns that are pulled towards 0 or a bound. Only those that have left 0 need to be in the QP.
        marks = [np.isfinite(box.lower) | np.isfinite(box.upper) for box in constraints.boxes]
        marks += [shrunk for block in constraints.blocks if (shrunk := block.shrinks()) is not None]
        marks += [weights > 0 for weights in (regulariser.l1, regulariser.l2) if weights.any()]
        self._pulled = np.flatnonzero(np.logical_or.reduce(marks)) if marks else np.empty(0, np.int64)
        self._constrained = bool(constraints.members or marks)
        self._whole: tuple[Iterate, Iterate] | None = None
        self._latest: Rows | None = None
        self._replicas = Replicas()
        self._elapsed = 0.0
        table = blank_table(self.model.width + 1)
        moved = np.flatnonzero(program.start)
        table[moved, WEIGHT] = program.start[moved]
        first = Iterate(np.empty(0), np.zeros(constraints.count))
        self.state = SparseSkipState(first, first, table=table)

    def saved(self) -> SparseSkipState:
        state = self.state
        listed = used_rows(state.table)
        return replace(
            state,
            table=np.take(state.table, listed, axis=0),
            listed=np.where(listed == self.model.width, -1, listed),
            running=state.running.copy(),
        )

    def restore(self, state: SparseSkipState) -> None:
        """The program may have gained columns, which come before the intercept."""
        table = blank_table(self.model.width + 1)
        table[state.listed] = state.table
        self.state = replace(state, table=table, listed=None, running=state.running.copy())

    def take_over(self, earlier: StreamMethod[Any]) -> None:
        """The workers keep their copies of the table, and are sent the rows that differ."""
        super().take_over(earlier)
        table = self.state.table
        if isinstance(earlier, SparseSkip) and len(before := earlier.state.table) <= len(table):
            # The row that was the intercept's may now be a column's.
            shared = len(before) - 1
            changed = np.flatnonzero(table[:shared].ravel() != before[:shared].ravel()) // table.shape[1]
            self._replicas = earlier._replicas
            self._replicas.note(changed, np.arange(shared, len(table)))

    def retarget(self, program: Program) -> None:
        """Constraints on groups act on each column that their rows have had."""
        self.program = program
        self._support = program.constraints.support()
        self._part = None
        if not self.fits_constraints():
            state = self.state
            blank = np.zeros(program.constraints.count + len(state.model.x))
            state.point = state.model = replace(state.model, multipliers=blank)

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        state = self.state
        curvature = expansion.curvature
        entries = curvature.entries * tally.used / expansion.weight
        width = self.model.width
        if curvature.shift is not None and not isinstance(curvature, LowRankHessian):
            entries = curvature.centred().entries * tally.used / expansion.weight
        usual = max(entries[-1] / tally.used if self.model.intercept else 0.0, kernels.LEAST_CURVATURE)
        known = np.flatnonzero(entries[:width] > 0)
        state.table[known, INFORMATION] = entries[known] / usual
        state.table[-1, INFORMATION] = tally.used
        state.tally = tally

    @property
    def piloting(self) -> bool:
        return bool(self.state.running[kernels.SEEN] < _PILOT_ROWS)

    @property
    def has_stepped(self) -> bool:
        return bool(self.state.running[kernels.SEEN])

    def qp_probability(self) -> float:
        settings = self.settings
        state = self.state
        if settings.method == "ssqp" or state.t < settings.kickstart:
            return 1.0
        seen = max(state.running[kernels.SEEN], _PILOT_ROWS)
        per_row = 1 + state.values / seen
        pace = state.pace if self._constrained else 1.0
        # A QP costs its columns, so a round should bring about as many non-zeros.
        rows = max(pace * _ROUND_ROWS * seen**0.75, min(len(state.columns) / per_row, 0.25 * seen))
        if self._worker_count > 1:
            rows = max(rows, min(seen / _MATURE_ROWS, 1.0) * _MERGED_SHARE * seen)
        most = self._worker_count * ROUND_VALUES / _LONGEST / per_row
        rows = min(rows, most, (settings.memory_rows or math.inf) / _ROUNDS_PER_MEMORY)
        return float(min(1.0, self._step_rows / rows))

    @property
    def _step_rows(self) -> int:
        """The rows between two coins."""
        return self.settings.batch_size or (_PILOT_ROWS if self.settings.method == "ssqp" else 1)

    def plan(self) -> Plan:
        p = self.qp_probability()
        steps = min(steps_to_heads(self.settings.seed, self.state.t, p), round(_LONGEST / p))
        if self.piloting:
            steps = math.ceil((_PILOT_ROWS - self.state.running[kernels.SEEN]) / self._step_rows)
        rows = steps * self._step_rows
        if not self._steps_on_workers:
            return HandOver(np.empty(0), steps, rows)
        return SparsePlan(
            np.empty(0),
            steps,
            rows,
            constants=self._constants,
            running=self.state.running.copy(),
            size=len(self.state.table),
            workers=self._worker_count,
            updates=partial(self._replicas.update_for, table=self.state.table),
        )

    @property
    def _worker_count(self) -> int:
        return self.workers.size if self.workers else 1

    @property
    def _steps_on_workers(self) -> bool:
        return self.workers is not None and (self.workers.size > 1 or self.workers.remote) and not self.piloting

    @property
    def combine(self) -> Callable[[list[Report]], list[Report]]:  # type: ignore[override]
        return merged_reports if self._steps_on_workers else list

    @property
    def _constants(self) -> StepConstants:
        state = self.state
        return StepConstants(state.centred, state.shift, state.fade, state.balance)

    def _stepper(self) -> SparseStepper:
        return self.stepper_on(self.state.table, self.state.running)

    def stepper_on(self, table: Array, running: Array) -> SparseStepper:
        return SparseStepper(self.model, self._constants, table, running)

    def absorb_steps(self, plan: Plan, stepper: SparseStepper, rows: Rows) -> None:
        """In the place of `absorb`, for rows that this stepper has learnt. Its table may be a wider copy."""
        table = self.state.table
        if stepper.table is not table:
            table[:-1, :DRIFT] = stepper.table[: len(table) - 1, :DRIFT]
            table[-1, :DRIFT] = stepper.table[-1, :DRIFT]
        self.state.running = stepper.running
        super().absorb(plan, [Report.of_counts(self._note_steps(stepper.sums, [rows]))])

    def absorb(self, plan: Plan, reports: Sequence[Report]) -> None:
        if isinstance(plan, SparsePlan):
            (report,) = merged_reports(list(reports))
            assert isinstance(report, SparseReport)
            tally = self._merge(report)
        else:
            tally = self._learn([as_sparse(block) for report in reports for block in report.sweep.aside])
        super().absorb(plan, [Report.of_counts(tally)])

    def _learn(self, blocks: Sequence[Rows]) -> RowCounts:
        """Take the round's steps here."""
        if self.piloting and blocks:
            sums = self._pilot(Rows.join(blocks).finite_rows())
        else:
            stepper = self._stepper()
            for block in blocks:
                stepper.learn(block)
            sums = stepper.sums
        return self._note_steps(sums, blocks)

    def _note_steps(self, sums: Array, blocks: Sequence[Rows]) -> RowCounts:
        self._replicas.forget()
        self._elapsed = sums[ELAPSED]
        self._latest = Rows.join(last_rows(blocks, MEAN_ROWS)) if blocks else None
        self.state.values += sum(len(block.features.data) for block in blocks)
        return counts(sums, sum(map(len, blocks)))

    def _merge(self, report: SparseReport) -> RowCounts:
        """Take in the workers' steps, and then step on the rows that they held out."""
        state = self.state
        stepper = self._stepper()
        stepper.sums[:] = report.sums
        held_out = Rows.join(report.held_out) if report.held_out else None
        if report.stepped:
            correction = self._correction()
            merge_running(state.running, report.running / report.sums[USED], report.seen, report.stepped)
            Merge(stepper, report.stepped, correction, usable(report.held_out)).apply(report.changes)
        self._replicas.confirm(report.workers)
        self._replicas.note(report.changes.columns)
        state.values += report.values
        offered = report.sweep.tally.used + report.sweep.tally.rejected
        if held_out:
            stepper.learn(held_out)
            self._replicas.note(held_out.features.indices, state.centred)
            state.values += len(held_out.features.data)
            offered += len(held_out)
        self._elapsed = stepper.sums[ELAPSED]
        self._latest = Rows.join(report.latest) if report.latest else None
        return counts(stepper.sums, offered)

    def _correction(self) -> Correction:
        """y, which the table holds as a step."""
        table = self.state.table
        columns = self.state.columns % len(table)
        if not len(columns):
            return Correction(columns, np.empty(0))
        scales = self._on_columns(columns).scales
        return Correction(columns, table[columns, DRIFT] / self._step_sizes(table[columns], scales))

    def _pilot(self, fresh: Rows) -> Array:
        """Returns the kernel's sums."""
        state = self.state
        table = self.state.table
        model = self.model
        if not len(fresh):
            return np.zeros(4)
        earlier = state.pilot or fresh[:0]
        rows = Rows.join([earlier, fresh])
        rows = rows.with_features(padded(rows.features, model.width))
        if not (state.before_pilot or state.tally.used or table[-1, INFORMATION]):
            # The feasible start knew nothing of the rows, and the first QP will find a better one.
            table[np.flatnonzero(self.program.start), WEIGHT] = 0.0
        if state.before_pilot:
            table[state.before_pilot[0]] = state.before_pilot[1]
        touched = np.append(np.unique(rows.features.indices), -1)
        state.pilot, state.before_pilot = (rows, (touched, table[touched])) if len(rows) < _PILOT_ROWS else (None, None)
        if model.intercept:
            state.centred, state.shift = offsets(rows.features)
            table[-1, WEIGHT] += state.shift @ table[state.centred, WEIGHT]
            if not table[-1, INFORMATION]:
                table[-1, WEIGHT] = model.best_constant(rows)
        weights = table[rows.features.indices, WEIGHT] * rows.features.data
        predictor = np.bincount(np.repeat(np.arange(len(rows)), np.diff(rows.features.indptr)), weights, len(rows))
        predictor = predictor + table[-1, WEIGHT] - state.shift @ table[state.centred, WEIGHT]
        if not table[-1, INFORMATION]:
            predictor = np.full(len(rows), table[-1, WEIGHT])
        _, slope, curvature = model._at(predictor, rows)
        state.running = np.zeros(kernels.RUNNING)
        state.running[kernels.CURVATURE] = curvature.mean()
        state.running[kernels.NOISE] = np.mean(slope**2)
        state.running[kernels.LEVEL] = table[-1, WEIGHT]
        state.running[kernels.NORM] = len(weights) / len(rows)
        state.running[kernels.WEIGHTING] = rows.weights.mean()
        stepper = self._stepper()
        stepper.learn(rows[: len(earlier)])
        stepper.sums[USED:] = 0.0
        stepper.learn(rows[len(earlier) :])
        return stepper.sums

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        used = sweep.tally.used
        # The paper's update of y, (p/2η)·H(x̂ − x̃), is this share of the way to the force that the QP found.
        if self.piloting or self.settings.method == "ssqp":
            share = 0.0
        else:
            share = min(1.0, 0.5 * self.qp_probability() * used / self._step_rows)
        self._synchronise(self._elapsed or 1.0, share)
        state.fade *= math.exp(-min(used / (self.settings.memory_rows or math.inf), 100))
        if self.forecasts:
            state.table[-1, INFORMATION] = min(state.table[-1, INFORMATION], _LEVEL_ROWS / state.fade)
        if state.fade < 1e-100:
            state.table[:, INFORMATION] *= state.fade
            state.fade = 1.0
            self._replicas.forget()

    def _restricted(self) -> _Subproblem:
        state = self.state
        pulled = self._pulled
        moved = pulled[state.table[pulled, WEIGHT] != 0]
        columns = self._support
        if len(moved) or len(state.centred):
            marks = np.zeros(self.model.size, bool)
            marks[columns] = marks[moved] = marks[state.centred] = True
            columns = np.flatnonzero(marks)
        return self._on_columns(columns)

    def _on_columns(self, columns: Array) -> _Subproblem:
        if self._part is None or not np.array_equal(columns, self._part.columns):
            part = self.program.restricted(columns)
            self._part = _Subproblem(columns, part, part.constraints.column_scales(part.start))
        return self._part

    def _step_sizes(self, entries: Array, scales: Array) -> Array:
        """The diagonal H⁻¹η, for these rows of the table."""
        running = self.state.running
        seen = entries[:, UNIT] > 0
        unit = np.where(seen, entries[:, UNIT], scales**-2.0)
        gains = unit * math.exp(running[kernels.GAIN])
        information = entries[:, INFORMATION] * np.where(seen, 1.0, unit) * self.state.fade
        if self.model.intercept:
            gains[-1] = kernels.INTERCEPT_BOOST
            information[-1] = entries[-1, INFORMATION] * self.state.fade
        return np.asarray(kernels.base_step(running) * gains * kernels.decays(information))

    def _sample(self, columns: Array) -> Matrix | None:
        """The round's last rows at the QP's columns."""
        if not self._latest:
            return None
        rows = self._latest.finite_rows().features
        last = len(columns) - 1
        places = np.minimum(np.searchsorted(columns, rows.indices), last)
        values = rows.data * (columns[places] == rows.indices)
        return csr(values, places.astype(np.int32), rows.indptr, len(columns)) if rows.shape[0] else None

    def _adapt_pace(self, change: Array) -> None:
        """Rounds are shortened while the QP changes these predictions by much, for their noise."""
        running = self.state.running
        upset = running[kernels.CURVATURE] * math.sqrt(np.mean(change**2) / (running[kernels.NOISE] or 1.0))
        self.state.pace = float(
            np.clip(self.state.pace * np.clip(_UPSET / (upset or _UPSET), 0.5, 1.5), _LEAST_PACE, 1.0)
        )

    def _synchronise(self, elapsed: float, share: float) -> None:
        """The step whose coin showed heads: the QP, and then `share` of the way to the y that it implies."""
        state = self.state
        count = self.program.constraints.count
        if not self._constrained:
            # There is nothing to solve. A new object tells `published` that the table has changed.
            state.point = state.model = replace(state.model)
            return
        columns, part, scales = self._restricted()
        entries = state.table[columns]
        shift = np.zeros(len(columns))
        shift[np.searchsorted(columns, state.centred)] = state.shift
        sizes = self._step_sizes(entries, scales)
        x_tilde = entries[:, WEIGHT] + elapsed * entries[:, DRIFT]
        # A diagonal takes it for cheap to move every common column the same way, which is what bounds on predictions
        # ask. So the metric also has the mean row, the Hessian's strongest direction.
        sample = self._sample(columns)
        factors = np.empty((0, len(columns)))
        if sample is not None:
            mean = np.bincount(sample.indices, sample.data, len(columns)) / sample.shape[0] - shift
            mean[-1] += self.model.intercept
            factors = math.sqrt(state.running[kernels.CURVATURE]) * mean[None, :]
        # In the table's variables the intercept is about the shift, and in the program's it is not.
        centred = LowRankHessian(factors, None, rest=1 / (elapsed * sizes))
        centre = x_tilde.copy()
        y = entries[:, DRIFT] / sizes
        centre[-1] -= shift @ centre
        warm = np.append(state.model.multipliers[:count], np.zeros(len(columns)))
        metric = replace(centred, shift=shift[:-1] if self.model.intercept else None)
        point = self._prox(part, metric, y + shift * y[-1], Iterate(centre, warm, state.model.qp_solves))
        if sample is not None and share:
            move = point.x - centre
            self._adapt_pace(sample @ move + self.model.intercept * move[-1])
        x = point.x.copy()
        x[-1] += shift @ x
        drift = sizes * (y + share * (centred @ (x - x_tilde)))
        self._replicas.note(state.columns % len(state.table), columns)
        state.table[state.columns, DRIFT] = 0.0
        state.table[columns, WEIGHT] = x
        state.table[columns, DRIFT] = drift
        state.balance = np.array([drift / sizes @ x, drift[-1] / sizes[-1] * self.model.intercept])
        state.columns = np.where(columns == self.model.width, -1, columns)
        state.point = point
        state.model = point

    def _prox(self, part: Program, metric: Hessian, gradient: Array, centre: Iterate) -> Iterate:
        """Steps of a diagonal metric can end far outside a curved constraint, so its linearisation is renewed."""
        gamma = self.settings.penalty
        if part.constraints.affine:
            qp = step_qp(part, metric, centre.x, gamma, 0.0)
            point = centre.after(qp.solve(gradient, part.constraints.linearise(centre.x), centre.multipliers))
        else:
            distance = SmoothFunction.quadratic(QuadraticModel(1.0, 0.0, gradient, metric), centre.x, may_be_flat=False)
            point = LineSearchSqp(part, distance, replace(centre, x=part.constraints.clip(centre.x)), gamma).improve()
        return project_feasible(part, metric, point)

    def reconstrain(self) -> None:
        state = self.state
        state.table[state.columns, DRIFT] = 0.0
        self._replicas.forget()
        state.balance = np.zeros(2)
        blank = Iterate(np.empty(0), np.zeros(self.program.constraints.count), state.model.qp_solves)
        state.columns = state.columns[:0]
        state.point = blank
        state.model = blank
        if state.running[kernels.SEEN]:
            self._synchronise(1.0, 0.0)
        else:
            # No row has given the columns their scales.
            x = self.published().x
            found = find_feasible_point(replace(self.program, start=self.program.constraints.clip(x)))
            x = self.program.start if isinstance(found, Conflict) else found
            moved = np.flatnonzero(x != state.table[: len(x), WEIGHT])
            state.table[moved, WEIGHT] = x[moved]
            self._whole = None

    def published(self) -> Iterate:
        state = self.state
        count = self.program.constraints.count
        if self._whole is None or self._whole[0] is not state.model:
            x = state.table[: self.model.size, WEIGHT].copy()
            multipliers = np.zeros(count + self.model.size)
            x[-1] -= state.shift @ x[state.centred]
            # The QP's own intercept, which has no rounding from the shift.
            x[state.columns] = state.model.x
            if len(state.model.multipliers) == count + len(state.columns):
                multipliers[:count], multipliers[count:][state.columns] = np.split(state.model.multipliers, [count])
            self._whole = state.model, Iterate(x, multipliers, state.model.qp_solves)
        return self._whole[1]
