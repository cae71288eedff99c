"""The kinds of constraint that users write. A new kind is a class here and a line in `KINDS`.

A job's keys are the class's fields, except that `rows`, a file, stands for `X` and `y`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, beside
from ssqp_stream.errors import InputError
from ssqp_stream.problem.blocks import Ball, MeanLoss
from ssqp_stream.problem.constraints import Affine, Block, Box
from ssqp_stream.problem.differences import Differences
from ssqp_stream.problem.functions import Checked, UserBlock
from ssqp_stream.problem.sketch import WIDE
from ssqp_stream.problem.space import Space, numbers


@dataclass(frozen=True, eq=False)
class Constraint(ABC):
    _: KW_ONLY
    name: str | None = None

    @abstractmethod
    def _build(self, space: Space) -> Block | Box: ...


def _ends(lower: Any, upper: Any, count: int) -> tuple[Array, Array]:
    if lower is None and upper is None:
        raise InputError("It has neither lower nor upper. Give one or both.")
    low = numbers(-np.inf if lower is None else lower, "lower", (count,))
    high = numbers(np.inf if upper is None else upper, "upper", (count,))
    if (low == np.inf).any() or (high == -np.inf).any():
        raise InputError("No value is above +inf or below -inf. Leave that end out.")
    return low, high


def _bound(given: Any, count: int = 1) -> Array:
    bound = numbers(given, "bound", (count,))
    if (bound < 0).any():
        raise InputError(f"bound is {bound.min():g}; it cannot be negative.")
    return bound


@dataclass(frozen=True, eq=False)
class ResidualBound(Constraint):
    """|y − ŷ| ≤ bound on each row of X. `bound` is one number, or one a row."""

    X: Any
    y: Any
    bound: Any

    def _build(self, space: Space) -> Block:
        model, rows = space.linear_model(), space.rows(self.X, self.y)
        if model.loss.separable:
            raise InputError(f"Under {model.loss.name} loss a residual is not linear. Bound the prediction instead.")
        bound = _bound(self.bound, len(rows))
        block = Affine(model.design(rows.features), rows.target - bound, rows.target + bound)
        block.symmetric_bound = float(bound[0]) if np.ptp(bound) == 0 else None
        return block


@dataclass(frozen=True, eq=False)
class PredictionBound(Constraint):
    """lower ≤ w·x + b ≤ upper on each row x of X: log-odds under logistic loss, a log rate under Poisson."""

    X: Any
    lower: Any = None
    upper: Any = None

    def _build(self, space: Space) -> Block:
        rows = space.rows(self.X)
        return Affine(space.linear_model().design(rows.features), *_ends(self.lower, self.upper, len(rows)))


@dataclass(frozen=True, eq=False)
class CoefficientBounds(Constraint):
    """lower ≤ w ≤ upper, exactly. Each is one number for every coefficient, one each, or a mapping by name."""

    lower: Any = None
    upper: Any = None

    def _build(self, space: Space) -> Box:
        if self.lower is None and self.upper is None:
            raise InputError("It has neither lower nor upper. Give one or both.")
        ends = space.vector(self.lower, "lower", -np.inf), space.vector(self.upper, "upper", np.inf)
        return Box(*_ends(*ends, space.size))


@dataclass(frozen=True, eq=False)
class LinearBound(Constraint):
    """lower ≤ coefficients·w ≤ upper; equal ends make an equality.

    `coefficients` is a mapping by name, a vector, or a dense or sparse matrix with a row for each constraint.
    """

    coefficients: Any
    lower: Any = None
    upper: Any = None

    def _build(self, space: Space) -> Block:
        if isinstance(self.coefficients, Mapping):
            matrix: Any = space.vector(self.coefficients, "coefficients", 0.0)[None, :]
        elif sp.issparse(self.coefficients):
            matrix = sp.csr_array(self.coefficients, dtype=float)
        else:
            matrix = np.atleast_2d(numbers(self.coefficients, "coefficients"))
        if matrix.ndim != 2 or matrix.shape[1] not in (len(space.names), space.size):
            raise InputError(f"coefficients has shape {matrix.shape}; each row needs {len(space.names)} entries.")
        if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
            raise InputError("coefficients must be finite.")
        if matrix.shape[1] < space.size:
            matrix = beside(matrix, np.zeros(matrix.shape[0]))
        return Affine(matrix, *_ends(self.lower, self.upper, matrix.shape[0]))


@dataclass(frozen=True, eq=False)
class Ordered(Constraint):
    """These coefficients rise, or stay level, in this order. A category's reference level counts as 0."""

    features: Sequence[str | int]

    def _build(self, space: Space) -> Block:
        if isinstance(self.features, str) or not np.iterable(self.features):
            raise InputError("features must be a list of coefficients, from the least to the greatest.")
        places = [j for key in self.features for j in space.indices(key) or [space.size]]
        if len(places) < 2:
            raise InputError("features must name two coefficients or more.")
        picks = sp.eye_array(space.size + 1, space.size, format="csr")[places]
        steps = picks[1:] - picks[:-1]
        return Affine(steps if space.size > WIDE else steps.toarray(), *_ends(0.0, None, len(places) - 1))


