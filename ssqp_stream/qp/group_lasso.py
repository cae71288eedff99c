"""The step under a group lasso, by a semismooth Newton augmented Lagrangian method.

The norms are replaced by their Moreau envelope about a multiplier u, whose gradient is the projection of u + σ·x on the
groups' balls. Each Newton step on that is an ordinary step's QP, with all the constraints. When those have settled, u
becomes that projection, and σ grows. A group whose u ends inside its ball is exactly 0.

Li, Sun and Toh give the method in "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso
problems".
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import StepFailedError
from ssqp_stream.problem.constraints.base import Linearisation
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.program import Program
from ssqp_stream.qp.preconditioner import FLOOR
from ssqp_stream.qp.subproblem import Step, StepQp

# σ, as a multiple of a group's mean curvature: at first, from one multiplier to the next, and at most.
_FIRST_STIFFNESS = 1.0
_GROWTH = 5.0
_MOST_STIFFNESS = 1e7
# The squared error in the metric, as a share of the answer's squared size: what is aimed at, and what will do.
_TOLERANCE = 1e-20
_ACCEPTABLE = 1e-12
_MAX_STEPS = 200
_BISECTIONS = 40


class GroupLassoStepQp(StepQp):
    """The step's problem with the norms of groups in h. It is solved as a short sequence of QPs."""

    def __init__(self, program: Program, curvature: Hessian, centre: Array, gamma: float, damping: float) -> None:
        super().__init__(program, curvature, centre, gamma, damping)
        assert program.regulariser.groups is not None
        self._groups = program.regulariser.groups
        self._diagonal = self.metric.unit**-2
        counts = self._groups.sums(np.ones(len(centre)))
        self._mean_curvature = np.where(counts > 0, self._groups.sums(self._diagonal) / np.maximum(counts, 1), 1.0)
        # Each QP is damped about its own centre, which moves. Damping that is to shorten the step must not move.
        self._floor = min(damping, FLOOR)
        self._curvature = curvature
        if damping > FLOOR:
            self._curvature = curvature + Hessian.diagonal(damping * self._diagonal)

    def solve(self, gradient: Array, rows: Linearisation, warm: Array) -> Step:
        groups = self._groups
        x = self.centre
        dual = self._first_dual(gradient, rows, warm)
        stiffness = _FIRST_STIFFNESS
        for count in range(1, _MAX_STEPS + 1):
            sigma = stiffness * self._mean_curvature
            force = dual + sigma * x
            envelope = groups.projected(force)
            bend = sigma * groups.projection_jacobian(force)
            qp = StepQp(self.program, self._curvature + Hessian(bend), x, self.gamma, self._floor)
            slope = gradient + self._curvature @ (x - self.centre) + envelope
            moved_rows = replace(rows, values=rows.values + rows.jacobian @ (x - self.centre))
            step = qp.solve(slope, moved_rows, warm)
            warm = step.multipliers

            move = step.x - x
            reached = groups.projected(force + sigma * move)
            newton_error = self._squared_size((reached - envelope - bend @ move) / self._diagonal)
            dual_error = self._squared_size((reached - dual) / sigma)
            size = self._squared_size(step.x * groups.members) + self._squared_size(reached / self._diagonal)
            if newton_error + dual_error <= size * (_TOLERANCE if count < _MAX_STEPS else _ACCEPTABLE):
                return self._with_zeros(qp, slope, moved_rows, step, groups.in_ball(force + sigma * move))
            if newton_error <= dual_error:
                x = step.x
                dual = reached
                stiffness = min(_GROWTH * stiffness, _MOST_STIFFNESS)
            else:
                x = x + _step_length(self._slope_along(move, force, sigma, bend)) * move
        raise StepFailedError("The step under group_l1 did not converge. Give the columns of each group similar units.")

    def _squared_size(self, vector: Array) -> float:
        return float(self._diagonal @ vector**2)

    def _first_dual(self, gradient: Array, rows: Linearisation, warm: Array) -> Array:
        """The subgradient that would hold the centre where it is, or the nearest to that."""
        count = len(rows.values)
        balance = -(gradient + warm[:count] @ rows.jacobian + warm[count:])
        groups = self._groups
        return np.where(groups.at_zero(self.centre), groups.projected(balance), groups.gradient(self.centre))

    def _slope_along(self, move: Array, force: Array, sigma: Array, bend: Array) -> Callable[[float], float]:
        """An upper bound on the slope of the augmented Lagrangian at x + t·move, as a function of t.

        At 0 the QP's optimality gives −moveᵀ(H + bend)·move, whatever the constraints and l1 add.
        """
        smooth = float(move @ (self._curvature @ move) + self.program.regulariser.l2 @ move**2)
        first = -smooth - float(move @ bend @ move)
        envelope = self._groups.projected(force)
        return lambda t: (
            first + t * smooth + float((self._groups.projected(force + t * sigma * move) - envelope) @ move)
        )

    def _with_zeros(self, qp: StepQp, slope: Array, rows: Linearisation, step: Step, vanishing: Array) -> Step:
        """The groups that have all but vanished are held at 0, and the other variables make up for that."""
        constraints = self.program.constraints
        held = vanishing & (constraints.box_lower <= 0) & (constraints.box_upper >= 0)
        if not step.x[held].any():
            return step
        lower = np.where(held, 0.0, constraints.box_lower)
        upper = np.where(held, 0.0, constraints.box_upper)
        exact = qp.solve_within(slope, rows, lower, upper, step.multipliers)
        return step if exact.slack and not step.slack else replace(step, x=exact.x)


def _step_length(slope: Callable[[float], float]) -> float:
    """For a convex function that falls at 0: 1 if it is sure to be lower there, or else near its minimum."""
    if slope(0.5) + slope(1.0) <= 0:
        return 1.0
    low = 0.0
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        if slope(middle) > 0:
            high = middle
        else:
            low = middle
    return high
