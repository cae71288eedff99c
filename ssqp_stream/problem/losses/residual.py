"""Losses of the residual y − z."""

import math
from dataclasses import dataclass
from functools import cache
from numbers import Real

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.problem.losses.base import RARE_SECANT_SHARE, SECANT_SHARE, Loss, Pointwise
from ssqp_stream.problem.robust import huber_threshold, quantile_of, quantile_smoothing
from ssqp_stream.problem.rows import Rows


class Squared(Loss):
    """Squared loss, ½(y − z)², of the prediction z. It is the same as `loss="squared"`.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> ssqp.ConstrainedRegressor(loss=ssqp.Squared()).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([2.])
    """

    name = "squared"
    quadratic = True

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        return 0.5 * (z - y) ** 2, z - y, 1.0


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss of the residual r: ½r² for |r| ≤ δ, and δ(|r| − ½δ) beyond. A wild target has little pull.

    Parameters
    ----------
    delta : float, optional
        The threshold δ, in the target's units. By default it is 1.345 robust standard deviations of the residuals.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0], [1], [2], [3], [4]], [0, 1, 200, 3, 4]
    >>> ssqp.ConstrainedRegressor(loss=ssqp.Huber(delta=0.4)).fit(X, y).predict([[2]]).round(3)
    array([2.1])
    """

    delta: float | None = None

    name = "huber"

    def __post_init__(self) -> None:
        if self.delta is not None and not self.delta > 0:
            raise InputError(f"delta is {self.delta}; it must be above 0.")

    def _parameter(self, prior: float) -> float:
        assert self.delta is not None
        return float(self.delta)

    def _largest_scale(self) -> float:
        return float(100 * (self.delta or math.inf) ** 2)

    def _for_rare_columns(self, curvature: Array) -> Array:
        # If all its rows are outliers, a column's step would be 1/share times too long.
        return np.where(curvature < 1, curvature * (RARE_SECANT_SHARE / SECANT_SHARE), curvature)

    def _calibrated(self, sample: Rows) -> Loss:
        return self._estimated(self._scale_of(sample)) if self.delta is None else self

    def _scale_of(self, sample: Rows) -> float:
        return huber_threshold(sample)

    def _estimated(self, scale: float | None) -> Loss:
        return EstimatedHuber(scale)

    def _information(self, predictor: Array, rows: Rows, count: int) -> Array:
        return np.where(np.abs(rows.target - predictor) <= self._parameter(0.0), 1.0, 0.0)

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        size = abs(z - y)
        if size <= parameter:
            return 0.5 * size * size, z - y, 1.0
        return parameter * (size - 0.5 * parameter), math.copysign(parameter, z - y), SECANT_SHARE * parameter / size


@dataclass(frozen=True)
class EstimatedHuber(Huber):
    """Huber's loss with a threshold from the first rows, which a stream may revise."""

    estimated: bool = True

    _revisable = True


@cache
def _pinball(quantile: float) -> Pointwise:
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        size = abs(z - y)
        tilt = 0.5 - quantile
        if size <= parameter:
            return (
                tilt * (z - y) + 0.25 * (size * size / parameter + parameter),
                tilt + 0.5 * (z - y) / parameter,
                0.5 / parameter,
            )
        return tilt * (z - y) + 0.5 * size, tilt + math.copysign(0.5, z - y), SECANT_SHARE * 0.5 / size

    return pointwise


@dataclass(frozen=True, init=False)
class Quantile(Huber):
    """The pinball loss of the residual r: q·r above the prediction, and (q − 1)·r below it.

    Its kink is rounded off for |r| ≤ δ, which raises a row's loss by at most δ/4.

    Parameters
    ----------
    quantile : float, default 0.5
        q, the share of targets that should lie below the prediction.
    delta : float, optional
        δ, in the target's units. By default it is 0.05 robust standard deviations of the residuals, or less where
        many rows lie near the quantile.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[k % 2] for k in range(202)], [k // 2 for k in range(202)]
    >>> ssqp.ConstrainedRegressor(loss=ssqp.Quantile(0.9)).fit(X, y).predict([[0]]).round()
    array([90.])
    """

    quantile: float = 0.5

    name = "quantile"

    def __init__(self, quantile: float = 0.5, delta: float | None = None) -> None:
        if not (isinstance(quantile, Real) and 0 < quantile < 1):
            raise InputError(f"quantile is {quantile!r}; it must be between 0 and 1.")
        super().__init__(delta)
        object.__setattr__(self, "quantile", float(quantile))

    @property
    def pointwise(self) -> Pointwise:  # type: ignore[override]
        return _pinball(self.quantile)

    def _largest_scale(self) -> float:
        return float(1000 * (self.delta or math.inf))

    def _for_rare_columns(self, curvature: Array) -> Array:
        return np.where(
            curvature < 0.5 / self._parameter(0.0), curvature * (RARE_SECANT_SHARE / SECANT_SHARE), curvature
        )

    def _scale_of(self, sample: Rows) -> float:
        return quantile_smoothing(sample, self.quantile)

    def _estimated(self, scale: float | None) -> Loss:
        return EstimatedQuantile(scale, self.quantile)

    def _information(self, predictor: Array, rows: Rows, count: int) -> Array:
        """The density at the quantile, by Epanechnikov's kernel and Hall and Sheather's bandwidth."""
        from scipy.special import ndtri

        residuals = rows.target - predictor
        q = self.quantile
        density = math.exp(-0.5 * ndtri(q) ** 2) / math.sqrt(2 * math.pi)
        reach = (1.96**2 * 1.5 * density**2 / (2 * ndtri(q) ** 2 + 1) / count) ** (1 / 3)
        low = quantile_of(residuals, rows.weights, min(max(q - reach, 0.0), 1.0))
        high = quantile_of(residuals, rows.weights, min(max(q + reach, 0.0), 1.0))
        width = max(high - low, self._parameter(0.0))
        return np.asarray(0.75 / width * np.maximum(1 - (residuals / width) ** 2, 0.0))


@dataclass(frozen=True)
class EstimatedQuantile(Quantile):
    """The pinball loss with a smoothing from the first rows, which a stream may revise."""

    estimated: bool = True

    _revisable = True
