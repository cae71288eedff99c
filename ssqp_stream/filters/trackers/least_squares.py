"""For short filters: recursive least squares with several memories, blended by how well each has predicted.

The steps and the blend are those that track a drifting stream. Only the forgetting and the weighting are new here.
The members learn without constraints, and each is projected in its own metric, which gives its constrained solution.
So nothing is lost when a constraint is changed or removed.
"""

from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.filters.step.projection import dot
from ssqp_stream.filters.trackers.base import OFFSET, Layout, Samples, Tracker, note_offset
from ssqp_stream.filters.trackers.metric import Projector, clip, nearest_feasible, real_parts
from ssqp_stream.kernels.jit import helper
from ssqp_stream.kernels.tracking.blend import published_shares, reweigh
from ssqp_stream.kernels.tracking.covariance import correct, gain

# The first members weigh a sample by the inverse of the noise at its time, so that loud noise does them little harm.
_WEIGHTED = 2
# The longest filter that these members take on.
_MOST_WEIGHTS = 128
# The variance of a standardised weight at first.
_PRIOR = 1e8
# The most that this variance may reach while the input says nothing of the weight.
_WIDEST = 1e10
# A short memory also predicts whatever is correlated in the residual, such as the ECG under a hum. So unless the
# residual is below this share of the desired signal, members are judged by old weights.
_SLIGHT = 0.03
# With the gate, a squared error counts as at most this many times the usual one.
_OUTLIER = 9.0
# Each covariance is made Hermitian again once in this many samples.
_TIDY = 8
# The fixed-share rule's rate of switching stops falling after this many samples.
_SWITCHES = 2000
# A member is as good as the best if it has this much of the best one's share.
_AS_GOOD = 0.1
# The input has woken if its power is this many times its mean, and weights are wild if their error's is too.
_WOKEN = 100.0
# The rows of `errors`: short-run means of each member's squared error, now and with old weights, and a long-run one.
_NOW, _OLD, _LONG = range(3)
# The entries of `scalars`.
_TAKEN, _LEVEL, _RESTARTED = range(3)
# The entries of `schedule`: the blends that have been projected, and the sample at which the next is due.
_PUBLISHED, _DUE = range(2)
# A member with no share of the blend is projected once in this many times. In between, it keeps its shift.
_IDLE = 16
# A binding norm costs O(weights³), so the output's weights are then held for some samples. While a member with a short
# memory has a share, that is one sample for each this many weights. Otherwise it grows to one for each weight.
_HELD = 8


class _Members(NamedTuple):
    """What the members remember."""

    keep: Array  # each one's forgetting factor
    walk: Array  # the variance that a sample adds to each one's prediction, over the noise's
    age: int  # the least age, in samples, of the old weights by which they are judged

    @classmethod
    def of(cls, layout: Layout) -> "_Members":
        """A short memory would fit a near speaker. So an echo canceller has none, and leaves changes to the step."""
        if layout.may_be_echo:
            return cls(np.array([1.0, 1 - 1 / (16 * layout.size)]), np.zeros(2), 4 * layout.size)
        return cls(np.array([1.0, 0.998, 0.99, 0.8, 1.0, 1.0]), np.array([0.0, 0.0, 0.0, 0.0, 3e-4, 3.0]), 32)


class _Bank(NamedTuple):
    """The members, and the arrays of `LeastSquaresBank.state`."""

    keep: Array
    walk: Array
    age: int
    h: Array
    offset: Array
    members: Array  # free weights now, and projected ones at the last two multiples of `age`
    covariances: Array
    powers: Array
    errors: Array
    shares: Array
    scalars: Array
    shifts: Array  # from each member to its projection
    loadings: Array  # each member's multiplier on the norm
    schedule: Array


class _Limits(NamedTuple):
    """The constraints, and room for one member's projection."""

    any: bool
    centre: Array
    projector: Projector
    projected: Array
    projected_parts: Array  # a view of `projected`
    h_parts: Array  # a view of the output's weights


