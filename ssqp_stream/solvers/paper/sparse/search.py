"""The line search of the merge: how far to go along each of a few directions."""

from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.rows import Rows

_NEWTON_STEPS = 3
_HALVINGS = 10
# A factor stays between 0 and this.
_LARGEST = 3.0


@dataclass(frozen=True)
class FactorSearch:
    """The factors c that minimise, over rows that no step has seen,

        Σ w·(ℓ(z + D·c) − y·c) + ½φ·Σ ((c − c₀)/c₀)²

    φ is the dispersion of the loss, so the last term is a prior with the mean c₀ and as large a standard deviation.
    """

    model: LinearModel
    rows: Rows
    predictor: Array  # z, (rows,)
    directions: Array  # D, (rows, factors)
    corrections: Array  # y along each direction
    usual: Array  # c₀
    dispersion: float

    def _expansion(self, factors: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian."""
        weights = self.rows.weights / self.rows.weights.mean()
        losses, slopes, curvatures = self.model._at(self.predictor + self.directions @ factors, self.rows) * weights
        linear = len(self.rows) * self.corrections
        precision = self.dispersion / self.usual**2
        distance = factors - self.usual
        value = losses.sum() - linear @ factors + 0.5 * precision @ distance**2
        gradient = slopes @ self.directions - linear + precision * distance
        hessian = (self.directions.T * curvatures) @ self.directions + np.diag(precision)
        return float(value), gradient, hessian

    def best(self) -> Array:
        factors = self.usual
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                factors = self._improved(factors)
        return factors

    def _improved(self, factors: Array) -> Array:
        """By a Newton step, halved until the value does not rise. Where the loss overflows, the way is back."""
        value, gradient, hessian = self._expansion(factors)
        if not (np.isfinite(value) and np.isfinite(hessian).all()):
            return 0.5 * factors
        step = -np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        for halvings in range(_HALVINGS):
            trial: Array = np.clip(factors + 0.5**halvings * step, 0.0, _LARGEST)
            if self._expansion(trial)[0] <= value:
                return trial
        return factors
