"""The feasible weights that are nearest to an estimate ĥ, in the metric of its covariance P.

    minimise ½(h − ĥ)ᴴP⁻¹(h − ĥ)   with bounds, linear rows and ‖h‖ ≤ norm

For least squares this is the constrained solution itself. Bounds and rows go to the projection that a drifting stream's
Kalman filters use. The norm's multiplier λ is diagonal loading: it makes the metric (P⁻¹ + λI)⁻¹, and the estimate
(I + λP)⁻¹ĥ. A vector here has the projection's layout: an unused intercept, the real parts, and any imaginary parts.
"""

import math
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.filters.step.projection import dot
from ssqp_stream.kernels.cholesky import extend, solve
from ssqp_stream.kernels.jit import leaf, lean
from ssqp_stream.kernels.tracking.layout import LOWER, UPPER, Scratch, Setup
from ssqp_stream.kernels.tracking.projection import excess, project

# The search for λ ends when it is known to this ratio. Interpolation between the two ends then reaches the sphere.
_BRACKET = 1.25
_MOST_TRIALS = 60
# A weight that the input has said nothing of gets this many times the largest variance.
_UNKNOWN = 1e6
# The rows of `Projector.points`.
_FREE, _POINT, _INSIDE, _OUTSIDE, _COLUMN, _ZEROS, _ONES, _CENTRE = range(8)


class Projector(NamedTuple):
    """The constraints, and room to project onto them."""

    setup: Setup
    scratch: Scratch
    norm: float
    points: Array
    metric: Array
    loaded: Array  # the metric under diagonal loading
    factor: Array  # the Cholesky factor of I + λP

    @classmethod
    def of(cls, limits: WeightConstraints) -> "Projector":
        """Without constraints, it is empty."""
        constraints = limits.program.constraints
        size = 1 + len(limits.names) if limits.any else 1
        boxes = np.zeros((3, size))
        points = np.zeros((8, size))
        points[_ONES] = 1
        matrix = np.zeros((len(limits.matrix), size))
        if limits.any:
            boxes[LOWER, 1:] = constraints.box_lower
            boxes[UPPER, 1:] = constraints.box_upper
            points[_CENTRE, 1:] = limits.over_reals(limits.centre)
            matrix[:, 1:] = limits.matrix
        sizes = np.abs(limits.matrix_ends).min(axis=1)
        ends = np.ascontiguousarray(np.vstack([limits.matrix_ends.T, 0.01 * sizes]))
        nothing = np.empty((0, 0))
        scratch = Scratch(
            vectors=np.zeros((8, size + 2)),
            factor=nothing,
            directions=np.zeros((size + 2, size)),
            cholesky=np.zeros((size + 2, size + 2)),
            active=np.zeros(size + 2, np.int64),
            multipliers=np.zeros((1, size + len(matrix))),
            sums=np.zeros(5),
        )
        setup = Setup(np.empty(0), nothing, boxes, matrix, ends, nothing)
        squares = (np.zeros((size, size)) for _ in range(3))
        return cls(setup, scratch, limits.norm, points, *squares)


@leaf
def _copy(into: Array, values: Array) -> None:
    for j in range(len(values)):
        into[j] = values[j]


@lean
def _meets_rows(projector: Projector, point: Array) -> bool:
    """Whether the bounds and the linear rows hold."""
    setup = projector.setup
    for j in range(1, len(point)):
        if not setup.boxes[LOWER, j] <= point[j] <= setup.boxes[UPPER, j]:
            return False
    for row in range(len(setup.matrix)):  # noqa: SIM110 (Numba compiles no generator)
        if excess(setup, projector.points[_ZEROS], row, point):
            return False
    return True


@lean
def _onto_rows(projector: Projector, metric: Array, point: Array) -> None:
    """An ill-conditioned metric leaves rounding error, which a second pass removes, or else a Euclidean one."""
    points = projector.points
    scratch = projector.scratch
    for attempt in range(3):
        if attempt == 2:
            metric = projector.loaded
            for i in range(len(metric)):
                for j in range(len(metric)):
                    metric[i, j] = 1.0 if i == j else 0.0
        project(projector.setup, scratch, points[_ZEROS], points[_ONES], metric, point, scratch.multipliers[0])
        if _meets_rows(projector, point):
            return
    _copy(point, points[_CENTRE])


