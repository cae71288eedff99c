"""Algorithm 2 for a user's objective in few variables, whose Hessian is dear and which may not leave its bounds.

It has the metric and the step sizes of `AutomaticSkip`, and differs in four ways.

- Minibatches are small, so p = √(2μη) is small from the first rows on.
- H is refreshed from so few rows that its differences cost about one gradient a row. More are taken only from a
  minibatch that curves far more than H says.
- Only the QP knows the bounds, so a local point x may be outside them. Its gradient is then ∇f(z) + H(x − z), for a
  point z within them.
- A QP that lands on a bound forgets how far beyond it the rows pulled. So a model that is to be kept takes one Newton
  step on the mean of all the gradients, as dual averaging does.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from operator import add

import numpy as np

from ssqp_stream.arrays import Array, dense, row_norms
from ssqp_stream.errors import DomainError
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.objective import Minibatch, Objective, PassResult, RowCounts
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.automatic import AutomaticSkip, AutomaticStepper, AutomaticSteps
from ssqp_stream.solvers.paper.schedules import AutomaticSchedule
from ssqp_stream.solvers.paper.skip import Step, Stepper
from ssqp_stream.solvers.paper.step_length import halved
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import LineSearchSqp, SmoothFunction, project_feasible

# After n rows a minibatch has this many times √n, which makes p about n^−¼.
_ROOT_BATCH = 0.5
# One row in this many refreshes H. A Hessian by differences costs about as many gradients as there are variables.
_CURVATURE_STRIDE = 24
# A minibatch is surprising if it curves this many times as much along its step as H says.
_SURPRISING = 6.0
# A local step moves no variable by more than this many times the distance between its bounds.
_MOST_WIDTHS = 30.0
# A minibatch has at least this share of the rows so far, which keeps p near 0.1 and the steps few.
_LEAST_SHARE = 0.005
# A QP's answer that breaks a linear constraint by this share of its scale was lost in rounding.
_LOST = 1e-4
# Two models are compared on this many groups of rows.
_GROUPS = 16


@dataclass(frozen=True)
class SmallBatchSchedule(AutomaticSchedule):
    """With small minibatches."""

    def _wanted_batch(self, rows: float) -> float:
        return min(max(_ROOT_BATCH * math.sqrt(rows), _LEAST_SHARE * rows), super()._wanted_batch(rows))


@dataclass(frozen=True)
class Face:
    """The points that keep the constraints which bind at `start` as they are there."""

    start: Array
    bounds: Differences
    normals: Array  # (k, size): the gradients of the binding rows
    root: Array  # H⁻¹ = root·rootᵀ

    @cached_property
    def _projector(self) -> Array:
        """I − H⁻¹Aᵀ(AH⁻¹Aᵀ)⁺A, where A has the normals and a unit row for each variable at a bound."""
        identity = np.eye(len(self.start))
        at_bound = self.bounds.touched(self.start)
        rows = np.vstack([self.normals, identity[at_bound]])
        lengths = row_norms(rows @ self.root)
        rows = rows[lengths > 0] / lengths[lengths > 0, None]
        projector = identity - self.root @ np.linalg.pinv(rows @ self.root) @ rows
        projector[at_bound] = 0.0
        return np.asarray(projector)

    def within_bounds(self, x: Array) -> Array:
        """x if it is within them. Otherwise its projection on the face in the metric, cut short at the first bound.

        Clipping would not do: where variables are correlated, it moves x far in the metric, and always the same way.
        """
        if self.bounds.holds(x):
            return x
        move = self._projector @ (x - self.start)
        allowed = self.bounds.clip(self.start + move) - self.start
        shares = np.divide(allowed, move, out=np.ones(len(x)), where=self.start + move != self.start + allowed)
        return self.bounds.clip(self.start + np.clip(shares.min(), 0.0, 1.0) * move)


@dataclass(frozen=True, kw_only=True)
class ConfinedSteps(AutomaticSteps):
    """Also the face on which the last QP ended, and the mean of the iterates."""

    face: Face
    x_bar: Array

    def stepper(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Stepper:
        return _ConfinedStepper(self, objective, worker, list(blocks))


class _ConfinedStepper(AutomaticStepper):
    """It asks for a minibatch's gradient at a point z within the bounds, and H carries that to x."""

    _plan: ConfinedSteps

    def __init__(self, plan: ConfinedSteps, objective: Objective, worker: int, blocks: list[Rows]) -> None:
        super().__init__(plan, objective, worker, blocks)
        self._z = plan.x
        self._usual: list[Rows] = []
        self._surprising: list[Rows] = []

    def evaluated(self, x: Array, rows: Rows) -> Minibatch:
        self._z = self._plan.face.within_bounds(x)
        return super().evaluated(self._z, rows)

    def step(self, x: Array, batch: Minibatch, gradient: Array) -> Step:
        return super().step(x, batch, gradient + self._plan.curvature @ (x - self._z))

    def _guarded(self, x: Array, batch: Minibatch, gradient: Array, eta: float) -> Step:
        direction = self._root @ (gradient @ self._root)
        descent = batch.counts.weight * float(gradient @ direction)
        # Near the edge of its domain, one row can have a gradient that no curvature within the bounds accounts for.
        share = self._plan.face.bounds.chord(self._z, -eta * direction).share
        eta *= min(1.0, _MOST_WIDTHS * share)
        slope_lost = cache(self._objective.slope_lost(self._z, direction, batch))
        surprising = slope_lost(eta) > min(_SURPRISING * eta, 1.0) * descent
        (self._surprising if surprising else self._usual).append(batch.sample)
        return Step(halved(slope_lost, descent, eta), direction)

    def _curvature(self, x: Array, sample: Rows) -> Hessian:
        """At the mean of the iterates, since at a bound that one of them touches the curvature may be absurd."""
        try:
            return self._stratified(self._plan.x_bar)
        except DomainError:
            return self._stratified(self.start)

    def _stratified(self, x: Array) -> Hessian:
        """From a few rows of the usual minibatches, and from many of the surprising ones."""
        sampling = self._plan.sampling
        sparing = replace(sampling, rate=min(sampling.rate, 1 / _CURVATURE_STRIDE))
        strata = [(self._usual, sparing), (self._surprising, sampling)]
        parts = [self._objective.curvature_of(x, Rows.join(batches), picks) for batches, picks in strata if batches]
        return reduce(add, parts)


