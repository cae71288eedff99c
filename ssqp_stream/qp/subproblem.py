"""The step that all three algorithms take: a linear model of f, exact h, and linearised constraints.

    minimise  gradient·s + ½‖s‖²_H + h(centre + s) + γ·v
    with      lower − v ≤ c(centre) + J·s ≤ upper + v,  v ≥ 0

If the QP with v = 0 has ‖λ‖₁ ≤ γ, its answer is the penalised one, so the slack form is solved only otherwise.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import DENSE_LIMIT, Array, Matrix, beside, dense, largest, row_norms, scale_rows, stack
from ssqp_stream.errors import StepFailedError
from ssqp_stream.problem.constraints.base import Linearisation
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.program import Program
from ssqp_stream.qp import backends
from ssqp_stream.qp.active_set import solve_warm_active_set
from ssqp_stream.qp.preconditioner import FLOOR, Metric
from ssqp_stream.qp.working_set import solve_on_working_set

# The active-set method looks at every row in each of its steps. Past this many, a working set is faster.
_ACTIVE_SET_ROWS = 8192
_ROUNDING = 1e-11

# With an automatic γ, the price of slack in a scaled QP whose hard form has no answer: far above any multiplier.
_SLACK_PRICE = 1e4
_MAX_ORTHANTS = 100
# A step is like an LP's if the proximal term supplies about this much of some direction's curvature.
_LP_LIKE = 0.1


def proximal_weight(damping: float) -> float:
    """At the usual floor, a variable with no curvature may move 1e5 times its own size in a step."""
    return min(max(1e4 * damping, 1e-9), 1e6)


@dataclass(frozen=True)
class Step:
    """The answer of a step's QP."""

    x: Array
    multipliers: Array  # one a row, then one a variable; positive at an upper end
    slack: float = 0.0


