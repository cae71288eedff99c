"""SSQP-Skip's local steps on sparse rows, compiled. A step costs its row's non-zeros, whatever the width."""

import math

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.jit import (
    COLUMNS,
    INTEGER,
    OUT_TABLE,
    OUT_VECTOR,
    PLACES,
    REAL,
    VECTOR,
    call_loss,
    helper,
    kernel,
)
from ssqp_stream.kernels.memory import as_bits, as_real, prefetch
from ssqp_stream.kernels.sparse import centred_row, longest_row

# What a stream keeps of each column, side by side so that a column costs one cache line.
# INFORMATION counts the rows that had it, in units of a typical one. UNIT is 1/scale², and 0 until it is seen.
# DRIFT is the step along y that each row owes it.
WEIGHT, INFORMATION, UNIT, DRIFT = range(4)
# The running quantities: the rows seen, the logarithm of the step's gain, and means of ℓ″, ℓ′², the prediction, the
# squared error in calibration, a scaled row's squared norm and a row's weight.
SEEN, GAIN, CURVATURE, NOISE, LEVEL, MISCALIBRATION, NORM, WEIGHTING = range(8)
# What the steps take from those is worked out again after this many rows, and follows them in `running`.
_REFRESH = 16
RUNNING = 18
_RATE, _PER_WEIGHT, _PER_CURVATURE, _PER_NOISE, _PER_ERROR = range(8, 13)
_GAIN_RATE, _BASE_STEP, _FACTOR, _LEVEL_REACH, _SHARE = range(13, RUNNING)

# A new column's step is this share of what would fit a typical row.
_STEP = 1.25
# An intercept's step is this many times a new column's.
INTERCEPT_BOOST = 4.0
_PRIOR_ROWS = 2.0
# A row of more columns than this tells less about each, in proportion.
_SHARED = 32.0
# The gain's rate of change.
_ADAPTATION = 0.06
# The limits of the gain's logarithm. Smaller steps cannot undo earlier large ones, so it may fall only a little.
_LEAST_GAIN = -0.5
_MOST_GAIN = 3.5
# The gain's rate of change stops falling after this many rows.
_MOST_ADAPTED = 100_000
# Rare events have little curvature, and steps of its inverse would throw the log-odds far.
LEAST_CURVATURE = 0.05
# The most rows that a running mean spans.
_WINDOW = 3000.0
# In a running mean, one row counts as at most this many times the mean.
_WILD = 100.0
# A value is wild if its square is this many times its column's. Its row moves only that column's scale.
_FAR = 1000.0
# A column with less INFORMATION than this may still shrink its scale.
_YOUNG = 40.0
# The table's entries are fetched this many non-zeros ahead.
_AHEAD = 64
_ONE_BITS, _PRIOR_BITS = (int(np.float64(value).view(np.int64)) for value in (1.0, _PRIOR_ROWS))


@helper
def base_step(running: Array) -> float:
    """The step size of a new column of unit scale, before the gain."""
    rarity = math.sqrt(min(max(running[CURVATURE] / LEAST_CURVATURE, 0.05), 1.0))
    return float(_STEP * rarity / (max(running[CURVATURE], LEAST_CURVATURE) * max(running[NORM], 1.0)))


@helper
def _decay(information: float) -> float:
    """(1 + information/2)^−¾ to within 6%, since a float's bits are nearly its logarithm.

    The power lies between AdaGrad's ½, which stays noisy, and Newton's 1, at which a diagonal stalls.
    """
    return float(as_real(_ONE_BITS - 3 * ((as_bits(_PRIOR_ROWS + information) - _PRIOR_BITS) >> 2)))


@helper
def _informed(information: float, gained: float) -> float:
    """One wild value must not freeze its column."""
    return information + min(gained, 32 + 0.1 * information)


@kernel(VECTOR)
def decays(information: Array) -> Array:
    return np.array([_decay(value) for value in information])


@helper
def _shortened(loss: int, parameter: float, z: float, target: float, slope: float, change: float) -> float:
    """The share of a change in z that leaves, halfway along it, a quarter of the slope that the step assumes."""
    share = 1.0
    for _ in range(200):
        middle = call_loss(loss, z + 0.5 * share * change, target, parameter)[1] / slope
        if middle >= 0.25 * share and call_loss(loss, z + share * change, target, parameter)[1] / slope >= -1.0:
            break
        share *= 0.5
    return share