class OwnObjectiveSkip(AutomaticSkip):
    """It publishes its last iterate, until someone is to keep the model."""

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.pace = SmallBatchSchedule(settings, program.objective.size)

    def _pilot_curvature(self, sqp: LineSearchSqp) -> Hessian:
        """That of the fit's last step, which ended as this Hessian said that it would."""
        return sqp.expansion.curvature

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        if self._piloting:
            state.first_rows = Rows.join([*([state.pilot] if state.pilot else []), *sweep.aside])
        super()._update(plan, reports, sweep)

    def _output(self, gradient: Array, tally: RowCounts) -> None:
        """If H is nearly singular, local steps can go so far that the QP is lost in rounding. That round is undone."""
        state = self.state
        constraints = self.program.constraints
        x = state.point.x
        exact = constraints.affine and self.settings.gamma is None
        if exact and constraints.relative_violation(x, constraints.linearise(x)) > _LOST:
            state.point = replace(state.model, qp_solves=state.point.qp_solves)
            state.corrections = dict.fromkeys(state.corrections, self._means()[1])
        super()._output(gradient, tally)

    def _next_steps(self) -> Plan:
        plan = super()._next_steps()
        assert isinstance(plan, AutomaticSteps)
        constraints = self.program.constraints
        point = self.state.point
        binding = (point.multipliers[: constraints.count] != 0) | (constraints.lower == constraints.upper)
        face = Face(
            point.x,
            Differences(constraints.box_lower, constraints.box_upper),
            dense(constraints.jacobian(point.x)[np.flatnonzero(binding)]),
            plan.root,
        )
        return ConfinedSteps(**vars(plan), face=face, x_bar=self._means()[0])

    def polish(self) -> None:
        """The minimum of `expansion`, unless the first rows show that it misleads. The iterate stays where it is."""
        summed = self.expansion()
        rows = self.state.first_rows
        if summed is None or rows is None or self.settings.memory:
            return
        state = self.state
        mean = summed.mean()
        smooth = SmoothFunction.quadratic(mean, state.model.x)
        found = LineSearchSqp(self.program, smooth, state.model, self.settings.penalty).improve()
        found = project_feasible(self.program, mean.curvature, found)
        if self._is_worse(found.x, state.model.x, rows):
            found = replace(state.model, qp_solves=found.qp_solves)
        state.model = found
        state.point = replace(state.point, qp_solves=found.qp_solves)

    def _is_worse(self, x: Array, other: Array, rows: Rows) -> bool:
        """Whether x has a higher objective on these rows, by more than twice the standard error."""
        objective = self.program.objective
        regulariser = self.program.regulariser
        try:
            rises = [
                (objective.value(x, group) - objective.value(other, group)) / group.weights.sum()
                for group in Rows.dealt([rows], _GROUPS)
            ]
        except DomainError:
            return True
        rise = np.mean(rises) + regulariser.value(x) - regulariser.value(other)
        return bool(rise > 2 * np.std(rises) / math.sqrt(len(rises)))
