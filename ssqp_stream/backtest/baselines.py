"""Predictions that need no model. Each uses only the labels that had come by its event, within the event's key."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.backtest.replay import Outcomes
from ssqp_stream.problem.losses import Huber, Logistic, Loss
from ssqp_stream.problem.rows import Rows

# A running quantile is found again whenever the labels have grown by this factor.
_GROWTH = 1.05
# Under a link, a class or a count that has not been seen counts as this many labels, which keeps the loss finite.
_UNSEEN_LABELS = 0.5
# If the label of one season ago has not come, up to this many seasons are gone back.
_MOST_SEASONS = 64


class Season(NamedTuple):
    """Its length in a key's events, or else in seconds."""

    length: float
    timed: bool


class Baselines:
    """Each prediction is of the target without its offset: under a log link, of the rate."""

    def __init__(self, outcomes: Outcomes, loss: Loss) -> None:
        self._outcomes = outcomes
        self._loss = loss
        # A rate of a class is not moved by an offset.
        self.offset = np.zeros(len(outcomes)) if isinstance(loss, Logistic) else outcomes.offset
        rows = Rows(np.empty((len(outcomes), 0)), outcomes.target, outcomes.weight)
        self._rows = loss._with_offsets(rows, self.offset) if self.offset.any() else rows
        codes = np.unique(outcomes.key.astype(str), return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        self._keys = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)

    def _by_key(self, predict: Callable[[Array], Array], otherwise: Array) -> Array:
        """`predict` is given the places of some events, and returns NaN for those that it has no label for."""
        found = np.empty(len(otherwise))
        for places in self._keys:
            found[places] = predict(places)
        return np.where(np.isnan(found), otherwise, found)

    def _labels_before(self, places: Array) -> Array:
        """How many of these events' labels had come by each of them."""
        return np.searchsorted(self._outcomes.known[places], self._outcomes.number[places], "right")

    def constant(self) -> Array:
        """The mean of the labels so far. Under the quantile loss it is that quantile, and under Huber's the median."""
        return self._by_key(self._constant, self._constant(np.arange(len(self._outcomes))))

    def _constant(self, places: Array) -> Array:
        rows = self._rows[places]
        running = _running_quantile if isinstance(self._loss, Huber) else _running_mean
        return np.asarray(np.append(np.nan, running(rows, self._loss))[self._labels_before(places)])

    def last_label(self, otherwise: Array) -> Array:
        """That of the latest event whose label had come."""

        def predict(places: Array) -> Array:
            numbers = self._outcomes.number[places]
            is_latest = numbers == np.maximum.accumulate(numbers)
            latest = np.maximum.accumulate(np.where(is_latest, np.arange(len(places)), 0))
            return np.asarray(np.append(np.nan, self._rows.target[places][latest])[self._labels_before(places)])

        return self._by_key(predict, otherwise)

    def seasonal(self, season: Season, otherwise: Array) -> Array:
        """The label one season earlier, or of the fewest whole seasons earlier that had come."""

        def predict(places: Array) -> Array:
            events = self._outcomes[places]
            clock = events.time if season.timed else events.number
            if not season.timed and len(self._keys) > 1:
                clock = np.argsort(np.argsort(clock))
            order = np.argsort(clock, kind="stable")
            found = np.full(len(places), np.nan)
            lacking = np.arange(len(places))
            for seasons in range(1, _MOST_SEASONS + 1):
                rank = np.searchsorted(clock[order], clock[lacking] - seasons * season.length, "right") - 1
                lacking = lacking[rank >= 0]
                earlier = order[rank[rank >= 0]]
                has_come = events.known[earlier] <= events.number[lacking]
                found[lacking[has_come]] = self._rows.target[places[earlier[has_come]]]
                lacking = lacking[~has_come]
            return found

        return self._by_key(predict, otherwise)


def _running_mean(rows: Rows, loss: Loss) -> Array:
    """After each label."""
    sums = np.cumsum(rows.weights * rows.target)
    weights = np.cumsum(rows.weights)
    margin = _UNSEEN_LABELS * rows.weights[0]
    if loss.linked:
        sums = np.where(sums > 0, sums, margin)
    if isinstance(loss, Logistic):
        weights = np.where(sums < weights, weights, weights + margin)
    return np.asarray(sums / weights)


def _running_quantile(rows: Rows, loss: Loss) -> Array:
    """After each label, or as of a few labels before it."""
    level = getattr(loss, "quantile", 0.5)
    found = np.empty(len(rows))
    count = 1
    while count <= len(rows):
        order = np.argsort(rows.target[:count])
        weights = np.cumsum(rows.weights[order])
        following = max(count + 1, int(_GROWTH * count))
        found[count - 1 : following - 1] = rows.target[order[np.searchsorted(weights, level * weights[-1])]]
        count = following
    return found
