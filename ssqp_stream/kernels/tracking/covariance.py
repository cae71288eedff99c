"""A Kalman filter whose state, the coefficients, is a random walk."""

import math

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import leaf, lean

# The variance of a standardised coefficient at the start.
PRIOR = 4.0
# The most that this variance may reach while the coefficient is not observed.
_WIDEST = 1e4
# A column whose scale falls to this share has its prior again, which had been set in the wrong units.
_RESCALED = 0.01
_YOUNG = 64


@leaf
def gain(covariance: Array, row: Array, out: Array) -> float:
    """out ← P·row, and row·P·row is returned. A complex row is conjugated in the first product."""
    size = len(covariance)
    total = 0.0
    for i in range(size):
        entry = 0.0
        for j in range(size):
            entry += covariance[i, j] * np.conj(row[j])
        out[i] = entry
        total += (entry * row[i]).real
    return total


@leaf
def correct(covariance: Array, estimate: Array, direction: Array, variance: float, slope: float, bend: float) -> None:
    """Take in a row whose loss has this slope and curvature. `direction` and `variance` are from `gain`.

    With g = `direction`, which is overwritten, and s = 1/(1 + bend·variance): x ← x − slope·s·g and P ← P − bend·s·ggᴴ.
    """
    size = len(covariance)
    shrink = 1.0 / (1.0 + bend * variance)
    for i in range(size):
        estimate[i] -= slope * shrink * direction[i]
    # Both sides take the same factor, so that P stays exactly symmetric, and just short, so that it stays positive.
    root = math.sqrt(bend * shrink * (1 - 1e-12))
    for i in range(size):
        direction[i] *= root
    for i in range(size):
        for j in range(size):
            covariance[i, j] -= direction[i] * np.conj(direction[j])


@lean
def move_centre(covariance: Array, move: Array, spare: Array) -> None:
    """The intercept becomes b + move·w. `move[0]` is 0."""
    variance = gain(covariance, move, spare)
    covariance[0, 0] += 2 * spare[0] + variance
    for j in range(1, len(covariance)):
        covariance[0, j] = covariance[j, 0] = covariance[0, j] + spare[j]


@lean
def rescale(covariance: Array, j: int, before: float, precision: float, rows: float) -> None:
    """Column j's inverse variance is now `precision`.

    A column that has moved once has that value for its scale. When it moves again its variance falls by about the
    number of `rows`, which is no change of units.
    """
    if before * (rows if rows > _YOUNG else 1.0) < _RESCALED * precision:
        covariance[j, j] = covariance[j, j] * (before > 0) + PRIOR * precision
        if not before:
            for i in range(len(covariance)):
                if i != j:
                    covariance[i, j] = covariance[j, i] = 0.0
    elif covariance[j, j] > 4 * _WIDEST * precision:
        shrink = math.sqrt(_WIDEST * precision / covariance[j, j])
        for i in range(len(covariance)):
            covariance[i, j] *= shrink
            covariance[j, i] *= shrink
