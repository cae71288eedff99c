"""How the workers' changes to the table become one.

Algorithm 2 takes their mean. A sparse column is touched by few workers, so the mean would waste most of its steps, and
the sum would overshoot in the columns that all of them have moved the same way. So each worker's change is divided by
the step size that the column had there, and the sum is multiplied by the one that all the rows together give it:

    Δw = c · η(I + Σ ΔIᵢ, min uᵢ) · Σ Δwᵢ / η(I + ΔIᵢ, uᵢ),    η(I, u) = √(u / (2 + I))

Here I is the column's information, and u its unit. The factor c is one of three, by the share of the workers that
touched the column. A search finds them on rows that no worker has learnt. One worker's change is taken as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import HUGE, Array, csr
from ssqp_stream.kernels.sparse_steps import CURVATURE, DRIFT, GAIN, INFORMATION, NOISE, SEEN, UNIT, WEIGHT
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.paper.sparse.search import FactorSearch
from ssqp_stream.solvers.paper.sparse.steps import ELAPSED, SparseStepper

# A column is rare if under the first share of the other workers touched it too, and common from the second.
_CLASS_EDGES = (0.25, 0.9)
_CLASSES = len(_CLASS_EDGES) + 1
# The workers' changes in the logarithm of the gain add up, but to no more than this beyond their mean.
_GAIN_REACH = 0.5


def _step_size(information: Array, unit: Array) -> Array:
    return np.asarray(np.sqrt(unit / (2 + np.maximum(information, 0.0))))


def _information(entries: Array, unit: Array) -> Array:
    """A solve leaves a column's information in the column's own unit, until a row gives it one."""
    return np.asarray(entries[:, INFORMATION] * np.where(entries[:, UNIT] > 0, 1.0, unit))


@dataclass(frozen=True)
class ColumnSums:
    """Some workers' changes to the columns that they touched. The last column is the intercept, whose unit is 1."""

    columns: Array  # sorted
    touches: Array  # by how many workers
    units: Array  # min u
    gained: Array  # Σ ΔI/u
    pulls: Array  # Σ Δw/η

    @classmethod
    def of(cls, columns: Array, before: Array, after: Array, fade: float) -> "ColumnSums":
        """Of one worker, given the table's rows at these columns."""
        units = np.append(after[:-1, UNIT], 1.0)
        if not units.all():
            # The others have had only zeros.
            had = units > 0
            return cls.of(columns[had], before[had], after[had], fade)
        gained = after[:, INFORMATION] - _information(before, units)
        pulls = (after[:, WEIGHT] - before[:, WEIGHT]) / _step_size(fade * after[:, INFORMATION], units)
        return cls(columns, np.ones(len(columns), np.int32), units, gained / units, pulls)

    @classmethod
    def untouched(cls, columns: Array) -> "ColumnSums":
        count = len(columns)
        return cls(
            columns.astype(np.int32),
            np.zeros(count, np.int32),
            np.full(count, np.inf),
            np.zeros(count),
            np.zeros(count),
        )

    @classmethod
    def total(cls, parts: Sequence["ColumnSums"]) -> "ColumnSums":
        if len(parts) == 1:
            return parts[0]
        columns = np.concatenate([part.columns for part in parts])
        order = np.argsort(columns, kind="stable")
        columns = columns[order]
        firsts = np.flatnonzero(np.diff(columns, prepend=-1))

        def folded(operation: np.ufunc, field: str) -> Array:
            values = np.concatenate([getattr(part, field) for part in parts])
            return np.asarray(operation.reduceat(values[order], firsts, dtype=values.dtype))

        return cls(
            columns[firsts],
            folded(np.add, "touches"),
            folded(np.minimum, "units"),
            folded(np.add, "gained"),
            folded(np.add, "pulls"),
        )


class Correction(NamedTuple):
    """The paper's y, at the columns where it may not be 0."""

    columns: Array
    y: Array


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
        fade = self.stepper.constants.fade
        changes = self._with_drifting(changes)
        entries = np.take(table, changes.columns, axis=0)
        touched = changes.touches > 0
        units = np.where(touched, changes.units, 1.0)
        known = _information(entries, units)
        gained = changes.gained * units
        step = _step_size(fade * (known + gained), units)
        change = step * changes.pulls
        # The steps along y balance those along the rows, so they are scaled alike.
        drifting = np.searchsorted(changes.columns, self.correction.columns)
        drift = self.stepper.sums[ELAPSED] * entries[drifting, DRIFT]
        one_workers = known[drifting] + gained[drifting] / np.maximum(changes.touches[drifting], 1)
        change[drifting] += drift * step[drifting] / _step_size(fade * one_workers, units[drifting])
        if self.workers > 1:
            shares = (np.arange(changes.touches.max() + 1) - 1) / (self.workers - 1)
            classes = np.searchsorted(_CLASS_EDGES, shares, "right")[changes.touches]
            change *= self._factors(changes.columns, change, classes, drifting)[classes]
        # The table's iterate is WEIGHT + elapsed·DRIFT.
        change[drifting] -= drift
        entries[:, WEIGHT] += change
        entries[:, INFORMATION] = np.maximum(known + gained, 0.0)
        np.copyto(entries[:-1, UNIT], units[:-1], where=touched[:-1])
        table[changes.columns] = entries

    def _with_drifting(self, changes: ColumnSums) -> ColumnSums:
        """Also listing the columns that only y has moved."""
        columns = self.correction.columns
        missing = columns[changes.columns[np.searchsorted(changes.columns, columns)] != columns]
        return ColumnSums.total([changes, ColumnSums.untouched(missing)]) if len(missing) else changes

    def _factors(self, columns: Array, change: Array, classes: Array, drifting: Array) -> Array:
        """For the rare columns, those between, and the common ones."""
        usual = np.array([1.0, 0.5, self.workers**-0.5])
        rows = self.held_out
        if rows is None:
            return usual
        centred, shift, *_ = self.stepper.constants
        moves = np.zeros((len(columns) + 1, _CLASSES))
        moves[np.arange(len(columns)), classes] = change
        values, indices, ends = rows.arrays
        directions = csr(values, _places(columns, indices), ends, len(moves)) @ moves
        directions += moves[-2] - shift @ moves[_places(columns, centred)]
        weights = self.stepper.table[:, WEIGHT]
        predictor = csr(values * weights[indices], np.zeros_like(indices), ends, 1) @ np.ones(1)
        predictor += weights[-1] - shift @ weights[centred]
        running = self.stepper.running
        dispersion = running[NOISE] / max(running[CURVATURE], 1 / HUGE)
        corrections = self.correction.y @ moves[drifting]
        return FactorSearch(self.stepper.model, rows, predictor, directions, corrections, usual, dispersion).best()


def _places(columns: Array, wanted: Array) -> Array:
    """Of each of `wanted` among the sorted columns, or one past their end if it is not there."""
    places = np.searchsorted(columns, wanted)
    return np.where(columns[places] == wanted, places, len(columns)).astype(np.int32)
