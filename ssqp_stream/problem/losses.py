"""Losses ℓ(z, y) of a linear predictor z and a target y."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ssqp_stream.arrays import Array

# Far from its target a loss is flat, and a Newton step has no end. So no row's curvature counts for less
# than this share of its secant's, which is too little to slow the last steps.
_SECANT_SHARE = 0.01


@dataclass(frozen=True)
class Loss(ABC):
    """A new loss subclasses this and joins `LOSSES`."""

    parameter: float = 0.0

    name: ClassVar[str]
    quadratic: ClassVar[bool] = False
    # Whether some rows have no finite best fit. If so, the parameter is the weight of a prior ½z², normally 0.
    separable: ClassVar[bool] = False
    targets: ClassVar[str] = "a number"

    @staticmethod
    @abstractmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        """ℓ, ∂ℓ/∂z and the curvature to step with. Numba compiles it."""

    def accepts(self, target: Array) -> Array:
        return np.ones(len(target), dtype=bool)

    def response(self, predictor: Array) -> Array:
        """The prediction in the target's units."""
        return predictor


class Squared(Loss):
    """½(y − z)²"""

    name = "squared"
    quadratic = True

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        return 0.5 * (z - y) ** 2, z - y, 1.0


class Huber(Loss):
    """½r² for |r| ≤ δ and δ(|r| − ½δ) beyond, with r = y − z and δ the parameter."""

    name = "huber"

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        size = abs(z - y)
        if size <= parameter:
            return 0.5 * size * size, z - y, 1.0
        return parameter * (size - 0.5 * parameter), math.copysign(parameter, z - y), _SECANT_SHARE * parameter / size


class Logistic(Loss):
    """log(1 + eᶻ) − y·z, for y in {0, 1}."""

    name = "logistic"
    separable = True
    targets = "0 or 1"

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        small = math.exp(-abs(z))
        tail = small / (1.0 + small)
        value = math.log1p(small) + ((1.0 - y) * z if z >= 0 else -y * z)
        slope = (1.0 - y) - tail if z >= 0 else tail - y
        curvature = max(tail * (1.0 - tail), _SECANT_SHARE * abs(slope) / (1.0 + abs(z)), 1e-100)
        return value + 0.5 * parameter * z * z, slope + parameter * z, curvature + parameter

    def accepts(self, target: Array) -> Array:
        return np.asarray((target == 0) | (target == 1))

    def response(self, predictor: Array) -> Array:
        return np.asarray(np.exp(-np.logaddexp(0.0, -predictor)))


class Poisson(Loss):
    """eᶻ − y·z, for counts y ≥ 0."""

    name = "poisson"
    separable = True
    targets = "a count of 0 or more"

    @staticmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        # No count is near e⁶⁰. Past it the loss goes on as a parabola, so that no sum overflows.
        over = max(z - 60.0, 0.0)
        rate = math.exp(min(z, 60.0))
        value, slope = rate * (1.0 + over + 0.5 * over * over) - y * z, rate * (1.0 + over) - y
        curvature = max(rate, _SECANT_SHARE * y / (1.0 + abs(z)), 1e-100)
        return value + 0.5 * parameter * z * z, slope + parameter * z, curvature + parameter

    def accepts(self, target: Array) -> Array:
        return target >= 0

    def response(self, predictor: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(predictor))


LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (Squared, Huber, Logistic, Poisson)}
