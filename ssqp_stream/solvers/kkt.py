"""How far a point is from satisfying the KKT conditions, as one number without units."""

import math
import sys

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.solvers.sqp_line_search import LineSearchSqp, Proposal

EPSILON = float(np.finfo(float).eps)
# The default tolerance, squared: the relative gap that a solve aims for.
_GAP = 1e-12
# A force on one variable may be worth this many times the residual, as a share of the objective, over its size.
_FORCE = 1e3


class Certificate:
    """The KKT conditions at a point, with the multipliers of the step's QP there. `residual` is the worst of:

    - stationarity, ‖∇L‖ in the metric H⁻¹ over √F, where F is the objective's size. Its square estimates twice the
      relative gap. What damping hides is added;
    - for a user's own objective, each entry of ∇L times its variable's size, over F. Where the curvature is about to
      fade, as an entropy's does near 0, the first measure is small far from the optimum;
    - complementarity, Σ|λ_k·slack_k| over F;
    - the violation of each constraint over its scale.
    """

    def __init__(self, sqp: LineSearchSqp, proposal: Proposal) -> None:
        program = sqp.program
        x = sqp.point.x
        step = proposal.step.x - sqp.point.x
        metric = proposal.qp.metric
        self._user_defined = program.constraints.units is not None
        self._weak = metric.weak
        self._untrusted = metric.is_within(program.objective.hessian_error)
        self._rank_in_doubt = metric.rank_in_doubt
        self._largest_scale = program.objective.largest_scale
        gradient = proposal.here.gradient
        self.value = abs(proposal.here.value + program.regulariser.value(x))
        rows = proposal.rows
        at_rows, at_bounds = np.split(proposal.step.multipliers, [program.constraints.count])

        # The terms that make up the objective set the level of its rounding error.
        roots = np.sqrt(np.abs(_raw_diagonal(proposal)))
        self._linear_terms = float(np.abs(gradient) @ np.abs(x))
        self._square_terms = float(roots @ np.abs(x)) ** 2
        self._variation = self._linear_terms + abs(float(x @ (proposal.curvature @ x)))
        self.rounding = (2 * EPSILON) ** 2 * self._square_terms
        noise = 16 * EPSILON * (roots * math.sqrt(self._square_terms + self.value) + np.abs(gradient))
        noise += 16 * program.objective.gradient_error * roots * math.sqrt(self.value)

        # Damping shortens the step by up to this factor, and must not make the point look better for it.
        length = metric.squared_length(step)
        self.hidden = metric.unresolved(step, noise)
        self.decrement = length * sqp.damping / sqp.floor + self.hidden
        self.damped = step @ (proposal.curvature @ step) + program.regulariser.l2 @ step**2 < 0.1 * length

        self._force = 0.0
        if self._user_defined:
            force = proposal.curvature @ step
            room = np.where(force > 0, program.constraints.box_upper - x, x - program.constraints.box_lower)
            self._force = float(((np.abs(force) - noise) * np.minimum(program.sizes(x), room)).max())

        ends = np.where(at_rows > 0, rows.upper, np.where(at_rows < 0, rows.lower, rows.values))
        gaps = np.abs(at_rows) @ np.abs(ends - rows.values) + np.abs(at_bounds) @ np.abs(step)
        self._complementarity = max(0.0, gaps - sqp.noise - 1e-14 * np.abs(at_rows) @ (abs(rows.jacobian) @ np.abs(x)))
        self._violation = program.constraints.relative_violation(x, rows)

    def residual(self, highest: float, stalled: bool) -> float:
        """No relative gap exists at an optimum of 0, so a value far below both 1 and the `highest` counts as 0.

        Once rounding has `stalled` the steps, the tolerance bounds the relative gap itself, and not its root.
        """
        # A large constant in the objective must not hide an error.
        size = min(self.value, max(self._variation, 1e-6 * self.value), self._largest_scale)
        size = max(size, 1e-6 * self._linear_terms, sys.float_info.min)
        terms = EPSILON * self._square_terms * self._user_defined
        unit = min(1.0, highest)
        zero = max(1e-24 * unit, min(terms, 1e-14 * unit))
        if stalled and not self._weak:
            zero = max(zero, min(100 * terms, _negligible(highest)))
        if self.value <= zero:
            size = max(size, zero / _GAP)
        # Rounding in a strongly curved direction says nothing of the others, unless little is left to gain in any.
        excused = self.rounding if self.value <= _negligible(highest) else 0.0
        stationarity = math.sqrt(max(0.0, self.decrement - excused) / size)
        if stalled and not (self._untrusted and self._cancels(1e2)):
            stationarity = min(stationarity, 10 * stationarity**2)
        return float(max(stationarity, self._force / _FORCE / size, self._complementarity / size, self._violation))

    def _cancels(self, factor: float) -> bool:
        """Whether the objective's terms are this many times their sum."""
        return self._square_terms > factor * self._variation

    def resolvable(self, highest: float, fallen_far: bool) -> bool:
        """Whether floats can place x well enough. A fit that is exact to within rounding needs no more."""
        if self.value <= _negligible(highest):
            return True
        if self._rank_in_doubt:
            return False
        # Far along a narrow valley, a user's gradient is mostly rounding error, and so may the curvature along it be.
        lost = EPSILON * self._square_terms > 1e-3 * self.value and (fallen_far or self._cancels(1e3))
        lost = lost or (
            self._untrusted and (fallen_far or self._square_terms > 1e7 * max(self.value, self._linear_terms))
        )
        if self._user_defined and lost:
            return False
        return self.rounding <= 1e-4 * self.value or not (self._weak or self._user_defined)


def _negligible(highest: float) -> float:
    return max(1e-9 * highest, 1e-14)


def _raw_diagonal(proposal: Proposal) -> Array:
    """Of the curvature, before any centring."""
    curvature = proposal.qp.metric.curvature
    entries = curvature.entries
    shift = curvature.shift
    if shift is None:
        return proposal.curvature.entries
    return np.asarray(entries + np.outer(np.append(shift**2, 0.0), curvature.intercept_entries).ravel())
