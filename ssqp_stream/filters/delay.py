"""Finds how late an echo comes, by Knapp and Carter's cross-correlation with the phase transform (GCC-PHAT)."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ssqp_stream.arrays import Array

FRAME = 4096
_SIZE = 1 << 15
LONGEST_DELAY = _SIZE - FRAME
# The share of the cross-spectrum that a frame keeps.
_KEEP = 0.9
# The height of a clear peak over the RMS, which chance leaves near 5.
_CLEAR = 12.0


class Echo(NamedTuple):
    """Where an echo is, in samples."""

    lag: int  # of its peak
    delay: int  # that would suit it: a little before its onset


class DelayFinder:
    """It looks once in each `FRAME` samples, at the first channel. All that it learns is in `state`."""

    def __init__(self) -> None:
        self.state = {
            "recent": np.zeros((2, _SIZE)),
            "cross": np.zeros(_SIZE // 2 + 1, complex),
            "peak": np.full(1, -_SIZE),
        }

    def take(self, u: Array, d: Array, before: int) -> None:
        """Samples of one frame, which had `before` already."""
        self.state["recent"][:, LONGEST_DELAY + before :][:, : len(u)] = u.real, d.real

    def look(self, taps: int) -> Echo | None:
        """At a frame's end: the echo, if two frames in a row have shown its peak."""
        u, d = self.state["recent"]
        cross = self.state["cross"]
        # Sharp edges in both signals would correlate.
        frame = np.append(np.zeros(LONGEST_DELAY), (d[-FRAME:] - d[-FRAME:].mean()) * np.hanning(FRAME))
        fresh = fft.rfft(frame) * fft.rfft(u).conj()
        self.state["recent"] = np.roll(self.state["recent"], -FRAME, axis=1)
        if not fresh.any():
            return None
        # Each frame counts alike, however loud.
        cross[:] = _KEEP * cross + fresh / np.abs(fresh).mean()
        sizes = np.abs(cross)
        heights = np.abs(fft.irfft(cross / (sizes + 1e-3 * sizes.mean())))[:LONGEST_DELAY]
        peak = int(heights.argmax())
        before = int(self.state["peak"][0])
        clear = heights[peak] > _CLEAR * np.sqrt(np.mean(heights**2))
        self.state["peak"][0] = peak if clear else -_SIZE
        if not clear or abs(peak - before) > 8:
            return None
        first = max(0, peak - taps // 4)
        onset = first + int(np.argmax(heights[first : peak + 1] > 0.4 * heights[peak]))
        return Echo(peak, max(0, onset - taps // 8))


def missed_echo(lag: int) -> str:
    return f'The echo comes {lag:,} samples late, outside the taps. Set delay to "auto", or to a little less.'
