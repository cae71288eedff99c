"""The loops over a table that is held by columns, as Arrow holds it.

The columns are given by their addresses, so that one signature serves any number of them.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import (
    INDICES,
    INTEGER,
    LOSS,
    OUT_INDICES,
    OUT_TABLE,
    OUT_VECTOR,
    REAL,
    TABLE,
    VECTOR,
    inlined,
    kernel,
)
from ssqp_stream.kernels.linear import GRAM_ROWS, SURPRISING, add_gram, judged
from ssqp_stream.kernels.memory import as_pointer, prefetch_address
from ssqp_stream.kernels.simd import GROUP, LANES, LINE, turn

# So many rows of a hundred columns stay in the second cache between their two uses.
_TILE = 384


@inlined
def _column(addresses: Array, j: int, start: int, count: int) -> Any:
    """Past the last column comes the last again."""
    return carray(as_pointer(addresses[min(j, len(addresses) - 1)] + 8 * start), (count,), np.float64)


@inlined
def _fetch(addresses: Array, j: int, start: int, count: int) -> None:
    """The processor's own prefetcher cannot follow so many columns at once."""
    for row in range(start, start + count, LINE):
        prefetch_address(addresses[min(j, len(addresses) - 1)] + 8 * row)


@kernel(INDICES, INTEGER)
def sum_of_squares(addresses: Array, count: int) -> float:
    total = 0.0
    for j in range(0, len(addresses), 4):
        a = _column(addresses, j, 0, count)
        b = _column(addresses, j + 1, 0, count)
        c = _column(addresses, j + 2, 0, count)
        d = _column(addresses, j + 3, 0, count)
        for i in range(np.uint64(count)):
            total += a[i] * a[i] + b[i] * b[i] + c[i] * c[i] + d[i] * d[i]
    return total


@kernel(LOSS, REAL, INDICES, VECTOR, VECTOR, TABLE, VECTOR, REAL, REAL, REAL, OUT_VECTOR, OUT_INDICES, OUT_VECTOR)
def sweep(
    loss: Any,
    parameter: float,
    addresses: Array,
    target: Array,
    weights: Array,
    vectors: Array,
    given: Array,
    rate: float,
    phase: float,
    cutoff: float,
    gradient: Array,
    marked: Array,
    marks: Array,
) -> tuple[float, float, float, float, int]:
    """As `linear.sweep`, for columns of finite values."""
    width = len(addresses)
    factors = (given[0], given[1], given[2], given[3], given[4])
    sums = np.empty(3 * _TILE)
    slopes = np.empty(_TILE)
    coefficients = np.zeros((width + 4, 3))
    added = np.zeros(width + 4)
    for j in range(width):
        coefficients[j, 0] = vectors[0, j]
        coefficients[j, 1] = vectors[1, j]
        coefficients[j, 2] = vectors[2, j]
    weight_in = value_in = weight_out = value_out = slope_sum = 0.0
    listed = 0
    for start in range(0, len(target), _TILE):
        count = min(_TILE, len(target) - start)
        for i in range(_TILE):
            sums[i] = vectors[0, width]
            sums[_TILE + i] = vectors[1, width]
            sums[2 * _TILE + i] = vectors[2, width]
        for j in range(0, width, 3):
            a = _column(addresses, j, start, count)
            b = _column(addresses, j + 1, start, count)
            c = _column(addresses, j + 2, start, count)
            z_a = coefficients[j, 0]
            p_a = coefficients[j, 1]
            q_a = coefficients[j, 2]
            z_b = coefficients[j + 1, 0]
            p_b = coefficients[j + 1, 1]
            q_b = coefficients[j + 1, 2]
            z_c = coefficients[j + 2, 0]
            p_c = coefficients[j + 2, 1]
            q_c = coefficients[j + 2, 2]
            for i in range(np.uint64(count)):
                first = a[i]
                second = b[i]
                third = c[i]
                sums[i] += z_a * first + z_b * second + z_c * third
                sums[np.uint64(_TILE) + i] += p_a * first + p_b * second + p_c * third
                sums[np.uint64(2 * _TILE) + i] += q_a * first + q_b * second + q_c * third
        for i in range(count):
            row = start + i
            weight = weights[start + i]
            mark, value, slopes[i], phase = judged(
                loss,
                parameter,
                sums[i],
                sums[_TILE + i],
                sums[2 * _TILE + i],
                target[row],
                weight,
                factors,
                rate,
                phase,
                cutoff,
            )
            if mark != 0.0:
                marked[listed] = row
                marks[listed] = mark
                listed += 1
            if mark < 0.0:
                weight_out = weight_out + weight * (mark == SURPRISING)
                value_out = value_out + value
            else:
                weight_in = weight_in + weight
                value_in = value_in + value
                slope_sum = slope_sum + slopes[i]
        for j in range(0, width, 2):
            a = _column(addresses, j, start, count)
            b = _column(addresses, j + 1, start, count)
            one = 0.0
            two = 0.0
            _fetch(addresses, j, start + _TILE, _TILE)
            _fetch(addresses, j + 1, start + _TILE, _TILE)
            for i in range(np.uint64(count)):
                one += a[i] * slopes[i]
                two += b[i] * slopes[i]
            added[j] += one
            added[j + 1] += two
    added[width] = slope_sum
    for j in range(width + 1):
        gradient[j] += added[j]
    return weight_in, value_in, weight_in + weight_out, value_in + value_out, listed


@kernel(INDICES, INDICES, VECTOR, VECTOR, OUT_TABLE, OUT_TABLE)
def gram(addresses: Array, picked: Array, marks: Array, shift: Array, block: Array, out: Array) -> None:
    """As `linear.gram`, for rows that are picked in order."""
    width = len(addresses)
    moved = np.empty(len(addresses), np.int64)
    for start in range(0, len(picked), GRAM_ROWS):
        count = min(GRAM_ROWS, len(picked) - start)
        first = picked[start]
        if count == GRAM_ROWS and picked[start + count - 1] == first + count - 1 and width >= LANES:
            for j in range(width):
                moved[j] = addresses[j] + 8 * first
            for column in range(0, width, LANES):
                for row in range(0, count, LANES):
                    turn(moved, block, row, min(column, width - LANES))
        else:
            for j in range(width):
                values = _column(addresses, j, 0, picked[-1] + 1)
                for k in range(count):
                    block[k, j] = values[picked[start + k]]
        for k in range(count):
            root = math.sqrt(marks[start + k])
            into = block[k]
            for j in range(width):
                into[j] = root * (into[j] - shift[j])
            into[width] = root
        for top in range(0, width + 1, GROUP):
            # The next rows arrive from memory meanwhile.
            for j in range(top, min(top + GROUP, width)):
                _fetch(addresses, j, picked[start + count - 1] + 1, GRAM_ROWS)
            add_gram(block, count, top, out)


@kernel(INDICES, OUT_TABLE)
def interleave(addresses: Array, out: Array) -> float:
    """Copy columns into the rows of `out`, which is at least LANES each way. Returns the sum of their squares."""
    count, width = out.shape
    total = 0.0
    # A few hundred rows stay in the cache while they are filled. The last squares overlap those before them.
    for start in range(0, count, 256):
        for column in range(0, width, LANES):
            for row in range(start, min(start + 256, count), LANES):
                turn(addresses, out, min(row, count - LANES), min(column, width - LANES))
        values = out[start : start + 256].ravel()
        for i in range(len(values)):
            total += values[i] * values[i]
    return total
