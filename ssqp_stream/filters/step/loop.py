"""The sample loop: predict, judge the sample, and project if it breaks the bound."""

import math
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.filters.step.detection import (
    CALM,
    CONVERGED,
    FOLLOWING,
    HOLDING,
    NORMAL,
    QUICK,
    RECENT,
    UPSET,
    diverged,
    estimated_bound,
    given_bound,
    median_exceeds,
    softness,
    trusts_held,
)
from ssqp_stream.filters.step.projection import dot, project
from ssqp_stream.kernels.jit import helper

# Samples in the long-run means: enough to span the pauses of speech.
_LONG_RUN = 1 << 15
# After this many calm samples a weight, a soft step takes only a few rows.
_LONG_CALM = 400


class Tuning(NamedTuple):
    """The settings that the compiled loop reads."""

    bound: float  # NaN to estimate it
    gamma: float  # NaN for automatic
    gate: bool
    norm: float  # of the weights
    span: int  # the longest lag
    alarms: bool  # whether a window that no weights fit is a fault
    reserve: bool  # whether a tracker makes the output whenever it offers one
    noisy_from: int  # the weights from here to `noisy_to` multiply readings, whose noise widens a given bound
    noisy_to: int


class FilterState(NamedTuple):
    """All that the loop changes. `h` is the conjugate of the weights."""

    h: Array
    held: Array  # the average of h while calm, as SSQP averages its iterates
    rows: Array  # the window's regressors, in a ring, then the standing rows
    targets: Array
    usable: Array
    born: Array  # when each row came
    recent: Array  # the last few errors
    scalars: Array


@helper
def _within_norm(h: Array, centre: Array, norm: float) -> None:
    """Shrink towards the feasible point of least norm, which keeps every other standing constraint."""
    if np.vdot(h, h).real > norm * norm:
        away = h - centre
        a = np.vdot(away, away).real
        b = np.vdot(centre, away).real
        c = np.vdot(centre, centre).real - norm * norm
        h[:] = centre + away * ((math.sqrt(max(b * b - a * c, 0.0)) - b) / a)


@helper
def _copy(into: Array, values: Array) -> None:
    """Several times faster than Numba's assignment to a slice."""
    for j in range(len(values)):
        into[j] = values[j]


@helper
def _average(s: Any, held: Array, h: Array) -> None:
    """Later iterates weigh more. The average starts again while the filter is converging, and shortens if it lags."""
    if s.calm <= len(h):
        s.averaged = 0
        s.score = s.error
        s.held_score = s.error
    elif s.held_score > 1.1 * s.score:
        s.averaged -= s.averaged // 8 + (s.averaged > 2)
    s.averaged = min(s.averaged + 1, 8 * max(len(h), 32))
    share = 2 / (s.averaged + 1)
    for j in range(len(h)):
        held[j] += share * (h[j] - held[j])


@helper
def _disturbance_over(s: Any) -> bool:
    """Race the held weights against the adapting ones. True if the held ones fit again: it was double talk."""
    if s.error < 0.25 * s.held_error:
        s.mode = FOLLOWING
    elif s.error > s.held_error:
        s.mode = HOLDING
    if s.held_error < (CALM * s.bound) ** 2:
        s.mode = NORMAL
        s.error = s.held_error
        s.calm = max(CONVERGED + 1, RECENT * s.averaged)
        return True
    if s.calm > CONVERGED:
        s.mode = NORMAL
        s.averaged = 0
    return False


