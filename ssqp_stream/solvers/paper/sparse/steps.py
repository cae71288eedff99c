"""The local steps on sparse rows, whoever takes them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array, canonical
from ssqp_stream.kernels import sparse_steps as kernels
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import RowCounts
from ssqp_stream.problem.rows import Rows

# The entries of the kernel's `sums`.
ELAPSED, USED, WEIGHTS, LOSS = range(4)


def blank_table(count: int) -> Array:
    """Zeros, placed so that no row straddles two cache lines."""
    values = np.zeros(4 * count + 8)
    skip = -values.ctypes.data % 64 // 8
    return values[skip : skip + 4 * count].reshape(count, 4)


def used_rows(table: Array) -> Array:
    """Those that are not all 0. A row's four flags are read as one number, which is far faster than `any`."""
    return np.flatnonzero((table != 0).view(np.uint32).ravel() != 0)


def as_sparse(rows: Rows) -> Rows:
    return rows if rows.sparse else rows.with_features(canonical(rows.features))


def counts(sums: Array, offered: int) -> RowCounts:
    """Of so many rows, given the kernel's sums over them."""
    used = int(sums[USED])
    return RowCounts(used, offered - used, float(sums[WEIGHTS]), float(sums[LOSS]))


class StepConstants(NamedTuple):
    """What stays the same between two QPs."""

    centred: Array  # the columns that are taken about `shift`
    shift: Array
    fade: float  # the factor by which the table's INFORMATION has faded
    balance: Array  # y·x, and the intercept's y


@dataclass
class SparseStepper:
    """Takes a step for each row that it is given. `table`, `running` and `sums` change in place."""

    model: LinearModel
    constants: StepConstants
    table: Array
    running: Array

    def __post_init__(self) -> None:
        self.sums = np.zeros(4)
        centred = self.constants.centred
        # The kernel reads this only if some column is centred.
        self._places = np.zeros(len(self.table) - 1 if len(centred) else 0, np.int16)
        self._places[centred] = np.arange(1, len(centred) + 1)
        loss, parameter = self.model._loss()
        self._loss = loss.address, parameter
        self._fixed = np.array([self.model.intercept, self.constants.fade, *self.constants.balance])

    def learn(self, rows: Rows) -> None:
        rows = rows.contiguous()
        values, columns, ends = rows.arrays
        self.steps(values, columns, ends, rows.target, rows.weights)

    def steps(self, values: Array, columns: Array, ends: Array, target: Array, weights: Array) -> None:
        """On rows that are given as CSR's arrays."""
        constants = self.constants
        kernels.local_steps(
            *self._loss,
            values,
            columns,
            ends,
            target,
            weights,
            self._places,
            constants.centred,
            constants.shift,
            self._fixed,
            self.table,
            self.running,
            self.sums,
        )