@lean
def _set_metric(metric: Array, covariance: Array) -> None:
    """A complex P = A + jB acts on real and imaginary parts as [[A, −B], [B, A]]."""
    size = len(covariance)
    largest = 0.0
    for i in range(size):
        largest = max(largest, covariance[i, i].real)
        for j in range(size):
            metric[1 + i, 1 + j] = covariance[i, j].real
    if len(metric) > 1 + size:
        for i in range(size):
            for j in range(size):
                metric[1 + size + i, 1 + size + j] = covariance[i, j].real
                metric[1 + size + i, 1 + j] = covariance[i, j].imag
                metric[1 + i, 1 + size + j] = -covariance[i, j].imag
    for i in range(1, len(metric)):
        if not metric[i, i] > 0:
            metric[i, i] = _UNKNOWN * largest or 1.0


@lean
def _under_loading(projector: Projector, loading: float, point: Array) -> None:
    """The nearest point that meets the bounds and rows, with this multiplier on the norm."""
    metric = projector.metric
    column = projector.points[_COLUMN]
    size = len(metric)
    for i in range(size):
        for j in range(i):
            column[j] = loading * metric[i, j]
        extend(projector.factor, i, column, 1 + loading * metric[i, i])
    solve(projector.factor, size, projector.points[_FREE], point)
    if not _meets_rows(projector, point):
        for i in range(size):
            solve(projector.factor, size, metric[i], projector.loaded[i])
        _onto_rows(projector, projector.loaded, point)


@lean
def _onto_sphere(projector: Projector, point: Array, loading: float) -> float:
    """Bracket λ from its last value, and return the new one. `point` is the solution at λ = 0, outside the ball."""
    inside = projector.points[_INSIDE]
    outside = projector.points[_OUTSIDE]
    _copy(inside, projector.points[_CENTRE])
    _copy(outside, point)
    low = 0.0
    high = math.inf
    stride = _BRACKET
    loading = loading or 1 / projector.metric[1, 1]
    for _ in range(_MOST_TRIALS):
        _under_loading(projector, loading, point)
        if dot(point, point) <= projector.norm**2:
            high = loading
            _copy(inside, point)
        else:
            low = loading
            _copy(outside, point)
        if high <= 1.001 * _BRACKET * low:
            break
        if high == math.inf:
            loading = low * stride
        elif low == 0:
            loading = high / stride
        else:
            loading = math.sqrt(low * high)
        stride = min(stride * stride, 100.0)
    # Every point between the two meets the bounds and rows. Solve ‖inside + share·away‖ = norm.
    for j in range(len(point)):
        point[j] = outside[j] - inside[j]
    a = dot(point, point)
    b = dot(inside, point)
    c = dot(inside, inside) - projector.norm**2
    share = (math.sqrt(max(b * b - a * c, 0.0)) - b) / a
    for j in range(len(point)):
        point[j] = inside[j] + share * point[j] if share > 0 else inside[j]
    return loading if low > 0 and high < math.inf else 0.0


@lean
def nearest_feasible(projector: Projector, covariance: Array, estimate: Array, loading: float, parts: Array) -> float:
    """Fill `parts`, of shape (weights, 1 or 2), with the real and any imaginary parts of the projection.

    `loading` is a guess at the norm's multiplier, or 0. Returns the multiplier, which is 0 if the norm does not bind.
    """
    free = projector.points[_FREE]
    point = projector.points[_POINT]
    size = len(estimate)
    for j in range(size):
        free[1 + j] = estimate[j].real
        if parts.shape[1] == 2:
            free[1 + size + j] = estimate[j].imag
    _copy(point, free)
    meets_rows = _meets_rows(projector, point)
    if not meets_rows or dot(point, point) > projector.norm**2:
        _set_metric(projector.metric, covariance)
    if not meets_rows:
        _onto_rows(projector, projector.metric, point)
    loading = _onto_sphere(projector, point, loading) if dot(point, point) > projector.norm**2 else 0.0
    for part in range(parts.shape[1]):
        for j in range(size):
            parts[j, part] = point[1 + part * size + j]
    return loading


@leaf
def clip(projector: Projector, parts: Array) -> None:
    """Undo the rounding error by which a blend of feasible weights may pass a bound."""
    boxes = projector.setup.boxes
    for j in range(len(parts)):
        parts[j, 0] = min(max(parts[j, 0], boxes[LOWER, 1 + j]), boxes[UPPER, 1 + j])


def real_parts(h: Array) -> Array:
    """A view of the weights, of shape (weights, 1), or (weights, 2) if they are complex."""
    return h.view(float).reshape(len(h), -1)
