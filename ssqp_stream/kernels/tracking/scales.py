"""Running centres and scales of raw columns, which no single row can spoil."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import leaf, lean
from ssqp_stream.kernels.tracking.layout import EXTREME, MEAN, VARIANCE

# A value counts as at most this many standard deviations.
_CLIP = 10.0
# A value that was clipped raises the variance as if there were at most this many rows.
_GROWTH_ROWS = 4096


@lean
def _median(values: Array, count: int) -> float:
    """The lower median of the first few values."""
    for i in range(1, count):
        for j in range(i, 0, -1):
            if values[j] < values[j - 1]:
                values[j], values[j - 1] = values[j - 1], values[j]
    return float(values[(count - 1) // 2])


@lean
def start(columns: Array, j: int, rows: Array, count: int, centred: bool, spare: Array) -> None:
    """Column j's moments, from the median and the median deviation of the first rows."""
    for i in range(count):
        spare[i] = rows[i, j]
    middle = _median(spare, count) if centred else 0.0
    extreme = middle
    for i in range(count):
        spare[i] = -abs(rows[i, j] - middle)
        extreme = rows[i, j] if -spare[i] > abs(extreme - middle) else extreme
    columns[MEAN, j] = middle
    columns[EXTREME, j] = extreme
    columns[VARIANCE, j] = (1.5 * _median(spare, count)) ** 2


@leaf
def observe(columns: Array, j: int, value: float, count: float, centred: bool) -> None:
    """The farthest value so far is held back, and counts only once a farther one has come."""
    mean = columns[MEAN, j]
    variance = columns[VARIANCE, j]
    if abs(value - mean) > abs(columns[EXTREME, j] - mean):
        value, columns[EXTREME, j] = columns[EXTREME, j], value
    deviation = value - mean
    gain = 1.0 / count
    if deviation * deviation > _CLIP**2 * variance > 0:
        deviation = math.copysign(_CLIP * math.sqrt(variance), deviation)
        gain = max(gain, 1 / _GROWTH_ROWS)
    columns[MEAN, j] += centred * gain * deviation
    columns[VARIANCE, j] += gain * (deviation * deviation - variance)


@leaf
def squared_scale(columns: Array, j: int) -> float:
    """0 for a column that has never moved."""
    return float(columns[VARIANCE, j] or (columns[EXTREME, j] - columns[MEAN, j]) ** 2)
