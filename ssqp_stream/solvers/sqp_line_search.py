"""Deterministic SQP with a line search: the step's QP applied to a function that is cheap to evaluate."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import DomainError, StepFailedError
from ssqp_stream.problem.constraints.base import Box, Constraints, Linearisation
from ssqp_stream.problem.hessian import Hessian, QuadraticModel, by_column
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.program import FreeShifts, Program, Regulariser
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import FLOOR, Metric
from ssqp_stream.qp.select import AnyStepQp, step_qp
from ssqp_stream.qp.subproblem import Step

# Armijo's share of the predicted decrease that a step must achieve.
_SUFFICIENT = 1e-4
# Changes below this share of the merit's terms are rounding error.
_NOISE = 1e-13
# The most trials of one line search.
_MAX_SHORTENINGS = 60
# The share of a step that is tried next, if its end is outside the function's domain.
_SHORT_OF_EDGE = 0.9
# A violation, as a share of the constraint's scale, beyond which its linearisation has misled.
_FAR = 0.1
# Under a wide model each QP costs many passes, so few are spent on that.
_WIDE_REFINEMENTS = 2
# From afar, a constraint such as eˣ ≤ 1 gives way by only 1 a step, and eˣ is finite up to 709.
_MAX_PROJECTIONS = 1000
# Rows' worth of prior that keeps the fit of a few separable rows finite.
_PRIOR_ROWS = 0.1


@dataclass(frozen=True)
class Iterate:
    """An iterate with its multipliers, and the count of QPs that led to it."""

    x: Array
    multipliers: Array
    qp_solves: int = 0

    @classmethod
    def first(cls, program: Program) -> "Iterate":
        constraints = program.constraints
        return cls(constraints.clip(program.start), np.zeros(constraints.count + constraints.size))

    def after(self, step: Step) -> "Iterate":
        return Iterate(step.x, step.multipliers, self.qp_solves + 1)


@dataclass(frozen=True)
class SmoothFunction:
    """A function to minimise, as a mean."""

    value: Callable[[Array], float]
    expand: Callable[[Array], QuadraticModel]
    may_be_flat: bool = True  # false if it is sure to curve in every direction
    free_shifts: FreeShifts | None = None  # the program's, if they do not change this function either

    @classmethod
    def quadratic(cls, expansion: QuadraticModel, about: Array, may_be_flat: bool = True) -> "SmoothFunction":
        return cls(lambda x: expansion.moved(x - about).value, lambda x: expansion.moved(x - about), may_be_flat)

    @classmethod
    def of_rows(
        cls,
        objective: Objective,
        rows: Rows,
        rest: "SmoothFunction | None" = None,
        weight: float = 0.0,
        wild: Array | None = None,
    ) -> "SmoothFunction":
        """The mean loss of `rows`, exactly, together with `rest`: the summed loss of further rows of this weight.

        The rows that are marked `wild` have no prior, which would pin their columns at 0.
        """
        weight += float(rows.weights.sum())
        plain = objective
        objective = objective.with_prior(_PRIOR_ROWS / max(weight, len(rows)))
        apart = None
        if wild is not None and wild.any():
            apart = rows[wild]
            rows = rows[~wild]
        origin, rows = objective.conditioned(rows)

        def value(x: Array) -> float:
            total = objective.value(x - origin, rows) + (plain.value(x, apart) if apart else 0.0)
            return (total + (rest.value(x) if rest else 0.0)) / weight

        def expand(x: Array) -> QuadraticModel:
            total = objective.sweep(x - origin, rows).expansion
            if apart:
                total = total + plain.sweep(x, apart).expansion
            spent = objective.take_spent()
            plain.spent += spent
            if rest:
                total = total + rest.expand(x)
            return total.mean()

        return cls(value, expand)


@dataclass(frozen=True)
class Proposal:
    """The step's QP at the current point, solved."""

    here: QuadraticModel
    rows: Linearisation
    curvature: Hessian  # of the Lagrangian
    qp: AnyStepQp
    step: Step
    merit: float = 0.0
    linear: float = 0.0  # the merit that the linear model predicts


