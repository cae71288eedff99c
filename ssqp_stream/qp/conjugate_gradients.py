"""The step's QP with a wide model's exact Hessian, by gradient projection and conjugate gradients.

As in the method of Moré and Toraldo, a proximal step in the sketch's metric finds the bounds, zeros and rows that bind.
Conjugate gradients then minimise on that face, and a projected search brings the answer back within the others.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ssqp_stream.arrays import Array
from ssqp_stream.errors import StepFailedError
from ssqp_stream.problem.constraints.base import Box, Constraints, Linearisation
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.implicit import ImplicitHessian
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.qp.low_rank import LowRankMetric, LowRankStepQp
from ssqp_stream.qp.preconditioner import FLOOR
from ssqp_stream.qp.subproblem import Step

_MOST_PRODUCTS = 2000
_MOST_SHORTENINGS = 12
# The share of the squared residual that is left by a step far from the optimum: the forcing term.
_FORCING = 1e-3
# The share that is left on a face that may yet change.
_ROUGH = 1e-2


class ExactMetric(LowRankMetric):
    """Measures steps by the exact Hessian. In all else it is the sketch's metric."""

    hidden = 0.0  # a bound on the squared decrement that the last QP left

    def __init__(self, curvature: ImplicitHessian, damping: float) -> None:
        super().__init__(curvature.sketch, damping)
        self._exact = curvature
        self._added = damping * self._sizes(curvature.entries)

    def times(self, step: Array) -> Array:
        """The product with the damped Hessian."""
        added = self._added * self._centred(step)
        if self.shift is not None:
            added[:-1] += self.shift * added[-1]
        return np.asarray(self._exact @ step + added)

    def squared_length(self, step: Array) -> float:
        return abs(float(step @ self.times(step)))

    def unresolved(self, step: Array, noise: Array) -> float:
        return self.hidden


class ConjugateGradientStepQp:
    """As `LowRankStepQp`. A step is accurate only if it is short enough to prove an optimum."""

    def __init__(
        self, program: Program, curvature: ImplicitHessian, centre: Array, gamma: float, damping: float
    ) -> None:
        self.program = program
        self.centre = centre
        self.gamma = gamma
        self._curvature = curvature
        l2 = program.regulariser.l2
        self.metric = ExactMetric(curvature + Hessian.diagonal(l2) if l2.any() else curvature, damping)

    def solve(self, gradient: Array, rows: Linearisation, warm: Array) -> Step:
        gradient = gradient + self.program.regulariser.l2 * self.centre
        step, self.metric.hidden = _Search(self, rows).run(gradient, warm, *self._curvature.scale)
        return step


