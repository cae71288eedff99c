"""Takes a finite table to a tolerance. Every point that it reports has been judged on all the rows."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import DomainError, InputError, StepFailedError
from ssqp_stream.problem.constraints.parity import RateGaps
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.implicit import ImplicitHessian, explicit
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.objective import EVERY_ROW, NO_ROW, PassResult, RowCounts, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.curvature import shift_of
from ssqp_stream.qp.preconditioner import LEAST_FLOOR
from ssqp_stream.solvers.batch.dataset import Dataset, Shard
from ssqp_stream.solvers.batch.diagnosis import has_kink
from ssqp_stream.solvers.batch.extrapolation import Trail
from ssqp_stream.solvers.batch.over_rows import RowPasses
from ssqp_stream.solvers.batch.quadratic import moved_pass
from ssqp_stream.solvers.batch.select import choose_epochs
from ssqp_stream.solvers.batch.subsampled_newton import misses_curvature
from ssqp_stream.solvers.feasibility import Conflict
from ssqp_stream.solvers.kkt import EPSILON, Certificate
from ssqp_stream.solvers.separation import free_to_grow
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal, SmoothFunction, project_feasible
from ssqp_stream.solvers.statistics.kinds import statistics_of
from ssqp_stream.solvers.statistics.solve import Revisions, SolveFit

_GUESS_ROWS = 4096
_OFFSET_ROWS = 256
# After this many epochs without progress, rounding error is taken to be what is left.
_STALLED = 3
# The most passes that an extrapolation may take.
_SPARE_PASSES = 12
# Passes beyond `max_passes` that a solve which has ended may take to judge its last point.
_CLOSING_PASSES = 2
# And the times that it may move that point onto a constraint over the rows, at two passes each.
_CLOSING_MOVES = 3

_STATUSES = {
    "optimal": "optimal",
    "runaway": "unbounded",
    "separable": "unbounded",
    "infeasible": "infeasible",
    "": "running",
}


@dataclass(frozen=True)
class Snapshot:
    """An iterate, as a full pass found it."""

    point: Iterate
    objective: float
    residual: float
    feasible: bool

    def beats(self, other: "Snapshot | None") -> bool:
        """A feasible point beats an infeasible one. Then the lower objective wins, or else the lower residual."""
        if other is None:
            return True
        if self.feasible != other.feasible:
            return self.feasible
        if self.feasible:
            return self.objective < other.objective
        return self.residual < other.residual


@dataclass(frozen=True)
class SolveState:
    """Where a solve stood after an epoch."""

    point: Iterate
    loss: float
    highest: float  # the scale against which its error is judged
    epoch: int
    passes: float
    gradients: int


class KnownPass(NamedTuple):
    """A pass that another solve has made of the same loss and the same rows."""

    x: Array
    sweep: PassResult


class _OutOfPassesError(Exception):
    """The solve has used `max_passes`."""


class BatchLoop:
    """Alternates a method's epochs with full passes, and decides when to stop and with what status."""

    _proposal: Proposal

    def __init__(
        self,
        program: Program,
        table: Dataset,
        settings: Settings,
        earlier: SolveState | None = None,
        known: KnownPass | None = None,
    ) -> None:
        """It starts where an `earlier` solve stood. Whether that was of the same problem, `resumed` then says."""
        program = self.whole = program.solved_by(settings.qp)
        self._columns = None
        model = program.objective
        if isinstance(model, LinearModel) and model.sparse and model.wide:
            # Under hashing, most columns are in no row and no constraint, and stay at 0.
            used = program.start != 0
            used[table.used_columns()] = True
            used[program.constraints.support()] = True
            self._columns = np.flatnonzero(used)
            features = self._columns[: len(self._columns) - model.intercept]
            program = replace(program.restricted(self._columns), objective=model.restricted(len(features)))
            table = table.restricted(features)
        self.over_rows = RowPasses(self.whole, table, self._columns)
        self.conflict: Conflict | None = None
        # An objective that reads no samples needs no pass over them.
        self._passes_table = not (self.over_rows and getattr(model, "form", True) is None)
        if not self._passes_table:
            table = Shard.of(model, Rows.of(np.zeros((1, 1))))
        self.program = program
        self.table = table
        self.settings = settings
        if self.over_rows and (not model.quadratic or model.wide):
            # Without them the problem may have no minimum. Squared loss has one, where a first pass tells more.
            program = self.program = self._with_rows(program, program.start) or program
        start = Iterate.first(program)
        if (
            earlier
            and len(earlier.point.multipliers) == len(start.multipliers)
            and len(earlier.point.x) == len(start.x)
        ):
            start = replace(earlier.point, x=program.constraints.clip(earlier.point.x))
            program = self.program = replace(program, start=start.x)
        self.reason = ""
        self.epoch = 0
        self.tally = RowCounts()
        self.gradients = 0
        self._epochs = choose_epochs(program, table, settings)
        self._sampling = EVERY_ROW
        self._sqp = LineSearchSqp(
            program,
            SmoothFunction(lambda x: self._expand(x).value, self._expand, free_shifts=program.free_shifts),
            start,
            settings.penalty,
        )
        self.hessian_products = 0
        self._may_sample = True
        if self._columns is not None and isinstance(model, LinearModel) and model.intercept:
            # Every block's diagonal must be about one shift.
            self._sampling = Sampling(shift=shift_of(table.draw(_OFFSET_ROWS, [settings.seed]).features))
        self._swept: list[tuple[Array, PassResult]] = []
        self._last_pass: tuple[Array, PassResult] | None = None
        if known and self._columns is None:
            self._swept = [known]
            self._last_pass = known
            self.tally = known.sweep.tally
        self._best: Snapshot | None = None
        self._full_passes = 0.0
        self._idle = 0
        self._highest = 0.0
        self._least_residual = np.inf
        self._factored = False
        self._trail: Trail | None = None
        if program.constraints.units is not None and not settings.scheduled:
            self._trail = Trail(program, self._objective)
        if earlier:
            self.epoch = earlier.epoch
            self._highest = earlier.highest
            self._full_passes = min(earlier.passes, settings.max_passes - 1)
            self.gradients = earlier.gradients
        self._certify()
        self.resumed = bool(
            earlier
            and np.array_equal(earlier.point.x, start.x)
            and math.isclose(earlier.loss, self._proposal.here.value, rel_tol=1e-10)
        )
        self._revisions = Revisions(table)
        self._revise()

    def _with_rows(self, program: Program, x: Array) -> Program | None:
        """With the constraints over the rows made true at x, and a feasible start. None if they already were."""
        revised = self.over_rows.revised(program, x)
        if revised is None:
            return None
        start: Array | Conflict = x
        if self.over_rows.may_conflict(revised, x):
            revised, start = self.over_rows.conflict(revised, x)
        self.whole = self.over_rows.whole(revised)
        if isinstance(start, Conflict):
            self.conflict = replace(start, x=start.x if self._columns is None else self._spread(start.x))
            return replace(revised, start=start.x)
        return replace(revised, start=start if self.over_rows.passes == 1 else x)

    def _next_program(self) -> Program | None:
        x = self._sqp.point.x
        if self.over_rows and self.reason and (program := self._with_rows(self.program, x)):
            if program.constraints.count != self.program.constraints.count:
                self._sqp.point = replace(self._sqp.point, multipliers=Iterate.first(program).multipliers)
                self._sqp.penalty_weights = np.zeros(program.constraints.count)
            self.program = self._sqp.program = program
            return program
        if not statistics_of(self.program):
            return None
        summed = self._sweep(x).expansion
        revised = self._revisions.revised(
            self.program, summed, x, self.tally.used, self.current.residual, bool(self.reason)
        )
        if revised:
            self.whole = revised
        return revised

    def _revise(self) -> None:
        """Go on from this point with whatever program the rows now suggest. No pass is needed for that."""
        while self.reason in ("", "optimal", "separable") and (self.over_rows or statistics_of(self.program)):
            program = None if self.conflict else self._next_program()
            if self.conflict:
                self.reason = "infeasible"
            if not program or self.conflict:
                break
            self.program = self._sqp.program = program
            spent = self._epochs.gradients
            self._epochs = choose_epochs(program, self.table, self.settings)
            self._full_passes += spent / max(self.tally.used, 1)
            self.reason = ""
            self._best = None
            self._least_residual = np.inf
            self._idle = 0
            self._certify()
            if not self.reason:
                return
        if self.reason == "optimal" and not self.meets_rates:
            self.reason = "rates"

    @property
    def meets_rates(self) -> bool:
        blocks = (block for block in self.program.constraints.blocks if isinstance(block, RateGaps))
        return all(block.gap(self.current.point.x) <= block.bound for block in blocks)

    def fit(self) -> SolveFit:
        """The present point, for statistics to be made of."""
        return SolveFit(
            self.program,
            self.point,
            rows=self.tally.used,
            remembered=self.tally.used,
            final=True,
            converged=self.status == "optimal",
            table=self.table,
            total_weight=self.tally.weight,
            summed=self.expansion,
        )

    def known_pass(self) -> KnownPass | None:
        """That at the current point, unless the solve has only some of the columns."""
        x = self.current.point.x
        found = (KnownPass(at, sweep) for at, sweep in self._swept if np.array_equal(at, x))
        return None if self._columns is not None else next(found, None)

    def saved(self) -> SolveState:
        point = self.current.point
        loss = self.current.objective - self.program.regulariser.value(point.x)
        return SolveState(point, loss, self._highest, self.epoch, self.passes, self.sfo_calls)

    @property
    def status(self) -> str:
        return _STATUSES.get(self.reason, "limit")

    @property
    def method(self) -> str:
        return self._epochs.name

    @property
    def passes(self) -> float:
        """Full passes, plus the drawn rows' gradients in the same unit."""
        return self._own_passes * self._passes_table + self.over_rows.passes

    @property
    def _own_passes(self) -> float:
        return self._full_passes + self._epochs.gradients / max(self.tally.used, 1)

    @property
    def rows(self) -> RowCounts:
        """Of the table."""
        return self.tally if self._passes_table else RowCounts(max(kept.count for kept in self.over_rows.kept.values()))

    @property
    def _may_spend(self) -> bool:
        return self.passes + _SPARE_PASSES < self.settings.max_passes

    @property
    def _sampled(self) -> bool:
        """Whether a pass takes its Hessian from some of the rows."""
        return 0 < self._sampling.rate < 1 and not self.program.objective.wide

    @property
    def sfo_calls(self) -> int:
        return self.gradients + self.program.objective.spent

    def _sweep(self, x: Array) -> PassResult:
        """The pass at x: one that is remembered, one that follows from a quadratic's last, or a new one."""
        for known, sweep in self._swept:
            if np.array_equal(known, x):
                return sweep
        sweep = self._moved_pass(x) or self._pass(x)
        self.tally = sweep.tally
        # Only the passes at the current point and at this one are remembered.
        at_current_point = [entry for entry in self._swept if np.array_equal(entry[0], self._sqp.point.x)]
        self._swept = [*at_current_point, (x, sweep)]
        return sweep

    def _moved_pass(self, x: Array) -> PassResult | None:
        objective = self.program.objective
        if not (self._last_pass and self._sampling.rate == 0 and objective.quadratic) or objective.wide:
            return None
        origin, sweep = self._last_pass
        return moved_pass(sweep, origin, x, self._proposal.qp.metric, self.settings.tolerance)

    def _pass(self, x: Array) -> PassResult:
        allowed = self.settings.max_passes
        if self.reason:
            allowed += _CLOSING_PASSES
        if max(self.passes, self._own_passes) >= allowed:
            raise _OutOfPassesError
        self._full_passes += 1
        sweep = self.table.sweep(x, replace(self._sampling, factored=self._factored))
        if sweep.tally.weight <= 0:
            raise InputError("Every row has a NaN, an inf or a sample weight of zero, so there is nothing to fit.")
        if self._sampling.rate == 0:
            # The last curvature stands, as a quadratic's always can.
            _, previous = self._swept[-1]
            expansion = replace(sweep.expansion, curvature=previous.expansion.curvature)
            sweep = replace(sweep, expansion=expansion)
        self._last_pass = (x, sweep)
        self.gradients = self.gradients + sweep.tally.used + sweep.tally.probes
        return sweep

    def _loss(self, x: Array) -> float:
        """By a pass that takes no curvature."""
        sweep = self.table.sweep(x, NO_ROW)
        self.gradients += sweep.tally.used + sweep.tally.probes
        return sweep.expansion.mean().value

    def _objective(self, x: Array) -> float:
        self._full_passes += 1
        return self._loss(x) + self.program.regulariser.value(x)

    def _expand(self, x: Array) -> QuadraticModel:
        """The mean loss's quadratic model at x. A wide linear model's Hessian is given by its products with vectors."""
        summed = self._sweep(x).expansion
        mean = summed.mean()
        objective = self.program.objective
        if not (objective.wide and isinstance(objective, FeatureModel)):
            return mean

        def product(vector: Array) -> Array:
            self.hessian_products += 1
            return self.table.hessian_product(x, vector) / summed.weight

        size = min(abs(mean.value + self.program.regulariser.value(x)), objective.largest_scale)
        hessian = ImplicitHessian.of_sketch(mean.curvature, product, (size, self.settings.tolerance**2))
        return replace(mean, curvature=hessian)

    def expansion(self) -> QuadraticModel:
        """Of the summed loss, about the current point."""
        here = replace(self._proposal.here, curvature=explicit(self._proposal.here.curvature))
        found = (here * self.tally.weight).moved(self.current.point.x - self._proposal.qp.centre)
        if self._columns is None:
            return found
        entries = self._spread(found.curvature.entries)
        shift = found.curvature.shift
        if shift is not None:
            # The shift has no entry for the intercept.
            shift = self._spread(np.append(shift, 0.0))[:-1]
        diagonal = LowRankHessian.of_diagonal(entries, shift)
        return replace(found, gradient=self._spread(found.gradient), curvature=diagonal)

    def _spread(self, values: Array, first: int = 0) -> Array:
        """From the solve's variables, which follow the `first` entries, to the whole program's."""
        whole = np.zeros(first + len(self.whole.start))
        whole[:first] = values[:first]
        whole[first:][self._columns] = values[first:]
        return whole

    @property
    def point(self) -> Iterate:
        """The current point, in the `whole` program's variables."""
        point = self.current.point
        count = self.program.constraints.count
        if self._columns is None:
            return point
        return Iterate(self._spread(point.x), self._spread(point.multipliers, count), point.qp_solves)

    def _propose(self) -> None:
        """The step's QP at the current point, with a Hessian and a damping by which the point can be judged."""
        sqp = self._sqp
        program = self.program
        weights = sqp.penalty_weights
        damping = sqp.damping
        before = self._proposal if self._sampled else None
        self._proposal = sqp.propose()
        if before and misses_curvature(before.here.curvature, self._proposal):
            self._may_sample = False
            self._swept = []
            self._sampling = Sampling(shift=self._sampling.shift)
            sqp.point = replace(sqp.point, multipliers=before.step.multipliers)
            sqp.penalty_weights = weights
            sqp.damping = damping
            self._proposal = sqp.propose()
        if self._proposal.qp.metric.weak and program.objective.can_factor and not self._factored:
            # The Gram matrix may have lost a direction, so pass again and keep a factor from now on.
            self._factored = True
            self._swept = []
            self._sampling = EVERY_ROW
            self._proposal = sqp.propose()
        if sqp.damping > 1 and np.allclose(self._proposal.step.x, sqp.point.x, rtol=4 * EPSILON, atol=0):
            # A step that damping has shortened to nothing would pass for a sign of the optimum.
            sqp.damping = sqp.floor
            self._proposal = sqp.propose()

    def _certify(self) -> None:
        """Judge the current point by its KKT residual, and set `reason` if the solve is to end there."""
        self._propose()
        sqp = self._sqp
        program = self.program
        x = self._sqp.point.x
        proposal = self._proposal
        self._certificate = certificate = Certificate(sqp, proposal)
        self._highest = self._highest or certificate.value or abs(sqp.decrease)
        residual = certificate.residual(self._highest, stalled=False)
        objective = proposal.here.value + program.regulariser.value(x)
        current = Snapshot(sqp.point, objective, residual, program.constraints.is_feasible(x))

        # Progress is a better objective, by more than its noise, or a residual below 0.9 of the least so far.
        best = self._best
        better = current.beats(best)
        gained = better and (best is None or abs(best.objective - objective) > sqp.noise)
        if gained or residual < 0.9 * self._least_residual:
            self._idle = 0
        else:
            self._idle += 1
        self._least_residual = min(residual, self._least_residual)
        fallen_far = bool(self._trail and self._trail.far and objective < -self._highest)
        if self._idle >= _STALLED and self._epochs.monotone and not fallen_far:
            current = replace(current, residual=certificate.residual(self._highest, stalled=True))
        if self._trail and current.feasible:
            self._trail.add(x, objective)
        self.current = current
        self._best = current if better else best

        if current.residual <= self.settings.tolerance and current.feasible:
            if certificate.resolvable(self._highest, fallen_far):
                self.reason = "optimal"
            else:
                self.reason = "drifting" if fallen_far else "rounding"

        # Every row is on its right side if the summed loss is less than one misplaced row's.
        # Under a log link, small targets make the loss small from the start, so it must also have fallen far.
        rows = max(self.tally.used, self.tally.weight)
        vanished = 0 < proposal.here.value < 0.01 * min(1 / rows, self._highest)
        if vanished and free_to_grow(program, x, proposal.step.x - x):
            self.reason = "separable"
        elif self._trail and not self.reason and self._trail.runs_away(proposal.curvature):
            self.reason = "runaway"
        elif certificate.damped and not self._factored and sqp.length == 1 and sqp.damping == sqp.floor:
            # The floor, and not the curvature, may be what keeps the steps short.
            sqp.floor = sqp.damping = max(LEAST_FLOOR, sqp.floor / 100)

    def step(self) -> None:
        """One epoch, and the pass that judges it."""
        # Overflow is noticed where it matters, as a step that fails.
        with np.errstate(over="ignore", invalid="ignore"):
            self._step()

    def _step(self) -> None:
        sqp = self._sqp
        epochs = self._epochs
        proposal = self._proposal
        sweep = self._sweep(sqp.point.x)
        self._sampling = epochs.sampling(sweep, proposal)
        if self._sampled and not self._may_sample:
            self._sampling = Sampling(shift=self._sampling.shift)
        try:
            if self.current.residual <= self.settings.tolerance:
                # Only the last digits of feasibility are missing.
                sqp.point = project_feasible(
                    self.program, proposal.qp.metric.curvature, replace(sqp.point, x=proposal.step.x)
                )
            elif (guess := self._guess()) is not None:
                # It may be worse than the start, and progress is to be measured from it.
                sqp.point = guess
                self._best = None
                self._least_residual = np.inf
            elif (far := self._extrapolated()) is not None:
                sqp.point = replace(sqp.point, x=far)
            elif (offer := epochs.candidate(sqp, sweep, proposal)) is None:
                sqp.search(sqp.refine_step(proposal))
            elif not epochs.monotone:
                sqp.point = offer
            else:
                accepted = sqp.accept(proposal, offer)
                epochs.on_result(accepted)
                if not accepted:
                    sqp.search(sqp.refine_step(proposal))
            self.epoch += 1
            self._certify()
            self._revise()
        except _OutOfPassesError:
            self.give_up("passes")
        except (StepFailedError, DomainError):
            self.give_up("stalled")
        if not self.reason and self._idle > epochs.patience:
            self.give_up("stalled")

    def _extrapolated(self) -> Array | None:
        if self._trail and self._epochs.monotone and self._may_spend:
            return self._trail.extrapolated()
        return None

    def _guess(self) -> Iterate | None:
        """In the first epoch, a start found on the objective's quadratic surrogate, if it has one."""
        if self.epoch or self.settings.scheduled or not self._epochs.monotone:
            return None
        point = self._sqp.point
        draw = partial(self.table.draw, _GUESS_ROWS, [self.settings.seed])
        surrogate = self.program.objective.initial_surrogate(draw, point.x)
        if surrogate is None:
            return None
        self._epochs.gradients += min(_GUESS_ROWS, self.tally.used)
        found = LineSearchSqp(self.program, SmoothFunction.quadratic(surrogate, point.x), point).improve()
        self._sqp.penalty_weights *= 0
        return replace(found, multipliers=0 * found.multipliers)

    def give_up(self, reason: str) -> None:
        """End with the best point found, made feasible if it can be."""
        self.reason = reason
        sqp = self._sqp
        if not self.current.feasible:
            sqp.point = project_feasible(self.program, self._proposal.qp.metric.curvature, self.current.point)
            with suppress(_OutOfPassesError, StepFailedError, DomainError):
                self._certify()
        if self.reason != "optimal" and self._best is not None:
            self.current = replace(self._best, point=replace(self._best.point, qp_solves=sqp.point.qp_solves))
        if self.reason in ("passes", "stalled"):
            self.reason = self._cause() or self.reason
        self._verify()

    def _verify(self) -> None:
        """A point that is not optimal must still be judged on all the rows, and is moved to satisfy those."""
        for moves_left in reversed(range(_CLOSING_MOVES + 1)):
            program = self._with_rows(self.program, self.current.point.x) if self.over_rows else None
            if program is None:
                return
            self.program = program
            point = replace(self.current.point, multipliers=Iterate.first(program).multipliers)
            self.current = replace(self.current, point=point)
            if self.conflict:
                self.reason = "infeasible"
            if self.conflict or not moves_left or program.constraints.is_feasible(point.x):
                return
            point = project_feasible(program, self._proposal.qp.metric.curvature, point)
            self.current = replace(self.current, point=point, objective=self._objective(point.x))

    def _cause(self) -> str | None:
        """Of a limit, if more passes would not help."""
        if has_kink(self.program, self.current.point.x, self._loss):
            return "kink"
        if self._trail and self._trail.far and self.current.residual > 1e-3:
            return "drifting"
        if self.reason == "stalled" and not self.current.feasible and self.settings.gamma is None:
            return "undecided"
        # A built-in loss under linear constraints is smooth and convex, so only nearly dependent columns can stall it.
        built_in = isinstance(self.program.objective, FeatureModel) and self.program.constraints.affine
        close = self.reason == "stalled" and (self.current.residual < 1e-3 or (built_in and self._factored))
        if close or self._certificate.hidden > 0.5 * self._certificate.decrement:
            return "rounding"
        return None
