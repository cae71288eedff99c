"""The filter's step: SSQP's QP with no objective, compiled so that the sample loop can call it.

    minimise ½‖Δ‖² + Σ v_k²/(2ε)   with |d_k − (h + Δ)·x_k| ≤ bound + v_k on the window, and standing rows exact

Each sample has its own slack, since a shared one would let a single bad sample loosen all the rest. This is a dual
active-set method on the rows' Gram matrix. A complex error's disc enters as tangents, at the phase that the error
has when its row joins.
"""

from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.cholesky import RIDGE, advance, extend, remove, solve
from ssqp_stream.kernels.jit import helper

# A row may exceed its end by this share of the largest error in sight.
_TOLERANCE = 1e-11
# Tangents only approach a disc, so a complex error may exceed the bound by this share.
_TANGENT_TOLERANCE = 0.02


@helper
def dot(first: Array, second: Array) -> Any:
    total = first[0] * 0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@helper
def _gram_row(rows: Array, gram: Array, born: Array, fresh: Array, k: int, now: int) -> None:
    """gram[k, j] = rows[j]·conj(rows[k]). Only entries for rows that came since it was last wanted are computed."""
    conjugate = np.conj(rows[k]) if np.iscomplexobj(rows) else rows[k]
    for j in range(len(rows)):
        if born[j] > fresh[k] or born[k] > fresh[k]:
            gram[k, j] = dot(rows[j], conjugate)
    fresh[k] = now


@helper
def project(
    h: Array,
    rows: Array,
    targets: Array,
    usable: Array,
    ends: Array,
    gram: Array,
    born: Array,
    fresh: Array,
    factor: Array,
    now: int,
    bound: float,
    epsilon: float,
    most: int,
) -> None:
    """Move h. The window's rows come first; each standing row after them has ends[k, 0] ≤ Re(h·row) ≤ ends[k, 1].

    After `most` rows of the window have joined, the step is taken as it stands, once the standing rows hold.
    """
    size = len(rows)
    window = len(rows) - len(ends)
    curved = np.iscomplexobj(h)
    start = np.zeros_like(targets)
    scale = 0.0
    for k in range(size):
        if usable[k]:
            start[k] = targets[k] - dot(h, rows[k])
            scale = max(scale, abs(start[k]) if k < window else 0.0)
    errors = start.copy()
    loosened = np.zeros(size)
    active = np.zeros(len(factor), np.int64)
    phases = np.zeros(len(factor), h.dtype)
    multipliers = np.zeros(len(factor))
    trial = np.zeros(len(factor))
    right = np.zeros(len(factor))
    count = 0
    reach = bound * (1 + curved * _TANGENT_TOLERANCE) + _TOLERANCE * scale
    for joined in range(most + 4 * len(factor)):
        # Any standing row first, then the window's worst.
        worst = -1
        excess = 0.0
        end = bound
        for k in range(window, size):
            value = -errors[k].real
            over = value - ends[k - window, 1]
            under = ends[k - window, 0] - value
            if max(over, under) > max(excess, _TOLERANCE * (abs(value) + abs(start[k]))) and not loosened[k]:
                worst = k
                excess = max(over, under)
                end = ends[k - window, 1] if over > under else -ends[k - window, 0]
                phases[count] = -1.0 if over > under else 1.0
        if worst < 0 and joined < most and count < len(factor) - len(ends) - 1:
            for k in range(window):
                if usable[k] and abs(errors[k]) - loosened[k] - (reach if joined else bound) > excess:
                    worst = k
                    excess = abs(errors[k]) - loosened[k] - (reach if joined else bound)
            if worst >= 0:
                phases[count] = errors[worst] / abs(errors[worst])
        if worst < 0 or count == len(factor) - 1:
            break
        _gram_row(rows, gram, born, fresh, worst, now)
        for a in range(count):
            trial[a] = (np.conj(phases[a]) * phases[count] * gram[worst, active[a]]).real
        energy = gram[worst, worst].real
        extend(factor, count, trial, energy + max(epsilon if worst < window else 0.0, RIDGE * energy))
        active[count] = worst
        multipliers[count] = 0.0
        right[count] = (np.conj(phases[count]) * start[worst]).real - end
        count += 1
        # Go towards the minimum on the active rows, and drop each whose multiplier reaches 0 on the way.
        while count:
            solve(factor, count, right, trial)
            gone = advance(multipliers, trial, count)
            if gone < 0:
                break
            remove(factor, count, gone)
            count -= 1
            for a in range(gone, count):
                active[a] = active[a + 1]
                phases[a] = phases[a + 1]
                multipliers[a] = multipliers[a + 1]
                right[a] = right[a + 1]
        for k in range(size):
            errors[k] = start[k]
            loosened[k] = 0.0
        for a in range(count):
            pull = multipliers[a] * phases[a]
            column = gram[active[a]]
            for k in range(size):
                errors[k] -= pull * column[k]
            # An active row cannot join again, except as another tangent of its disc.
            loosened[active[a]] += epsilon * multipliers[a] if curved and active[a] < window else np.inf
    for a in range(count):
        pull = multipliers[a] * phases[a]
        row = rows[active[a]]
        for j in range(len(h)):
            h[j] += pull * np.conj(row[j])
