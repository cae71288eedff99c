"""A feasible model's prediction for one sparse row, while the local steps have moved on from the last QP."""

from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import COLUMNS, INDICES, PLACES, REAL, TABLE, VECTOR, kernel, lean
from ssqp_stream.kernels.sparse_steps import DRIFT, WEIGHT

# A variable follows the steps within its bounds, or stays at the last QP's value, or stays only if that is 0.
FREE, HELD, HELD_AT_ZERO = range(3)


class _Limits(NamedTuple):
    """What keeps the model feasible."""

    marks: Array  # of each variable, or none if nothing constrains the model
    lower: Array  # its bounds, or none
    upper: Array
    solved: Array  # the last QP's variables, in order
    answer: Array  # and their values


@lean
def _served(limits: _Limits, variable: int, stepped: float) -> float:
    if not len(limits.marks):
        return stepped
    if limits.marks[variable] != FREE:
        low = 0
        high = len(limits.solved)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if limits.solved[middle] < variable else (low, middle)
        last = limits.answer[low] if low < len(limits.solved) and limits.solved[low] == variable else 0.0
        if limits.marks[variable] == HELD or last == 0:
            return float(last)
    if len(limits.lower):
        return float(min(max(stepped, limits.lower[variable]), limits.upper[variable]))
    return stepped


@kernel(VECTOR, COLUMNS, TABLE, REAL, COLUMNS, VECTOR, INDICES, PLACES, VECTOR, VECTOR, INDICES, VECTOR)
def predictor(
    values: Array,
    columns: Array,
    table: Array,
    elapsed: float,
    centred: Array,
    shift: Array,
    shape: Array,
    marks: Array,
    lower: Array,
    upper: Array,
    solved: Array,
    answer: Array,
) -> float:
    """`shape` is the program's width, and 1 if it has an intercept. The table may have columns that are newer."""
    width = shape[0]
    limits = _Limits(marks, lower, upper, solved, answer)
    z = 0.0
    for k in range(len(values)):
        j = np.int64(columns[k])
        # A constraint may turn out to cover a new column.
        if j < width or not len(marks):
            z += values[k] * _served(limits, j, table[j, WEIGHT] + elapsed * table[j, DRIFT])
    if not shape[1]:
        return z
    intercept = table[-1, WEIGHT] + elapsed * table[-1, DRIFT]
    for k in range(len(centred)):
        j = np.int64(centred[k])
        intercept -= shift[k] * _served(limits, j, table[j, WEIGHT] + elapsed * table[j, DRIFT])
    return float(z + _served(limits, width, intercept))
