"""Quadratic splines, written so that a shape and a penalty are simple.

The first coefficient is the slope at the first knot, and each other is the change in slope between two knots. So the
slope is linear between knots and constant beyond them, and a curve rises everywhere exactly if it does at every knot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array

_BLOCK, _CELLS = 1 << 14, 100
# 0 would put the knots at even ranks, and 1 at even distances.
_EVENNESS = 0.75


def choose_knots(values: Array, count: int) -> list[float]:
    """Their density goes as a root of that of the distinct values, so that a tail gets some and a wild value one.

    A curve has a coefficient for each.
    """
    distinct = np.unique(values[np.isfinite(values)])
    if (count := min(count, len(distinct) - 1)) < 2:
        return [float(distinct[0])]
    edges = np.unique(np.quantile(distinct, np.linspace(0, 1, min(len(distinct), _CELLS + 1))))
    lengths = np.diff(edges) ** _EVENNESS
    for _ in range(30):
        lengths = np.minimum(lengths, max(lengths.sum() / (count - 1), np.median(lengths)))
    along = np.append(0.0, np.cumsum(lengths))
    return list(map(float, np.unique(np.interp(np.linspace(0, along[-1], count), along, edges))))


def spline_basis(values: Array, knots: Sequence[float]) -> Array:
    """The curve is 0 at the first knot. Each column is contiguous."""
    basis, ends = np.empty((len(knots), len(values))), np.array(knots)[:, None]
    with np.errstate(invalid="ignore"):
        basis[0] = values - knots[0]
        for start in range(0, len(values), _BLOCK):
            past = np.maximum(values[start : start + _BLOCK] - ends, 0.0)
            within = np.minimum(past[:-1], widths := np.diff(ends, axis=0))
            within *= within
            within *= 0.5 / widths
            np.add(within, past[1:], out=basis[1:, start : start + _BLOCK])
    return basis.T


@dataclass(frozen=True)
class Curve:
    """A feature's spline, whose coefficients are the model's from `first` on."""

    feature: str
    knots: Sequence[float]
    first: int

    @property
    def columns(self) -> Array:
        return self.first + np.arange(len(self.knots))

    @property
    def roughness(self) -> Array:
        """The weight of each squared change of slope in ∫f″², with the knots' range taken as 1."""
        return np.asarray(np.ptp(self.knots) ** 3 / np.diff(self.knots))

    def grid(self, each: int = 4) -> Array:
        """Points at which to draw it."""
        if len(self.knots) == 1:
            return self.knots[0] + np.arange(2.0)
        return np.asarray(
            np.interp(np.arange(each * (len(self.knots) - 1) + 1) / each, range(len(self.knots)), self.knots)
        )
