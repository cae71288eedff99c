"""Derivatives by finite differences, for functions that come without them."""

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, largest
from ssqp_stream.errors import DomainError

_EPSILON = sys.float_info.epsilon
_TINY = sys.float_info.min
# A central difference steps by this share of the length over which the function varies.
_SHARE = _EPSILON ** (1 / 3)
# The relative error of such a difference.
DIFFERENCED = _EPSILON ** (2 / 3)
# Below this many variables, looking for structure costs more than it saves.
_SMALL = 48
# A large matrix with less than this share of non-zeros is kept sparse.
_SPARSE_SHARE = 0.05
# Up to this many variables, a Hessian from an exact gradient has its steps fitted to the gradient.
_FEW = 16
# Up to this many, the steps of variables too small to show their unit are fitted to the value.
_FITTED = 200
# A variable below this is too small to show its unit.
_TINY_VARIABLE = 1e-5
# The limits of fitting a step: the factor by which it may grow, and the times that it may shrink.
_MOST_GROWTH = 1e28
_MOST_SHRINKINGS = 24

Function = Callable[[Array], Array]


class _Probe(NamedTuple):
    """The differences along one variable, for each of the function's values."""

    step: float
    slope: Array
    bend: Array  # the size of the second difference
    central: bool = True

    @property
    def blind(self) -> bool:
        return not (self.slope.any() or self.bend.any())

    def bends_much(self, level: Array) -> Array:
        return np.asarray(self.bend > 1e-7 * level + 1e-4 * np.abs(self.slope) * self.step)


class Chord(NamedTuple):
    """Two points within the bounds, with end − start = share·move in the variables that are not fixed."""

    start: Array
    end: Array
    share: float