class LeastSquaresBank(Tracker):
    """Recursive least squares and Kalman filters, of O(weights²) a sample each."""

    name = "least_squares"

    @staticmethod
    def suits(layout: Layout) -> bool:
        return layout.size <= _MOST_WEIGHTS

    def __init__(self, layout: Layout, start: Array, gate: bool) -> None:
        super().__init__(layout, start, gate)
        self._room: tuple[WeightConstraints, Projector] | None = None
        self._members = _Members.of(layout)
        self.competes = layout.may_be_echo
        count = len(self._members.keep)
        size = len(start)
        self.state |= {
            "members": np.tile(start, (3, count, 1)),
            "covariances": np.zeros((count, size, size), start.dtype),
            "powers": np.zeros(size),
            "errors": np.zeros((3, count)),
            "shares": np.full((2, count), 1 / count),
            "scalars": np.zeros(3),
            "shifts": np.zeros((count, size), start.dtype),
            "loadings": np.zeros(count),
            "schedule": np.zeros(2, np.int64),
        }

    def run(self, samples: Samples, limits: WeightConstraints, output: Array, offsets: Array) -> None:
        fields: dict[str, Any] = self._members._asdict() | self.state
        bank = _Bank(**fields)
        layout = self._layout
        projected = np.zeros_like(bank.h)
        views = (real_parts(projected), real_parts(bank.h))
        compiled = _Limits(limits.any, limits.centre, self._projector(limits), projected, *views)
        if not limits.any:
            bank.shifts.fill(0)
        finds_offset = not (layout.feedback or layout.intercept)
        _run(samples, self._gate, finds_offset, limits.holds(bank.h), compiled, bank, output, offsets)

    def _projector(self, limits: WeightConstraints) -> Projector:
        if self._room is None or self._room[0] is not limits:
            self._room = (limits, Projector.of(limits))
        return self._room[1]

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
        for k in range(errors.shape[1]):
            seen = min(squares[kind, k], _OUTLIER * max(errors[kind, k], noise)) if gate else squares[kind, k]
            errors[kind, k] += (seen - errors[kind, k]) / min(taken, 16)
    for k in range(errors.shape[1]):
        errors[_LONG, k] += (errors[_OLD, k] - errors[_LONG, k]) / min(1 + taken / 16, 128)
    lasting = max(errors[_LONG].min(), errors[_OLD].min(), noise)
    reweigh(shares[_NOW], squares[_NOW], 2 * noise, min(taken, _SWITCHES), 1.0)
    # Correlated errors are weak evidence.
    reweigh(shares[_OLD], squares[_OLD], 8 * lasting, min(taken, 10 * _SWITCHES), 1.0)
    return _NOW if lasting < _SLIGHT * scalars[_LEVEL] else _OLD


@helper
def _publish(bank: _Bank, blend: Array) -> None:
    bank.h.fill(0)
    for k in range(len(blend)):
        for j in range(len(bank.h)):
            bank.h[j] += blend[k] * bank.members[0, k, j]


@helper
def _publish_projected(bank: _Bank, limits: _Limits, blend: Array) -> None:
    """The constraints are convex, so a blend of projections satisfies them."""
    size = len(bank.h)
    bank.h.fill(0)
    bank.schedule[_PUBLISHED] += 1
    loaded = False
    quick = False
    for k in range(len(blend)):
        if blend[k] or (bank.schedule[_PUBLISHED] + k) % _IDLE == 0:
            member = bank.members[0, k]
            loading = bank.loadings[k]
            loading = nearest_feasible(limits.projector, bank.covariances[k], member, loading, limits.projected_parts)
            bank.loadings[k] = loading
            loaded |= loading > 0 and blend[k] > 0
            quick |= blend[k] > 0 and (bank.keep[k] < 0.995 or bank.walk[k] > 1)
            for j in range(size):
                bank.shifts[k, j] = limits.projected[j] - member[j]
                bank.h[j] += blend[k] * limits.projected[j]
    clip(limits.projector, limits.h_parts)
    held = size // _HELD if quick else min(size, int(bank.scalars[_TAKEN]) // (8 * size))
    bank.schedule[_DUE] = bank.scalars[_TAKEN] + (held if loaded else 1)


@helper
def _score(bank: _Bank, x: Array, target: complex, shifted: bool, misses: Array, squares: Array) -> None:
    """Each member's error, and the squared errors of its projection, now and as it was `age` samples ago or more."""
    is_aged = bank.scalars[_TAKEN] > 2 * bank.age + 4 * len(x)
    for k in range(len(misses)):
        misses[k] = target - dot(bank.members[0, k], x)
        now = misses[k] - dot(bank.shifts[k], x) if shifted else misses[k]
        before = target - dot(bank.members[2, k], x) if is_aged else now
        squares[_NOW, k] = now.real**2 + now.imag**2
        squares[_OLD, k] = before.real**2 + before.imag**2


@helper
def _is_fitted_to_noise(bank: _Bank, x: Array, target: complex, misses: Array) -> bool:
    """Whether weights from a faint input go wild on a loud one. A weighted member would take its errors for noise."""
    heard = max(bank.scalars[_LEVEL], abs(target) ** 2)
    return bool(abs(misses[0]) ** 2 > _WOKEN * heard and (np.abs(x) ** 2 > _WOKEN * bank.powers).any())


@helper
def _start_again(bank: _Bank) -> None:
    bank.members.fill(0)
    bank.shifts.fill(0)
    bank.covariances.fill(0)
    bank.errors.fill(bank.scalars[_LEVEL])


