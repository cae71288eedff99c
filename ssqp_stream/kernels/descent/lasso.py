"""Coordinate descent on a quadratic model with an elastic net and bounds, as in glmnet."""

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import COLUMNS, INDICES, INTEGER, OUT_VECTOR, REAL, TABLE, VECTOR, kernel

# The rows of `terms`.
L1, L2, LOWER, UPPER = range(4)
# Centring leaves a constant column this little curvature, and not rounding error.
_NEARLY_ALL = 1 - 1e-9


@kernel(VECTOR, COLUMNS, INDICES, VECTOR, TABLE, INTEGER, REAL, INTEGER, OUT_VECTOR, OUT_VECTOR)
def descend(
    values: Array,
    rows: Array,
    ends: Array,
    bends: Array,
    terms: Array,
    centred: int,
    enough: float,
    most: int,
    x: Array,
    slopes: Array,
) -> None:
    """Minimise slopes·AΔ + ½ Σ bends·(AΔ)² + Σ l1·|x| + ½ Σ l2·x² over x + Δ, for a matrix A in compressed columns.

    If `centred` is 1, the last variable is a free intercept, which follows every step as if the columns were centred.
    `x` and `slopes` change in place. It ends after `most` sweeps, or one with Σ curvature·change² ≤ `enough`.
    """
    size = len(x) - centred
    total_bend = bends.sum()
    total_slope = slopes.sum()
    curvatures = terms[L2].copy()
    means = np.zeros(size)
    for j in range(size):
        for k in range(ends[j], ends[j + 1]):
            curvatures[j] += bends[rows[k]] * values[k] ** 2
            means[j] += centred * bends[rows[k]] * values[k] / total_bend
        curvatures[j] -= _NEARLY_ALL * total_bend * means[j] ** 2
    order = np.arange(size)
    draw = 1
    for _ in range(most):
        # Columns that share rows converge far faster in an order that changes.
        for place in range(size - 1):
            draw = draw * 48_271 % 2_147_483_647
            other = place + draw % (size - place)
            order[place], order[other] = order[other], order[place]
        gain = 0.0
        for place in range(size):
            j = int(order[place])
            if not curvatures[j] > 0:
                continue
            slope = terms[L2, j] * x[j] - means[j] * total_slope
            for k in range(np.uint64(ends[j]), np.uint64(ends[j + 1])):
                slope += values[k] * slopes[np.uint32(rows[k])]
            free = x[j] - slope / curvatures[j]
            shrunk = np.sign(free) * max(abs(free) - terms[L1, j] / curvatures[j], 0.0)
            moved = min(max(shrunk, terms[LOWER, j]), terms[UPPER, j])
            change = moved - x[j]
            if change:
                x[j] = moved
                gain += curvatures[j] * change * change
                total_slope += change * means[j] * total_bend
                for k in range(np.uint64(ends[j]), np.uint64(ends[j + 1])):
                    row = np.uint32(rows[k])
                    slopes[row] += change * values[k] * bends[row]
        if gain <= enough:
            break
    if centred:
        x[size] -= total_slope / total_bend
