"""Cancels a generated room's echo through double talk and a change of path. Usage: echo_cancellation.py PLOT.png"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import ssqp_stream as ssqp


def main(file):
    rng, seconds = np.random.default_rng(0), np.arange(48_000) / 8000
    far = lfilter([1], [1, -0.9], rng.standard_normal(len(seconds)))
    before, after = rng.standard_normal((2, 128)) * np.exp(-np.arange(128) / 25)
    echo = np.where(seconds < 4, lfilter(before, 1, far), lfilter(after, 1, far))
    near = echo.std() * rng.standard_normal(len(seconds)) * np.where(abs(seconds - 2.5) < 0.5, 0.7, 0.01)

    _, error = ssqp.SetMembershipFilter(taps=128).process(far, echo + near)

    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(seconds, echo + near, lw=0.4, label="microphone")
    axes.plot(seconds, error, lw=0.4, label="echo removed")
    axes.set(xlabel="seconds", title="Double talk from 2 to 3 s; the room changes at 4 s")
    axes.legend()
    figure.savefig(file)
    return 10 * np.log10(np.sum(echo**2) / np.sum((error - near) ** 2))


if __name__ == "__main__":
    print(f"The echo fell by {main(sys.argv[1]):.1f} dB")
