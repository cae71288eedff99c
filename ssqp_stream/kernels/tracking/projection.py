"""The step's QP for one filter: the nearest feasible estimate in the metric of its covariance, by a dual active set.

Constraint k is a bound on coefficient k for k < n, and otherwise row k − n of the matrix.
"""

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.cholesky import RIDGE, advance, extend, remove, solve
from ssqp_stream.kernels.jit import leaf, lean
from ssqp_stream.kernels.tracking.covariance import gain
from ssqp_stream.kernels.tracking.information import back_substitute, forward_substitute
from ssqp_stream.kernels.tracking.layout import (
    DUALS,
    LOWER,
    QPS,
    RIGHT,
    SCALE,
    SIGNS,
    SPARE,
    START_POINT,
    TRIAL,
    UPPER,
    Scratch,
    Setup,
)

# A row holds within this share of its bound. The solvers' own test is twice as loose.
_OF_BOUND = 5e-9
# A row whose bound gives it no scale holds within this share of its terms.
_OF_TERMS = 5e-11


@leaf
def _value(setup: Setup, centre: Array, k: int, x: Array) -> float:
    size = setup.boxes.shape[1]
    if k < size:
        return float(x[k])
    total = setup.matrix[k - size, 0] * x[0]
    for j in range(1, size):
        total += (setup.matrix[k - size, j] - setup.matrix[k - size, 0] * centre[j]) * x[j]
    return float(total)


@leaf
def excess(setup: Setup, centre: Array, row: int, x: Array) -> float:
    """By how much a row is over its upper end, or minus how much it is under its lower. 0 within the tolerance."""
    value = _value(setup, centre, setup.boxes.shape[1] + row, x)
    over = max(value - setup.ends[UPPER, row], 0.0) + min(value - setup.ends[LOWER, row], 0.0)
    allowed = _OF_BOUND * setup.ends[SCALE, row]
    if over and not allowed:
        for j in range(setup.boxes.shape[1]):
            allowed += _OF_TERMS * abs(setup.matrix[row, j] * x[j])
    return float(over) if abs(over) > allowed else 0.0


@leaf
def _worst(setup: Setup, centre: Array, x: Array, precision: Array, joined: Array) -> tuple[int, float, float]:
    """A violated constraint that has not `joined`, with its sign and the end that it passes. Bounds come first."""
    size = setup.boxes.shape[1]
    worst = -1
    most = 0.0
    sign = 0.0
    end = 0.0
    for j in range(1, size):
        over = max(x[j] - setup.boxes[UPPER, j], 0.0) + min(x[j] - setup.boxes[LOWER, j], 0.0)
        if over and not joined[j] and (worst < 0 or over * over > most * precision[j]):
            worst = j
            most = over * over / (precision[j] or 1.0)
            sign = 1.0 if over > 0 else -1.0
            end = setup.boxes[UPPER if over > 0 else LOWER, j]
    if worst < 0:
        for row in range(len(setup.matrix)):
            over = excess(setup, centre, row, x)
            if abs(over) > most and not joined[size + row]:
                worst = size + row
                most = abs(over)
                sign = 1.0 if over > 0 else -1.0
                end = setup.ends[UPPER if over > 0 else LOWER, row]
    return worst, sign, end


@leaf
def _direction(setup: Setup, centre: Array, k: int, metric: Array, out: Array, spare: Array) -> None:
    """out ← P·(constraint k's gradient). `metric` is P if it is square, and otherwise [R | r]."""
    size = len(metric)
    factored = metric.shape[1] > size
    row = out if factored else spare
    if k < size:
        for j in range(size):
            out[j] = 1.0 * (j == k) if factored else metric[k, j]
    else:
        for j in range(size):
            row[j] = setup.matrix[k - size, j] - setup.matrix[k - size, 0] * centre[j]
    if factored:
        forward_substitute(metric, out)
        back_substitute(metric, out)
    elif k >= size:
        gain(metric, row, out)


@lean
def project(
    setup: Setup, scratch: Scratch, centre: Array, precision: Array, metric: Array, x: Array, out: Array
) -> None:
    """Move x, and leave the multipliers in `out`."""
    size = len(x)
    vectors = scratch.vectors
    active = scratch.active
    directions = scratch.directions
    count = 0
    duals = vectors[DUALS]
    trial = vectors[TRIAL]
    right = vectors[RIGHT]
    signs = vectors[SIGNS]
    start = vectors[START_POINT]
    for j in range(size):
        start[j] = x[j]
    for k in range(len(out)):
        out[k] = 0.0
    for _ in range(8 * size + 32):
        k, sign, end = _worst(setup, centre, x, precision, out)
        if k < 0 or count > size:
            break
        _direction(setup, centre, k, metric, directions[count], vectors[SPARE])
        for a in range(count):
            trial[a] = sign * signs[a] * _value(setup, centre, active[a], directions[count])
        diagonal = _value(setup, centre, k, directions[count])
        if not diagonal > 0:
            break
        extend(scratch.cholesky, count, trial, diagonal * (1 + RIDGE))
        active[count] = k
        signs[count] = sign
        duals[count] = 0.0
        out[k] = sign
        right[count] = sign * (_value(setup, centre, k, start) - end)
        count += 1
        while count:
            solve(scratch.cholesky, count, right, trial)
            gone = advance(duals, trial, count)
            if gone < 0:
                break
            remove(scratch.cholesky, count, gone)
            count = count - 1
            out[active[gone]] = 0.0
            for a in range(gone, count):
                active[a] = active[a + 1]
                signs[a] = signs[a + 1]
                duals[a] = duals[a + 1]
                right[a] = right[a + 1]
                for j in range(size):
                    directions[a, j] = directions[a + 1, j]
        for j in range(size):
            x[j] = start[j]
        for a in range(count):
            for j in range(size):
                x[j] -= signs[a] * duals[a] * directions[a, j]
    scratch.sums[QPS] += count > 0
    for a in range(count):
        out[active[a]] = signs[a] * duals[a]
        if active[a] < size:
            x[active[a]] = setup.boxes[UPPER if signs[a] > 0 else LOWER, active[a]]
