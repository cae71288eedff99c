"""For short filters: recursive least squares with several memories, blended by how well each has predicted.

The steps and the blend are those that track a drifting stream. Only the forgetting and the weighting are new here.
"""

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.filters.projection import dot
from ssqp_stream.filters.tracker import OFFSET, Layout, Samples, Tracker, is_feasible, note_offset
from ssqp_stream.kernels.jit import helper
from ssqp_stream.kernels.tracking.blend import published_shares, reweigh
from ssqp_stream.kernels.tracking.covariance import correct, gain

# Each member's forgetting factor.
_KEEP = np.array([1.0, 0.998, 0.99, 0.8, 1.0, 1.0])
# The variance that a sample adds to each member's prediction, over the noise's.
_WALK = np.array([0.0, 0.0, 0.0, 0.0, 3e-4, 3.0])
# The first members weigh a sample by the inverse of the noise at its time, so that loud noise does them little harm.
_WEIGHTED = 2
# The longest filter that these members take on.
_MOST_WEIGHTS = 32
# The variance of a standardised weight at first.
_PRIOR = 1e8
# The most that this variance may reach while the input says nothing of the weight.
_WIDEST = 1e10
# A short memory also predicts whatever is correlated in the residual, such as the ECG under a hum. So unless the
# residual is below this share of the desired signal, members are judged by old weights.
_SLIGHT = 0.03
# The least age of those weights, in samples.
_AGE = 32
# With the gate, a squared error counts as at most this many times the usual one.
_OUTLIER = 9.0
# Each covariance is made Hermitian again once in this many samples.
_TIDY = 8
# The fixed-share rule's rate of switching stops falling after this many samples.
_SWITCHES = 2000
# The rows of `errors`: short-run means of each member's squared error, now and with old weights, and a long-run one.
_NOW, _OLD, _LONG = range(3)
# The entries of `scalars`.
_TAKEN, _LEVEL, _RESTARTED = range(3)


class LeastSquaresBank(Tracker):
    """Recursive least squares and Kalman filters, of O(weights²) a sample each."""

    name = "least_squares"
    competes = False

    @staticmethod
    def suits(layout: Layout) -> bool:
        return layout.size <= _MOST_WEIGHTS

    def __init__(self, layout: Layout, start: Array, gate: bool) -> None:
        super().__init__(layout, start, gate)
        count = len(_KEEP)
        size = len(start)
        self.state |= {
            "members": np.tile(start, (3, count, 1)),  # now, and at the last two multiples of `_AGE`
            "covariances": np.zeros((count, size, size), start.dtype),
            "powers": np.zeros(size),
            "errors": np.zeros((3, count)),
            "shares": np.full((2, count), 1 / count),
            "scalars": np.zeros(3),
        }

    def run(self, samples: Samples, limits: WeightConstraints, output: Array, offsets: Array) -> None:
        state = self.state
        _run(
            *samples,
            self._gate,
            not self._layout.feedback,
            limits.rows,
            limits.ends,
            limits.norm,
            state["h"],
            state["offset"],
            state["members"],
            state["covariances"],
            state["powers"],
            state["errors"],
            state["shares"],
            state["scalars"],
            output,
            offsets,
        )

    def is_offered(self, limits: WeightConstraints) -> bool:
        return bool(_is_ready(self.state["scalars"], self._layout.size)) and super().is_offered(limits)


@helper
def _is_ready(scalars: Array, size: int) -> bool:
    """With fewer samples, least squares predicts wildly."""
    return bool(scalars[_TAKEN] >= 4 * size)


@helper
def _prepare(spread: Array, h: Array, powers: Array, unit: float, walk: float, spare: Array) -> None:
    """Add the process noise. A weight that has grown too uncertain is observed to be where it is."""
    for j in range(len(h)):
        if powers[j] > 0:
            usual = unit / powers[j]
            variance = spread[j, j].real
            variance += usual * (walk / len(h) if variance > 0 else _PRIOR)
            spread[j, j] = variance
            if variance > 4 * _WIDEST * usual:
                for i in range(len(h)):
                    spare[i] = spread[i, j]
                correct(spread, h, spare, variance, 0 * h[0], 1 / max(_WIDEST * usual, 1e-4 * variance))


@helper
def _forget(spread: Array, keep: float, tidy: bool) -> None:
    """Forgetting would magnify the rounding error that makes a complex matrix differ from its conjugate transpose."""
    if keep < 1:
        for i in range(len(spread)):
            for j in range(len(spread)):
                spread[i, j] *= 1 / keep
    if tidy:
        for i in range(len(spread)):
            spread[i, i] = spread[i, i].real
            for j in range(i):
                spread[i, j] = np.conj(spread[j, i])


