"""A bound on the conditional value at risk: the mean of the worst share 1 − level of the rows' losses.

By Rockafellar and Uryasev it is min over t of t + mean(max(loss − t, 0))/(1 − level). The kink is smoothed to
ε·log(1 + exp((loss − t)/ε)), which is never less, so the true bound holds. With p the slopes of that function, the
p-weighted mean loss is never more than the true value at any x. The two therefore enclose the optimum, and a solve
lowers ε until they are within its tolerance.

Rows are sampled by their nearness to t, so that all those near the kink are kept. The others' part is linear.
"""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.over_rows.mean import most_rows
from ssqp_stream.problem.over_rows.row_functions import RowFunction
from ssqp_stream.problem.over_rows.rule import Rule
from ssqp_stream.problem.over_rows.sampled import Remainder, Sample
from ssqp_stream.problem.rows import Rows

# ε as a share of the losses' spread: in a stream and at the start of a solve, and the most that one pass lowers it by.
_FIRST_SMOOTHING = 0.01
_STREAM_SMOOTHING = 0.003
_MOST_SHARPENING = 8.0
# A solve ends when the enclosure is this share of the value, or of the spread if that is more.
_GAP = 3e-7
# Beyond this many ε from the threshold, a row is wholly in the tail or out of it.
_REACH = 36.0


class _Tail(NamedTuple):
    """The smoothed tail at one point."""

    losses: Array
    threshold: float
    slopes: Array  # of each row's smoothed kink, from 0 to 1
    remainder: Remainder  # over the tail's weight


def _spread(losses: Array, weights: Array) -> float:
    mean = np.average(losses, weights=weights)
    return float(np.average(np.abs(losses - mean), weights=weights)) or abs(float(mean)) or 1.0


class TailBlock(Block):
    """The smoothed value ≤ bound. With no bound, it is at most the last variable, which the objective then is."""

    sharp = True

    def __init__(self, rule: "TailMean", model: Objective, kept: Sample, smoothing: float) -> None:
        super().__init__(np.array([-np.inf]), np.array([rule.bound or 0.0]))
        self._function = rule.function
        self._is_objective = rule.bound is None
        self._model = model
        self._kept = kept
        self._smoothing = smoothing
        self._tail_weight = (1 - rule.level) * kept.weight
        self._shares = kept.rows.weights / self._tail_weight
        self._last: tuple[Array, _Tail] | None = None

    def _remainder(self, x: Array) -> Remainder:
        remainder = self._kept.remainder or Remainder(x, 0.0, np.zeros(len(x)))
        return remainder.about(x) * (1 / self._tail_weight)

    def at(self, x: Array) -> _Tail:
        if self._last and np.array_equal(self._last[0], x):
            return self._last[1]
        losses = self._function.values(self._model, x, self._kept.rows)
        remainder = self._remainder(x)
        width = self._smoothing
        wanted = float(np.clip(1 - remainder.above, 1e-9, (1 - 1e-9) * self._shares.sum()))
        kink = _quantile(losses, self._shares, wanted)
        near = np.flatnonzero(np.abs(losses - kink) <= 2 * _REACH * width)
        wanted -= self._shares[losses - kink > 2 * _REACH * width].sum()
        scaled = (losses[near] - kink) / width

        def surplus(shift: float) -> float:
            return float(self._shares[near] @ expit(scaled - shift) - wanted)

        shift = brentq(surplus, -_REACH, _REACH, xtol=1e-12) if surplus(-_REACH) > 0 > surplus(_REACH) else 0.0
        threshold = kink + width * shift
        tail = _Tail(losses, threshold, expit((losses - threshold) / width), remainder)
        self._last = x.copy(), tail
        return tail

    def _value(self, tail: _Tail, threshold: float, beyond: Array) -> float:
        return threshold * (1 - tail.remainder.above) + float(self._shares @ beyond) + tail.remainder.value

    def smoothed(self, x: Array) -> float:
        tail = self.at(x)
        beyond = self._smoothing * np.logaddexp(0.0, (tail.losses - tail.threshold) / self._smoothing)
        return self._value(tail, tail.threshold, beyond)

    def exact(self, x: Array) -> tuple[float, float]:
        """The true value, and the value at risk."""
        tail = self.at(x)
        kink = _quantile(tail.losses, self._shares, 1 - tail.remainder.above)
        return self._value(tail, kink, np.maximum(tail.losses - kink, 0.0)), kink

    def gap(self, x: Array) -> float:
        """The width of the enclosure, over the size of the value."""
        tail = self.at(x)
        smoothed = self.smoothed(x)
        least = self._value(tail, tail.threshold, tail.slopes * (tail.losses - tail.threshold))
        return float((smoothed - least) / max(abs(smoothed), _spread(tail.losses, self._shares)))

    def values(self, x: Array) -> Array:
        return np.array([self.smoothed(x) - self._is_objective * x[-1]])

    def jacobian(self, x: Array) -> Array:
        tail = self.at(x)
        inside = np.flatnonzero(tail.slopes > 1e-16)
        slopes = self._function.jacobian(self._model, x, self._kept.rows[inside])
        gradient = (self._shares * tail.slopes)[inside] @ slopes + tail.remainder.gradient
        gradient[-1] -= self._is_objective
        return np.asarray(gradient[None, :])

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        """The threshold moves with x, which centres the gradients of the rows at the kink."""
        tail = self.at(x)
        rows = self._kept.rows
        bends = self._shares * tail.slopes * (1 - tail.slopes) / self._smoothing
        near = np.flatnonzero(bends >= 1e-14 * bends.max())
        slopes = self._function.jacobian(self._model, x, rows[near])
        slopes = slopes - np.average(slopes, axis=0, weights=bends[near] + 1e-300)
        inside = np.flatnonzero(tail.slopes > 1e-9)
        own = self._function.curvature(self._model, x, rows[inside], (self._shares * tail.slopes)[inside])
        return Hessian(abs(multipliers[0]) * ((slopes.T * bends[near]) @ slopes + own))

    def figures(self, x: Array) -> dict[str, Any]:
        value, at_risk = self.exact(x)
        return {"cvar": value, "value_at_risk": at_risk, "rows": self._kept.count, "sampled": self._kept.sampled}


