"""The compiled loops over a linear model's rows. Each reads a row from memory once."""

import math
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.compiled import INDICES, INTEGER, LOSS, OUT_TABLE, OUT_VECTOR, REAL, TABLE, VECTOR, kernel
from ssqp_stream.problem.rows import HUGE

# Marks in `sweep`'s output, beside the non-negative weights of rows picked for the curvature.
REJECTED, SURPRISING = -1.0, -2.0


@kernel(LOSS, REAL, TABLE, VECTOR, VECTOR, TABLE, VECTOR, REAL, REAL, REAL, OUT_VECTOR, OUT_VECTOR)
def sweep(
    loss: Any,
    parameter: float,
    features: Array,
    target: Array,
    weights: Array,
    vectors: Array,
    influence: Array,
    rate: float,
    phase: float,
    cutoff: float,
    gradient: Array,
    marks: Array,
) -> tuple[float, float, float, float]:
    """Add the rows' gradients to `gradient`, and pick the rows that will estimate the curvature.

    `vectors` (3, d + 1) holds the model and two probes, whose mean squared response estimates a row's leverage.
    A row is picked with a probability that grows with `rate` and its leverage. One whose influence,
    leverage·(ℓ′², ℓ″)·`influence`, reaches `cutoff` is marked and left out of the gradient.
    Returns the weight and loss of the rows in the gradient, then those of all sound rows.
    """
    count, width = features.shape
    model, first, second = vectors[0], vectors[1], vectors[2]
    weight_in = value_in = weight_all = value_all = 0.0
    for i in range(count):
        row = features[i]
        z, p, q = model[width], first[width], second[width]
        for j in range(width):
            z += row[j] * model[j]
            p += row[j] * first[j]
            q += row[j] * second[j]
        # A NaN or an infinity anywhere in the row shows in these sums.
        if not abs(z) + abs(p) + abs(q) + abs(target[i]) < HUGE:
            marks[i] = REJECTED
            continue
        value, slope, curvature = loss(z, target[i], parameter)
        weight = weights[i]
        weight_all += weight
        value_all += weight * value
        leverage = min(0.5 * (p * p + q * q), HUGE)
        if weight * leverage * (influence[0] * slope * slope + influence[1] * curvature) >= cutoff:
            marks[i] = SURPRISING
            continue
        weight_in += weight
        value_in += weight * value
        slope *= weight
        for j in range(width):
            gradient[j] += slope * row[j]
        gradient[width] += slope
        # Systematic sampling: no random draw per row, and the probes' noise breaks up any period in the data.
        chance = 1.0 if rate >= 1.0 else min(1.0, 0.5 * rate * (1.0 + curvature * leverage))
        phase += chance
        marks[i] = 0.0
        if phase >= 1.0:
            phase -= 1.0
            marks[i] = weight * curvature / chance
    return weight_in, value_in, weight_all, value_all


@kernel(TABLE, VECTOR, VECTOR, INTEGER, OUT_TABLE)
def gather(features: Array, marks: Array, shift: Array, start: int, out: Array) -> tuple[int, int]:
    """Fill `out` with √mark·(row − shift, 1) for picked rows from `start`. Returns the next row and the count."""
    count, width = features.shape
    filled = 0
    for i in range(start, count):
        if marks[i] > 0.0:
            if filled == len(out):
                return i, filled
            root, row, into = math.sqrt(marks[i]), features[i], out[filled]
            for j in range(width):
                into[j] = root * (row[j] - shift[j])
            into[width] = root
            filled += 1
    return count, filled


@kernel(LOSS, REAL, VECTOR, VECTOR, OUT_TABLE)
def pointwise(loss: Any, parameter: float, predictor: Array, target: Array, out: Array) -> None:
    """Fill `out` (3, n) with each row's ℓ, ℓ′ and ℓ″."""
    for i in range(len(target)):
        out[0, i], out[1, i], out[2, i] = loss(predictor[i], target[i], parameter)


@kernel(LOSS, REAL, TABLE, VECTOR, VECTOR, INDICES, VECTOR, TABLE, VECTOR, OUT_VECTOR)
def local_steps(
    loss: Any,
    parameter: float,
    features: Array,
    target: Array,
    weights: Array,
    ends: Array,
    step_sizes: Array,
    inverse: Array,
    y: Array,
    x: Array,
) -> None:
    """x ← x − η_t·H⁻¹(∇f(x) − y) for each minibatch; the t-th ends at row `ends[t]`. An empty `inverse` is H = I."""
    width = features.shape[1]
    intercept = len(x) > width
    direction = np.empty(len(x))
    curvatures = np.empty(len(target))
    start = 0
    for t in range(len(ends)):
        gradient, total = np.zeros(len(x)), 0.0
        for i in range(start, ends[t]):
            row, z = features[i], x[width] if intercept else 0.0
            for j in range(width):
                z += row[j] * x[j]
            _, slope, curvatures[i] = loss(z, target[i], parameter)
            slope *= weights[i]
            total += weights[i]
            for j in range(width):
                gradient[j] += slope * row[j]
            if intercept:
                gradient[width] += slope
        if total > 0.0:
            eta, descent, bend = step_sizes[t], 0.0, 0.0
            for j in range(len(x)):
                direction[j] = gradient[j] = gradient[j] / total - y[j]
            if len(inverse):
                for j in range(len(x)):
                    entry = 0.0
                    for k in range(len(x)):
                        entry += inverse[j, k] * gradient[k]
                    direction[j] = entry
                    descent += entry * gradient[j]
                # H has not seen these rows. Never pass the minibatch's own minimum along the step.
                for i in range(start, ends[t]):
                    row, z = features[i], direction[width] if intercept else 0.0
                    for j in range(width):
                        z += row[j] * direction[j]
                    bend += weights[i] * curvatures[i] * z * z / total
                if eta * bend > descent > 0.0:
                    eta = descent / bend
            for j in range(len(x)):
                x[j] -= eta * direction[j]
        start = ends[t]
