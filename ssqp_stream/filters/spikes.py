"""Finds wild input samples, which would spoil a filter's scales and variances for good."""

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import helper

# The share of the peak that a sample keeps. The peak outlasts the pauses of speech.
_KEEP = 1 - 1 / 16_384
# Nothing comes before a channel's first sample, so it is judged after this many more.
_TRIAL = 32
# The rows of the state: the recent peak, the first sample's size, the peak of the trial after it, and its length.
_PEAK, _FIRST, _LATER, _COUNT = range(4)


class SpikeScreen:
    """Follows each channel's peak. Zeros are silence, and say nothing of it. All that it learns is in `state`."""

    def __init__(self, channels: int, wild: float, is_new: bool) -> None:
        """A sample is wild at `wild` times the recent peak. Only a filter that `is_new` has a first sample to judge."""
        self._wild = wild
        self.state = {"peaks": np.zeros((4, channels))}
        if not is_new:
            self.state["peaks"][_COUNT] = _TRIAL + 1

    def mark(self, samples: Array, missing: Array) -> list[int]:
        """Set `missing` at each wild input. Returns the places at which a first sample proved to have been wild."""
        restarts = np.zeros(len(samples), bool)
        _mark(samples, self._wild, self.state["peaks"], missing, restarts)
        return [int(place) for place in np.flatnonzero(restarts)]


@helper
def _mark(samples: Array, wild: float, state: Array, missing: Array, restarts: Array) -> None:
    for channel in range(state.shape[1]):
        peak = state[_PEAK, channel]
        first_size = state[_FIRST, channel]
        later_peak = state[_LATER, channel]
        count = state[_COUNT, channel]
        for t in range(len(samples)):
            size = max(abs(samples[t, channel].real), abs(samples[t, channel].imag))
            if size == 0 or missing[t, channel]:
                continue
            if size > wild * peak > 0:
                missing[t, channel] = True
                # The peak rises part of the way, so that a lasting rise of the level is soon believed.
                size = 0.25 * wild * peak
            peak = max(_KEEP * peak, size)
            if count > _TRIAL:
                continue
            if count:
                later_peak = max(later_peak, size)
            else:
                first_size = size
            count += 1
            if count > _TRIAL and first_size > wild * later_peak:
                peak = later_peak
                restarts[t] = True
                # The gap lasts until the wild sample has left the regressor.
                missing[t, channel] = True
        state[_PEAK, channel] = peak
        state[_FIRST, channel] = first_size
        state[_LATER, channel] = later_peak
        state[_COUNT, channel] = count