def _quantile(losses: Array, weights: Array, above: float) -> float:
    """The greatest loss that has at least this weight at it or above it."""
    order = np.argsort(-losses)
    place = int(np.searchsorted(np.cumsum(weights[order]), above * (1 - 1e-12)))
    return float(losses[order[min(place, len(order) - 1)]])


class TailMean(Rule[Sample]):
    """A stream keeps one smoothing, and a solve sharpens it."""

    def __init__(self, function: RowFunction, level: float, bound: float | None) -> None:
        self.function = function
        self.level = level
        self.bound = bound
        self._threshold: float | None = None  # that every part of a pass is to sample about

    def _settings(self) -> list[Any]:
        return [self.level]

    def measure(self, model: Objective, x: Array, rows: Rows) -> Sample:
        return self.compacted(model, x, Sample.of(rows))

    def merged(self, earlier: Sample, later: Sample) -> Sample:
        return earlier + later

    def compacted(self, model: Objective, x: Array, kept: Sample) -> Sample:
        rows = kept.rows
        losses = self.function.values(model, x, rows)
        spread = _spread(losses, rows.weights)
        kept = replace(kept, smoothing=_STREAM_SMOOTHING * spread)
        if len(rows) <= most_rows(rows):
            return kept
        threshold = self._threshold
        if threshold is None:
            above = kept.remainder.above if kept.remainder else 0.0
            threshold = _quantile(losses, rows.weights, (1 - self.level) * kept.weight - above)
        places, factors = kept.thinned(rows.weights / (np.abs(losses - threshold) + 1e-9 * spread), most_rows(rows))
        lost = rows.weights.copy()
        lost[places] *= 1 - factors
        counted = np.flatnonzero((losses > threshold) & (lost != 0))
        dropped = Remainder(
            x, float(lost[counted] @ losses[counted]), np.zeros(len(x)), above=float(lost[counted].sum())
        )
        if len(counted):
            dropped = replace(dropped, gradient=lost[counted] @ self.function.jacobian(model, x, rows[counted]))
        return replace(kept, rows=rows[places].reweighted(factors), remainder=dropped + kept.remainder, sampled=True)

    def block(self, model: Objective, kept: Sample) -> TailBlock:
        return TailBlock(self, model, kept, kept.smoothing or 1.0)

    def for_pass(self, model: Objective, x: Array, earlier: Sample | None) -> Self:
        rule = copy(self)
        rule._threshold = self.block(model, earlier).at(x).threshold if earlier else None
        return rule

    def after_pass(self, model: Objective, x: Array, earlier: Sample | None, found: Sample) -> Sample:
        """The gap falls as ε², until so few rows are at the kink that it falls as ε."""
        self.needs_pass = found.sampled
        if earlier is None:
            spread = _spread(self.function.values(model, x, found.rows), found.rows.weights)
            return replace(found, smoothing=_FIRST_SMOOTHING * spread)
        return self.sharpened(model, x, replace(found, smoothing=earlier.smoothing))

    def sharpened(self, model: Objective, x: Array, kept: Sample) -> Sample:
        gap = self.block(model, kept).gap(x)
        if gap <= _GAP or not kept.smoothing:
            return kept
        return replace(kept, smoothing=kept.smoothing / min(_MOST_SHARPENING, 2 * np.sqrt(gap / _GAP)))

    def is_settled(self, model: Objective, x: Array, kept: Sample) -> bool:
        return self.block(model, kept).gap(x) <= _GAP
