"""Quadratic splines, written so that a shape and a penalty are simple.

The first coefficient is the slope at the first knot, and each other is the change in slope between two knots. So the
slope is linear between knots and constant beyond them, and a curve rises everywhere exactly if it does at every knot.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array, Matrix, dense, largest

_BLOCK = 1 << 14
_CELLS = 100
# 0 would put the knots at even ranks, and 1 at even distances. The first is taken that crowds no interval.
_EVENNESS = (0.75, 0.5, 0.25, 0.0)
# An interval is crowded if it has this many times its share of the values.
_CROWDED = 2.5
# A value is far if it lies this many ranges beyond all but this share of the values at its end.
_FAR = 20.0
_TAIL = 0.02
# An interval's roughness is judged over at most this many times the range that knots as close as its own would have.
_REACH = 4.0
# Rounding spoils a curve whose range is this many of its shortest intervals, or that has a row this many ranges away.
_WIDEST_SPAN = 3e7
_LOST = 1e3


def _bulk(distinct: Array) -> Array:
    """Of sorted values, those within `_FAR` times the range that is left once both tails are trimmed."""
    trimmed = math.ceil(_TAIL * len(distinct)) if len(distinct) > 5 else 0
    low = distinct[trimmed]
    high = distinct[-1 - trimmed]
    reach = _FAR * (high - low)
    return np.asarray(distinct[(distinct >= low - reach) & (distinct <= high + reach)])


def _spread_knots(distinct: Array, count: int, evenness: float) -> Array:
    """Their density goes as that of the values to the power 1 − evenness."""
    edges = np.unique(np.quantile(distinct, np.linspace(0, 1, min(len(distinct), _CELLS + 1))))
    lengths = np.diff(edges) ** evenness
    for _ in range(30):
        lengths = np.minimum(lengths, max(lengths.sum() / (count - 1), np.median(lengths)))
    along = np.append(0.0, np.cumsum(lengths))
    return np.asarray(np.interp(np.linspace(0, along[-1], count), along, edges))


class Knots(NamedTuple):
    """A curve's knots, and the values past which it is level, where it has far values."""

    knots: list[float]
    limits: list[float | None]


def choose_knots(values: Array, count: int) -> Knots:
    """As evenly spaced as the bulk of the distinct values allows. A curve has a coefficient for each.

    Far values get one knot at their end. They count as lying on it, or they would drown the others in every sum.
    """
    distinct = np.unique(values[np.isfinite(values)])
    if (count := min(count, len(distinct) - 1)) < 2:
        return Knots([float(distinct[0])], [None, None])
    bulk = _bulk(distinct)
    reach = _FAR * float(np.ptp(bulk))
    ends = np.clip(distinct[[0, -1]], bulk[0] - reach, bulk[-1] + reach)
    limits = [None if end == extreme else float(end) for end, extreme in zip(ends, distinct[[0, -1]], strict=True)]
    far = np.setdiff1d(ends, bulk)[: count - 2]
    count -= len(far)
    for evenness in _EVENNESS:
        knots = _spread_knots(bulk, count, evenness)
        if np.histogram(bulk, knots)[0].max() <= _CROWDED * len(bulk) / (count - 1):
            break
    return Knots(list(map(float, np.union1d(knots, far))), limits)


def spline_basis(values: Array, knots: Sequence[float]) -> Array:
    """The curve is 0 at the first knot. Each column is contiguous."""
    basis = np.empty((len(knots), len(values)))
    ends = np.array(knots)[:, None]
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
        """The weight R³/h of each squared change of slope, over an interval of length h.

        With R as the knots' range, their sum is ∫f″² in units of that range. Where knots are far closer than
        elsewhere, R shrinks with them: a curve that bends as its column spreads out is not rough.
        """
        lengths = np.diff(self.knots)
        # An interval that reaches out to a far value counts as a few of its neighbours.
        neighbours = np.minimum(np.append(np.inf, lengths[:-1]), np.append(lengths[1:], np.inf))
        spacing = np.minimum(lengths, _REACH * neighbours)
        ranges = np.minimum(np.ptp(self.knots), _REACH * len(lengths) * spacing)
        return np.asarray(ranges**3 / lengths)

    @property
    def warning(self) -> str | None:
        if len(self.knots) < 3 or np.ptp(self.knots) < _WIDEST_SPAN * np.diff(self.knots).min():
            return None
        return f"{self.feature!r} spans so many orders of magnitude that its curve may be rough. Use its logarithm."

    def is_left_by(self, features: Matrix) -> bool:
        """Whether some of these rows lie so far outside the knots that they drown the others."""
        return len(self.knots) > 1 and largest(dense(features[:, [self.first]])) > _LOST * np.ptp(self.knots)

    def grid(self, each: int = 4) -> Array:
        """Points at which to draw it."""
        if len(self.knots) == 1:
            return self.knots[0] + np.arange(2.0)
        return np.asarray(
            np.interp(np.arange(each * (len(self.knots) - 1) + 1) / each, range(len(self.knots)), self.knots)
        )