@helper
def _judge(squares: Array, errors: Array, shares: Array, scalars: Array, noise: float, gate: bool) -> int:
    """Bring the means and the shares up to date. Returns which shares apply."""
    taken = scalars[_TAKEN]
    for kind in (_NOW, _OLD):
        for k in range(len(_KEEP)):
            seen = min(squares[kind, k], _OUTLIER * max(errors[kind, k], noise)) if gate else squares[kind, k]
            errors[kind, k] += (seen - errors[kind, k]) / min(taken, 16)
    for k in range(len(_KEEP)):
        errors[_LONG, k] += (errors[_OLD, k] - errors[_LONG, k]) / min(1 + taken / 16, 128)
    lasting = max(errors[_LONG].min(), errors[_OLD].min(), noise)
    reweigh(shares[_NOW], squares[_NOW], 2 * noise, min(taken, _SWITCHES), 1.0)
    # Correlated errors are weak evidence.
    reweigh(shares[_OLD], squares[_OLD], 8 * lasting, min(taken, 10 * _SWITCHES), 1.0)
    return _NOW if lasting < _SLIGHT * scalars[_LEVEL] else _OLD


@helper
def _run(
    signals: Array,
    first: int,
    places: Array,
    desired: Array,
    usable: Array,
    gate: bool,
    finds_offset: bool,
    rows: Array,
    ends: Array,
    norm: float,
    h: Array,
    offset: Array,
    members: Array,
    covariances: Array,
    powers: Array,
    errors: Array,
    shares: Array,
    scalars: Array,
    output: Array,
    offsets: Array,
) -> None:
    flat = signals.ravel()
    size = len(h)
    count = len(_KEEP)
    blend = np.zeros(len(_KEEP))
    x = np.zeros_like(h)
    direction = np.zeros_like(h)
    misses = np.zeros(count, h.dtype)
    squares = np.zeros((2, count))
    for t in range(len(desired)):
        silent = True
        for j in range(size):
            x[j] = flat[np.uint64((first + t) * signals.shape[1] + places[j])]
            silent &= x[j] == 0
        predicted = dot(h, x)
        offsets[t] = offset[OFFSET]
        output[t] = predicted if _is_ready(scalars, size) and is_feasible(h, rows, ends, norm) else np.nan
        target = desired[t] - offsets[t]
        if silent or not usable[t] or (target == 0 and scalars[_LEVEL] == 0):
            continue
        scalars[_TAKEN] += 1
        taken = int(scalars[_TAKEN])
        if finds_offset and taken > scalars[_RESTARTED] + 8 * size:
            # A short memory would follow an offset, and so hide it.
            note_offset(offset, desired[t] - dot(members[0, 0], x), x[0])
        scalars[_LEVEL] += (abs(target) ** 2 - scalars[_LEVEL]) / min(taken, 1024)
        for j in range(size):
            powers[j] += (x[j].real ** 2 + x[j].imag ** 2 - powers[j]) / min(taken, 1024)
        aged = 2 if taken > 2 * _AGE + 4 * size else 0
        for k in range(count):
            misses[k] = target - dot(members[0, k], x)
            before = target - dot(members[aged, k], x)
            squares[_NOW, k] = misses[k].real ** 2 + misses[k].imag ** 2
            squares[_OLD, k] = before.real**2 + before.imag**2
        best = errors[_NOW].argmin()
        noise = max(errors[_NOW, best], 1e-14 * scalars[_LEVEL], 1e-250) if taken > 1 else scalars[_LEVEL]
        trust = _OUTLIER * noise / squares[_NOW, best] if gate and squares[_NOW, best] > _OUTLIER * noise else 1.0
        kind = _judge(squares, errors, shares, scalars, noise, gate)
        if taken % _AGE == 0:
            for k in range(count):
                for j in range(size):
                    members[2, k, j] = members[1, k, j]
                    members[1, k, j] = members[0, k, j]
        if errors[_LONG, 0] > 2 * errors[_LONG].min() and taken > scalars[_RESTARTED] + 1024 + 16 * size:
            # The system has changed, so the member that never forgets starts again.
            scalars[_RESTARTED] = taken
            covariances[0].fill(0)
        h.fill(0)
        published_shares(shares[kind], blend)
        for k in range(count):
            spread = covariances[k]
            member = members[0, k]
            unit = noise if k < _WEIGHTED else 1.0
            _prepare(spread, member, powers, unit, _WALK[k], direction)
            variance = gain(spread, x, direction)
            if variance >= 0 and np.isfinite(variance):
                correct(spread, member, direction, variance, -misses[k] * trust / unit, trust / unit)
                _forget(spread, _KEEP[k], taken % _TIDY == 0)
            else:
                # Rounding has spoilt the covariance, which starts again.
                spread.fill(0)
            for j in range(size):
                h[j] += blend[k] * member[j]
