"""What is to be found from the rows, besides the coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.inference.groups import Grouping
from ssqp_stream.problem.inference.splines import Curve
from ssqp_stream.problem.rows import Rows


def class_factors(class_weights: Sequence[float], target: Array) -> Array:
    """The weight of each row's class. A row with no target gets the first."""
    return np.asarray(np.take(class_weights, np.rint(np.nan_to_num(target)).astype(np.intp)))


@dataclass(frozen=True)
class Penalty:
    """½λ·Σ scale·w² over some columns, whose λ is to be found. With no scales, each column's variance is its own."""

    columns: Array
    scales: Array | None
    ceiling: float = math.inf  # of λ for the summed loss, over a row's mean curvature


@dataclass(frozen=True)
class Inference:
    """Any of these but groups needs the model's whole Hessian."""

    standard_errors: bool = False
    automatic_l2: bool = False
    curves: Sequence[Curve] = ()
    penalties: Sequence[Penalty] = ()
    groupings: Sequence[Grouping] = ()  # in the order of `Rows.groups`
    grouped: Sequence[Any] = ()  # the constraints on them, each a GroupConstraint
    class_weights: Sequence[float] | None = None
    rules: Sequence[Any] = ()  # of the constraints over the rows, each a Rule
    warnings: Sequence[str] = ()  # on constraints that may not say what the user meant

    @property
    def needs_hessian(self) -> str | None:
        """The first setting that does, as the user wrote it."""
        settings = {"standard_errors": self.standard_errors, "splines": self.curves, 'l2 = "auto"': self.automatic_l2}
        return next((name for name, given in settings.items() if given), None)

    def as_counted(self, rows: Rows) -> Rows:
        """Without the classes' weights, which belong to the loss and not to a group's rates."""
        if self.class_weights is None:
            return rows
        return replace(rows, weights=rows.weights / class_factors(self.class_weights, rows.target))
