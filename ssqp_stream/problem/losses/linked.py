"""Losses whose predictor is on another scale than the target: log-odds, or the logarithm of the mean."""

import math
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.kernels.jit import inlined
from ssqp_stream.problem.losses.base import SECANT_SHARE, Loss, Pointwise
from ssqp_stream.problem.rows import Rows

# See `OffsetLogistic`. Offsets are kept to 1e-12, up to a size far beyond any log-odds that matter.
_PACKING = 4096.0
_LARGEST_OFFSET = 1000.0
# The prior's rate is at most this many times the rows' mean.
_PRIOR_OVER_MEAN = 4.0


class Logistic(Loss):
    """log(1 + eᶻ) − y·z, for y in {0, 1}."""

    name = "logistic"
    may_be_unbounded = linked = True
    targets = "0 or 1"

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        small = math.exp(-abs(z))
        whole = 1.0 + small
        tail = small / whole
        # The second term restores what rounding took from the sum. That is as exact as log1p, and much faster.
        value = math.log(whole) + (small - (whole - 1.0)) * (1.0 - tail) + ((1.0 - y) * z if z >= 0 else -y * z)
        slope = (1.0 - y) - tail if z >= 0 else tail - y
        curvature = max(tail * (1.0 - tail), SECANT_SHARE * abs(slope) / (1.0 + abs(z)), 1e-100)
        return value + 0.5 * parameter * z * z, slope + parameter * z, curvature + parameter

    def accepts(self, target: Array) -> Array:
        return np.asarray((target == 0) | (target == 1))

    def response(self, predictor: Array) -> Array:
        return np.asarray(np.exp(-np.logaddexp(0.0, -predictor)))

    def _holds(self, target: Array) -> tuple[Array | bool, Array | bool]:
        return target > 0.5, target < 0.5

    def _for_offsets(self) -> Loss:
        return OffsetLogistic()

    def _with_offsets(self, rows: Rows, offsets: Array) -> Rows:
        return replace(rows, target=rows.target + np.clip(offsets, -_LARGEST_OFFSET, _LARGEST_OFFSET) / _PACKING)

    @staticmethod
    def offsets(rows: Rows) -> Array:
        return np.asarray((rows.target - np.round(rows.target)) * _PACKING)

    def _information(self, predictor: Array, rows: Rows, count: int) -> Array:
        small = np.exp(-np.abs(predictor + self.offsets(rows)))
        return np.asarray(small / (1 + small) ** 2)


_plain_logistic = inlined(Logistic.pointwise)


class OffsetLogistic(Logistic):
    """No change of target or weight can stand in for an offset here, so each target carries its own as a fraction."""

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        label = 1.0 if y > 0.5 else 0.0
        found: tuple[float, float, float] = _plain_logistic(z + (y - label) * _PACKING, label, parameter)
        return found

    def accepts(self, target: Array) -> Array:
        return super().accepts(np.round(target))


class LogLink(Loss):
    """The mean is eᶻ, and the variance grows as a power of it."""

    linked = True

    @property
    def _power(self) -> float:
        return 1.0

    @property
    def pointwise(self) -> Pointwise:  # type: ignore[override]
        return _deviance(self._power)

    def accepts(self, target: Array) -> Array:
        return target >= 0

    def _holds(self, target: Array) -> tuple[Array | bool, Array | bool]:
        return target > 0, True

    def response(self, predictor: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(predictor))

    def _with_offsets(self, rows: Rows, offsets: Array) -> Rows:
        """The deviance of a total is that of its rate, times a power of the exposure."""
        return replace(
            rows, target=rows.target * np.exp(-offsets), weights=rows.weights * np.exp((2 - self._power) * offsets)
        )

    def _information(self, predictor: Array, rows: Rows, count: int) -> Array:
        power = self._power
        near = np.clip(predictor, -80, 80)
        return np.asarray(np.exp((2 - power) * near) * (2 - power + (power - 1) * rows.target * np.exp(-near)))


class Poisson(LogLink):
    """Poisson loss, eᶻ − y·z, for counts y ≥ 0. The model predicts the rate eᶻ.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> ssqp.ConstrainedRegressor(loss=ssqp.Poisson()).fit([[0], [1], [2]], [1, 2, 4]).predict([[3]]).round(3)
    array([8.])
    """

    name = "poisson"
    may_be_unbounded = True
    targets = "a count of 0 or more"

    def _prior_centre(self, rows: Rows) -> float:
        """A rate of 1 is a mild guess for counts. Against far smaller rates it would outweigh every row."""
        mean = float(np.average(rows.target, weights=rows.weights)) if rows.weights.any() else 0.0
        return min(0.0, math.log(_PRIOR_OVER_MEAN * mean)) if mean > 0 else 0.0

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        # No count is near e⁶⁰. Past it the loss goes on as a parabola, so that no sum overflows.
        over = max(z - 60.0, 0.0)
        rate = math.exp(min(z, 60.0))
        value = rate * (1.0 + over + 0.5 * over * over) - y * z
        slope = rate * (1.0 + over) - y
        curvature = max(rate, SECANT_SHARE * y / (1.0 + abs(z)), 1e-100)
        return value + 0.5 * parameter * z * z, slope + parameter * z, curvature + parameter


@cache
def _deviance(power: float) -> Pointwise:
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        # Far from any target the loss goes on as a parabola, so that no sum overflows.
        near = min(max(z, -80.0), 80.0)
        rising = math.exp((2.0 - power) * near)
        falling = y * math.exp((1.0 - power) * near)
        if power == 2.0:
            value = falling - 1.0 - math.log(max(falling, 1e-300))
        else:
            value = rising / (2.0 - power) + (falling - y ** (2.0 - power) / (2.0 - power)) / (power - 1.0)
        slope = rising - falling
        bend = (2.0 - power) * rising + (power - 1.0) * falling
        value += (z - near) * (slope + 0.5 * bend * (z - near))
        return value, slope + bend * (z - near), max(bend, SECANT_SHARE * rising, 1e-100)

    return pointwise


@dataclass(frozen=True)
class Tweedie(LogLink):
    """Half of Tweedie's deviance, for amounts y ≥ 0 of which many may be 0. The model predicts the mean eᶻ.

    Parameters
    ----------
    power : float, default 1.5
        The variance grows as this power of the mean. It lies between Poisson's 1 and the gamma loss's 2.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0], [0], [1], [1]], [0, 2, 0, 8]
    >>> ssqp.ConstrainedRegressor(loss=ssqp.Tweedie(1.2)).fit(X, y).predict([[0], [1]]).round(3)
    array([1., 4.])
    """

    power: float = 1.5

    name = "tweedie"
    targets = "an amount of 0 or more"

    def __post_init__(self) -> None:
        if not (isinstance(self.power, Real) and 1 < self.power < 2):
            raise InputError(
                f'power is {self.power!r}; it must be between 1 and 2. Those ends are "poisson" and "gamma".'
            )

    @property
    def _power(self) -> float:
        return float(self.power)


class Gamma(LogLink):
    """Half of the gamma deviance, y·e⁻ᶻ − 1 − log(y·e⁻ᶻ), for amounts y > 0. The model predicts the mean eᶻ.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> ssqp.ConstrainedRegressor(loss=ssqp.Gamma()).fit([[0], [0], [1]], [1, 3, 8]).predict([[2]]).round(3)
    array([32.])
    """

    name = "gamma"
    targets = "an amount above 0"
    _power = 2.0

    def accepts(self, target: Array) -> Array:
        return target > 0
