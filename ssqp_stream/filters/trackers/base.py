"""A tracker is an estimator that runs beside the set-membership step, and whose output may be used in its place."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.kernels.jit import helper

# The entries of a tracker's `offset`: the samples, the offset in use, and the means and variances behind it.
_COUNT, OFFSET, _RESIDUAL, _SPREAD, _INPUT, _INPUT_SPREAD = range(6)
_OFFSET_SAMPLES = 2048
_FIRST_OFFSET = 256
# The most weights of a short filter, which learns so quickly that little can upset it for long.
SHORT = 32


class Layout(NamedTuple):
    """What a regressor is made of."""

    channels: int
    taps: int  # of each channel
    feedback: int
    intercept: bool

    @property
    def size(self) -> int:
        return self.channels * self.taps + self.feedback + self.intercept

    @property
    def is_delay_line(self) -> bool:
        """Whether it holds nothing but each channel's last samples."""
        return self.taps > 1 and not self.feedback and not self.intercept

    @property
    def may_be_echo(self) -> bool:
        return self.is_delay_line and self.size > SHORT

    @property
    def names(self) -> list[str]:
        return [f"w{j}" for j in range(self.size - self.intercept)] + ["intercept"] * self.intercept


class Samples(NamedTuple):
    """Sample t's regressor is signals.flat[(first + t)·signals.shape[1] + offsets]."""

    signals: Array
    first: int
    offsets: Array
    desired: Array
    usable: Array  # false where the sample or its regressor has a gap

    def regressors(self, places: Array) -> Array:
        """Those of the samples at these places, a row each."""
        starts = (self.first + places[:, None]) * self.signals.shape[1]
        return np.asarray(self.signals.ravel()[starts + self.offsets])


class Tracker(ABC):
    """All that it learns is in `state`, so that it can be stored."""

    name: ClassVar[str]
    # Whether the set-membership step takes over whenever it predicts better.
    competes: bool
    state: dict[str, Array]

    def __init__(self, layout: Layout, start: Array, gate: bool) -> None:
        """`start` is the conjugate of the first weights, as `state["h"]` is of the present ones."""
        self._layout = layout
        self._gate = gate
        self.state = {"h": start.copy(), "offset": np.zeros(6, start.dtype)}

    @staticmethod
    @abstractmethod
    def suits(layout: Layout) -> bool: ...

    @abstractmethod
    def run(self, samples: Samples, limits: WeightConstraints, output: Array, offsets: Array) -> None:
        """Fill in each sample's prediction, or NaN if there is none to offer, and the desired signal's offset."""

    def is_offered(self, limits: WeightConstraints) -> bool:
        """Whether the next sample would have a prediction."""
        return limits.holds(self.state["h"])


@helper
def note_offset(state: Array, residual: Any, newest: Any) -> None:
    """The residual's mean is an offset if it stands out, and the input has no mean that could explain it."""
    state[_COUNT] += 1
    share = 1 / min(state[_COUNT].real, _OFFSET_SAMPLES)
    for place, value in ((_RESIDUAL, residual), (_INPUT, newest)):
        state[place] += share * (value - state[place])
        state[place + 1] += share * ((value - state[place]) * np.conj(value - state[place]) - state[place + 1])
    clear = state[_COUNT].real > _FIRST_OFFSET and abs(state[_RESIDUAL]) ** 2 > 0.5 * state[_SPREAD].real
    state[OFFSET] = state[_RESIDUAL] * (clear and abs(state[_INPUT]) ** 2 < 0.1 * state[_INPUT_SPREAD].real)
