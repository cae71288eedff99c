"""The step's QP in a sketched metric, by Newton's method on its dual.

Given a multiplier for each of the sketch's directions and each working constraint, the variables separate, and
ℓ₁ and bounds are a threshold and a clip. So the only matrices have a row for each of those multipliers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dposv

from ssqp_stream.arrays import DENSE_LIMIT, Array, Matrix, canonical, csr, dense, largest, row_norms, stack
from ssqp_stream.errors import InputError, StepFailedError
from ssqp_stream.problem.constraints.base import Linearisation
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.low_rank import WIDE, LowRankHessian
from ssqp_stream.problem.program import Program
from ssqp_stream.qp import backends
from ssqp_stream.qp.preconditioner import FLOOR, Metric
from ssqp_stream.qp.subproblem import Step
from ssqp_stream.qp.working_rows import DenseRows, SparseRows, WorkingRows
from ssqp_stream.qp.working_set import solve_on_working_set

# The least share of a column's curvature that is taken to be its own, and not shared with the sketch's directions.
_UNSHARED = 1e-6
# The most Newton steps on the dual.
_MAX_STEPS = 300
# The most guesses of the primal-dual active-set method, in one of those steps.
_GUESSES = 12
# Holds a constraint's multiplier near its last value when no free variable can move that constraint.
_PROXIMAL = 1e-9
# The most rows that join the working set at once.
_JOINING = 256


class LowRankMetric(Metric):
    """In the variables z = T·step/unit it is I + factorsᵀ·factors."""

    def __init__(self, curvature: Hessian, damping: float = FLOOR) -> None:
        assert isinstance(curvature, LowRankHessian)
        self.shift = curvature.shift
        self.curvature = curvature
        diagonal = curvature.entries
        sizes = self._sizes(diagonal)
        self.unit = 1 / np.sqrt(np.maximum(curvature.rest, _UNSHARED * sizes) + damping * sizes)
        self.factors = curvature.matrix * self.unit
        self._small = cho_factor(np.eye(len(self.factors)) + self.factors @ self.factors.T)

    def pulled(self, rows: Matrix) -> Matrix:
        """Gradients, or rows of a Jacobian, as they act on z."""
        if sp.issparse(rows):
            if self.shift is not None and self.shift.any():
                rows = canonical(rows - rows[:, [-1]] @ sp.csr_array(np.append(self.shift, 0)[None, :]))
            return csr(rows.data * self.unit[rows.indices], rows.indices, rows.indptr, rows.shape[1])
        if self.shift is not None:
            rows = rows - rows[..., -1:] * np.append(self.shift, 0)
        return rows * self.unit

    def working_rows(self, jacobian: Matrix, chosen: Array) -> WorkingRows:
        """The factors, then the chosen rows as they act on z. The row after the Jacobian's is the last variable."""
        count, size = jacobian.shape
        last = np.eye(int(count in chosen), size, size - 1)
        general = chosen[chosen < count]
        rows = jacobian if len(general) == count else jacobian[general]
        if len(self.factors) > 1 or size <= DENSE_LIMIT:
            return DenseRows(self.factors, self.pulled(np.vstack([dense(rows), last])))
        return SparseRows(self.factors, self.pulled(canonical(stack([rows, last] if len(last) else [rows], size))))

    def step(self, z: Array) -> Array:
        step: Array = self.unit * z
        if self.shift is not None:
            step[-1] -= self.shift @ step[:-1]
        return step

    def _shrunk(self, z: Array) -> Array:
        """(I + FᵀF)⁻¹·z = z − Fᵀ(I + FFᵀ)⁻¹F·z for the factors F, by the Woodbury identity."""
        return np.asarray(z - cho_solve(self._small, self.factors @ z, check_finite=False) @ self.factors)

    def solve(self, gradient: Array) -> Array:
        """H⁻¹·gradient"""
        return self.step(self._shrunk(self.pulled(gradient)))

    def squared_length(self, step: Array) -> float:
        z = self._centred(step) / self.unit
        return float(z @ z + np.sum((self.factors @ z) ** 2))

    def _random_steps(self, rng: np.random.Generator) -> Array:
        # A draw with covariance H, times H⁻¹.
        draws = rng.standard_normal((2, len(self.unit))) + rng.standard_normal((2, len(self.factors))) @ self.factors
        return np.column_stack([self.step(self._shrunk(draw)) for draw in draws])


