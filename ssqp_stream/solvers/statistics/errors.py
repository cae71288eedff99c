"""Standard errors of the coefficients, and bands about the curves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.inference.splines import Curve
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import finite
from ssqp_stream.solvers.statistics.base import Fit, Statistic
from ssqp_stream.solvers.statistics.covariance import Covariance
from ssqp_stream.solvers.statistics.curves import drawn, effect_rows
from ssqp_stream.solvers.statistics.moments import Moments, measure
from ssqp_stream.text import listed

# The share of a variance that may be missing without a warning.
_UNDERSTATED = 0.25
# A running model's covariance is found again when its rows have grown by this share, or other constraints bind.
_GROWTH = 0.01
_DRIFTING = (
    "The model is following a drift, and its standard errors are those of a fit of all the rows, so they are too small."
    " For errors of the present model, give memory a number of rows."
)


class _Found(NamedTuple):
    """A covariance, with the count of rows and the binding constraints when it was found."""

    covariance: Covariance
    rows: int
    binding: bytes


class StandardErrors(Statistic[Moments]):
    """Its summary has the two matrices of the sandwich covariance."""

    field = "moments"
    at_fit = True

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._found: _Found | None = None

    @classmethod
    def asked_as(cls, program: Program) -> str | None:
        return "standard_errors" if program.inference.standard_errors else None

    def measure(self, model: FeatureModel, x: Array, count: int, rows: Rows) -> Moments:
        assert isinstance(model, LinearModel)
        return measure(model, x, True, count, rows)

    def merged(self, model: FeatureModel, earlier: Moments, later: Moments) -> Moments:
        """Rows from before standard errors were asked for have no matrices, and are left out."""
        return earlier + later if earlier.bread else later

    def faded(self, summary: Moments, keep: float) -> Moments:
        return summary.scaled(weight=keep)

    def _covariance(self, fit: Fit) -> Covariance | None:
        binding = (fit.point.multipliers != 0).tobytes()
        found = None if fit.final else self._found
        if found and found.binding == binding and fit.rows <= found.rows + _GROWTH * fit.remembered:
            return found.covariance
        moments = fit.summary(self)
        if not moments.bread:
            return None
        weight = fit.weight()
        if fit.remembered >= fit.rows:
            # The rows that were left out count as like the later ones.
            moments = moments.scaled(weight / (moments.weight or weight))
        self._found = _Found(Covariance(fit.program, fit.point, moments, weight), fit.rows, binding)
        return self._found.covariance

    def fields(self, fit: Fit, names: Sequence[str]) -> dict[str, Any]:
        covariance = self._covariance(fit) if fit.converged else None
        if covariance is None:
            return {}
        x = fit.point.x
        labels = [*names, "intercept"][: len(x)]
        errors, pinned = covariance.errors(np.eye(len(x)))
        found: dict[str, Any] = {
            "standard_errors": dict(zip(labels, map(finite, errors.tolist()), strict=True)),
            "pinned": [labels[j] for j in np.flatnonzero(pinned)],
        }
        if self.inference.curves:
            found["curves"] = {curve.feature: _with_band(curve, x, covariance) for curve in self.inference.curves}
        understated = (covariance.shortfalls(np.eye(len(x))) > _UNDERSTATED) & ~np.isnan(errors) & ~pinned
        if fit.drifting:
            found["warning"] = _DRIFTING
        elif doubtful := [repr(labels[j]) for j in np.flatnonzero(understated)]:
            found["warning"] = (
                f"A few rows of high leverage decide {listed(doubtful)}, so the standard errors there are too small."
                " Merge rare levels, or check those rows."
            )
        return found


def _with_band(curve: Curve, x: Array, covariance: Covariance) -> dict[str, Any]:
    errors, _ = covariance.errors(effect_rows(curve, len(x)))
    return drawn(curve, x) | {"standard_errors": list(map(finite, errors.tolist()))}
