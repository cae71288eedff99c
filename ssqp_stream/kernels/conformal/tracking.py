"""Prediction intervals by quantile tracking, a form of Gibbs and Candès's adaptive conformal inference.

An interval is [m − a·s·u, m + b·s·u], where m is the prediction, u = m^power and s is the recent mean of |y − m|/u.
Each of a and b rises at a miss on its side and falls otherwise, by steps that balance at half the allowed share.
"""

import math

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.jit import INDICES, OUT_TABLE, REAL, VECTOR, kernel, leaf, lean

# The entries of the state. Stored state depends on these indices.
LEVEL, POWER, LABELS, SCALE, BELOW, ABOVE, TESTED, COVERED, RECENT, LEAST, GREATEST, FLOOR, CEILING, ENTRIES = range(14)
# The columns of a band, which is what is kept of an interval: a·s and b·s.
BAND_BELOW, BAND_ABOVE, BAND_COLUMNS = range(3)

# There is no interval before this many labels.
FIRST_LABELS = 8
# The step of a and b, when labels are immediate. Late ones overlap, so it falls as the root of the delay.
_STEP = 0.2
# s is a mean over this many rows, and as many more as this multiple of the delay.
_SCALE_ROWS = 64.0
_SCALE_DELAYS = 8.0
# In that mean one error counts as at most this many times the mean.
_WILD = 8.0
_RECENT_ROWS = 1000.0
# After this many labels, none of which has passed 0 or 1, that is taken for a limit of the target.
_LIMIT_LABELS = 32
# A label this near to an edge is within it, so that rounding makes no miss.
_ROUNDING = 1e-9


@leaf
def _unit(state: Array, prediction: float) -> float:
    return float(max(prediction, 1 / HUGE) ** state[POWER]) if state[POWER] else 1.0


@leaf
def _edge(state: Array, prediction: float, offset: float) -> float:
    edge = prediction + offset * _unit(state, prediction)
    return edge if math.isnan(edge) else float(min(max(edge, state[FLOOR]), state[CEILING]))


@lean
def _issue(state: Array, band: Array) -> None:
    scale = state[SCALE] if state[LABELS] >= FIRST_LABELS else math.nan
    band[BAND_BELOW] = state[BELOW] * scale
    band[BAND_ABOVE] = state[ABOVE] * scale


@lean
def _note_range(state: Array, y: float) -> None:
    least = state[LEAST] = min(state[LEAST], y)
    greatest = state[GREATEST] = max(state[GREATEST], y)
    known = state[LABELS] >= _LIMIT_LABELS
    state[FLOOR] = 0.0 if state[POWER] or (known and least >= 0) else -math.inf
    state[CEILING] = math.inf
    if known and not state[POWER] and greatest <= 0:
        state[CEILING] = 0.0
    elif known and not state[POWER] and least >= 0 and 0.5 < greatest <= 1:
        state[CEILING] = 1.0


@leaf
def _misses(shared: Array, band: Array, prediction: float, y: float) -> tuple[bool, bool]:
    """Whether y is under the band's interval, and whether it is over."""
    slack = _ROUNDING * abs(y)
    under = y < _edge(shared, prediction, -band[BAND_BELOW]) - slack
    return under, y > _edge(shared, prediction, band[BAND_ABOVE]) + slack


@lean
def _count(state: Array, shared: Array, band: Array, prediction: float, y: float) -> None:
    if not math.isnan(band[BAND_BELOW]):
        under, over = _misses(shared, band, prediction, y)
        covered = 0.0 if under or over else 1.0
        state[TESTED] += 1
        state[COVERED] += covered
        state[RECENT] += (covered - state[RECENT]) / min(state[TESTED], _RECENT_ROWS)


@lean
def _learn(state: Array, shared: Array, band: Array, prediction: float, y: float, delay: float) -> None:
    """Adjust the edges by the interval that had this band. The `shared` state has the target's range."""
    if not math.isnan(band[BAND_BELOW]):
        under, over = _misses(shared, band, prediction, y)
        step = _STEP / math.sqrt(max(delay, 1.0))
        allowed = 0.5 * (1 - state[LEVEL])
        state[BELOW] += step * (under - allowed)
        state[ABOVE] += step * (over - allowed)
        # The edges never cross.
        overlap = 0.5 * min(state[BELOW] + state[ABOVE], 0.0)
        state[BELOW] -= overlap
        state[ABOVE] -= overlap
    error = min(abs(y - prediction) / _unit(state, prediction), HUGE)
    if state[SCALE] and state[LABELS] >= FIRST_LABELS:
        error = min(error, _WILD * state[SCALE])
    state[SCALE] += (error - state[SCALE]) / min(1 + 0.25 * state[LABELS], _SCALE_ROWS + _SCALE_DELAYS * delay)
    state[LABELS] += 1
    _note_range(state, y)


@kernel(OUT_TABLE, INDICES, INDICES, VECTOR, VECTOR, REAL, OUT_TABLE, OUT_TABLE)
def calibrate(
    states: Array,
    owners: Array,
    slots: Array,
    predictions: Array,
    targets: Array,
    delay: float,
    bands: Array,
    edges: Array,
) -> None:
    """Take steps in order. One with a target judges the band in its slot, and one with NaN issues a band there.

    The first of the `states` is of all the rows. A step's owner is that, or its key's, which has the first's band until
    it has its own. `edges` gets the lower and upper edge of each step that issues one. Labels come `delay` rows late.
    """
    shared = states[0]
    shared_band = np.empty(BAND_COLUMNS)
    for step in range(len(slots)):
        state = states[owners[step]]
        band = bands[slots[step]]
        prediction = predictions[step]
        y = targets[step]
        if math.isnan(y):
            _issue(state if state[LABELS] >= FIRST_LABELS else shared, band)
            edges[step, 0] = _edge(shared, prediction, -band[BAND_BELOW])
            edges[step, 1] = _edge(shared, prediction, band[BAND_ABOVE])
            if edges[step, 1] < edges[step, 0]:
                edges[step, 1] = edges[step, 0]
        elif abs(prediction) + abs(y) < HUGE:
            _count(shared, shared, band, prediction, y)
            if not owners[step]:
                _learn(shared, shared, band, prediction, y, delay)
                continue
            if not state[LABELS]:
                state[BELOW] = shared[BELOW]
                state[ABOVE] = shared[ABOVE]
            _count(state, shared, band, prediction, y)
            _learn(state, shared, band, prediction, y, delay * state[LABELS] / max(shared[LABELS], 1.0))
            _issue(shared, shared_band)
            _learn(shared, shared, shared_band, prediction, y, delay)