@dataclass(frozen=True)
class Differences:
    """Probes stay within the variables' bounds. So a variable that its bounds fix has a derivative of 0."""

    lower: Array
    upper: Array

    @property
    def movable(self) -> Array:
        return np.asarray(self.lower < self.upper)

    def clip(self, x: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))

    def holds(self, x: Array) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all())

    def touched(self, x: Array) -> Array:
        """Marks the variables that are at a bound."""
        return np.asarray((x <= self.lower) | (x >= self.upper))

    def chord(self, x: Array, move: Array) -> Chord:
        """From x to x + move, shifted inwards as far as the bounds require, and shortened if they are too close."""
        if self.holds(x) and self.holds(x + move):
            return Chord(x, x + move, 1.0)
        movable = self.movable
        share = 1 / max(1.0, largest(move[movable] / (self.upper - self.lower)[movable]))
        move = np.where(movable, share * move, 0.0)
        start = self.clip(np.clip(x, self.lower - move, self.upper - move))
        return Chord(start, self.clip(start + move), share)

    def jacobian(self, function: Function, x: Array) -> Array:
        """Second-order differences, with steps that suit each variable's unit."""
        return np.column_stack([probe.slope for probe in self._fitted(function, x, range(len(x)))])

    def _fitted(self, function: Function, x: Array, columns: Iterable[int]) -> list[_Probe]:
        here = function(x)
        found = []
        for j in columns:
            probe = partial(self._probe, function, x, here, j)
            level = np.abs(here)
            first = self._inside(probe, _SHARE * max(abs(x[j]), 1.0))
            if first.bends_much(level).all():
                shorter = probe(first.step / 100)
                if shorter.blind:
                    first = shorter
            found.append(_shrunk(probe, *_grown(probe, first, level), abs(x[j])))
        return found

    def _inside(self, probe: Callable[[float], _Probe], step: float) -> _Probe:
        """With a shorter step if this one leaves the domain on both sides."""
        for shorter in step * 1e-3 ** np.arange(6):
            with suppress(DomainError):
                return probe(shorter)
        return probe(step)

    def _probe(self, function: Function, x: Array, here: Array, j: int, step: float) -> _Probe:
        """Central, or one-sided at the edge of the bounds or of the domain."""
        move = np.zeros(len(x))
        width = self.upper[j] - self.lower[j]
        if width < 4 * np.spacing(abs(x[j])):
            return _Probe(step, np.zeros(len(here)), np.zeros(len(here)))
        step = min(step, width / 4)
        move[j] = step = (x[j] + step) - x[j] or float(np.spacing(abs(x[j])))
        if self.lower[j] <= x[j] - step and x[j] + step <= self.upper[j]:
            with suppress(DomainError):
                ahead = function(x + move)
                behind = function(x - move)
                return _Probe(step, (ahead - behind) / (2 * step), np.abs(ahead + behind - 2 * here))
        inward = -1.0 if x[j] + 2 * step > self.upper[j] else 1.0
        ends, side = self._either_side(
            lambda to: np.array([function(x + to / 2), function(x + to)]), x, 2 * inward * move
        )
        near, far = ends
        slope = (4 * near - far - 3 * here) / (2 * side * inward * step)
        return _Probe(step, slope, np.abs(far - 2 * near + here), False)

    def _either_side(self, function: Function, x: Array, move: Array) -> tuple[Array, float]:
        """function(move) and 1. Or function(−move) and −1, if only that is in the domain and the bounds."""
        try:
            return function(move), 1.0
        except DomainError:
            if not self.holds(x - move):
                raise
            return function(-move), -1.0

    def without_fixed(self, matrix: Matrix) -> Matrix:
        """A Hessian with zeros in the rows and columns of the fixed variables, whose columns no probe can find."""
        if self.movable.all():
            return matrix
        keep = sp.diags_array(self.movable.astype(float))
        return keep @ matrix @ keep

    def hessian(self, value: Callable[[Array], Any], gradient: Function | None, x: Array) -> Matrix:
        """The Jacobian of the gradient, or of one made from `value`. It is sparse if it has few diagonals."""

        if gradient is not None and len(x) <= _FEW:
            exact = self.jacobian(gradient, x)
            return self.without_fixed(0.5 * (exact + exact.T))

        def function(u: Array) -> Array:
            return np.array([value(u)])

        lengths = np.maximum(np.abs(x), min(1.0, largest(x) or 1.0))
        doubtful = np.flatnonzero((gradient is None) | ((len(x) <= _FITTED) & (np.abs(x) < _TINY_VARIABLE)))
        if len(doubtful) and gradient is not None:
            doubtful = self._used(gradient, x, doubtful, lengths)
        if len(doubtful):
            lengths[doubtful] = [probe.step / _SHARE for probe in self._fitted(function, x, doubtful)]

        def differenced(u: Array) -> Array:
            level = function(u)
            return np.array([self._probe(function, u, level, j, _SHARE * lengths[j]).slope[0] for j in range(len(x))])

        slopes, noise = (differenced, DIFFERENCED) if gradient is None else (gradient, _EPSILON)
        steps = 10 * np.sqrt(noise) * lengths
        here = slopes(x)
        # A function such as x·log x bends ever more sharply towards a bound.
        room = np.minimum(x - self.lower, self.upper - x)
        if gradient is not None:
            steps = np.where(room > 0, np.clip(0.01 * room, 1e-5 * steps, steps), steps)
        steps = np.maximum(steps, 4 * np.spacing(np.abs(x)))
        steps = self._inward(x, steps)
        # A gradient made from differences carries the rounding of the function's value into every entry.
        rounding = 8 * noise * (np.abs(here) + (0.0 if gradient else 0.1 * abs(value(x)) / lengths))

        def change(pattern: Array) -> Array:
            there, side = self._either_side(lambda shift: slopes(x + shift), x, pattern * steps)
            return np.where(self.movable & (np.abs(there - here) > rounding), side * (there - here), 0.0)

        matrix = from_products(change, len(x))
        divisors = np.where(steps == 0, 1.0, steps)
        matrix = matrix @ sp.diags_array(1 / divisors) if sp.issparse(matrix) else matrix / divisors
        return 0.5 * (matrix + matrix.T)

    def _used(self, gradient: Function, x: Array, variables: Array, lengths: Array) -> Array:
        """Without those whose slope is exactly 0, both here and nearby. No step needs fitting for them."""
        moves = np.zeros(len(x))
        moves[variables] = _SHARE * lengths[variables] * np.random.default_rng(0).uniform(0.5, 1.0, len(variables))
        try:
            is_used = (gradient(x) != 0) | (gradient(x + self._inward(x, moves)) != 0)
        except DomainError:
            return variables
        return np.asarray(variables[is_used[variables]])

    def _inward(self, x: Array, steps: Array) -> Array:
        """Signed steps of at most these lengths that stay within the bounds, forwards where there is room."""
        forwards = (x + steps <= self.upper) | (self.upper - x >= x - self.lower)
        return np.asarray(self.clip(x + np.where(forwards, steps, -steps)) - x)


def difference_error(size: int, exact_gradient: bool) -> float:
    """Of a Hessian by differences, as a share of its diagonal."""
    if not exact_gradient:
        return 1e-5
    return 1e-12 if size <= _FEW else 1e-8