@dataclass(frozen=True, eq=False)
class NormBound(Constraint):
    """‖w‖₂ ≤ bound, over the named features or all of them."""

    bound: float
    features: Sequence[str | int] | None = None

    def _build(self, space: Space) -> Block | Box:
        if isinstance(self.features, str) or not np.iterable(() if self.features is None else self.features):
            raise InputError(f"features must be a list, such as [{self.features!r}].")
        members = np.zeros(space.size)
        members[
            [
                j
                for key in (range(len(space.names)) if self.features is None else self.features)
                for j in space.indices(key)
            ]
        ] = 1.0
        if bound := float(_bound(self.bound)[0]):
            return Ball(members, bound)
        return Box(np.where(members, 0.0, -np.inf), np.where(members, 0.0, np.inf))


@dataclass(frozen=True, eq=False)
class MeanLossBound(Constraint):
    """The model's mean loss on the rows (X, y) ≤ bound."""

    X: Any
    y: Any
    bound: float

    def _build(self, space: Space) -> Block:
        model, rows = space.linear_model(), space.rows(self.X, self.y)
        if not model.loss.accepts(rows.target).all():
            raise InputError(f"Under {model.loss.name} loss each y must be {model.loss.targets}.")
        return MeanLoss(model, rows, float(numbers(self.bound, "bound", ())))


@dataclass(frozen=True, eq=False)
class ConvexConstraint(Constraint):
    """lower ≤ fun(x) ≤ upper for a smooth convex `fun` of one or several values: by default, fun(x) ≤ 0.

    For a linear model, x is the coefficients and then the intercept. `jac(x)` may be dense or sparse, and
    `hess(x, v)` is Σ v_k ∇²fun_k(x). Either falls back to differences. A lower end needs a concave `fun`.
    """

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    lower: Any = None
    upper: Any = 0.0

    def _build(self, space: Space) -> Block:
        role = f"Constraint {self.name!r}"
        count = len(Checked(self.fun, role, None)(space.start))
        return UserBlock(
            Checked(self.fun, role, (count,)),
            Checked(self.jac, f"{role}'s Jacobian", (count, space.size)) if self.jac else None,
            Checked(self.hess, f"{role}'s Hessian", (space.size, space.size)) if self.hess else None,
            *_ends(self.lower, self.upper, count),
            space.differences or Differences(np.full(space.size, -np.inf), np.full(space.size, np.inf)),
        )


KINDS: dict[str, type[Constraint]] = {
    "residual": ResidualBound,
    "prediction": PredictionBound,
    "bounds": CoefficientBounds,
    "linear": LinearBound,
    "ordered": Ordered,
    "norm": NormBound,
    "mean_loss": MeanLossBound,
    "python": ConvexConstraint,
}