@helper
def _delay_line(signals: Array, first: int, offsets: Array, count: int) -> Array:
    """A single input from its newest sample back, of which each regressor is a slice. Empty for other regressors."""
    plain = signals.shape[1] == 2 and offsets[-1] % 2 == 0 and len(offsets) > 32
    line = np.empty(count + len(offsets) - 1 if plain else 0, signals.dtype)
    for k in range(len(line)):
        line[k] = signals[first + offsets[0] // 2 + count - 1 - k, 0]
    return line


@helper
def _misses(memory: FilterState, window: int, bound: float) -> bool:
    """Whether a hard step has left one of the window's samples beyond the bound."""
    for k in range(window):
        target = memory.targets[k]
        if memory.usable[k] and abs(target - dot(memory.h, memory.rows[k])) > 1.05 * bound + 1e-6 * abs(target):
            return True
    return False


@helper
def run(
    signals: Array,
    first: int,
    offsets: Array,
    desired: Array,
    gaps: Array,
    tuning: Tuning,
    memory: FilterState,
    ends: Array,
    centre: Array,
    gram: Array,
    fresh: Array,
    factor: Array,
    other: Array,
    output: Array,
) -> None:
    """The regressor of sample t is signals.flat[(first + t)·channels + offsets].

    `gaps` is 1 where the desired signal is missing, and 2 where a signal that makes regressors is. `other` has a
    tracker's predictions, or is empty.
    """
    h, held, rows, targets, usable, born, recent, scalars = memory
    s = scalars[0]
    flat = signals.ravel()
    channels = signals.shape[1]
    size = len(h)
    window = len(rows) - len(ends)
    x = np.zeros_like(h)
    hard = tuning.gamma == np.inf
    slow = 1 / max(_LONG_RUN, 16 * size)
    # A soft step need not be exact, and a limit keeps a bound that is too tight from costing much.
    most = 20 * window if hard else max(8, window // 8)
    backwards = _delay_line(signals, first, offsets, len(desired))
    for t in range(len(desired)):
        energy = 0.0
        at = (first + t) * channels
        if len(backwards):
            _copy(x, backwards[len(desired) - 1 - t : len(desired) - 1 - t + size])
        else:
            for j in range(size):
                x[j] = flat[np.uint64(at + offsets[j])]
        for j in range(size):
            energy += x[j].real ** 2 + x[j].imag ** 2
        predicted = dot(h, x)
        before = predicted if hard else dot(held, x)
        output[t] = before if trusts_held(s) else predicted
        s.samples += 1
        s.skipped += gaps[t] > 0
        if gaps[t] > 1:
            s.clean_from = s.samples + tuning.span + 1
        if gaps[t] or s.samples < s.clean_from or energy == 0:
            continue
        s.taken += 1
        error = abs(desired[t] - predicted)
        share = max(slow, 1 / s.taken)
        held_error = abs(desired[t] - before)
        # What there is to explain: the error of the least weights that the standing constraints allow.
        target = abs(desired[t] - dot(centre, x)) if len(ends) else abs(desired[t])

        # The noise is judged by the better estimator, so that this one's misadjustment cannot widen the bound.
        residual = error
        if len(other) and not np.isnan(other[t]):
            rival = abs(desired[t] - other[t])
            s.rival_error += QUICK * (min(rival * rival, 25 * s.rival_error or np.inf) - s.rival_error)
            residual = rival if s.rival_error < 0.7 * s.error else error
        s.bound = estimated_bound(s, residual, energy, size, np.iscomplexobj(h))
        if not math.isnan(tuning.bound):
            given = tuning.bound
            for j in range(tuning.noisy_from, tuning.noisy_to):
                given += tuning.bound * abs(h[j])
            s.bound = given if hard else given_bound(s, given, residual, size)
        loud = tuning.gate and error > 2 * s.bound
        outlier = loud and not median_exceeds(recent, error / 5)
        recent[s.taken % RECENT] = error
        if not hard and diverged(s, error, energy, target, outlier):
            _copy(h, centre)
            if s.mode == NORMAL:
                _copy(held, centre)
                s.averaged = 0
        if not outlier:
            s.error += QUICK * (error * error - s.error)
            s.held_error += QUICK * (held_error * held_error - s.held_error)
            s.score += QUICK / 16 * (error * error - s.score)
            s.held_score += QUICK / 16 * (held_error * held_error - s.held_score)
            s.energy += share * (energy - s.energy)
            s.power += share * (target * target - s.power)
            s.unexplained += share * (error * error - s.unexplained)

        if loud and s.mode == NORMAL and s.steady > CONVERGED and median_exceeds(recent, 1.5 * s.bound):
            # The system has changed, or someone else is talking. Either way the window's rows are of another time.
            usable[:window] = False
            s.mode = FOLLOWING if hard else HOLDING
            s.error = s.held_error = max(s.error, 4 * s.bound**2)
        s.calm = s.calm + (s.error < (CALM * s.bound) ** 2) if s.error < (UPSET * s.bound) ** 2 else 0
        s.steady = max(s.calm, s.steady - 4 if s.mode == NORMAL else 0)
        if s.mode != NORMAL:
            if not hard and _disturbance_over(s):
                _copy(h, held)
                usable[:window] = False
                s.score = s.held_error
                s.held_score = s.held_error
                continue
            s.mode = NORMAL if hard and s.calm > CONVERGED else s.mode
        elif not hard and s.taken % RECENT == 0 and not (loud or median_exceeds(recent, s.bound)):
            _average(s, held, h)
        if not len(other):
            s.loss += 0.5 * abs(desired[t] - output[t]) ** 2
        s.rate += 0.001 * ((error > s.bound and not outlier) - s.rate)
        if outlier:
            s.gated += 1
            continue

        slot = (s.taken - s.gated) % window
        targets[slot] = desired[t]
        usable[slot] = True
        born[slot] = s.taken
        for j in range(size):
            rows[slot, j] = x[j]
        if error > s.bound:
            # A soft step aims well inside the bound, to learn more from each update.
            aim = s.bound if hard else 0.5 * s.bound
            # Long after converging, the steps are so small that a few rows are enough.
            joins = most if hard or s.calm < _LONG_CALM * size else 8
            # While least squares makes the output, these weights are only a reserve.
            joins = 1 if tuning.reserve and not np.isnan(other[t]) else joins
            epsilon = softness(s, energy, size) if math.isnan(tuning.gamma) else s.energy / tuning.gamma
            project(h, rows, targets, usable, ends, gram, born, fresh, factor, s.taken, aim, epsilon, joins)
            if tuning.norm < np.inf:
                _within_norm(h, centre, tuning.norm)
            s.updates += 1
            if tuning.alarms and s.samples > s.faulted + window * (s.faults > 0) and _misses(memory, window, s.bound):
                s.faults = s.faults + 1
                s.faulted = s.samples