def _grown(probe: Callable[[float], _Probe], found: _Probe, level: Array) -> tuple[_Probe, Array]:
    """Lengthen the step while the function's change over it is mostly rounding error.

    `level` is the size of the function's terms. A value near 0 may hide large ones, which a change of 0 gives away.
    """
    limit = _MOST_GROWTH * found.step
    with suppress(DomainError):
        while ((np.abs(found.slope) * found.step <= 1e-8 * level) & (found.bend <= 1e-12 * level)).all():
            seen = not found.blind
            longer = probe(found.step * (30 if seen else 1e4))
            if not found.step < longer.step <= limit:
                break
            if not seen and longer.slope.any():
                # A slope that was there all along is the same over a longer step. One beyond a flat stretch is not.
                longest = probe(1e4 * longer.step)
                straight = longest.bend < 1e-3 * np.abs(longest.slope) * longest.step
                level = np.maximum(level, straight * np.abs(longest.slope) * longer.step / 1e3 / _EPSILON)
            found = longer
    return found, level


def _shrunk(probe: Callable[[float], _Probe], found: _Probe, level: Array, size: float) -> _Probe:
    """Shorten the step for each value that bends much over it, until two steps agree or rounding takes over."""
    doubtful = found.bends_much(level)
    slope = found.slope
    step = found.step
    before = np.full(len(level), np.inf)
    for _ in range(_MOST_SHRINKINGS):
        if not doubtful.any() or found.step <= 1e-13 * size:
            break
        shorter = probe(found.step / 10)
        error = np.abs(shorter.slope - found.slope)
        departure = np.abs(100 * shorter.bend - found.bend)
        agreed = error <= 1e-3 * shorter.bend / shorter.step + 1e-9 * np.abs(shorter.slope)
        # A step far longer than the variable brings rounding error of its own.
        agreed &= (found.bend <= level) | (found.step <= 1e-4 * size) | (error == 0)
        # A convex function's central second difference falls at least as fast as the step. Rounding error does not.
        noisy = (found.central & (shorter.bend > found.bend / 5)) | (departure / (found.bend + _TINY) > before)
        doubtful &= ~(noisy | (agreed & ((departure <= 1e-6 * found.bend) | (shorter.bend == 0))))
        slope = np.where(doubtful, shorter.slope, slope)
        step = shorter.step if doubtful.any() else step
        before = np.where(departure <= 0.01 * found.bend, departure / (found.bend + _TINY), np.inf)
        found = shorter
        doubtful &= found.bends_much(level)
    return _Probe(step, slope, found.bend)


def from_products(product: Function, size: int) -> Matrix:
    """The matrix behind `product`: sparse if it is large and mostly zeros."""
    matrix = banded(product, size) if size > _SMALL else None
    if matrix is not None:
        return matrix
    matrix = np.column_stack([product(np.eye(1, size, j)[0]) for j in range(size)])
    return sp.csr_array(matrix) if size > _SMALL and np.count_nonzero(matrix) < _SPARSE_SHARE * matrix.size else matrix


def banded(product: Callable[[Array], Array], size: int) -> Matrix | None:
    """The matrix behind `product`, in a few calls, if a few diagonals hold all of it.

    Single columns show which diagonals are in use. Columns whose entries cannot overlap then share a call.
    A random product checks the result, and its worst row says where to look next.
    """
    check = np.random.default_rng(0).uniform(0.5, 1.0, size)
    truth = product(check)
    offsets = {0}
    index = np.arange(size)
    suspects = [size // 2, size // 2 + 1, size // 3]
    for _ in range(4):
        for j in suspects:
            found = np.flatnonzero(product(1.0 * (index == j))) - j
            offsets.update(found, -found)
        period = next((k for k in range(len(offsets), size // 4) if len({o % k for o in offsets}) == len(offsets)), 0)
        if not period:
            return None
        sums = np.array([product(1.0 * (index % period == colour)) for colour in range(period)])
        # The diagonal at offset o holds the entries (j − o, j).
        diagonals = [sums[index % period, (index - o) % size] for o in sorted(offsets)]
        matrix = sp.dia_array((diagonals, sorted(offsets)), shape=(size, size)).tocsr()
        error = np.abs(matrix @ check - truth) - 1e-3 * (abs(matrix) @ check) - 1e-5 * largest(truth)
        if error.max() <= 0:
            return matrix
        suspects = list(np.argsort(error)[-2:])
    return None
