"""A model's curves: how they are drawn, and which features have had values that their knots do not cover."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.inference.splines import Curve, spline_basis
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.statistics.base import Fit, Statistic
from ssqp_stream.solvers.statistics.summaries import Summaries


def effect_rows(curve: Curve, size: int) -> Array:
    """Times x, the curve on its grid. That is about its mean there, since only the intercept fixes its height."""
    grid = curve.grid()
    rows = np.zeros((len(grid), size))
    rows[:, curve.columns] = spline_basis(grid, curve.knots)
    return np.asarray(rows - rows.mean(axis=0))


def drawn(curve: Curve, x: Array) -> dict[str, Any]:
    return {"values": curve.grid().tolist(), "effects": (effect_rows(curve, len(x)) @ x).tolist()}


class Curves(Statistic[Sequence[str]]):
    """Its summary names those features. A solve's knots were placed on all its rows, so it has none."""

    field = "left"
    from_solve = False

    @classmethod
    def asked_as(cls, program: Program) -> str | None:
        return "splines" if program.inference.curves else None

    def measure(self, model: FeatureModel, x: Array, count: int, rows: Rows) -> Sequence[str]:
        return [curve.feature for curve in self.inference.curves if curve.is_left_by(rows.features)]

    def merged(self, model: FeatureModel, earlier: Sequence[str], later: Sequence[str]) -> Sequence[str]:
        return sorted({*earlier, *later})

    def fields(self, fit: Fit, names: Sequence[str]) -> dict[str, Any]:
        model = fit.program.objective
        assert isinstance(model, FeatureModel)
        outputs = model.by_output(fit.point.x).items()
        curves = self.inference.curves
        return {"curves": {curve.feature + suffix: drawn(curve, x) for curve in curves for suffix, x in outputs}}

    def warnings(self, summaries: Summaries) -> list[str]:
        return [
            f"Some rows have had {name!r} far outside its knots, so its curve may be wrong. If those values mean no"
            " reading, leave them out. Otherwise list knots that cover them."
            for name in summaries.left
        ]
