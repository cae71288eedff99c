"""A dense step by updating the last step's active set, compiled.

From one step to the next only a few rows enter or leave, so two or three guesses usually satisfy the KKT
conditions. Nothing makes sure of that: a guess that is not proved right is left to the back ends.
"""

import math

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.cholesky import extend, remove, solve
from ssqp_stream.kernels.jit import OUT_VECTOR, TABLE, VECTOR, kernel, lean
from ssqp_stream.kernels.simd import GROUP, add_rows, products
from ssqp_stream.qp.backends import ACCURATE

# The most looks at every row.
_LOOKS = 12
# After each look, the rows with this share of the worst violation join.
_JOINING_SHARE = 0.3
# A larger active set is left to the back ends.
_MOST_ACTIVE = 96
# A unit row whose square is this near to the span of the others would cost the answer its accuracy.
_DEPENDENT = 1e-6


@lean
def _times(table: Array, count: int, vector: Array, out: Array, group: Array, sums: Array) -> None:
    """out[:count] = table[:count]·vector. The last two are scratch."""
    for start in range(0, count, GROUP):
        for r in range(GROUP):
            group[r] = min(start + r, count - 1)
        products(table, group, vector, sums)
        for r in range(GROUP):
            out[group[r]] = sums[r]


@lean
def _combine(factors: Array, count: int, table: Array, out: Array, group: Array, group_factors: Array) -> None:
    """out = factors[:count]·table[:count]. The last two are scratch."""
    for j in range(len(out)):
        out[j] = 0.0
    for start in range(0, count, GROUP):
        for r in range(GROUP):
            group[r] = min(start + r, count - 1)
            group_factors[r] = factors[start + r] if start + r < count else 0.0
        add_rows(table, group, group_factors, out)


@kernel(TABLE, TABLE, VECTOR, VECTOR, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def solve_warm_active_set(
    jacobian: Array,
    root: Array,
    linear: Array,
    lower: Array,
    upper: Array,
    warm: Array,
    step: Array,
    multipliers: Array,
) -> bool:
    """Minimise ½‖z‖² + linear·z, with step = root·z and lower ≤ (jacobian·step, step) ≤ upper. True if it has."""
    count, size = jacobian.shape
    most = min(size, _MOST_ACTIVE)
    # The active rows in the metric, at unit length and turned so that each is an upper end.
    rows = np.empty((most, size))
    factor = np.empty((most, most))
    index = np.empty(most, np.int64)
    scales = np.empty(most)
    ends = np.empty(most)
    dual = np.empty(most)
    # How far each row is past an end, signed as its multiplier would be. The last multipliers make the first guess.
    past = np.empty(count + size)
    z = np.empty(size)
    active = np.int64(0)
    group = np.empty(GROUP, np.int64)
    sums = np.empty(GROUP)
    for k in range(count + size):
        past[k] = warm[k]
    for look in range(_LOOKS):
        least = 0.0
        for k in range(count + size if look else 0):
            least = max(least, _JOINING_SHARE * abs(past[k]))
        for k in range(count + size):
            end = upper[k] if past[k] > 0 else lower[k]
            if not abs(past[k]) > least or math.isinf(end):
                continue
            if active == most:
                return False
            row = rows[active]
            square = 0.0
            along = 0.0
            if k < count:
                _combine(jacobian[k], size, root, row, group, sums)
            for j in range(size):
                row[j] = row[j] if k < count else root[k - count, j]
                square = square + row[j] * row[j]
                along = along + row[j] * linear[j]
            scale = math.copysign(1 / math.sqrt(square), past[k])
            index[active] = k
            scales[active] = scale
            ends[active] = -scale * (end + along)
            for j in range(size):
                row[j] *= scale
            _times(rows, active, row, z, group, sums)
            extend(factor, active, z, 1.0)
            if not (square > 0 and factor[active, active] ** 2 > _DEPENDENT):
                return False
            active += 1
        while True:
            solve(factor, active, ends, dual)
            leaving = -1
            least = 0.0
            for i in range(active):
                if dual[i] < least and lower[index[i]] < upper[index[i]]:
                    leaving = i
                    least = dual[i]
            if leaving < 0:
                break
            remove(factor, active, leaving)
            active -= 1
            for i in range(leaving, active):
                index[i] = index[i + 1]
                scales[i] = scales[i + 1]
                ends[i] = ends[i + 1]
                for j in range(size):
                    rows[i, j] = rows[i + 1, j]
        _combine(dual, active, rows, z, group, sums)
        square = 0.0
        for j in range(size):
            z[j] = -z[j] - linear[j]
            square += z[j] * z[j] + linear[j] * linear[j]
        # Stationarity and the multipliers' signs hold by construction. The rest is checked on the rows as given.
        _times(root, size, z, step, group, sums)
        _times(jacobian, count, step, past, group, sums)
        for j in range(size):
            past[count + j] = step[j]
        for i in range(active):
            end = upper[index[i]] if scales[i] > 0 else lower[index[i]]
            if not abs((past[index[i]] - end) * scales[i]) <= 1e-3 * ACCURATE * math.sqrt(square):
                return False
            past[index[i]] = end
        solved = square < math.inf
        for k in range(count + size):
            past[k] = past[k] - min(max(past[k], lower[k]), upper[k])
            multipliers[k] = 0.0
            solved &= past[k] == 0 and lower[k] <= upper[k]
        if solved:
            for i in range(active):
                multipliers[index[i]] = dual[i] * scales[i]
            return True
    return False
