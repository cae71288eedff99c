"""A weighted sample of the rows that a stream has summarised, and the sums that make its estimates precise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.rows import Rows

# The columns of `Subsample.notes`. A row is in the sample because its DRAW was below its CHANCE. It was summarised by
# its SLOPE and CURVATURE at PREDICTOR. ONE and TARGET are its control variates, or 0 if it is too wild to have any.
DRAW, CHANCE, PREDICTOR, SLOPE, CURVATURE, ONE, TARGET = range(7)
GOLDEN = (5**0.5 - 1) / 2


def draws(start: float, count: int) -> Array:
    """Evenly spread in [0, 1) over any run of rows, and with no period. The next run starts at `start + count`."""
    spread = (start + np.arange(count)) * GOLDEN
    return np.asarray(spread - np.floor(spread))


@dataclass(frozen=True)
class SubsampleRule:
    """A row's chance is `rate` times its `importance`."""

    rate: float = 1e100
    position: float = 0.0  # of the first row, for `draws`
    probes: Array | None = None  # (k, size): their mean squared response is a row's leverage
    squared_slope: float = np.inf  # the mean
    fences: tuple[float, float] = (0.0, 0.0)  # a target counts as a control variate only up to these


def importance(rule: SubsampleRule, weights: Array, leverage: Array, slope: Array) -> Array:
    """Leverage is the columns' alone, so a row counts however little the present model cares about it."""
    return np.asarray(weights * np.sqrt(1 + leverage * np.minimum(1 + slope**2 / rule.squared_slope, 1e100)))


@dataclass(frozen=True)
class Subsample:
    """`totals` are Σ weight·c·(row, 1) over all the rows that it stands for, for each control variate c."""

    rows: Rows
    notes: Array  # (n, 7)
    totals: Array  # (2, size)

    @classmethod
    def join(cls, parts: Sequence["Subsample"]) -> "Subsample":
        if len(parts) == 1:
            return parts[0]
        notes = np.vstack([part.notes for part in parts])
        totals = np.sum([part.totals for part in parts], axis=0)
        return cls(Rows.join([part.rows for part in parts]), notes, totals)

    def thinned(self, chances: Array) -> "Subsample":
        """A chance can only fall, since the rows that missed the old one are gone."""
        kept = self.notes[:, DRAW] < chances
        notes = self.notes[kept]
        notes[:, CHANCE] = np.minimum(notes[:, CHANCE], chances[kept])
        return replace(self, rows=self.rows[kept], notes=notes)

    @property
    def weighted(self) -> Rows:
        """With the weights by which they stand for all."""
        return self.rows.reweighted(1 / self.notes[:, CHANCE])
