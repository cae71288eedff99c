"""Chooses, sample by sample, whether the set-membership step or the tracker makes the output.

The step follows the latest samples closely, so in single talk it beats any fixed weights. In double talk it lowers its
error further by cancelling the near speaker, so there a lower error is no evidence. A burst of double talk shows as a
jump in both errors. Lasting double talk shows as a step that leaves much of the signal, and gains little on the
tracker. `s` is the record of scalars.
"""

from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import helper

_QUICK = 1 / 24
_USUAL = 16_384
_SETTLING = 4096
# In double talk, the step's error is this many times its usual one.
_STEP_JUMP = 15.0
# And the tracker's error is this many times its usual one.
_TRACKER_JUMP = 8.0
# And they leave at least these shares of the desired signal.
_STEP_LEAVES = 0.01
_TRACKER_LEAVES = 0.1
# Double talk is taken to last this many samples more.
_HANGOVER = 4000
# It is ruled out while the step leaves less than this share of the desired signal.
_SURE = 0.001
# The tracker also takes over while its error is below this share of the step's.
_BETTER = 0.9


# The tracker is a yardstick for a burst only if it usually leaves less than this share of the echo.
_RELIABLE = 0.03
# In lasting double talk, the step leaves more than this share of the desired signal over `_USUAL` samples,
_LASTING_LEAVES = 0.03
# and the tracker's error is less than this many times the step's.
_LASTING_GAIN = 5.0
# Weights whose error is this many times the desired signal's power are adding echo.
_HARMFUL = 2.0
# A wild prediction counts as at most this many times that power, or the means would not forget it.
_WILD = 1000.0


class Rules(NamedTuple):
    """How the output is chosen."""

    competes: bool  # as `Tracker.competes`
    gate: bool
    mutes: bool  # whether the output is 0 while it would add echo


@helper
def prefers_tracker(s: Any, competes: bool) -> bool:
    lasting = _LASTING_LEAVES * s.lasting_heard < s.lasting_error and s.lasting_miss < _LASTING_GAIN * s.lasting_error
    talking = (s.hangover > 0 or lasting) and s.step_error > _SURE * s.heard
    return bool(not competes or talking or s.tracker_error < _BETTER * s.step_error)


@helper
def adds_echo(s: Any, tracked: bool) -> bool:
    """Whether the tracker's output, or else the step's, has lately been worse than none."""
    return bool((s.tracker_error if tracked else s.step_error) > _HARMFUL * s.heard)


@helper
def _is_double_talk(s: Any) -> bool:
    """The tracker's error is measured against the echo that it predicts, of which it must usually leave little."""
    return bool(
        s.judged > _SETTLING
        and s.step_error > max(_STEP_JUMP * s.usual_error, _STEP_LEAVES * s.heard)
        and s.tracker_error > _TRACKER_LEAVES * s.heard
        and s.tracker_error * s.usual_echo > _TRACKER_JUMP * s.usual_miss * s.echo
        and s.usual_miss < _RELIABLE * s.usual_echo
    )


@helper
def _note_errors(s: Any, desired: Any, predicted: Any, other: Any, gate: bool) -> None:
    loudest = _WILD * max(s.heard, abs(desired) ** 2) or np.inf
    step = min(abs(desired - predicted) ** 2, loudest)
    tracker = min(abs(desired - other) ** 2, loudest)
    s.judged += 1
    # An impulse is in both errors, and must not look like the start of speech.
    least = min(step, tracker)
    most = 16 * min(s.step_error, s.tracker_error)
    share = _QUICK * (most / least if gate and least > most > 0 else 1.0)
    s.step_error += share * (step - s.step_error)
    s.tracker_error += share * (tracker - s.tracker_error)
    s.heard += share * (abs(desired) ** 2 - s.heard)
    s.echo += share * (min(abs(other) ** 2, loudest) - s.echo)


@helper
def _note_talk(s: Any) -> None:
    s.lasting_error += (s.step_error - s.lasting_error) / _USUAL
    s.lasting_miss += (min(s.tracker_error, s.heard) - s.lasting_miss) / _USUAL
    s.lasting_heard += (s.heard - s.lasting_heard) / _USUAL
    s.hangover -= s.hangover > 0
    if _is_double_talk(s):
        s.hangover = _HANGOVER
    elif s.step_error < 3 * s.usual_error and s.tracker_error > max(30 * s.step_error, _TRACKER_LEAVES * s.heard):
        # Only the step has recovered, so it was the echo path that changed.
        s.hangover = 0
    if s.hangover:
        s.usual_error *= 1 + 0.25 / _USUAL
    else:
        share = 1 / min(s.judged, _USUAL)
        s.usual_error += share * (s.step_error - s.usual_error)
        s.usual_miss += share * (min(s.tracker_error, s.heard) - s.usual_miss)
        s.usual_echo += share * (min(s.echo, _HARMFUL * s.heard) - s.usual_echo)


@helper
def select(scalars: Array, desired: Array, usable: Array, other: Array, rules: Rules, out: Array) -> None:
    """`out` has the step's predictions, and `other` the tracker's."""
    s = scalars[0]
    for t in range(len(desired)):
        predicted = out[t]
        offered = not np.isnan(other[t])
        tracked = offered and prefers_tracker(s, rules.competes)
        chosen = other[t] if tracked else predicted
        out[t] = 0 if rules.mutes and adds_echo(s, tracked) else chosen
        if usable[t] and (predicted != 0 or chosen != 0):
            square = abs(desired[t] - out[t]) ** 2
            s.loss += 0.5 * square
            s.output_error += (square - s.output_error) / 32
            if rules.mutes or rules.competes:
                _note_errors(s, desired[t], predicted, other[t] if offered else predicted, rules.gate)
            if offered and rules.competes:
                _note_talk(s)