class _Search:
    """One QP's iterations. `x` is the point so far, and `slope` the gradient of the quadratic there."""

    def __init__(self, qp: ConjugateGradientStepQp, rows: Linearisation) -> None:
        sketch = qp.metric.curvature
        constraints = qp.program.constraints
        self._qp = qp
        self._rows = rows
        self._products = 0
        self._stiffness = 1.0
        self._sketch = LowRankHessian(sketch.matrix, sketch.shift, rest=qp.metric.unit**-2)
        self._metric = LowRankMetric(self._sketch, 0.0)
        self._l1 = qp.program.regulariser.l1
        self._box = Box(constraints.box_lower, constraints.box_upper)
        self._is_free = not (self._l1.any() or constraints.members)
        # From 0, a lasso's faces change for thousands of products. Coordinate descent finds its zeros far sooner.
        self._is_cold_lasso = self._l1.any() and not constraints.blocks and not qp.centre[self._l1 > 0].any()
        self._centre = self.x = qp.centre

    def _times(self, step: Array) -> Array:
        self._products += 1
        return self._qp.metric.times(step)

    def _prox(self, gradient: Array, l1: Array, box: Box, warm: Array) -> Step:
        """The step from x in the sketch's metric, made stiff enough to stand for the Hessian."""
        if self._is_free:
            return Step(self.x - self._metric.solve(gradient) / self._stiffness, np.zeros(len(gradient)))
        program = Program(self._qp.program.objective, Regulariser(l1, 0 * l1), Constraints(len(l1), [box]), self.x)
        rows = self._rows
        if self.x is not self._centre:
            # It is a QP's answer, so any violation is rounding error, which a tiny step must not be asked to mend.
            values = rows.values + rows.jacobian @ (self.x - self._centre)
            rows = replace(rows, values=np.clip(values, rows.lower, rows.upper))
        qp = LowRankStepQp(program, self._sketch * self._stiffness, self.x, self._qp.gamma, 0.0)
        return qp.solve(gradient, rows, warm)

    def run(self, gradient: Array, warm: Array, value: float, share: float) -> tuple[Step, float]:
        """The answer, and a bound on the squared decrement that is left, if the answer could pass for an optimum."""
        self.slope = gradient
        first = None
        face = np.empty(0)
        while True:
            step, residual = self._descend(warm)
            first = residual if first is None else first
            warm = step.multipliers
            decrement = abs(float((self.x - self._centre) @ (self.slope - gradient)))
            proving = decrement <= share * value
            if proving:
                # No eigenvalue of the damped Hessian is below FLOOR, in the sketch's metric.
                goal = 0.1 * FLOOR * share * value
            else:
                goal = first * min(_FORCING, math.sqrt(decrement / (value or 1)))
            goal = max(goal, 1e-30 * first)
            if residual <= goal or self._products > _MOST_PRODUCTS or (self._is_cold_lasso and not proving):
                return step, residual / FLOOR if proving else 0.0
            before = face
            face = np.sign(np.append(warm, self.x * self._l1))
            settled = np.array_equal(before, face) or self._is_free
            enough = goal if settled else max(goal, _ROUGH * residual)
            move = self._on_face(step, 0.25 * enough, share * value - decrement, _FORCING * first)
            self._advance(move, warm)

    def _descend(self, warm: Array) -> tuple[Step, float]:
        """A proximal gradient step, and the squared norm of the gradient mapping before it."""
        while True:
            step = self._prox(self.slope, self._l1, self._box, warm)
            move = step.x - self.x
            change = self._times(move)
            length = self._metric.squared_length(move)
            if not move @ change > 1.5 * self._stiffness * length:
                self.x = step.x
                self.slope = self.slope + change
                return step, self._stiffness**2 * length
            self._stiffness = float(move @ change / length)

    def _on_face(self, step: Step, goal: float, room: float, loose_goal: float) -> Array:
        """Projected conjugate gradients, in the variables z of the metric.

        Once the step has gained more than `room` it can prove nothing, and `loose_goal` is enough.
        """
        metric = self._metric
        count = len(self._rows.values)
        free = (self.x > self._box.lower) & (self.x < self._box.upper) & ((self.x != 0) | (self._l1 == 0))
        held = np.append((step.multipliers[:count] != 0) | (self._rows.lower == self._rows.upper), False)
        if metric.shift is not None:
            held[-1] = not free[-1]
            free[-1] = True
        matrix = metric.working_rows(self._rows.jacobian, np.flatnonzero(held))
        gram = matrix.gram(free)
        soft = np.arange(len(gram)) < len(metric.factors)
        factor = cho_factor(gram + np.diag(np.where(soft, 1.0, 1e-12)))

        def forces(residual: Array, rows: Array | bool) -> Array:
            return np.asarray(
                free * matrix.combined(cho_solve(factor, matrix.times(residual), check_finite=False) * rows)
            )

        def projected(residual: Array) -> tuple[Array, Array]:
            """The residual less the rows' forces, which would drown it in rounding error; and it preconditioned."""
            if not soft.all():
                for _ in range(2):
                    residual = residual - forces(residual, ~soft)
            preconditioned = residual - forces(residual, True) if soft.any() else residual
            return residual, preconditioned

        residual, direction = projected(-metric.pulled(self.slope + self._l1 * np.sign(self.x)) * free)
        z = np.zeros(len(residual))
        square = float(residual @ direction)
        while (
            square > (goal if room > 0 else max(goal, min(loose_goal, 1e-4 * -room)))
            and self._products <= _MOST_PRODUCTS
        ):
            change = metric.pulled(self._times(metric.step(direction))) * free
            bend = float(direction @ change)
            if not bend > 0:
                break
            z = z + square / bend * direction
            room = room - square**2 / bend
            residual, preconditioned = projected(residual - square / bend * change)
            before = square
            square = float(residual @ preconditioned)
            direction = preconditioned + square / before * direction
        return metric.step(z)

    def _advance(self, move: Array, warm: Array) -> None:
        """Along the projection of the move onto the constraints and this orthant, as far as lowers the objective."""
        signs = np.sign(self.x) * (self._l1 > 0)
        box = self._box
        kinked = self._l1 > 0
        orthant = Box(
            np.where(kinked & (signs >= 0), np.maximum(box.lower, 0.0), box.lower),
            np.where(kinked & (signs <= 0), np.minimum(box.upper, 0.0), box.upper),
        )
        # The binding rows' forces keep them binding, and keep rounding error across them from deciding the search.
        count = len(self._rows.values)
        force = warm[:count] @ self._rows.jacobian
        for _ in range(_MOST_SHORTENINGS):
            try:
                end = self._prox(-self._stiffness * (self._sketch @ move) - force, 0 * self._l1, orthant, warm).x
            except StepFailedError:
                return
            taken = end - self.x
            change = self._times(taken)
            if taken @ (self.slope + force + self._l1 * signs + 0.5 * change) <= 0:
                self.x = end
                self.slope = self.slope + change
                return
            move = move / 3
