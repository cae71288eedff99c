"""The compiled loops over a linear model's rows. Each reads a row from memory once."""

import math
from typing import Any

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.jit import (
    INDICES,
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
from ssqp_stream.kernels.memory import prefetch
from ssqp_stream.kernels.simd import GROUP, LANES, LINE, WIDE_TILE, add_products, add_rows, add_wide_products, products

# Marks in `sweep`'s output, beside the positive weights of rows picked for the curvature.
REJECTED = -1.0
SURPRISING = -2.0
GRAM_ROWS = 32


@inlined
def judged(
    loss: Any,
    parameter: float,
    z: float,
    p: float,
    q: float,
    target: float,
    weight: float,
    factors: tuple[float, float, float, float, float],
    rate: float,
    phase: float,
    cutoff: float,
) -> tuple[float, float, float, float]:
    """A row's mark, which is 0 for most, its weighted loss and slope, and the next `phase`."""
    # A NaN or an infinity anywhere in the row shows in these sums.
    if not abs(z) + abs(p) + abs(q) + abs(target) < HUGE:
        return REJECTED, 0.0, 0.0, phase
    value, slope, curvature = loss(z, target, parameter)
    leverage = min(0.5 * (p * p + q * q), HUGE)
    if weight * leverage * (factors[0] * slope * slope + factors[1] * curvature + factors[2]) >= cutoff:
        return SURPRISING, weight * value, 0.0, phase
    # Systematic sampling: no random draw per row, and the probes' noise breaks up any period in the data.
    chance = 1.0 if rate >= 1.0 else min(1.0, 0.5 * rate * (factors[3] + curvature * (factors[4] + leverage)))
    if phase + chance >= 1.0:
        return weight * curvature / chance, weight * value, weight * slope, phase + chance - 1.0
    return 0.0, weight * value, weight * slope, phase + chance


@kernel(LOSS, REAL, TABLE, VECTOR, VECTOR, TABLE, VECTOR, REAL, REAL, REAL, OUT_VECTOR, OUT_INDICES, OUT_VECTOR)
def sweep(
    loss: Any,
    parameter: float,
    features: Array,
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
    """Add the rows' gradients to `gradient`, and pick the rows that will estimate the curvature.

    `vectors` (3, d + 1) holds the model and two probes, whose mean squared response estimates a row's leverage.
    A row is picked with probability ½·rate·(ℓ″·leverage + (1, ℓ″)·given[3:]). One whose influence,
    leverage·(ℓ′², ℓ″, 1)·given[:3], reaches `cutoff` is marked and left out of the gradient.
    Returns the weight and loss of the rows in the gradient, those of all finite rows, and how many rows it has
    listed in `marked`, with their `marks`.
    """
    count, width = features.shape
    group = np.empty(GROUP, np.int64)
    sums = np.empty((GROUP, 3))
    # Rows wait here, with their weighted slopes, until there is a group to add to the gradient.
    waiting = np.empty(GROUP, np.int64)
    slopes = np.empty(GROUP)
    queued = 0
    z_0 = vectors[0, width]
    p_0 = vectors[1, width]
    q_0 = vectors[2, width]
    factors = given[0], given[1], given[2], given[3], given[4]
    weight_in = value_in = weight_out = value_out = slope_sum = 0.0
    listed = 0
    for i in range(np.uint64(count)):
        place = i & np.uint64(GROUP - 1)
        if place == 0:
            for r in range(GROUP):
                group[r] = min(np.int64(i) + r, count - 1)
            products(features, group, vectors, sums)
        z = sums[place, 0] + z_0
        p = sums[place, 1] + p_0
        q = sums[place, 2] + q_0
        mark, value, slope, phase = judged(
            loss, parameter, z, p, q, target[i], weights[i], factors, rate, phase, cutoff
        )
        if mark != 0.0:
            marked[listed] = i
            marks[listed] = mark
            listed += 1
        if mark < 0.0:
            weight_out += weights[i] * (mark == SURPRISING)
            value_out += value
            continue
        weight_in += weights[i]
        value_in += value
        slope_sum += slope
        waiting[queued] = i
        slopes[queued] = slope
        queued += 1
        if queued == GROUP:
            add_rows(features, waiting, slopes, gradient)
            queued = 0
    if queued:
        for r in range(queued, GROUP):
            waiting[r] = waiting[0]
            slopes[r] = 0.0
        add_rows(features, waiting, slopes, gradient)
    gradient[width] += slope_sum
    return weight_in, value_in, weight_in + weight_out, value_in + value_out, listed


@kernel(TABLE, INDICES, VECTOR, VECTOR, OUT_TABLE)
def gather(features: Array, picked: Array, marks: Array, shift: Array, out: Array) -> None:
    """Fill `out` with √mark·(row − shift, 1) for the picked rows."""
    width = features.shape[1]
    for k in range(len(picked)):
        root = math.sqrt(marks[k])
        row = features[picked[k]]
        into = out[k]
        for j in range(width):
            into[j] = root * (row[j] - shift[j])
        into[width] = root


@inlined
def add_gram(block: Array, count: int, row: int, out: Array) -> None:
    """Add GROUP rows of the upper triangle of blockᵀ·block, over the block's first `count` rows."""
    column = row - row % LANES
    while column + WIDE_TILE * LANES <= len(out):
        add_wide_products(block, count, out, row, column)
        column += WIDE_TILE * LANES
    while column < len(out):
        add_products(block, count, out, row, column)
        column += LANES


@kernel(TABLE, INDICES, VECTOR, VECTOR, OUT_TABLE, OUT_TABLE)
def gram(features: Array, picked: Array, marks: Array, shift: Array, block: Array, out: Array) -> None:
    """The Gram matrix of the rows that `gather` would give, in the upper triangle of `out`, padded to whole LANES.

    Up to about a hundred columns this is faster than BLAS, since a few rows at a time stay in the first cache.
    They lie in `block`, which is GRAM_ROWS rows of zeros as wide as `out`.
    """
    width = features.shape[1]
    for start in range(0, len(picked), GRAM_ROWS):
        count = min(GRAM_ROWS, len(picked) - start)
        for k in range(count):
            root = math.sqrt(marks[start + k])
            row = features[picked[start + k]]
            into = block[k]
            for j in range(width):
                into[j] = root * (row[j] - shift[j])
            into[width] = root
        for top in range(0, width + 1, GROUP):
            # The next rows arrive from memory meanwhile, half of them in each turn.
            for k in range(start + count + top % LINE // GROUP, min(start + 2 * count, len(picked)), LINE // GROUP):
                prefetch(features, (picked[k] * width + top - top % LINE) // 4)
            add_gram(block, count, top, out)


@kernel(LOSS, REAL, VECTOR, VECTOR, OUT_TABLE)
def pointwise(loss: Any, parameter: float, predictor: Array, target: Array, out: Array) -> None:
    """Fill `out` (3, n) with each row's ℓ, ℓ′ and ℓ″."""
    for i in range(len(target)):
        out[0, i], out[1, i], out[2, i] = loss(predictor[i], target[i], parameter)
