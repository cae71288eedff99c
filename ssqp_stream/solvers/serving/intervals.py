"""The calibration of prediction intervals. `kernels/conformal/tracking.py` has the method."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.conformal import tracking as kernels
from ssqp_stream.problem.losses import LogLink, Loss
from ssqp_stream.result import finite

# A Gaussian's standard deviation over its mean size.
_DEVIATION = math.sqrt(math.pi / 2)


class Interval(NamedTuple):
    """The edges of predictions' intervals. They are NaN until some labels have come."""

    lower: Array
    upper: Array


def blank_bands(count: int) -> Array:
    """For predictions that were given no interval."""
    return np.full((count, kernels.BAND_COLUMNS), np.nan)


class Calibration:
    """It has a state for all the rows, and then one for each of its `keys`."""

    def __init__(self, states: Array, keys: Sequence[str] = ()) -> None:
        self._room = np.array(states, float, ndmin=2)
        self._places = {key: place for place, key in enumerate(keys, 1)}

    @property
    def state(self) -> Array:
        return np.asarray(self._room[0])

    @property
    def states(self) -> Array:
        return self._room[: 1 + len(self._places)]

    @property
    def keys(self) -> list[str]:
        return list(self._places)

    def owners(self, keys: Sequence[str]) -> Array:
        """Their places among the states. One that is new gets a state."""
        places = self._places
        owners = np.array([places.setdefault(key, len(places) + 1) for key in keys], np.int64)
        if len(places) >= len(self._room):
            blank = np.where(np.isin(np.arange(kernels.ENTRIES), (kernels.LEVEL, kernels.POWER)), self.state, 0.0)
            self._room = np.vstack([self._room, np.tile(blank, (len(places) + 1, 1))])
        return owners

    def key_bands(self, keys: Sequence[str]) -> Array:
        """Each one's `below`, `above` and `coverage`, or NaN if it has no interval of its own."""
        owners = self.owners(keys)
        states = self._room[owners]
        bands = states[:, [kernels.BELOW, kernels.ABOVE]] * states[:, [kernels.SCALE]]
        with np.errstate(invalid="ignore"):
            found = np.column_stack([bands, states[:, kernels.COVERED] / states[:, kernels.TESTED]])
        return np.where(states[:, [kernels.LABELS]] >= kernels.FIRST_LABELS, found, np.nan)

    @classmethod
    def first(cls, level: float, loss: Loss) -> Self:
        """Under a log link, the error grows with the prediction as the loss's standard deviation does."""
        state = np.zeros(kernels.ENTRIES)
        state[kernels.LEVEL] = level
        state[kernels.POWER] = loss._power / 2 if isinstance(loss, LogLink) else 0.0
        state[[kernels.BELOW, kernels.ABOVE]] = _DEVIATION * NormalDist().inv_cdf(0.5 + level / 2)
        state[[kernels.LEAST, kernels.CEILING]] = np.inf
        state[[kernels.GREATEST, kernels.FLOOR]] = -np.inf
        return cls(state)

    @property
    def level(self) -> float:
        return float(self.state[kernels.LEVEL])

    def take_steps(
        self,
        slots: Array,
        predictions: Array,
        targets: Array,
        bands: Array,
        delay: float = 1.0,
        owners: Array | None = None,
    ) -> Interval:
        """As the kernel `calibrate`. `bands` changes in place."""
        assert not len(slots) or 0 <= slots.min() <= slots.max() < len(bands)
        assert len(slots) == len(predictions) == len(targets)
        edges = np.full((len(slots), 2), np.nan)
        given = (np.ascontiguousarray(values, float) for values in (predictions, targets))
        owners = np.zeros(len(slots), np.int64) if owners is None else owners
        assert len(owners) == len(slots)
        kernels.calibrate(self._room, owners, np.ascontiguousarray(slots, np.int64), *given, float(delay), bands, edges)
        return Interval(*edges.T)

    def interval(self, predictions: Array, owners: Array | None = None) -> Interval:
        count = len(predictions)
        return self.take_steps(
            np.zeros(count, np.int64), predictions, np.full(count, np.nan), blank_bands(1), 1.0, owners
        )

    def start_from(self, predictions: Array, targets: Array) -> None:
        """Split conformal prediction: take the edges from the errors on rows that the model has not learnt."""
        self.take_steps(np.zeros(len(targets), np.int64), predictions, targets, blank_bands(1))
        state = self.state
        errors = np.sort((targets - predictions) / np.abs(predictions) ** state[kernels.POWER])
        state[kernels.SCALE] = np.abs(errors).mean() or 1.0
        beyond = max(0, math.floor((len(errors) + 1) * (1 - self.level) / 2) - 1)
        state[kernels.BELOW] = -errors[beyond] / state[kernels.SCALE]
        state[kernels.ABOVE] = errors[-1 - beyond] / state[kernels.SCALE]

    def described(self) -> dict[str, Any]:
        """A result's field `interval`."""
        state = self.state.tolist()
        tested = state[kernels.TESTED]
        scale = state[kernels.SCALE] if state[kernels.LABELS] >= kernels.FIRST_LABELS else math.nan
        return {
            "level": self.level,
            "coverage": state[kernels.COVERED] / tested if tested else None,
            "recent_coverage": state[kernels.RECENT] if tested else None,
            "below": finite(state[kernels.BELOW] * scale),
            "above": finite(state[kernels.ABOVE] * scale),
            "power": state[kernels.POWER],
            "floor": finite(state[kernels.FLOOR]),
            "ceiling": finite(state[kernels.CEILING]),
        }

    @classmethod
    def of_result(cls, described: Mapping[str, Any]) -> Self:
        """It gives the intervals that the described one did."""
        state = np.zeros(kernels.ENTRIES)
        state[kernels.SCALE] = 1.0
        state[kernels.LABELS] = kernels.FIRST_LABELS
        state[kernels.POWER] = described["power"]
        state[[kernels.BELOW, kernels.ABOVE]] = np.array([described["below"], described["above"]], float)
        state[kernels.FLOOR] = -np.inf if described["floor"] is None else described["floor"]
        state[kernels.CEILING] = np.inf if described["ceiling"] is None else described["ceiling"]
        return cls(state)
