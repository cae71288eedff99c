"""For long filters: partitioned frequency-domain Kalman filters, after Enzner and Vary, and Kuech, Mabande and Enzner.

Each frequency's step is small while its error is loud, so double talk needs no detector here. The weights change
once a block, but each sample is predicted as it comes, so there is no latency.

The members learn without constraints. Their blend is projected in the metric of the input's spectrum, which is
diagonal in frequency, by a few steps of ADMM in each block.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy import fft

from ssqp_stream.arrays import Array
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.filters.step.projection import dot
from ssqp_stream.filters.trackers.base import OFFSET, Layout, Samples, Tracker, note_offset
from ssqp_stream.kernels.jit import helper

# The samples over which each member expects the echo path to change by its own size, from the slowest.
_LIFETIMES = np.array([1e6, 1e5, 1e4])[:, None, None]
# Samples in the means of the errors that detect divergence.
_SHORT_RUN = 1024
# Samples in the means of the errors that set the members' shares.
_LONG_RUN = 2048
# A member's share is inversely proportional to this power of its mean squared error.
_SHARPNESS = 8
# The gains of the phase-locked loop that follows a drifting clock.
_INTEGRAL = 1e-7
_PROPORTIONAL = 1e-3
# The largest drift, in samples a sample.
_MOST_DRIFT = 1e-3
# The weights are shifted once the drift has added up to this much of a sample.
_LEAST_SHIFT = 0.05
# A member starts again if its error is this many times the desired signal's power.
_DIVERGED = 1.3
# The share of the first variance that goes to the partitions by their weights' energy, as in proportionate NLMS.
_PROPORTIONATE = 0.6
# The first variance over what the signals' powers suggest, and the least expected error over its mean of all bins.
_FIRST_VARIANCE = 1.5
_FLOOR = 0.03
_ADMM_STEPS = 3
# Samples in the mean of the input's spectrum.
_SPECTRUM_RUN = 16_384
# The entries of `state["scalars"]`.
_FILLED, _INPUT_ENERGY, _DESIRED_ENERGY, _LEVEL, _DRIFT, _SHIFT = range(6)
_MEMBERS = ("taps", "variances", "prior", "noise", "errors")
_TINY = 1e-300


class FrequencyDomainKalman(Tracker):
    """Three filters that expect change at different rates, blended by their recent errors."""

    name = "kalman"
    competes = True

    @staticmethod
    def suits(layout: Layout) -> bool:
        return layout.is_delay_line

    def __init__(self, layout: Layout, start: Array, gate: bool) -> None:
        super().__init__(layout, start, gate)
        block = 128 if layout.taps <= 2048 else 256
        self._forward: Callable[..., Array] = fft.fft if np.iscomplexobj(start) else fft.rfft
        self._inverse: Callable[..., Array] = fft.ifft if np.iscomplexobj(start) else fft.irfft
        count = len(_LIFETIMES)
        parts = layout.channels * -(-layout.taps // block)
        bins = len(self._turns(2 * block))
        taps = np.zeros((count, layout.channels, parts // layout.channels * block), start.dtype)
        taps[..., : layout.taps] = start.reshape(layout.channels, -1)
        self.state |= {
            "taps": taps,
            "variances": np.zeros((count, parts, bins)),
            "prior": np.ones((count, parts, bins)),  # what is left of the first variance, whose size is not yet known
            "noise": np.zeros((count, bins)),
            "errors": np.zeros((count, 2)),
            "spectra": np.zeros((layout.channels, parts // layout.channels, bins), complex),
            "inputs": np.zeros((layout.channels, 2 * block), start.dtype),
            "targets": np.zeros(block, start.dtype),
            "usable": np.zeros(block, bool),
            "scalars": np.zeros(6),
            "spectrum": np.zeros((parts, bins)),  # the input's mean power
            "dual": np.zeros_like(start),  # ADMM's scaled multipliers
        }

    @property
    def _block(self) -> int:
        return len(self.state["targets"])

    def _turns(self, count: int) -> Array:
        """jω, for each bin of a transform of this length."""
        return np.asarray(2j * np.pi * (fft.fftfreq if self._forward is fft.fft else fft.rfftfreq)(count))

    @cached_property
    def _derivative(self) -> Array:
        return self._turns(2 * self._block)

    def run(self, samples: Samples, limits: WeightConstraints, output: Array, offsets: Array) -> None:
        state = self.state
        block = self._block
        done = 0
        lines = np.ascontiguousarray(samples.signals[:, :-1].T)
        newest = samples.first + int(samples.offsets[0]) // samples.signals.shape[1]
        while done < len(output):
            filled = int(state["scalars"][_FILLED])
            stop = min(len(output), done + block - filled)
            part = slice(done, stop)
            _predict(
                lines,
                newest + done,
                state["h"],
                state["offset"],
                samples.desired[part],
                samples.usable[part],
                filled,
                state["inputs"],
                state["targets"],
                state["usable"],
                output[part],
                offsets[part],
            )
            if not self.is_offered(limits):
                output[part] = np.nan
            state["scalars"][_FILLED] = (filled + stop - done) % block
            done = stop
            if not state["scalars"][_FILLED]:
                self._learn(limits)

    def _learn(self, limits: WeightConstraints) -> None:
        """At a block's end: find each member's errors by overlap-save, correct the members, and blend them."""
        state = self.state
        block = self._block
        scalars = state["scalars"]
        spectra = state["spectra"]
        inputs = state["inputs"]
        targets = state["targets"]
        spectra[:, 1:] = spectra[:, :-1]
        spectra[:, 0] = self._forward(inputs)
        inputs[:, :block] = inputs[:, block:]
        if not (state["usable"].any() and spectra.any()):
            return
        X = spectra.reshape(-1, spectra.shape[2])
        energy = float(np.vdot(targets, targets).real)
        scalars[_INPUT_ENERGY] += np.vdot(inputs, inputs).real / 2 / len(inputs)
        scalars[_DESIRED_ENERGY] += energy
        W = self._forward(state["taps"].reshape(len(_LIFETIMES), -1, block), 2 * block)
        Y = (W * X).sum(axis=1)
        # The last row is the derivative of the middle member's output.
        signals = self._inverse(np.vstack([Y, Y[1] * self._derivative]))
        signals[:, :block] = 0
        signals[:-1, block:] = targets - signals[:-1, block:]
        signals[:, block:] *= state["usable"]
        errors = signals[:-1, block:]
        if self._gate:
            sizes = np.abs(errors)
            most = 6 * np.partition(sizes, 3 * block // 4)[:, 3 * block // 4, None]
            errors *= np.minimum(1.0, (most + _TINY) / (sizes + most * 1e-9 + _TINY))
        self._compare(errors, W, energy)
        self._correct(X, W, self._forward(signals))
        shares = ((state["errors"][:, 1].min() + _TINY) / (state["errors"][:, 1] + _TINY)) ** _SHARPNESS
        shares /= shares.sum()
        blend = np.einsum("k,kct->ct", shares, state["taps"][..., : self._layout.taps]).ravel()
        state["spectrum"] += (_square(X) - state["spectrum"]) * block / _SPECTRUM_RUN
        if limits.holds(blend):
            state["h"] = blend
            state["dual"].fill(0)
        else:
            self._project(blend, limits)

    def _project(self, blend: Array, limits: WeightConstraints) -> None:
        """Steps towards the feasible h that minimises Σ S·|H − B|², the echo that leaving the blend B lets through.

        H and B are the weights' spectra, and S is the input's power.
        """
        state = self.state
        layout = self._layout
        block = self._block
        penalty = np.exp(np.log(state["spectrum"] + 1e-6 * state["spectrum"].mean()).mean())
        gains = penalty / (penalty + state["spectrum"])
        gaps = np.zeros_like(state["taps"][0])
        for _ in range(_ADMM_STEPS):
            gaps[:, : layout.taps] = (state["h"] - state["dual"] - blend).reshape(layout.channels, -1)
            moves = self._inverse(gains * self._forward(gaps.reshape(-1, block), 2 * block))[:, :block]
            moved = blend + moves.reshape(gaps.shape)[:, : layout.taps].ravel() + state["dual"]
            state["h"] = limits.clipped(limits.nearest(moved)).copy()
            state["dual"] = moved - state["h"]

    def _variances(self, sizes: Array) -> Array:
        """Each member's P, with what is left of the first variance. `sizes` is |W|²."""
        state = self.state
        scalars = state["scalars"]
        first = _FIRST_VARIANCE * scalars[_DESIRED_ENERGY] / (scalars[_INPUT_ENERGY] or np.inf) / sizes.shape[1]
        energies = sizes.mean(axis=2, keepdims=True)
        shape = 1 - _PROPORTIONATE + _PROPORTIONATE * energies / (energies.mean(axis=1, keepdims=True) + _TINY)
        return np.asarray(state["variances"] + first * shape * state["prior"])

    def _compare(self, errors: Array, W: Array, energy: float) -> None:
        """A member that adds echo starts again, and one that has fallen behind a quicker one becomes its copy."""
        state = self.state
        block = self._block
        scalars = state["scalars"]
        means = state["errors"]
        squares = np.einsum("kt,kt->k", errors, errors.conj()).real
        means += (squares[:, None] - means) * (block / _SHORT_RUN, block / _LONG_RUN)
        scalars[_LEVEL] += (energy - scalars[_LEVEL]) * block / _SHORT_RUN
        for k in range(len(means)):
            if means[k, 0] > _DIVERGED * scalars[_LEVEL]:
                state["taps"][k] = state["variances"][k] = state["noise"][k] = W[k] = 0
                state["prior"][k] = 1
                errors[k] = state["targets"]
                means[k] = (scalars[_LEVEL], means[:, 1].max())
        best = int(means[:, 1].argmin())
        for k in range(best):
            if means[best, 1] < 0.8 * means[k, 1]:
                for values in (errors, W, *(state[name] for name in _MEMBERS)):
                    values[k] = values[best]

    def _correct(self, X: Array, W: Array, spectra: Array) -> None:
        """The Kalman update with a diagonal covariance P, in each bin: W ← W + P·X*·E/(Σ P·|X|² + 2·noise).

        The sum is over the partitions. X is (partitions, bins) and W is (members, partitions, bins). `spectra` has each
        member's error E, and then the derivative of the middle member's output.
        """
        state = self.state
        block = self._block
        E = spectra[:-1]
        powers = _square(X)
        state["noise"] += 0.35 * (_square(E) - state["noise"])
        sizes = _square(W)
        variances = self._variances(sizes)
        expected = (variances * powers).sum(axis=1) + 2 * state["noise"]
        # A bin between two loud ones holds their leakage, so it is no quieter than they are.
        expected[:, 1:-1] = np.maximum(expected[:, 1:-1], 0.5 * (expected[:, :-2] + expected[:, 2:]))
        precision = 1 / (expected + _FLOOR * expected.mean(axis=1, keepdims=True) + 1e-150)
        steps = variances * precision[:, None]
        state["taps"] += self._inverse(steps * X.conj() * E[:, None])[..., :block].reshape(state["taps"].shape)
        kept = 1 - 0.5 * steps * powers
        state["prior"] *= kept
        state["variances"] *= kept
        state["variances"] += block / _LIFETIMES * (sizes + 0.05 * sizes.mean(axis=1, keepdims=True))
        slope = spectra[-1] * precision[1]
        self._follow_clock(np.vdot(slope, E[1]).real / (np.vdot(slope, spectra[-1]).real + 0.1 * block))
        state["taps"][..., self._layout.taps :] = 0

    def _follow_clock(self, lead: float) -> None:
        """`lead` is the samples by which the echo came before its prediction."""
        state = self.state
        block = self._block
        scalars = state["scalars"]
        lead = min(max(lead, -1.0), 1.0)
        scalars[_DRIFT] = min(max(scalars[_DRIFT] + _INTEGRAL * block * lead, -_MOST_DRIFT), _MOST_DRIFT)
        scalars[_SHIFT] += block * (scalars[_DRIFT] + _PROPORTIONAL * lead)
        if abs(scalars[_SHIFT]) > _LEAST_SHIFT:
            count = state["taps"].shape[2]
            shifted = self._forward(state["taps"], 2 * count) * np.exp(self._turns(2 * count) * scalars[_SHIFT])
            state["taps"][:] = self._inverse(shifted)[..., :count]
            scalars[_SHIFT] = 0.0


def _square(values: Array) -> Array:
    return np.asarray(values.real**2 + values.imag**2)


@helper
def _predict(
    lines: Array,
    newest: int,
    h: Array,
    offset: Array,
    desired: Array,
    usable: Array,
    filled: int,
    inputs: Array,
    targets: Array,
    kept: Array,
    output: Array,
    offsets: Array,
) -> None:
    """Some samples of one block, which also go in its buffers. Sample t's newest inputs are lines[:, newest + t]."""
    taps = len(h) // len(lines)
    backwards = h[::-1].copy()
    for t in range(len(desired)):
        output[t] = 0
        offsets[t] = offset[OFFSET]
        for c in range(len(lines)):
            channel_taps = backwards[len(h) - (c + 1) * taps : len(h) - c * taps]
            output[t] += dot(channel_taps, lines[c, newest + t + 1 - taps : newest + t + 1])
            inputs[c, len(targets) + filled + t] = lines[c, newest + t]
        targets[filled + t] = (desired[t] - offsets[t]) * usable[t]
        kept[filled + t] = usable[t]
        if usable[t]:
            note_offset(offset, desired[t] - output[t], lines[0, newest + t])
