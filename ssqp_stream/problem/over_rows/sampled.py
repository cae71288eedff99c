"""A sum over many rows, as a weighted sample of them and a control variate.

When rows are dropped, the sum's Taylor expansion at the present point is kept for all of them, less that of the sample.
So the estimate is exact at that point, and its error grows only with the terms that the expansion leaves out.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.rows import Rows

# A sample that is too large is cut to this share of its limit.
_SHARE = 0.75
_LEAST_WEIGHT = 1e-100


@dataclass(frozen=True)
class Remainder:
    """value + gradient·d + ½·dᵀ·hessian·d − above·t, where d = x − origin and t is a tail's threshold."""

    origin: Array
    value: float
    gradient: Array
    hessian: Array | None = None
    above: float = 0.0

    def about(self, x: Array) -> Self:
        step = x - self.origin
        gradient = self.gradient if self.hessian is None else self.gradient + self.hessian @ step
        value = self.value + 0.5 * float((self.gradient + gradient) @ step)
        return replace(self, origin=x, value=value, gradient=gradient)

    def __add__(self, other: "Remainder | None") -> Self:
        if other is None:
            return self
        other = other.about(self.origin)
        hessians = [each.hessian for each in (self, other) if each.hessian is not None]
        return replace(
            self,
            value=self.value + other.value,
            gradient=self.gradient + other.gradient,
            hessian=sum(hessians[1:], hessians[0]) if hessians else None,
            above=self.above + other.above,
        )

    def __mul__(self, factor: float) -> Self:
        hessian = None if self.hessian is None else factor * self.hessian
        return type(self)(self.origin, factor * self.value, factor * self.gradient, hessian, factor * self.above)


@dataclass(frozen=True)
class Sample:
    """It stands for `count` rows of this total `weight`."""

    rows: Rows
    count: int
    weight: float
    remainder: Remainder | None = None
    sampled: bool = False
    smoothing: float | None = None  # of a tail's kink, in a solve
    shortfall: float = 0.0  # by which a stream loosens a constraint that cannot hold

    @classmethod
    def of(cls, rows: Rows) -> Self:
        return cls(Rows(rows.features, rows.target, rows.weights), len(rows), float(rows.weights.sum()))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            Rows.join([self.rows, other.rows]),
            self.count + other.count,
            self.weight + other.weight,
            self.remainder + other.remainder if self.remainder else other.remainder,
            self.sampled or other.sampled,
        )

    def faded(self, keep: float) -> Self:
        """One that has long had no row keeps some weight, so that it still has a mean."""
        if keep == 1 or self.weight * keep < _LEAST_WEIGHT:
            return self
        remainder = self.remainder and self.remainder * keep
        return replace(self, rows=self.rows.reweighted(keep), weight=keep * self.weight, remainder=remainder)

    def thinned(self, importance: Array, most: int) -> tuple[Array, Array]:
        """A systematic sample in proportion to importance: its places, and the factors of its weights."""
        wanted = _SHARE * most
        chances = np.zeros(len(importance))
        certain = 0
        # Rows that are sure to be kept leave more places to the others.
        for _ in range(50):
            uncertain = chances < 1
            chances = np.minimum(importance * (wanted - certain) / importance[uncertain].sum(), 1.0)
            before, certain = certain, int(np.count_nonzero(chances == 1))
            if certain <= 1.01 * before:
                break
        phase = np.random.default_rng(self.count).random()
        places = np.flatnonzero(np.diff(np.floor(phase + np.cumsum(chances)), prepend=0.0) > 0)
        return places, 1 / chances[places]