@dataclass(frozen=True)
class _Separable:
    """linear·z + ½‖z‖² + Σ l1·|z − zero|, with low ≤ z ≤ high"""

    linear: Array
    l1: Array
    zero: Array
    low: Array
    high: Array

    @cached_property
    def _smooth(self) -> bool:
        return not (self.l1.any() or np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def least(self, pull: Array) -> tuple[Array, Array]:
        """The minimum with `pull` in the linear term too, and each variable's piece: ±2 at a bound, 0 at a kink."""
        aim = -self.linear - pull
        if self._smooth:
            return aim, np.ones(len(aim), np.int8)
        z = np.clip(np.clip(self.zero, aim - self.l1, aim + self.l1), self.low, self.high)
        between = np.where(self.l1 > 0, np.sign(z - self.zero), 1)
        return z, np.where(z == self.low, -2, np.where(z == self.high, 2, between))


class _DualAnswer(NamedTuple):
    """The QP's answer in the metric's variables."""

    z: Array
    pull: Array  # the multipliers' force on z
    multipliers: Array  # of the Jacobian's rows, and then of the last variable's bounds


class LowRankStepQp:
    """As `StepQp`, but constraints are always hard."""

    def __init__(self, program: Program, curvature: Hessian, centre: Array, gamma: float, damping: float) -> None:
        self.program = program
        self.centre = centre
        self.gamma = gamma
        l2 = program.regulariser.l2
        self.metric = LowRankMetric(curvature + Hessian.diagonal(l2) if l2.any() else curvature, damping)

    def solve(self, gradient: Array, rows: Linearisation, warm: Array) -> Step:
        metric = self.metric
        centre = self.centre
        count = len(rows.values)
        regulariser = self.program.regulariser
        constraints = self.program.constraints
        low = constraints.box_lower - centre
        high = constraints.box_upper - centre
        # The last variable's bounds are not those of any one z, so they are a row after the Jacobian's.
        lower = np.append(rows.lower - rows.values, low[-1])
        upper = np.append(rows.upper - rows.values, high[-1])
        if metric.shift is None:
            lower[-1] = -np.inf
            upper[-1] = np.inf
        else:
            low[-1] = -np.inf
            high[-1] = np.inf
        terms = _Separable(
            metric.pulled(gradient + regulariser.l2 * centre),
            regulariser.l1 * metric.unit,
            -centre / metric.unit,
            low / metric.unit,
            high / metric.unit,
        )
        z, pull, multipliers = self._solve_dual(terms, rows, lower, upper, np.append(warm[:count], warm[-1]))
        if np.abs(multipliers[:count]).sum() > self.gamma:
            raise InputError(f"Past {WIDE:,} variables constraints are hard. Raise gamma, or leave it out.")
        x = np.where((z == terms.zero) & (terms.l1 > 0), 0.0, centre + metric.step(z))
        x = np.where(z == terms.low, constraints.box_lower, np.where(z == terms.high, constraints.box_upper, x))
        force = -(terms.linear + pull + z)
        force -= np.where(x == 0, np.clip(force, -terms.l1, terms.l1), np.sign(x) * terms.l1)
        at_bounds = np.where((z == terms.low) | (z == terms.high), force / metric.unit, 0.0)
        at_bounds[-1] += multipliers[-1]
        return Step(constraints.clip(x), np.concatenate([multipliers[:count], at_bounds]))

    def _solve_dual(
        self, terms: _Separable, rows: Linearisation, lower: Array, upper: Array, multipliers: Array
    ) -> _DualAnswer:
        """Maximise the dual on a working set of the rows, which grows until none is violated."""
        metric = self.metric
        multipliers = np.where(np.isfinite(np.where(multipliers > 0, upper, lower)), multipliers, 0.0)
        working = (multipliers != 0) | (lower == upper)
        along = np.zeros(len(metric.factors))
        # A few sparse rows cost less than another try with more of them.
        if sp.issparse(rows.jacobian) and len(lower) <= _JOINING and len(along) <= 1:
            working[:-1] = True

        def solve(chosen: Array) -> tuple[_DualAnswer, Array]:
            nonlocal along
            matrix = metric.working_rows(rows.jacobian, chosen)
            lengths = matrix.lengths
            low = np.concatenate([np.zeros(len(along)), lower[chosen] / lengths])
            high = np.concatenate([np.zeros(len(along)), upper[chosen] / lengths])
            start = np.concatenate([along, multipliers[chosen] * lengths])
            dual = _ascend(terms, matrix, row_norms(metric.factors) ** 2, low, high, start)
            multipliers[chosen] = dual[len(along) :] / lengths
            along = dual[: len(along)]
            pull = matrix.combined(dual)
            z = terms.least(pull)[0]
            step = metric.step(z)
            activity = np.append(rows.jacobian @ step, step[-1])
            return _DualAnswer(z, pull, multipliers), np.maximum(activity - upper, lower - activity)

        answer = solve_on_working_set(solve, working, _JOINING)
        assert answer is not None
        return answer


def _ascend(terms: _Separable, matrix: WorkingRows, strengths: Array, lower: Array, upper: Array, dual: Array) -> Array:
    """The multipliers of lower ≤ matrix·z ≤ upper.

    The first rows, whose squared lengths are `strengths`, only add ½(row·z)² to the objective.
    """
    if not len(dual):
        return dual
    softness = np.arange(len(dual)) < len(strengths)
    # A strong direction's row is long, and its rounding error large in proportion.
    allowance = 1 + 1e-3 * softness * np.append(strengths, np.zeros(len(dual) - len(strengths)))
    before = None
    best = np.inf
    for _ in range(_MAX_STEPS):
        pull = matrix.combined(dual)
        z, pieces = terms.least(pull)
        activity = matrix.times(z) - softness * dual
        target = np.where(dual > 0, upper, np.where(dual < 0, lower, np.clip(activity, lower, upper)))
        size = np.linalg.norm(z) + 1e-3 * np.linalg.norm(terms.linear)
        error = largest((activity - target) / allowance)
        # Steps on one piece of the dual only refine the answer, until rounding error stops them.
        same = before is not None and np.array_equal(pieces, before)
        if error <= 1e-14 * size or best / 2 <= error <= (backends.USABLE if same else 1e-11) * size:
            return dual
        if not same:
            gram = matrix.gram(np.abs(pieces) == 1)
            gram.flat[:: len(gram) + 1] += np.where(softness, 1.0, _PROXIMAL)
        before = pieces
        best = error
        move = _newton(gram, activity, lower, upper, dual) - dual
        push = matrix.combined(move)
        # Newton's step is exact within one piece. One that leaves the piece needs a line search.
        if not np.array_equal(terms.least(pull + push)[1], pieces):
            move *= _peak(partial(_slope, terms, pull, push, dual, move, softness, lower, upper))
        dual = dual + move
    raise StepFailedError("No QP solver could take the step. Look for constraints that nearly conflict.")


def _slope(
    terms: _Separable,
    pull: Array,
    push: Array,
    dual: Array,
    move: Array,
    soft: Array,
    lower: Array,
    upper: Array,
    length: float,
) -> float:
    """Of the dual function, just before dual + length·move."""
    there = dual + length * move
    ends = np.where(move == 0, 0.0, np.where(np.where(there == 0, -move, there) > 0, upper, lower))
    return float(push @ terms.least(pull + length * push)[0] - move @ (ends + soft * there))


def _peak(slope: Callable[[float], float]) -> float:
    """Just past the maximum on (0, 1], so that the next step sees the piece beyond a kink."""
    high = 1.0
    low = 1.0
    while low > 1e-30 and slope(low) < 0:
        high = low
        low = low / 8
    while high - low > 1e-4 * high:
        middle = 0.5 * (low + high)
        if slope(middle) >= 0:
            low = middle
        else:
            high = middle
    return high


def _by_active_set(gram: Array, idle: Array, lower: Array, upper: Array, dual: Array) -> Array | None:
    """The primal-dual active-set method, which moves many rows at once. It can cycle, so it has a few guesses."""
    equal = lower == upper
    activity = idle - gram @ dual
    sides = np.where(dual != 0, np.sign(dual), 1.0 * (activity > upper) - (activity < lower))
    for _ in range(_GUESSES):
        active = np.flatnonzero((sides != 0) | equal)
        dual = np.zeros(len(dual))
        if len(active):
            wanted = (idle - np.where(sides > 0, upper, lower))[active]
            _, dual[active], failed = dposv(gram.take(active, 0).take(active, 1).T, wanted, overwrite_a=True)
            if failed:
                return None
        activity = idle - gram @ dual
        beyond = 1.0 * (activity > upper) - (activity < lower)
        guess = np.where(equal, sides, np.where(sides == 0, beyond, sides * (sides * dual > 0)))
        if np.array_equal(guess, sides):
            return dual
        sides = guess
    return None


def _newton(gram: Array, activity: Array, lower: Array, upper: Array, dual: Array) -> Array:
    """The multipliers if the same variables stayed free: those of a QP with one variable for each row."""
    idle = activity + gram @ dual
    if (found := _by_active_set(gram, idle, lower, upper, dual)) is not None:
        return found
    root = np.linalg.cholesky(gram)
    lengths = row_norms(root)
    low = (lower - idle) / lengths
    high = (upper - idle) / lengths
    size = max(low.max(initial=0.0), -high.min(initial=0.0)) or 1.0
    qp = backends.Qp(None, np.zeros(len(dual)), root / lengths[:, None], low / size, high / size)
    if (answer := backends.solve(qp, dual * lengths / size)) is None:
        raise StepFailedError("No QP solver could take the step. Look for constraints that nearly conflict.")
    return np.asarray(answer[1] * size / lengths)