class StepQp:
    """The step's QP about one centre and in one metric. γ = ∞ stands for a γ that is always raised above ‖λ‖₁."""

    def __init__(
        self,
        program: Program,
        curvature: Hessian,
        centre: Array,
        gamma: float = math.inf,
        damping: float = FLOOR,
        proximal: Array | None = None,
    ) -> None:
        """`proximal` is a diagonal that would keep a step to the variables' own sizes. A little of it is added."""
        self.program = program
        self.centre = centre
        self.gamma = gamma
        slight = 0.0 if proximal is None else proximal * proximal_weight(damping)
        added = program.regulariser.l2 + slight
        self.metric = self._scaling = Metric(curvature + Hessian.diagonal(added) if added.any() else curvature, damping)
        if proximal is not None and (self.metric.hessian is not None or self._like_an_lp(np.asarray(slight))):
            self._scaling = self.metric.unwhitened(proximal)

    def _like_an_lp(self, proximal: Array) -> bool:
        """Whether the constraints, and not the curvature, decide the step in some direction."""
        if not self.program.constraints.members or len(proximal) > DENSE_LIMIT:
            return False
        return self.metric.weak or bool(proximal @ row_norms(self.metric.root) ** 2 > _LP_LIKE)

    def solve(self, gradient: Array, rows: Linearisation, warm: Array) -> Step:
        """`warm` holds the last multipliers."""
        constraints = self.program.constraints
        return self.solve_within(gradient, rows, constraints.box_lower, constraints.box_upper, warm)

    def solve_within(self, gradient: Array, rows: Linearisation, lower: Array, upper: Array, warm: Array) -> Step:
        """With these bounds on the variables."""
        regulariser = self.program.regulariser
        gradient = gradient + regulariser.l2 * self.centre
        if regulariser.l1.any():
            return self._orthants(gradient, rows, lower, upper, warm)
        return self._penalised(gradient, rows, lower, upper, warm)

    def _orthants(self, gradient: Array, rows: Linearisation, lower: Array, upper: Array, warm: Array) -> Step:
        """ℓ₁ is linear within an orthant. Cross each face that lowers the objective; those left are exact zeros."""
        l1 = self.program.regulariser.l1
        count = len(rows.values)
        free = (l1 > 0) & (lower < 0) & (upper > 0)
        # The orthant of the answer without ℓ₁ is sure to hold a feasible point; the centre's is, if it is feasible.
        inside = (self.program.constraints.excess(rows.values) <= 0).all()
        point = self.centre if inside else self._penalised(gradient, rows, lower, upper, warm).x
        signs = np.where((upper <= 0) | (free & (point < 0)), -1.0, 1.0)
        for _ in range(_MAX_ORTHANTS):
            low = np.where(free & (signs > 0), 0.0, lower)
            high = np.where(free & (signs < 0), 0.0, upper)
            step = self._penalised(gradient + l1 * signs, rows, low, high, warm)
            warm = step.multipliers.copy()
            pull = np.where(free & (step.x == 0), -signs * warm[count:], 0.0)
            crossing = pull > 2 * l1 * (1 + 1e-9)
            if not crossing.any():
                break
            signs[crossing] *= -1
            warm[count:][crossing] = 0.0
        return step

    def _penalised(self, gradient: Array, rows: Linearisation, low: Array, high: Array, warm: Array) -> Step:
        count = len(rows.values)
        lower = np.concatenate([rows.lower - rows.values, low - self.centre])
        upper = np.concatenate([rows.upper - rows.values, high - self.centre])
        linear = gradient @ self._scaling.root
        answer = self._hard(linear, rows.jacobian, lower, upper, warm)
        slack = 0.0
        if answer is None or np.abs(answer[1][:count]).sum() > self.gamma:
            answer, slack = self._soft(linear, rows.jacobian, lower, upper)
        step, multipliers = answer
        # Bounds hold exactly, not merely to the solver's tolerance.
        at = multipliers[count:]
        x = self.centre + step
        if at.any():
            ends = np.where(at > 0, high, np.where(at < 0, low, x))
            size = largest(linear)
            x = np.where(np.abs(ends - x) <= 1e-6 * (self._scaling.unit * size + np.abs(step)), ends, x)
        return Step(np.minimum(np.maximum(x, low), high), multipliers, slack)

    def _scaled_rows(self, jacobian: Matrix, chosen: Array) -> tuple[Matrix, Array]:
        """The chosen rows, of the Jacobian and then of the bounds, in the metric at unit length; and their lengths."""
        count = jacobian.shape[0]
        root = self._scaling.root
        general = jacobian[chosen[chosen < count]]
        general = sp.csr_array(general) @ root if sp.issparse(root) else general @ root
        matrix = stack([general, root[chosen[chosen >= count] - count]], len(self.centre))
        lengths = row_norms(matrix)
        lengths[lengths == 0] = 1.0
        return scale_rows(matrix, 1 / lengths), lengths

    def _hard(
        self, linear: Array, jacobian: Matrix, lower: Array, upper: Array, warm: Array
    ) -> tuple[Array, Array] | None:
        """Solve on a working set of rows, and widen it until the answer violates no other."""
        hessian = self._scaling.hessian
        root = self._scaling.root
        # A job without constraints need not wait for the compiler.
        constrained = jacobian.shape[0] or not (np.isneginf(lower) & np.isposinf(upper)).all()
        is_small = len(linear) <= DENSE_LIMIT and jacobian.shape[0] <= _ACTIVE_SET_ROWS
        is_dense = hessian is None and isinstance(jacobian, np.ndarray)
        if constrained and is_dense and is_small and self.program.qp_backend is None:
            step = np.empty(len(linear))
            multipliers = np.empty(len(lower))
            table = np.ascontiguousarray(jacobian, float)
            if solve_warm_active_set(table, root, linear, lower, upper, warm, step, multipliers):
                return step, multipliers
        bounded = np.isfinite(lower) | np.isfinite(upper)
        working = bounded if hessian is not None else bounded & ((warm != 0) | (lower == upper))

        def solve(chosen: Array) -> tuple[tuple[Array, Array], Array] | None:
            nonlocal warm
            multipliers = np.zeros(len(lower))
            z = -linear
            if len(chosen) or hessian is not None:
                matrix, lengths = self._scaled_rows(jacobian, chosen)
                low = lower[chosen] / lengths
                high = upper[chosen] / lengths
                size = _size(linear, low, high)
                qp = backends.Qp(hessian, linear / size, matrix, low / size, high / size)
                answer = backends.solve(qp, warm[chosen] * lengths / size, self.program.qp_backend)
                if answer is None:
                    return None
                z = answer[0] * size
                multipliers[chosen] = answer[1] * size / lengths
                warm = multipliers
            step = root @ z
            activity = np.concatenate([jacobian @ step, step])
            # Where very many rows meet at one point, rounding would bring them all in, a few at a time.
            return (step, multipliers), np.maximum(activity - upper, lower - activity) - _ROUNDING * np.abs(activity)

        # No more rows than variables can bind, so the farthest few are enough for one more try.
        return solve_on_working_set(solve, working, len(linear) + 16, lambda rows: self._scaled_rows(jacobian, rows)[1])

    def _soft(self, linear: Array, jacobian: Matrix, lower: Array, upper: Array) -> tuple[tuple[Array, Array], float]:
        """The slack form. Each finite end becomes a row of its own, since v moves the two ends opposite ways."""
        count = jacobian.shape[0]
        width = len(linear)
        matrix, lengths = self._scaled_rows(jacobian, np.arange(len(lower)))
        index = np.concatenate([np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))])
        signs = np.where(np.arange(len(index)) < np.isfinite(upper).sum(), 1.0, -1.0)
        ends = np.where(signs > 0, upper[index], -lower[index]) / lengths[index]
        size = _size(linear, -ends, np.empty(0))
        # A given γ prices violation in the user's units; the automatic one prices distance in the metric.
        unit = float(np.median(lengths[:count])) if count else 1.0
        given = math.isfinite(self.gamma)
        reach = np.where(index < count, unit / lengths[index] if given else 1.0, 0.0)
        price = min(self.gamma * unit / size, 1 / backends.ACCURATE) if given else _SLACK_PRICE
        rows = stack([beside(scale_rows(matrix[index], signs), -reach), -np.eye(1, width + 1, width)], width + 1)
        hessian = sp.block_diag(
            [sp.eye_array(width) if self._scaling.hessian is None else self._scaling.hessian, [[0.0]]]
        )
        qp = backends.Qp(
            dense(hessian) if self._scaling.hessian is None else hessian,
            np.append(linear / size, price),
            rows,
            np.full(len(index) + 1, -np.inf),
            np.append(ends / size, 0.0),
        )
        answer = backends.solve(qp, np.zeros(len(index) + 1), self.program.qp_backend)
        if answer is None:
            raise StepFailedError("No QP solver could take the step. Look for constraints that nearly conflict.")
        # The last variable is v, and the last row is v ≥ 0.
        z, dual = answer
        step = self._scaling.root @ z[:-1] * size
        multipliers = np.bincount(index, signs * dual[:-1], len(lower)) * size / lengths
        slack = float(z[-1] * size * unit)
        return (step, multipliers), slack


def _size(linear: Array, lower: Array, upper: Array) -> float:
    """The scale of a QP's answer: its unconstrained step, or the distance to the farthest violated row."""
    return float(max(largest(linear), lower.max(initial=0.0), -upper.min(initial=0.0))) or 1.0