@helper
def _refresh(running: Array) -> None:
    usual = max(running[CURVATURE], LEAST_CURVATURE)
    seen = running[SEEN]
    running[_RATE] = 1 / min(seen + 30, _WINDOW)
    running[_PER_WEIGHT] = 1 / running[WEIGHTING]
    running[_PER_CURVATURE] = 1 / usual
    # Where the curvature is below its floor, the noise is taken to be as far above what it is.
    running[_PER_NOISE] = min(running[CURVATURE] / usual, 1.0) / running[NOISE] if running[NOISE] > 0 else 0.0
    spread = math.sqrt(running[MISCALIBRATION])
    running[_PER_ERROR] = 1 / spread if spread > 0 else 0.0
    running[_GAIN_RATE] = _ADAPTATION / math.sqrt(min(seen, _MOST_ADAPTED) + 100)
    running[_SHARE] = min(1.0, _SHARED / max(running[NORM], 1.0))
    running[_LEVEL_REACH] = 10 * math.sqrt(running[NOISE]) / usual
    running[_BASE_STEP] = base_step(running)
    running[_FACTOR] = math.exp(running[GAIN])


@kernel(
    INTEGER,
    REAL,
    VECTOR,
    COLUMNS,
    COLUMNS,
    VECTOR,
    VECTOR,
    PLACES,
    COLUMNS,
    VECTOR,
    VECTOR,
    OUT_TABLE,
    OUT_VECTOR,
    OUT_VECTOR,
)
def local_steps(
    loss: int,
    parameter: float,
    values: Array,
    columns: Array,
    ends: Array,
    target: Array,
    weights: Array,
    places: Array,
    centred: Array,
    shift: Array,
    constants: Array,
    table: Array,
    running: Array,
    sums: Array,
) -> None:
    """One step for each row, in a diagonal metric that the steps themselves learn.

    The iterate is WEIGHT + elapsed·DRIFT, so the steps along y touch no column. The columns in `centred` are taken
    about `shift`. The table's last row is the intercept's. `constants` are 1 if there is an intercept, the factor by
    which INFORMATION has faded, y·x, and the intercept's y. `sums` accumulates the elapsed steps, the rows used, their
    weight and their loss.
    """
    last = len(table) - 1
    longest = longest_row(ends) + len(centred)
    final = np.uint64(max(len(columns), 1) - 1)
    intercept = constants[0]
    fade = constants[1]
    balanced = constants[2]
    lifted = constants[3]
    row_columns = np.empty(longest, np.uint32)
    entries = np.empty(longest)
    inflation = 1 / fade
    for i in range(len(target)):
        start = np.uint64(ends[i])
        stop = np.uint64(ends[i + 1])
        size = abs(target[i])
        filled = stop - start
        for k in range(filled):
            row_columns[k] = columns[start + k]
            entries[k] = values[start + k]
            size += abs(values[start + k])
        if not size < HUGE:
            continue
        if len(centred):
            filled = centred_row(values, columns, start, stop, places, centred, shift, row_columns, entries)

        # `reach` is how far a unit step along this row moves its own prediction, if the row is a usual one.
        z = table[last, WEIGHT]
        drift = table[last, DRIFT]
        reach = 0.0
        norm = 0.0
        foreseen = wild = False
        for k in range(filled):
            prefetch(table, columns[min(start + k + np.uint64(_AHEAD), final)])
            j = row_columns[k]
            entry = entries[k]
            z += table[j, WEIGHT] * entry
            drift += table[j, DRIFT] * entry
            square = entry * entry * table[j, UNIT]
            if 1 / _FAR <= square <= 1 + 1e-9:
                pass
            elif table[j, UNIT] == 0 and entry * entry > 1 / (HUGE * HUGE):
                # A solve leaves its information in the column's own unit.
                table[j, UNIT] = 1 / (entry * entry)
                square = 1.0
                table[j, INFORMATION] *= table[j, UNIT]
                foreseen |= table[j, WEIGHT] != 0
            elif 0 < square < 1 and table[j, INFORMATION] * fade < _YOUNG:
                # The scale may have come from a wild first value.
                table[j, UNIT] = 2 * table[j, UNIT]
                square = 2 * square
            elif square > _FAR and table[j, INFORMATION] * fade > _PRIOR_ROWS:
                # If such values keep coming, the scale soon reaches them.
                table[j, UNIT] *= 0.5
                table[j, WEIGHT] *= 0.5**0.5
                wild = True
            elif square > 1:
                # A new column takes on a larger scale at once, and its weight shrinks. An old one hardly moves.
                share = 1.0 if square > _FAR else 1 / (1 + table[j, INFORMATION] * fade)
                growth = 1 + (square - 1) * share
                lost = table[j, WEIGHT] * (1 - growth ** (-0.5 * share))
                table[j, WEIGHT] -= lost
                table[j, UNIT] /= growth
                z = z - lost * entry
                square = square / growth
                norm -= square - 1
            reach += square * _decay(table[j, INFORMATION] * fade + 0.5)
            norm += square
        z += sums[0] * drift
        value, slope, curvature = call_loss(loss, z, target[i], parameter)
        sums[1] += 1
        sums[2] += weights[i]
        sums[3] += weights[i] * value
        if wild:
            running[SEEN] += 1
            continue

        if np.int64(running[SEEN]) % _REFRESH == 0 or running[SEEN] < 4 * _REFRESH:
            _refresh(running)
        rate = running[_RATE]
        weight = weights[i] * running[_PER_WEIGHT]
        step = running[_BASE_STEP]
        gain = running[_FACTOR]
        # At the best step size the errors are uncorrelated with the predictions, but for what y accounts for.
        # A row that a constraint has foreseen is no test of that.
        error = 0.0 if foreseen else slope * (z - running[LEVEL]) - balanced + lifted * running[LEVEL]
        running[GAIN] = min(
            max(running[GAIN] - running[_GAIN_RATE] * min(max(error * running[_PER_ERROR], -10.0), 10.0), _LEAST_GAIN),
            _MOST_GAIN,
        )
        # No one row may throw a running mean.
        noise = min(slope * slope * running[_PER_NOISE], _WILD)
        bend = min(curvature * running[_PER_CURVATURE], _WILD)
        running[SEEN] += 1
        running[NOISE] += rate * (min(slope * slope, _WILD * running[NOISE] or HUGE) - running[NOISE])
        running[MISCALIBRATION] += rate * (
            min(error * error, _WILD * running[MISCALIBRATION] or HUGE) - running[MISCALIBRATION]
        )
        running[CURVATURE] += rate * (
            min(curvature, _WILD * max(running[CURVATURE], LEAST_CURVATURE)) - running[CURVATURE]
        )
        running[LEVEL] += rate * min(max(z - running[LEVEL], -running[_LEVEL_REACH]), running[_LEVEL_REACH])
        running[WEIGHTING] += rate * (weights[i] - running[WEIGHTING])
        running[NORM] += rate * (norm - running[NORM])

        # Half from the gradient, as in AdaGrad, and half from the curvature.
        gained = 0.5 * weight * (noise + bend) * running[_SHARE]
        if gained > 2:
            reach = 0.0
            for k in range(filled):
                square = entries[k] * entries[k] * table[row_columns[k], UNIT]
                reach += square * _decay(_informed(table[row_columns[k], INFORMATION] * fade, gained * square))
        table[last, INFORMATION] += gained * inflation
        level_step = intercept * INTERCEPT_BOOST * step * _decay(table[last, INFORMATION] * fade)
        # The step is implicit, so that it does not pass this row's own minimum.
        reach = reach * step * gain + level_step
        length = weight / max(1 + 0.5 * weight * curvature * reach, weight * curvature * reach)
        # Where the slope is the residual, the loss is its own quadratic model.
        if abs(length * slope * reach) > 1 and slope != z - target[i]:
            length *= _shortened(loss, parameter, z, target[i], slope, -length * slope * reach)
        table[last, WEIGHT] -= level_step * length * slope
        step *= gain * length * slope
        for k in range(filled):
            j = row_columns[k]
            scaled = entries[k] * table[row_columns[k], UNIT]
            known = _informed(table[j, INFORMATION] * fade, gained * scaled * entries[k])
            table[j, WEIGHT] -= step * scaled * _decay(known)
            table[j, INFORMATION] = known * inflation
        sums[0] += length