class LineSearchSqp:
    """Newton steps on the Lagrangian, shortened until the exact penalty function falls."""

    def __init__(
        self, program: Program, smooth: SmoothFunction, point: Iterate, gamma: float = math.inf, floor: float = FLOOR
    ) -> None:
        self.program = program
        self.smooth = smooth
        self.point = point
        self.gamma = gamma
        self.floor = self.damping = floor
        self._outside: DomainError | None = None
        self._highest = 0.0
        self.penalty_weights = np.zeros(program.constraints.count)
        # Of the last step: the share of it taken, the merit's predicted fall, and the model's error in that.
        self.length = 0.0
        self.decrease = math.inf
        self.error = math.inf
        self.noise = 0.0

    def step(self) -> None:
        self.search(self.propose())

    def propose(self) -> Proposal:
        constraints = self.program.constraints
        x = self.point.x
        here = self.smooth.expand(x)
        rows = constraints.linearise(x)
        curvature = constraints.add_curvature(here.curvature, x, self.point.multipliers)
        qp, step = self._solve(curvature, here.gradient, rows)
        self.metric: Metric = qp.metric
        self.expansion: QuadraticModel = here
        self.slack = step.slack
        self.point = replace(self.point.after(step), x=x)
        return self._with_merits(Proposal(here, rows, curvature, qp, step), rows.values + rows.jacobian @ (step.x - x))

    def refine_step(self, proposal: Proposal) -> Proposal:
        """If the step ends far outside a curved constraint, aim at the quadratic model's true minimum instead.

        That takes many QPs but no evaluation of the function, which is the better trade when that is a full pass.
        """
        constraints = self.program.constraints
        x = self.point.x
        end = proposal.step.x
        with suppress(DomainError, StepFailedError):
            allowed = 0.0 if any(block.sharp for block in constraints.blocks) else _FAR
            if not constraints.affine and constraints.relative_violation(end, constraints.linearise(end)) > allowed:
                found = LineSearchSqp(
                    self.program, SmoothFunction.quadratic(proposal.here, x), self.point, self.gamma, self.damping
                ).converge(_WIDE_REFINEMENTS if self.program.objective.wide else 200)
                self.point = replace(found, x=x)
                return self._with_merits(
                    replace(proposal, step=Step(found.x, found.multipliers)), constraints.values(found.x)
                )
        return proposal

    def _with_merits(self, proposal: Proposal, values: Array) -> Proposal:
        """With the merits filled in. `values` are the constraints' at the step's end, as the step sees them."""
        constraints = self.program.constraints
        regulariser = self.program.regulariser
        x = self.point.x
        here = proposal.here
        rows = proposal.rows
        step = proposal.step
        # Powell's rule: each row's price stays above its multiplier, and falls slowly.
        wanted = 1.5 * np.abs(step.multipliers[: constraints.count])
        self.penalty_weights = np.maximum(wanted, 0.5 * (self.penalty_weights + wanted))
        move = step.x - x
        merit = here.value + regulariser.value(x) + self.penalty(rows.values)
        linear = here.value + here.gradient @ move + regulariser.value(step.x)
        linear += self.penalty(values)
        self.decrease = merit - linear
        self.noise = _NOISE * (
            abs(merit) + np.abs(here.gradient) @ np.abs(x) + self.penalty_weights @ np.abs(rows.values)
        )
        if constraints.units is not None:
            # A user's function may be a small difference of large terms.
            self._highest = max(self._highest, abs(merit))
            self.noise += min(1e-15 * np.abs(here.curvature.entries) @ x**2, 1e-9 * self._highest)
        elif here.curvature.shift is not None and self.program.objective.linked:
            # Each predictor is rounded at the size of its terms, which a column's offset can make large.
            terms = (np.abs(here.curvature.shift) @ by_column(np.abs(x), here.curvature.shift)[:-1]).max()
            slope = abs(here.curvature.entries[-1] * merit) ** 0.5
            self.noise += min(2e-17 * terms * slope, 1e-8 * abs(merit))
        return replace(proposal, merit=merit, linear=linear)

    def _without_free_shifts(self, x: Array) -> Array:
        free_shifts = self.smooth.free_shifts
        return free_shifts.removed_from(x) if free_shifts else x

    def accept(self, proposal: Proposal, other: Iterate) -> bool:
        """Move to a point that was found some other way, if it lowers the merit as a step must."""
        self.length = 1.0
        other = replace(other, x=self._without_free_shifts(other.x))
        accepted = self._enough(proposal.merit, self.merit(other.x))
        self.point = other if accepted else replace(self.point, qp_solves=other.qp_solves)
        return accepted

    def search(self, proposal: Proposal) -> None:
        """A backtracking line search on the merit, with a second-order correction against the Maratos effect."""
        constraints = self.program.constraints
        x = self.point.x
        merit = proposal.merit
        trial = self._without_free_shifts(proposal.step.x)
        move = trial - x
        self.length = 1.0
        reached = self.merit(trial)
        if not self._enough(merit, reached) and not constraints.affine and math.isfinite(reached):
            # A good step along a curved boundary can raise the merit. Bend it back by the curvature just seen.
            bent = replace(proposal.rows, values=constraints.values(trial) - proposal.rows.jacobian @ move)
            trial = self._second_order_correction(proposal.qp, proposal.here.gradient, bent, proposal.step)
            reached = self.merit(trial)
        for _ in range(_MAX_SHORTENINGS):
            if self._enough(merit, reached):
                self.point = replace(self.point, x=trial)
                break
            rise = reached - merit + self.length * self.decrease
            if self._outside and self.length == 1:
                # The domain most often ends at a bound that the step has reached, so stop a little short of it.
                self.length = _SHORT_OF_EDGE
            elif rise > 0:
                # Safeguarded quadratic interpolation of the merit along the step.
                self.length *= float(np.clip(0.5 * self.length * self.decrease / rise, 0.1, 0.5))
            else:
                self.length *= 0.1
            trial = constraints.clip(x + self.length * move)
            reached = self.merit(trial)
        else:
            self.length = 0.0
        bend = 0.5 * move @ (proposal.curvature @ move)
        self.error = abs(reached - proposal.linear - bend) if self.length == 1 else math.inf
        # A step cut short had too little curvature in some direction; damping supplies it.
        self.damping = max(self.floor, self.damping / 10 if self.length == 1 else self.damping)
        if self.length < 0.1:
            self.damping = min(max(30 * self.damping, 1e-6), 1e12)

    def _solve(self, curvature: Hessian, gradient: Array, rows: Linearisation) -> tuple[AnyStepQp, Step]:
        """The step's QP. More damping makes it better conditioned, so that is the answer to a failure."""
        proximal = self._proximal(curvature, gradient)
        while True:
            qp = step_qp(self.program, curvature, self.point.x, self.gamma, self.damping, proximal)
            try:
                return qp, qp.solve(gradient, rows, self.point.multipliers)
            except StepFailedError:
                if self.damping > 1:
                    raise
                self.damping *= 1000

    def _proximal(self, curvature: Hessian, gradient: Array) -> Array | None:
        """If the curvature may be 0 where the gradient is not: a diagonal that would keep a step to x's own size."""
        if self.program.constraints.units is None or not self.smooth.may_be_flat:
            return None
        x = self.point.x
        entries = curvature.entries
        forces = np.abs(gradient) + self.program.regulariser.l1
        sizes = self.program.sizes(x)
        newton = np.divide(forces, entries, out=np.full(len(x), np.inf), where=entries > 1e-200 * forces)
        energy = forces @ np.minimum(sizes, np.abs(x) + newton) + 1e-10 * np.abs(entries) @ x**2
        diagonal = energy / len(x) / sizes**2
        # It must not outweigh a curvature that is enough to keep the step in hand.
        return np.asarray(np.where(newton < sizes, np.minimum(diagonal, entries), diagonal))

    def _second_order_correction(self, qp: AnyStepQp, gradient: Array, rows: Linearisation, step: Step) -> Array:
        self.point = replace(self.point, qp_solves=self.point.qp_solves + 1)
        try:
            return qp.solve(gradient, rows, step.multipliers).x
        except StepFailedError:
            return step.x

    def _enough(self, merit: float, reached: float) -> bool:
        """Armijo's condition, with room for rounding error."""
        return reached <= merit - _SUFFICIENT * self.length * self.decrease + self.noise

    def penalty(self, values: Array) -> float:
        """Σ weight·violation over the rows, or under a given γ, min(γ, Σ weight) times the largest violation."""
        violation = np.maximum(self.program.constraints.excess(values), 0.0)
        if math.isfinite(self.gamma):
            return min(self.gamma, float(self.penalty_weights.sum())) * float(violation.max(initial=0.0))
        return float(self.penalty_weights @ violation)

    def merit(self, x: Array) -> float:
        self._outside = None
        try:
            with np.errstate(all="ignore"):
                merit = self.smooth.value(x) + self.program.regulariser.value(x)
                merit += self.penalty(self.program.constraints.values(x))
        except DomainError as error:
            self._outside = error
            return math.inf
        return merit if math.isfinite(merit) else math.inf

    def _feasible(self) -> bool:
        # Under a given γ the answer may rightly be infeasible.
        return math.isfinite(self.gamma) or self.program.constraints.is_feasible(self.point.x)

    def improve(self, limit: int = 30) -> Iterate:
        """Step until a full step behaves as its quadratic model said, which for a quadratic is at once."""
        for _ in range(limit):
            self.step()
            if self.error <= 0.1 * self.decrease + self.noise and self._feasible():
                break
        return self.point

    def converge(self, limit: int = 200) -> Iterate:
        """Step until only rounding error is left."""
        first = None
        for _ in range(limit):
            self.step()
            first = self.decrease if first is None else first
            settled = self.decrease <= 10 * self.noise + 1e-22 * first and self.damping <= 1e3 * self.floor
            if (settled and self._feasible()) or (self.length == 0 and self.damping > 1):
                break
        return self.point


