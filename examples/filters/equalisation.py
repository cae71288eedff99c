"""Equalises a complex channel from QPSK training symbols. Usage: equalisation.py PLOT.png"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import ssqp_stream as ssqp


def main(file):
    rng = np.random.default_rng(0)
    sent = np.exp(1j * np.pi * (rng.integers(4, size=4000) / 2 + 0.25))
    received = lfilter([0.3 + 0.2j, 1j, -0.4 + 0.1j], 1, sent) + 0.02 * rng.standard_normal((len(sent), 2)) @ [1, 1j]

    # The equaliser is asked for the symbol of 8 samples ago, so that it can use those on either side.
    output, error = ssqp.SetMembershipFilter(taps=16).process(received, np.roll(sent, 8))

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    for axes, points, title in zip(figure.subplots(1, 2), (received, output), ("Received", "Equalised"), strict=True):
        axes.plot(points[200:].real, points[200:].imag, ".", markersize=2)
        axes.set(title=title, aspect="equal")
    figure.savefig(file)
    return -10 * np.log10(np.mean(np.abs(error[200:]) ** 2))


if __name__ == "__main__":
    print(f"The error is {main(sys.argv[1]):.1f} dB below the symbols")
