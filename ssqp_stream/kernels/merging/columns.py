"""The loops over touched columns in the merge of sparse steps. `solvers/paper/sparse/merge.py` has the formula."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import COLUMNS, OUT_COLUMNS, OUT_TABLE, OUT_VECTOR, REAL, TABLE, kernel, leaf
from ssqp_stream.kernels.sparse_steps import DRIFT, INFORMATION, UNIT, WEIGHT

# What is summed for each column: the workers that touched it, min u, Σ ΔI/u and Σ Δw/η.
TOUCHES, LEAST_UNIT, GAINED, PULL = range(4)


@leaf
def _step_size(information: float, unit: float) -> float:
    return math.sqrt(unit / (2 + max(information, 0.0)))


@leaf
def _information(information: float, old_unit: float, unit: float) -> float:
    """A solve leaves a column's information in the column's own unit, until a row gives it one."""
    return information if old_unit > 0 else information * unit


@kernel(TABLE, COLUMNS, REAL, OUT_TABLE)
def summarise(table: Array, columns: Array, fade: float, sums: Array) -> None:
    """One worker's sums, in place of the table's earlier rows, which `sums` holds. The last is the intercept's."""
    for k in range(len(columns)):
        after = table[columns[k]]
        unit = 1.0 if k == len(columns) - 1 else after[UNIT]
        if unit == 0:
            # It has had only zeros.
            sums[k, :] = 0.0
            sums[k, LEAST_UNIT] = math.inf
            continue
        gained = after[INFORMATION] - _information(sums[k, INFORMATION], sums[k, UNIT], unit)
        pull = (after[WEIGHT] - sums[k, WEIGHT]) / _step_size(fade * after[INFORMATION], unit)
        sums[k, TOUCHES] = 1.0
        sums[k, LEAST_UNIT] = unit
        sums[k, GAINED] = gained / unit
        sums[k, PULL] = pull


@kernel(COLUMNS, TABLE, COLUMNS, TABLE, OUT_COLUMNS, OUT_TABLE)
def add_sorted(left: Array, left_sums: Array, right: Array, right_sums: Array, columns: Array, sums: Array) -> int:
    """Fill `columns` and `sums` with the total of two sorted lists, and return its length."""
    i = 0
    j = 0
    count = 0
    while i < len(left) or j < len(right):
        from_left = j == len(right) or (i < len(left) and left[i] <= right[j])
        from_right = i == len(left) or (j < len(right) and right[j] <= left[i])
        columns[count] = left[i] if from_left else right[j]
        for entry in range(4):
            sums[count, entry] = left_sums[i, entry] if from_left else right_sums[j, entry]
        if from_left and from_right:
            sums[count, TOUCHES] += right_sums[j, TOUCHES]
            sums[count, LEAST_UNIT] = min(sums[count, LEAST_UNIT], right_sums[j, LEAST_UNIT])
            sums[count, GAINED] += right_sums[j, GAINED]
            sums[count, PULL] += right_sums[j, PULL]
        i += from_left
        j += from_right
        count += 1
    return count


@kernel(COLUMNS, TABLE, REAL, REAL, OUT_TABLE, OUT_VECTOR)
def absorb(columns: Array, sums: Array, fade: float, elapsed: float, table: Array, changes: Array) -> None:
    """Give the table its new units and information, and fill `changes` with Δw/c, steps along y included."""
    for k in range(len(columns)):
        row = table[columns[k]]
        changes[k] = elapsed * row[DRIFT]
        if not sums[k, TOUCHES]:
            continue
        unit = sums[k, LEAST_UNIT]
        known = _information(row[INFORMATION], row[UNIT], unit)
        gained = sums[k, GAINED] * unit
        step = _step_size(fade * (known + gained), unit)
        if changes[k]:
            # The steps along y balance those along the rows, so they are scaled alike.
            changes[k] *= step / _step_size(fade * (known + gained / sums[k, TOUCHES]), unit)
        changes[k] += step * sums[k, PULL]
        row[INFORMATION] = max(known + gained, 0.0)
        if k < len(columns) - 1:
            row[UNIT] = unit