@helper
def _age(bank: _Bank) -> None:
    members = bank.members
    for k in range(members.shape[1]):
        for j in range(members.shape[2]):
            members[2, k, j] = members[1, k, j]
            members[1, k, j] = members[0, k, j] + bank.shifts[k, j]


@helper
def _learn(bank: _Bank, x: Array, misses: Array, noise: float, trust: float, direction: Array) -> None:
    """The step of recursive least squares, for each member. `trust` is the sample's weight."""
    for k in range(len(misses)):
        spread = bank.covariances[k]
        member = bank.members[0, k]
        unit = noise if k < _WEIGHTED else 1.0
        _prepare(spread, member, bank.powers, unit, bank.walk[k], direction)
        variance = gain(spread, x, direction)
        if variance >= 0 and np.isfinite(variance):
            correct(spread, member, direction, variance, -misses[k] * trust / unit, trust / unit)
            _forget(spread, bank.keep[k], bank.scalars[_TAKEN] % _TIDY == 0)
        else:
            # Rounding has spoilt the covariance, which starts again.
            spread.fill(0)


@helper
def _run(
    samples: Samples,
    gate: bool,
    finds_offset: bool,
    feasible: bool,
    limits: _Limits,
    bank: _Bank,
    output: Array,
    offsets: Array,
) -> None:
    """`feasible` says whether the last weights satisfy the constraints, which may have changed since."""
    signals, first, places, desired, usable = samples
    h = bank.h
    errors = bank.errors
    scalars = bank.scalars
    flat = signals.ravel()
    size = len(h)
    blend = np.zeros(len(bank.keep))
    x = np.zeros_like(h)
    direction = np.zeros_like(h)
    misses = np.zeros(len(bank.keep), h.dtype)
    squares = np.zeros((2, len(bank.keep)))
    for t in range(len(desired)):
        silent = True
        for j in range(size):
            x[j] = flat[np.uint64((first + t) * signals.shape[1] + places[j])]
            silent &= x[j] == 0
        offsets[t] = bank.offset[OFFSET]
        output[t] = dot(h, x) if feasible and _is_ready(scalars, size) else np.nan
        target = desired[t] - offsets[t]
        # A beamformer's target is 0. What it has to cancel is the output of the least weights that are allowed.
        wanted = dot(limits.centre, x) if limits.any and target == 0 else target
        if silent or not usable[t] or (wanted == 0 and scalars[_LEVEL] == 0):
            continue
        scalars[_TAKEN] += 1
        taken = int(scalars[_TAKEN])
        if finds_offset and taken > scalars[_RESTARTED] + 8 * size:
            # A short memory would follow an offset, and so hide it.
            note_offset(bank.offset, desired[t] - dot(bank.members[0, 0], x), x[0])
        scalars[_LEVEL] += (abs(wanted) ** 2 - scalars[_LEVEL]) / min(taken, 1024)
        for j in range(size):
            bank.powers[j] += (x[j].real ** 2 + x[j].imag ** 2 - bank.powers[j]) / min(taken, 1024)
        _score(bank, x, target, limits.any, misses, squares)
        if len(bank.keep) == _WEIGHTED and _is_fitted_to_noise(bank, x, target, misses):
            _start_again(bank)
            _score(bank, x, target, limits.any, misses, squares)
        best = errors[_NOW].argmin()
        noise = max(errors[_NOW, best], 1e-14 * scalars[_LEVEL], 1e-250) if taken > 1 else scalars[_LEVEL]
        trust = _OUTLIER * noise / squares[_NOW, best] if gate and squares[_NOW, best] > _OUTLIER * noise else 1.0
        kind = _judge(squares, errors, bank.shares, scalars, noise, gate)
        if taken % bank.age == 0:
            _age(bank)
        if errors[_LONG, 0] > 2 * errors[_LONG].min() and taken > scalars[_RESTARTED] + 1024 + 16 * size:
            # The system has changed, so the member that never forgets starts again.
            scalars[_RESTARTED] = taken
            bank.covariances[0].fill(0)
        # A beamformer's error is its wanted signal, whose swings must not weigh the samples.
        _learn(bank, x, misses, noise if wanted == target else scalars[_LEVEL], trust, direction)
        published_shares(bank.shares[kind], blend)
        if wanted != target and bank.shares[kind, 0] > _AS_GOOD * bank.shares[kind].max():
            # A short memory cancels a little of a beamformer's wanted signal, which its output's power hardly shows.
            blend.fill(0)
            blend[0] = 1
        if not limits.any:
            _publish(bank, blend)
        elif taken >= bank.schedule[_DUE] or not feasible:
            _publish_projected(bank, limits, blend)
            feasible = True
