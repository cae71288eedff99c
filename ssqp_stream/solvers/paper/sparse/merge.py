"""How the workers' changes to the table become one.

Algorithm 2 takes their mean. A sparse column is touched by few workers, so the mean would waste most of its steps, and
the sum would overshoot in the columns that all of them have moved the same way. So each worker's change is divided by
the step size that the column had there, and the sum is multiplied by the one that all the rows together give it:

    Δw = c · η(I + Σ ΔIᵢ, min uᵢ) · Σ Δwᵢ / η(I + ΔIᵢ, uᵢ),    η(I, u) = √(u / (2 + I))

Here I is the column's information, and u its unit. The factor c is one of three, by the share of the workers that
touched the column. A search finds them on rows that no worker has learnt. One worker's change is taken as it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import HUGE, Array, csr
from ssqp_stream.kernels.merging import columns as kernels
from ssqp_stream.kernels.sparse_steps import CURVATURE, DRIFT, GAIN, NOISE, SEEN, WEIGHT
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.paper.sparse.search import FactorSearch
from ssqp_stream.solvers.paper.sparse.steps import ELAPSED, SparseStepper

# A column is rare if under the first share of the other workers touched it too, and common from the second.
_CLASS_EDGES = (0.25, 0.9)
_CLASSES = len(_CLASS_EDGES) + 1
# The workers' changes in the logarithm of the gain add up, but to no more than this beyond their mean.
_GAIN_REACH = 0.5


@dataclass(frozen=True)
class ColumnSums:
    """Some workers' changes to the columns that they touched. The last column is the intercept, whose unit is 1."""

    columns: Array  # sorted
    sums: Array  # (columns, 4), as the kernels lay them out

    @classmethod
    def of(cls, table: Array, columns: Array, before: Array, fade: float) -> "ColumnSums":
        """Of one worker, whose table had the rows `before` at these columns. That array is reused."""
        kernels.summarise(table, columns, fade, before)
        return cls(columns, before)

    @classmethod
    def untouched(cls, columns: Array) -> "ColumnSums":
        sums = np.zeros((len(columns), 4))
        sums[:, kernels.LEAST_UNIT] = np.inf
        return cls(columns.astype(np.int32), sums)

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        most = len(self.columns) + len(other.columns)
        columns = np.empty(most, np.int32)
        sums = np.empty((most, 4))
        count = kernels.add_sorted(self.columns, self.sums, other.columns, other.sums, columns, sums)
        return ColumnSums(columns[:count], sums[:count])


class Correction(NamedTuple):
    """The paper's y, at the columns where it may not be 0."""

    columns: Array
    y: Array


class _Directions(NamedTuple):
    """A change to some columns, as one direction for each class."""

    columns: Array
    change: Array
    classes: Array

    def at(self, wanted: Array) -> Array:
        """As (wanted, classes)."""
        places = self.columns.searchsorted(wanted.astype(np.int32))
        found = np.zeros((len(wanted), _CLASSES))
        found[np.arange(len(wanted)), self.classes[places]] = self.change[places] * (self.columns[places] == wanted)
        return found


def merge_running(running: Array, mean: Array, seen: float, workers: int) -> None:
    """Set the running quantities from their `mean` over the workers, who saw so many more rows."""
    before = running.copy()
    running[:] = mean
    running[SEEN] = before[SEEN] + seen
    running[GAIN] += np.clip((workers - 1) * (mean[GAIN] - before[GAIN]), -_GAIN_REACH, _GAIN_REACH)


@dataclass(frozen=True)
class Merge:
    """Moves the table of a stepper that has the workers' `sums`."""

    stepper: SparseStepper
    workers: int  # that have learnt rows
    correction: Correction
    held_out: Rows | None

    def apply(self, changes: ColumnSums) -> None:
        table = self.stepper.table
        elapsed = self.stepper.sums[ELAPSED]
        changes = self._with_drifting(changes)
        columns = changes.columns
        change = np.empty(len(columns))
        kernels.absorb(columns, changes.sums, self.stepper.constants.fade, elapsed, table, change)
        if self.workers > 1:
            shares = (np.arange(self.workers + 1) - 1) / (self.workers - 1)
            touches = changes.sums[:, kernels.TOUCHES].astype(np.int64)
            classes = np.take(np.searchsorted(_CLASS_EDGES, shares, "right"), touches, mode="clip")
            change *= self._factors(_Directions(columns, change, classes))[classes]
        weights = table[:, WEIGHT]
        weights[columns] += change
        # The table's iterate is WEIGHT + elapsed·DRIFT.
        weights[self.correction.columns] -= elapsed * table[self.correction.columns, DRIFT]

    def _with_drifting(self, changes: ColumnSums) -> ColumnSums:
        """Also listing the columns that only y has moved."""
        columns = self.correction.columns
        missing = columns[changes.columns[changes.columns.searchsorted(columns.astype(np.int32))] != columns]
        return changes + ColumnSums.untouched(missing) if len(missing) else changes

    def _factors(self, directions: _Directions) -> Array:
        """For the rare columns, those between, and the common ones."""
        usual = np.array([1.0, 0.5, self.workers**-0.5])
        rows = self.held_out
        if rows is None:
            return usual
        values, indices, ends = rows.arrays
        # With a column for each non-zero, so that it multiplies what is gathered at `indices`.
        spread = csr(values, np.arange(len(values), dtype=np.int32), ends, len(values))
        constants = self.stepper.constants
        weights = self.stepper.table[:, WEIGHT]
        # The part of each row's predictor that is the same for all: the intercept, less the centred columns' shifts.
        shared = np.append(constants.centred, len(weights) - 1)
        levels = np.append(-constants.shift, 1.0)
        running = self.stepper.running
        search = FactorSearch(
            self.stepper.model,
            rows,
            predictor=spread @ weights[indices] + levels @ weights[shared],
            directions=spread @ directions.at(indices) + levels @ directions.at(shared),
            corrections=self.correction.y @ directions.at(self.correction.columns),
            usual=usual,
            dispersion=running[NOISE] / max(running[CURVATURE], 1 / HUGE),
        )
        return search.without_wild_rows().best()
