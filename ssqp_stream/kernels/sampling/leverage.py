"""Dense rows' leverages and control variates, in one reading of the rows."""

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.jit import OUT_TABLE, REAL, TABLE, VECTOR, kernel
from ssqp_stream.kernels.simd import GROUP, add_rows, products

# The probes come in sets of this many, which `products` takes at once.
PROBES_AT_ONCE = 3


@kernel(TABLE, VECTOR, TABLE, REAL, TABLE, REAL, OUT_TABLE, OUT_TABLE)
def survey(
    features: Array, x: Array, probes: Array, per_probe: float, factors: Array, wild: float, out: Array, totals: Array
) -> None:
    """With a = (row, 1), fill `out` (2, n) with each row's a·x and its leverage, per_probe·Σ (a·probe)².

    Add factors[c, i]·a to `totals[c]`, for each row i whose leverage is below `wild`.
    """
    count, width = features.shape
    group = np.empty(GROUP, np.int64)
    responses = np.empty((GROUP, PROBES_AT_ONCE))
    predictors = np.empty(GROUP)
    squares = np.empty(GROUP)
    added = np.empty(GROUP)
    for start in range(0, count, GROUP):
        for r in range(GROUP):
            group[r] = min(start + r, count - 1)
            squares[r] = 0.0
        for first in range(0, len(probes), PROBES_AT_ONCE):
            products(features, group, probes[first : first + PROBES_AT_ONCE], responses)
            for r in range(GROUP):
                for k in range(PROBES_AT_ONCE):
                    squares[r] += (responses[r, k] + probes[first + k, width]) ** 2
        products(features, group, x, predictors)
        for r in range(GROUP):
            out[0, group[r]] = predictors[r] + x[width]
            out[1, group[r]] = min(per_probe * squares[r], HUGE)
        for c in range(len(totals)):
            for r in range(GROUP):
                counts = start + r < count and out[1, group[r]] < wild
                added[r] = factors[c, group[r]] if counts else 0.0
                totals[c, width] += added[r]
            add_rows(features, group, added, totals[c])
