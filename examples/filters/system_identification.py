"""Identifies an ARX plant whose steady gain is known to be 1. Usage: system_identification.py PLOT.png"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import ssqp_stream as ssqp


def main(file):
    rng, truth = np.random.default_rng(0), np.array([0.15, 0.05, 1.5, -0.7])
    u = np.repeat(rng.choice([-1.0, 1.0], 400), 5)
    y = lfilter([1], [1, -1.5, 0.7], lfilter(truth[:2], 1, u) + rng.uniform(-0.01, 0.01, len(u)))

    # The weights are b₀, b₁, a₁, a₂. A steady gain of 1 means that they sum to 1.
    plant = ssqp.SetMembershipFilter(taps=2, feedback=2, bound=0.01, constraints=[ssqp.LinearBound(np.ones(4), 1, 1)])
    history = []
    for start in range(0, len(u), 5):
        plant.process(u[start : start + 5], y[start : start + 5])
        history.append(plant.weights)

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(np.arange(5, len(u) + 1, 5), history, label=["b₀", "b₁", "a₁", "a₂"])
    axes.hlines(truth, 5, len(u), "grey", "dotted")
    axes.set(xlabel="samples", title="Estimates, and the truth")
    axes.legend()
    figure.savefig(file)
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(plant.weights - truth))


if __name__ == "__main__":
    print(f"The parameters' error is {main(sys.argv[1]):.1f} dB below them")
