"""Recursive least squares in square-root information form: the triangle [R | r] of all rows, kept by Givens rotations.

It needs no prior, so for squared loss it equals a QR fit of the rows, in whatever units.
"""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import leaf, lean

# A pivot below this share of its column's raw length, times the root of the number of rows, is rounding error.
_NULL = 1e-13
# Such a pivot is given this share of the column's length.
_NULL_PIVOT = 1e-3


@lean
def add_row(factor: Array, row: Array, first: int) -> None:
    """Rotate in `row`, whose entries before `first` are 0 and whose last is its target. It is overwritten."""
    size = len(factor)
    for i in range(first, size):
        if row[i] != 0:
            length = math.sqrt(factor[i, i] ** 2 + row[i] ** 2) or math.hypot(factor[i, i], row[i])
            cosine = factor[i, i] / length
            sine = row[i] / length
            for j in range(i, size + 1):
                factor[i, j], row[j] = cosine * factor[i, j] + sine * row[j], cosine * row[j] - sine * factor[i, j]


@lean
def pull(factor: Array, j: int, weight: float, towards: float, spare: Array) -> None:
    """Add ½·weight·(θ_j − towards)²."""
    size = len(factor)
    for i in range(j, size):
        spare[i] = 0.0
    spare[j] = math.sqrt(weight)
    spare[size] = spare[j] * towards
    add_row(factor, spare, j)


@leaf
def prior_row(prior: Array, centre: Array, i: int, root: float, out: Array) -> None:
    """Row i of `Setup.prior` times `root`, for a model whose columns are taken about this `centre`."""
    size = len(prior) - 1
    for j in range(size + 1):
        out[j] = root * prior[i, j]
    if i == 0:
        for j in range(1, size):
            out[j] += out[0] * (prior[size, j] - centre[j])


@lean
def with_prior(rows: Array, prior: Array, centre: Array, weight: float, out: Array, spare: Array) -> float:
    """out ← the triangle `rows`, with ½·weight·(θ − μ)ᵀΣ⁻¹(θ − μ) added. Returns the squares left over."""
    size = len(rows)
    left_over = 0.0
    for i in range(size):
        for j in range(i, size + 1):
            out[i, j] = rows[i, j]
    for i in range(len(prior) - 1):
        prior_row(prior, centre, i, math.sqrt(weight), spare)
        add_row(out, spare, i)
        left_over += spare[size] ** 2
    return left_over


@leaf
def energy(factor: Array, j: int) -> float:
    """Column j's sum of squares, about its mean if there is an intercept."""
    total = 0.0
    for i in range(1, j + 1):
        total += factor[i, j] ** 2
    return total


@lean
def make_definite(
    factor: Array, centre: Array, precision: Array, floors: tuple[float, float], rows: float, spare: Array
) -> None:
    """Pull towards 0 each coefficient that these `rows` leave open, or that has too few rows' worth behind it.

    The first floor is for what its column adds to those before it, and the second for its column alone.
    """
    least, least_alone = floors
    null = _NULL**2 * rows
    if factor[0, 0] == 0:
        factor[0, 0] = 1.0 if not least else math.sqrt(least)
    for j in range(1, len(factor)):
        spread = energy(factor, j)
        raw = spread + (factor[0, j] + centre[j] * factor[0, 0]) ** 2
        pivot = factor[j, j] ** 2
        lacking = max(least / precision[j] - pivot, least_alone / precision[j] - spread) if precision[j] else 0.0
        if pivot <= null * raw:
            lacking = max(lacking, _NULL_PIVOT**2 * (spread if spread > null * raw else raw)) or 1.0
        if lacking > 0:
            pull(factor, j, lacking, 0.0, spare)


@leaf
def back_substitute(factor: Array, vector: Array) -> None:
    """vector ← R⁻¹·vector"""
    size = len(factor)
    for i in range(size - 1, -1, -1):
        entry = vector[i]
        for j in range(i + 1, size):
            entry -= factor[i, j] * vector[j]
        vector[i] = entry / factor[i, i]


@leaf
def forward_substitute(factor: Array, vector: Array) -> float:
    """vector ← R⁻ᵀ·vector. Returns its squared length, which is infinite along a direction that R leaves open."""
    size = len(factor)
    total = 0.0
    for i in range(size):
        if vector[i] != 0:
            if factor[i, i] == 0:
                return math.inf
            entry = vector[i] = vector[i] / factor[i, i]
            total += entry * entry
            for j in range(i + 1, size):
                vector[j] -= factor[i, j] * entry
    return total
