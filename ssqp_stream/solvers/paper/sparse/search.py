"""The line search of the merge: how far to go along each of a few directions."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.rows import Rows

# σ. With a looser prior, the noise of a few rows costs more than the search gains.
_SPREAD = 0.25
_NEWTON_STEPS = 3
_HALVINGS = 10
_TOLERANCE = 0.01
# A factor stays between 0 and this.
_LARGEST = 3.0
# A row is wild if its predictor goes this many times as far as that quantile of the rows' predictors.
_WILD = 10.0
_USUAL_QUANTILE = 0.9


class _Expansion(NamedTuple):
    """The search's objective about some factors."""

    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class FactorSearch:
    """The factors c that minimise, over rows that no step has seen,

        Σ w·(ℓ(z + D·c) − y·c) + ½φ·Σ ((c − c₀)/σc₀)²

    φ is the dispersion of the loss, so the last term is a prior with the mean c₀ and the standard deviation σc₀.
    """

    model: LinearModel
    rows: Rows
    predictor: Array  # z, (rows,)
    directions: Array  # D, (rows, factors)
    corrections: Array  # y along each direction
    usual: Array  # c₀
    dispersion: float

    def without_wild_rows(self) -> Self:
        """A wild value puts its row's predictor so far out, or moves it so far, that the row would decide alone."""
        distances = np.abs(self.predictor - np.median(self.predictor)) + np.abs(self.directions).sum(axis=1)
        tame = distances <= _WILD * (np.quantile(distances, _USUAL_QUANTILE, method="lower") or np.inf)
        if tame.all():
            return self
        return replace(self, rows=self.rows[tame], predictor=self.predictor[tame], directions=self.directions[tame])

    def _expansion(self, factors: Array) -> _Expansion:
        weights = self.rows.weights / self.rows.weights.mean()
        losses, slopes, curvatures = self.model._at(self.predictor + self.directions @ factors, self.rows) * weights
        linear = len(self.rows) * self.corrections
        precision = self.dispersion / (_SPREAD * self.usual) ** 2
        distance = factors - self.usual
        value = losses.sum() - linear @ factors + 0.5 * precision @ distance**2
        gradient = slopes @ self.directions - linear + precision * distance
        hessian = (self.directions.T * curvatures) @ self.directions + np.diag(precision)
        return _Expansion(np.inf if np.isnan(value) else float(value), gradient, hessian)

    def best(self) -> Array:
        """By Newton steps, each halved until the value falls. Where the loss overflows, the way is back."""
        factors = self.usual
        with np.errstate(all="ignore"):
            present = self._expansion(factors)
            for _ in range(_NEWTON_STEPS):
                finite = np.isfinite(present.value) and np.isfinite(present.hessian).all()
                step = -np.linalg.lstsq(present.hessian, present.gradient, rcond=None)[0] if finite else -factors
                for halvings in range(_HALVINGS):
                    trial = np.clip(factors + 0.5**halvings * step, 0.0, _LARGEST)
                    if np.abs(trial - factors).max() < _TOLERANCE:
                        return factors
                    if (found := self._expansion(trial)).value < present.value:
                        factors = trial
                        present = found
                        break
        return factors