def project_feasible(program: Program, curvature: Hessian, point: Iterate, patience: int = 30) -> Iterate:
    """A feasible point near `point`, by linearised projections in the metric. It keeps the point's multipliers."""
    constraints = program.constraints
    point = replace(point, x=constraints.clip(point.x))
    if constraints.is_feasible(point.x):
        return point
    if (groups := program.regulariser.groups) and (held := groups.at_zero(point.x)).any():
        # The groups at 0 stay there, if the others can meet the constraints.
        zeros = Box(np.where(held, 0.0, -np.inf), np.where(held, 0.0, np.inf))
        narrowed = replace(program, constraints=Constraints(constraints.size, [*constraints.members, zeros]))
        if constraints.is_feasible((found := _projected(narrowed, curvature, point, patience)).x):
            return found
    return _projected(program, curvature, point, patience)


def _projected(program: Program, curvature: Hessian, point: Iterate, patience: int) -> Iterate:
    constraints = program.constraints
    x = point.x
    solves = point.qp_solves
    warm = point.multipliers
    plain = replace(program, regulariser=Regulariser.of(len(x)))
    distance = SmoothFunction.quadratic(QuadraticModel(1.0, 0.0, np.zeros(len(x)), curvature), x, may_be_flat=False)
    sqp = LineSearchSqp(plain, distance, Iterate(x, 0 * warm, solves))
    least = math.inf
    idle = 0
    for _ in range(_MAX_PROJECTIONS):
        try:
            # If there is no feasible point, the multipliers grow without end.
            with np.errstate(over="ignore", invalid="ignore"):
                sqp.step()
        except StepFailedError:
            break
        # Linearised convex constraints contain the true ones, so if they need slack there is no feasible point.
        if constraints.is_feasible(sqp.point.x) or sqp.slack > 0 or idle >= patience:
            break
        violation = float(constraints.excess(constraints.values(sqp.point.x)).max(initial=0.0))
        if violation < 0.5 * least:
            least = violation
            idle = 0
        else:
            idle += 1
    return replace(sqp.point, multipliers=warm)
