"""The lower Cholesky factor of an active set's Gram matrix, as rows join and leave. For compiled code to call."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import lean

# The least pivot, as a share of a row's energy: it keeps dependent rows apart.
RIDGE = 1e-13


@lean
def extend(factor: Array, count: int, column: Array, diagonal: float) -> None:
    """Add a row to a Cholesky factor."""
    rest = diagonal
    for a in range(count):
        entry = column[a]
        for b in range(a):
            entry -= factor[a, b] * factor[count, b]
        factor[count, a] = entry / factor[a, a]
        rest -= factor[count, a] ** 2
    factor[count, count] = math.sqrt(max(rest, RIDGE * diagonal))


@lean
def remove(factor: Array, count: int, gone: int) -> None:
    """Take a row out of a Cholesky factor, by Givens rotations."""
    for a in range(gone, count - 1):
        for b in range(a + 2):
            factor[a, b] = factor[a + 1, b]
    for a in range(gone, count - 1):
        length = math.hypot(factor[a, a], factor[a, a + 1])
        cosine = factor[a, a] / length
        sine = factor[a, a + 1] / length
        for b in range(a, count - 1):
            left = factor[b, a]
            right = factor[b, a + 1]
            factor[b, a], factor[b, a + 1] = cosine * left + sine * right, cosine * right - sine * left


@lean
def solve(factor: Array, count: int, right: Array, out: Array) -> None:
    """out ← (L·Lᵀ)⁻¹·right for the factor's first `count` rows L, by forward and then back substitution."""
    for a in range(count):
        entry = right[a]
        for b in range(a):
            entry -= factor[a, b] * out[b]
        out[a] = entry / factor[a, a]
    for a in range(count - 1, -1, -1):
        out[a] /= factor[a, a]
        for b in range(a):
            out[b] -= factor[a, b] * out[a]


@lean
def advance(multipliers: Array, trial: Array, count: int) -> int:
    """Move the multipliers towards `trial` until one reaches 0. Returns its place, or −1 if they get there."""
    share = 1.0
    gone = -1
    for a in range(count):
        if trial[a] < 0 and multipliers[a] < share * (multipliers[a] - trial[a]):
            share = multipliers[a] / (multipliers[a] - trial[a])
            gone = a
    for a in range(count):
        multipliers[a] += share * (trial[a] - multipliers[a])
    return gone
