"""The latest predictions beside their labels, and beside baselines that need no model. It is not stored."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import Huber, Logistic
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import finite
from ssqp_stream.solvers.serving.intervals import Interval

# The events whose intervals are remembered, and the labels that baselines can look back over.
_REMEMBERED = 1 << 17
_COMPARED = 2000
_SHOWN = 120
# Under a link, a mean is kept this far from the ends of its range.
_MARGIN = 1e-6
# What is kept of each label: from which event on it was known, its value, and the constant baseline after it.
_KNOWN_FROM, _VALUE, _CONSTANT = range(3)


class Outcome(NamedTuple):
    """The events that have just got their labels, in that order."""

    number: Array  # its place among all the events
    known: Array  # the number of the first event that was scored after its label had come
    label: Array
    predictor: Array  # without its offset; NaN if the model had learnt nothing
    prediction: Array
    rows: Rows  # the labels, with the offsets taken into them


class Monitor:
    """A baseline uses only the labels that had come by its event, of all keys together."""

    def __init__(self, keyed: bool) -> None:
        self._keyed = keyed
        self._edges = np.full((_REMEMBERED, 3), np.nan)  # an event's number and its interval, in a ring
        self._labels = np.empty((3, 2 * _REMEMBERED))
        self._count = 0
        self._sums = np.zeros(2)  # of weighted labels, and of weights
        self._losses = np.empty((0, 4))  # a label's weight, and the loss of the model and of each baseline
        self._latest = np.empty((0, 4))  # a label, its prediction and its interval
        self._names: list[str] = []

    def note_intervals(self, first_number: int, interval: Interval) -> None:
        numbers = first_number + np.arange(len(interval.lower))
        self._edges[numbers % _REMEMBERED] = np.column_stack([numbers, *interval])

    def note_labels(self, outcome: Outcome, model: FeatureModel) -> None:
        self._remember(outcome, model)
        recent = Outcome._make(field[-_COMPARED:] for field in outcome)
        known_from = self._labels[_KNOWN_FROM, : self._count]
        before = np.searchsorted(known_from, recent.number, "right") - 1
        compared = (before >= 0) & ~np.isnan(recent.predictor)
        rows = recent.rows[np.flatnonzero(compared)]
        constants = self._labels[_CONSTANT, before[compared]]
        last_labels = self._labels[_VALUE, before[compared]]
        predictors = [recent.predictor[compared], constants, last_labels]
        with np.errstate(all="ignore"):
            losses = np.column_stack([rows.weights, *(model.losses_at(predictor, rows) for predictor in predictors)])
        self._losses = np.vstack([self._losses, losses])[-_COMPARED:]
        edges = self._edges[recent.number[-_SHOWN:] % _REMEMBERED]
        edges[edges[:, 0] != recent.number[-_SHOWN:]] = np.nan
        predictions = np.where(np.isnan(recent.predictor), np.nan, recent.prediction)
        latest = np.column_stack([recent.label[-_SHOWN:], predictions[-_SHOWN:], edges[:, 1:]])
        self._latest = np.vstack([self._latest, latest])[-_SHOWN:]

    def _remember(self, outcome: Outcome, model: FeatureModel) -> None:
        loss = model.loss
        values = outcome.label if isinstance(loss, Logistic) else outcome.rows.target
        weights = outcome.rows.weights
        sums = self._sums + np.cumsum(np.column_stack([weights * values, weights]), axis=0)
        self._sums = sums[-1]
        constants = sums[:, 0] / np.maximum(sums[:, 1], np.finfo(float).tiny)
        if isinstance(loss, Huber):
            earlier = self._labels[_VALUE, max(0, self._count - _COMPARED) : self._count]
            constants[:] = np.quantile(earlier if len(earlier) else values[:1], getattr(loss, "quantile", 0.5))
        elif isinstance(loss, Logistic):
            constants = logit(np.clip(constants, _MARGIN, 1 - _MARGIN))
        elif loss.linked:
            constants = np.log(np.maximum(constants, _MARGIN))
        # The last label is no prediction of a rate or of odds, nor of another key's label.
        constant = "One constant for all keys" if self._keyed else "A constant"
        self._names = ["The model", constant] + ([] if loss.linked or self._keyed else ["The last label"])
        added = np.array([outcome.known, values, constants])[:, -_REMEMBERED:]
        if self._count + added.shape[1] > self._labels.shape[1]:
            self._labels[:, :_REMEMBERED] = self._labels[:, self._count - _REMEMBERED : self._count]
            self._count = _REMEMBERED
        self._labels[:, self._count : self._count + added.shape[1]] = added
        self._count += added.shape[1]

    def described(self) -> dict[str, Any]:
        weights = self._losses[:, 0]
        means = (weights @ self._losses[:, 1:] / weights.sum()).tolist() if weights.any() else []
        columns = ([finite(value) for value in column] for column in self._latest.T.tolist())
        return {
            "losses": dict(zip(self._names, map(finite, means), strict=False)),
            "latest": dict(zip(("labels", "predictions", "lower", "upper"), columns, strict=True)),
        }
