"""What the labels show of the predictions that were served: how late they come, the loss, and the intervals."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import LEARNT
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import Loss
from ssqp_stream.runtime.serving.scoring import labelled_rows, predictor_columns
from ssqp_stream.runtime.serving.waiting import Round
from ssqp_stream.solvers.keys.key_table import Bands
from ssqp_stream.solvers.serving.intervals import Calibration, Interval
from ssqp_stream.solvers.serving.scorecard import Scorecard

# The usual delay is a mean over this many labels, or over this multiple of itself.
_DELAY_LABELS = 4096
_DELAY_MULTIPLE = 16


class Assessment:
    """It goes on from what it `stored`, though intervals of another level start again."""

    def __init__(self, level: float | None, loss: Loss, keyed: bool, stored: Mapping[str, Any] | None) -> None:
        self._scorecard = Scorecard(**stored["scorecard"]) if stored else Scorecard()
        self._delay: float = stored["delay"] if stored else 1.0
        self._labels: int = stored["labels"] if stored else 0
        self._keyed = keyed
        self._calibration = Calibration.first(level, loss) if level else None
        if stored and stored["calibration"] is not None and Calibration(stored["calibration"]).level == level:
            self._calibration = Calibration(stored["calibration"], json.loads(stored.get("keys") or "[]"))

    @property
    def key_bands(self) -> Bands | None:
        return self._calibration.key_bands if self._calibration else None

    def note_delays(self, current: Round) -> float:
        """Returns the usual one, in events."""
        if count := len(current.learnt):
            self._labels += count
            horizon = min(self._labels, max(count, _DELAY_LABELS, _DELAY_MULTIPLE * self._delay))
            self._delay += count / horizon * (float(current.delays.mean()) - self._delay)
        return self._delay

    def note_losses(self, current: Round, model: FeatureModel, memory: float | None) -> None:
        """A prediction that was made before any label tests no model."""
        tested = current.pool[current.learnt[current.pool.served[current.learnt, LEARNT] > 0]]
        if len(tested):
            rows = labelled_rows(model, tested)
            self._scorecard = self._scorecard.after(model, tested.served[:, predictor_columns(model)], rows, memory)

    def intervals(self, current: Round, predictions: Array) -> Interval | None:
        """Of the round's events, given the prediction for each slot. Its labels adjust them on the way."""
        if self._calibration is None:
            return None
        slots, learns = current.steps
        targets = np.where(learns, current.pool.target[slots], np.nan)
        owners = self._calibration.owners(current.pool.key[slots].tolist()) if self._keyed else None
        issued = self._calibration.take_steps(
            slots, predictions[slots], targets, current.pool.band, self._delay, owners
        )
        edges = np.full((2, len(current.events)), np.nan)
        edges[:, slots[~learns]] = np.array(issued)[:, ~learns]
        return Interval(*edges)

    def described(self) -> dict[str, Any]:
        """Fields of a result."""
        interval = {"interval": self._calibration.described()} if self._calibration else {}
        return self._scorecard.described() | interval

    def stored(self) -> dict[str, Any]:
        return {
            "scorecard": asdict(self._scorecard),
            "delay": self._delay,
            "labels": self._labels,
            "calibration": self._calibration and self._calibration.states.copy(),
            "keys": self._calibration and json.dumps(self._calibration.keys),
        }
