"""Rows that come with their labels some rows after they were predicted, as an estimator's do.

It is not told what it predicted for a row. So it keeps its last models, and takes the one of `delay` rows before.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.tracking.layout import FILTERS, LEARNT, PREDICTOR, Served
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman.method import Tracking
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.online.timeline import Timeline
from ssqp_stream.solvers.serving.intervals import Calibration, blank_bands
from ssqp_stream.solvers.serving.scorecard import Scorecard

# At most this many earlier models are kept, and at most this many values of them. A longer delay is met a little late.
_MOST_MODELS = 256
_MOST_VALUES = 1 << 24
# A method that goes in rounds has its model renewed when the rows have grown by this share.
_RENEWAL = 1 / 16
_MOST_NOTED = 1024
_MOST_BANDS = 1 << 16


class DelayedFeedback:
    """It feeds a stream, and scores each row by the prediction that it had."""

    def __init__(self, delay: int, model: LinearModel, memory: float | None, calibration: Calibration | None) -> None:
        self.delay = delay
        self._model = model
        self._memory = memory
        self._calibration = calibration
        self._scorecard = Scorecard()
        self._past = np.empty((0, 0))
        # For a method that goes in rounds: its earlier models, each with the rows that it had learnt.
        self._models: deque[tuple[int, Array]] = deque()
        # The bands that were given for the rows whose labels are still to come.
        self._bands = blank_bands(min(delay, _MOST_BANDS))
        self._noted: list[tuple[float, float, float]] = []

    def served(self, method: Tracking, rows: int) -> Served:
        """For the kernels, which keep the earlier models themselves."""
        width = method.tracker.past_width
        count = 1 + max(1, min(self.delay, _MOST_MODELS, _MOST_VALUES // width))
        if self._past.shape != (count, width):
            self._past = np.full((count, width), np.nan)
        table = np.zeros((rows, FILTERS + method.tracker.filters + 1))
        return Served(np.arange(rows), table, self._past, self.delay)

    def feed(self, stream: Stream, rows: Rows, offsets: Array | None) -> None:
        """The rows' targets and weights have taken in the `offsets`."""
        method = stream.method
        method.forecasts = True
        method.delay = self.delay
        self._catch_up()
        if isinstance(method, Tracking):
            served = self.served(method, len(rows))
            stream.replay(Timeline(rows, served))
            predictor = np.where(served.table[:, LEARNT] > 0, served.table[:, PREDICTOR], np.nan)
        else:
            predictor = self._fed_in_rounds(stream, rows)
        self._note(predictor, rows, offsets)

    def _fed_in_rounds(self, stream: Stream, rows: Rows) -> Array:
        """Returns each row's predictor, or NaN if there was no model."""
        model = stream.method.program.objective
        assert isinstance(model, LinearModel)
        predictor = np.full(len(rows), np.nan)
        most = max(1, min(_MOST_MODELS, _MOST_VALUES // model.size))
        start = 0
        while start < len(rows):
            fed = stream.rows_fed
            newest = self._models[-1][0] if self._models else 0
            if fed >= newest + (step := max(1, int(_RENEWAL * newest), self.delay // most)):
                stream.progress()
                self._models.append((fed, stream.method.published().x))
                newest = fed
            while len(self._models) > 1 and self._models[1][0] + self.delay <= fed + 1:
                self._models.popleft()
            # Up to the next row at which another model is due to be kept, or to serve.
            edges = [newest + step, *(learnt + self.delay - 1 for learnt, _ in self._models)]
            stop = start + min(edge for edge in edges if edge > fed) - fed
            if self._models and self._models[0][0] + self.delay <= fed + 1:
                predictor[start:stop] = model.predictor(
                    model.padded_point(self._models[0][1]), rows[start:stop].features
                )
            stream.feed(rows[start:stop])
            start = stop
        return predictor

    def note_one(self, predictor: float, learnt: float, target: float, weight: float) -> None:
        """Of a row that the kernels have learnt, and whose model had `learnt` so many."""
        self._noted.append((predictor if learnt else np.nan, target, weight))
        if len(self._noted) >= _MOST_NOTED:
            self._catch_up()

    def _catch_up(self) -> None:
        if self._noted:
            predictor, target, weights = np.array(self._noted).T
            self._noted = []
            self._note(predictor, Rows(np.empty((len(target), 0)), target, weights), None)

    def _note(self, predictor: Array, rows: Rows, offsets: Array | None) -> None:
        tested = np.flatnonzero((np.abs(predictor) + np.abs(rows.target) < HUGE) & (rows.weights > 0))
        if not len(tested):
            return
        predictor = predictor[tested]
        labelled = Rows(np.empty((len(tested), 0)), rows.target[tested], rows.weights[tested])
        self._scorecard = self._scorecard.after(self._model, predictor, labelled, self._memory)
        if self._calibration:
            shift = None if offsets is None else offsets[tested]
            self._calibrate(self._calibration, *_in_target_units(self._model.loss, predictor, labelled.target, shift))

    def _calibrate(self, calibration: Calibration, predictions: Array, targets: Array) -> None:
        """Each label judges the oldest band, and is followed by a prediction that issues a new one."""
        count = len(targets)
        waiting = len(self._bands)
        bands = np.vstack([self._bands, blank_bands(count)])
        slots = np.column_stack([np.arange(count), waiting + np.arange(count)]).ravel()
        steps = np.column_stack([targets, np.full(count, np.nan)]).ravel()
        calibration.take_steps(slots, predictions.repeat(2), steps, bands, self.delay)
        self._bands = bands[count:]

    def start_from(self, predictor: Array, target: Array, offsets: Array | None) -> None:
        """Find the intervals from rows that the model has not learnt."""
        assert self._calibration is not None
        self._calibration.start_from(*_in_target_units(self._model.loss, predictor, target, offsets))

    @property
    def calibration(self) -> Calibration | None:
        self._catch_up()
        return self._calibration

    def described(self) -> dict[str, Any]:
        """Fields of a result."""
        interval = {"interval": calibration.described()} if (calibration := self.calibration) else {}
        return (self._scorecard.described() if self._scorecard.rows else {}) | interval

    def stored(self) -> dict[str, Any]:
        calibration = self.calibration
        return {
            "scorecard": asdict(self._scorecard),
            "calibration": calibration and calibration.state,
            "bands": self._bands,
            "past": self._past,
            "models": list(self._models),
        }

    def restore(self, stored: Mapping[str, Any], same_models: bool = True) -> None:
        """Whatever was found for another delay or another level of the intervals is left."""
        self._scorecard = Scorecard(**stored["scorecard"])
        if self._calibration and stored["calibration"] is not None:
            earlier = Calibration(stored["calibration"])
            if earlier.level == self._calibration.level:
                self._calibration = earlier
                self._bands = np.array(stored["bands"]) if len(stored["bands"]) == len(self._bands) else self._bands
        if same_models:
            self._past = np.array(stored["past"])
            self._models = deque(map(tuple, stored["models"]))


def _in_target_units(loss: Loss, predictor: Array, target: Array, offsets: Array | None) -> tuple[Array, Array]:
    """The predictions, and the targets as they were before they took in the offsets."""
    if offsets is None:
        return loss.response(predictor), target
    return loss.response(predictor + offsets), target * np.exp(offsets) if loss.linked else target + offsets
