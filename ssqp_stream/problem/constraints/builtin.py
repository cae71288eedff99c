"""The kinds of constraint that users write. A new kind is a class and a line in `KINDS`.

A job's keys are the class's fields, except that `rows`, a file, stands for `X` and `y`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import DENSE_LIMIT, beside, check_indices, padded
from ssqp_stream.errors import InputError
from ssqp_stream.problem.constraints.base import Affine, Block, Box
from ssqp_stream.problem.constraints.curved import Ball, MeanLoss
from ssqp_stream.problem.constraints.definition import LEAST, Constraint, RowConstraint, limits, non_negative
from ssqp_stream.problem.constraints.embedded import EmbeddedBlock
from ssqp_stream.problem.constraints.parity import Parity
from ssqp_stream.problem.constraints.shape import Shape
from ssqp_stream.problem.custom.callbacks import Checked, UserBlock
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.labels import by_label, per_row
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.over_rows.every_row import EveryPredictor, EveryResidual, Limit
from ssqp_stream.problem.over_rows.kinds import Cvar
from ssqp_stream.problem.over_rows.mean import MeanOfLoss
from ssqp_stream.problem.variables import Variables, numbers

_MOST_DIFFERENCED = 1 << 13


@dataclass(frozen=True, eq=False)
class ResidualBound(RowConstraint):
    """Limits the error on chosen rows, or by default on every row that is learnt: |y − ŷ| ≤ bound on each.

    Parameters
    ----------
    X : array_like or DataFrame
        The rows, with the model's columns.
    y : array_like
        Their targets.
    bound : float, array_like or str
        The largest error allowed: one number, or one for each row of `X`. Without `X` it may name a column, or be
        "least" for the smallest bound that can hold.
    where : str, optional
        In place of `X`, a condition in SQL on the rows that are learnt.
    rows : array_like, optional
        In place of `X`, a mask or positions in the table that the estimator is given. These pass through a Pipeline.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.ResidualBound([[3.0]], [5.0], bound=0.5)]).fit(X, y)
    >>> model.predict([[3.0]]).round(3)
    array([5.5])
    """

    X: Any = None
    y: Any = None
    bound: Any = None

    def _build(self, variables: Variables) -> Block:
        model = variables.linear_model()
        if model.loss.linked:
            raise InputError(f"Under {model.loss.name} loss a residual is not linear. Bound the prediction instead.")
        if self._is_over_rows:
            return self._over_rows(EveryResidual(self._bound_on_all(variables)), variables)
        rows = self._rows(variables)
        bound = non_negative(per_row(self.bound, self.X), len(rows))
        block = Affine(model.design(rows.features), rows.target - bound, rows.target + bound)
        block.symmetric_bound = float(bound[0]) if np.ptp(bound) == 0 else None
        return block

    def _bound_on_all(self, variables: Variables) -> Limit | None:
        if self.bound is None or self.y is not None:
            raise InputError("It needs a bound." if self.bound is None else "It has y, so it needs X, or rows.")
        if not isinstance(self.bound, str):
            non_negative(self.bound)
        return None if isinstance(self.bound, str) and self.bound == LEAST else self._limit("bound", np.inf, variables)


@dataclass(frozen=True, eq=False)
class PredictionBound(RowConstraint):
    """Limits the linear predictor on chosen rows, or by default on every row: lower ≤ w·x + b ≤ upper on each.

    The linear predictor is the log-odds under logistic loss, and the logarithm of the rate under Poisson loss.

    Parameters
    ----------
    X : array_like or DataFrame
        The rows, with the model's columns.
    lower, upper : float, array_like or str, optional
        One number, or one for each row of `X`. Without `X` either may name a column. Give either or both.
    where : str, optional
        In place of `X`, a condition in SQL on the rows that are learnt.
    rows : array_like, optional
        In place of `X`, a mask or positions in the table that the estimator is given. These pass through a Pipeline.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.PredictionBound([[0.0]], lower=1)]).fit(X, y)
    >>> model.predict([[0.0]]).round(3)
    array([1.])
    """

    X: Any = None
    lower: Any = None
    upper: Any = None

    def _build(self, variables: Variables) -> Block:
        if self._is_over_rows:
            variables.linear_model()
            lower, upper = self._limit("lower", -np.inf, variables), self._limit("upper", np.inf, variables)
            limits(None if self.lower is None else lower.value, None if self.upper is None else upper.value, 1)
            return self._over_rows(EveryPredictor([lower, upper]), variables)
        rows = self._rows(variables)
        ends = limits(per_row(self.lower, self.X), per_row(self.upper, self.X), len(rows))
        return Affine(variables.linear_model().design(rows.features), *ends)


@dataclass(frozen=True, eq=False)
class CoefficientBounds(Constraint):
    """Limits single coefficients: lower ≤ w ≤ upper. These bounds hold exactly, with no tolerance.

    Parameters
    ----------
    lower, upper : float, array_like or mapping, optional
        One number for every coefficient, one for each, or a mapping from names, which may include "intercept".
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.CoefficientBounds(upper={"x0": 1.5})]).fit(X, y)
    >>> model.coef_.round(3)
    array([1.5])
    """

    lower: Any = None
    upper: Any = None

    @classmethod
    def _is_on_all_coefficients(cls, given: Mapping[str, Any]) -> bool:
        return any(not isinstance(by_label(given.get(end)), Mapping | None) for end in ("lower", "upper"))

    def _build(self, variables: Variables) -> Box:
        if self.lower is None and self.upper is None:
            raise InputError("It has neither lower nor upper. Give one or both.")
        ends = variables.vector(self.lower, "lower", -np.inf), variables.vector(self.upper, "upper", np.inf)
        return Box(*limits(*ends, variables.size))


@dataclass(frozen=True, eq=False)
class LinearBound(Constraint):
    """Limits weighted sums of coefficients: lower ≤ coefficients·w ≤ upper. Equal bounds make an equality.

    Parameters
    ----------
    coefficients : mapping, array_like or sparse matrix
        A mapping from names, a vector, or a matrix with a row for each sum.
    lower, upper : float or array_like, optional
        One number, or one for each row. Give either or both.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]], [4.0, 3.0, 0.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.LinearBound([1, 1], 1, 1)]).fit(X, y)
    >>> model.coef_.round(3)
    array([1., 0.])
    """

    coefficients: Any
    lower: Any = None
    upper: Any = None

    @classmethod
    def _is_on_all_coefficients(cls, given: Mapping[str, Any]) -> bool:
        coefficients = by_label(given.get("coefficients"))
        return not (isinstance(coefficients, Mapping) or hasattr(coefficients, "columns"))

    def _build(self, variables: Variables) -> Block:
        if isinstance(by_label(self.coefficients), Mapping):
            matrix: Any = variables.vector(self.coefficients, "coefficients", 0.0)[None, :]
        elif any(isinstance(label, str) for label in getattr(self.coefficients, "columns", ())):
            matrix = np.array([variables.vector(row, "coefficients", 0.0) for _, row in self.coefficients.iterrows()])
        elif sp.issparse(self.coefficients):
            check_indices(self.coefficients, "coefficients")
            matrix = sp.csr_array(self.coefficients, dtype=float)
        else:
            matrix = np.atleast_2d(numbers(self.coefficients, "coefficients"))
        named = isinstance(by_label(self.coefficients), Mapping) or hasattr(self.coefficients, "columns")
        if (
            matrix.ndim == 2
            and not named
            and matrix.shape[1] - variables.intercept == variables.declared < len(variables.names)
        ):
            matrix = sp.csr_array(matrix) @ sp.eye_array(variables.size, format="csr")[variables.declared_columns]
        elif matrix.ndim == 2 and matrix.shape[1] == variables.declared:
            matrix = padded(matrix, len(variables.names))
        if matrix.ndim != 2 or matrix.shape[1] not in (len(variables.names), variables.size):
            raise InputError(f"coefficients has shape {matrix.shape}; each row needs {variables.declared} entries.")
        if variables.model and variables.model.sparse and variables.model.wide:
            matrix = sp.csr_array(matrix)
        if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
            raise InputError("coefficients must be finite.")
        if matrix.shape[1] < variables.size:
            matrix = beside(matrix, np.zeros(matrix.shape[0]))
        lower, upper = (per_row(end, self.coefficients) for end in (self.lower, self.upper))
        return Affine(matrix, *limits(lower, upper, matrix.shape[0]))


@dataclass(frozen=True, eq=False)
class Ordered(Constraint):
    """Makes coefficients rise, or stay level, in a given order: w₁ ≤ w₂ ≤ …

    Parameters
    ----------
    features : list of str or int
        Names or positions, from the least to the greatest. A category's name stands for all its levels in
        order, and its reference level counts as 0.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]], [4.0, 3.0, 0.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.Ordered(["x0", "x1"])]).fit(X, y)
    >>> model.coef_.round(3)
    array([3.5, 3.5])
    """

    features: Sequence[str | int]

    def _build(self, variables: Variables) -> Block:
        if isinstance(self.features, str) or not np.iterable(self.features):
            raise InputError("features must be a list of coefficients, from the least to the greatest.")
        places = [variables.size if j is None else j for key in self.features for j in variables.ranked(key)]
        if len(places) == 1 and variables.declared < len(variables.names):
            # A category's other levels are yet to come.
            places *= 2
        if len(places) < 2:
            raise InputError("features must name two coefficients or more.")
        ones = np.ones(len(places))
        picks = sp.csr_array((ones, places, np.arange(len(places) + 1)), (len(places), variables.size + 1))[:, :-1]
        steps = picks[1:] - picks[:-1]
        block = Affine(steps if variables.size > WIDE else steps.toarray(), *limits(0.0, None, len(places) - 1))
        orders = filter(None, map(variables.level_order, self.features))
        block.warning = next((order.warning for order in orders if not order.known), None)
        return block


@dataclass(frozen=True, eq=False)
class NormBound(Constraint):
    """Limits the coefficients' Euclidean norm: ‖w‖₂ ≤ bound.

    Parameters
    ----------
    bound : float
        The largest norm allowed.
    features : list of str or int, optional
        The coefficients that count. By default all do, but for the intercept.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]], [4.0, 3.0, 0.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.NormBound(1.0)], fit_intercept=False).fit(X, y)
    >>> model.coef_.round(3)
    array([0.8, 0.6])
    """

    bound: float
    features: Sequence[str | int] | None = None

    @classmethod
    def _is_on_all_coefficients(cls, given: Mapping[str, Any]) -> bool:
        return given.get("features") is None

    def _build(self, variables: Variables) -> Block | Box:
        if isinstance(self.features, str) or not np.iterable(() if self.features is None else self.features):
            raise InputError(f"features must be a list, such as [{self.features!r}].")
        members = np.zeros(variables.size)
        if self.features is None:
            members[: len(variables.names)] = 1.0
        else:
            members[[j for key in self.features for j in variables.indices(key)]] = 1.0
        if bound := float(non_negative(self.bound)[0]):
            return Ball(members, bound, dense=variables.model is not None and variables.size <= DENSE_LIMIT)
        return Box(np.where(members, 0.0, -np.inf), np.where(members, 0.0, np.inf))


@dataclass(frozen=True, eq=False)
class MeanLossBound(RowConstraint):
    """Limits the model's mean loss on a group of rows: (1/n)·Σ ℓ(ŷ, y) ≤ bound.

    Parameters
    ----------
    X : array_like or DataFrame
        The rows, with the model's columns.
    y : array_like
        Their targets.
    bound : float
        The largest mean loss allowed. Squared loss is ½(y − ŷ)².
    where : str, optional
        In place of `X`, a condition in SQL on the rows that are learnt, such as `"age < 25"`.
    weights : array_like, optional
        A weight for each row of `X`.
    rows : array_like, optional
        In place of `X`, a mask or positions in the table that the estimator is given. These pass through a Pipeline.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.MeanLossBound([[3.0]], [4.0], bound=0.5)]).fit(X, y)
    >>> model.predict([[3.0]]).round(3)
    array([5.])
    """

    X: Any = None
    y: Any = None
    bound: float | None = None
    _: KW_ONLY
    weights: Any = None

    def _limit_columns(self) -> list[str]:
        return []

    def _build(self, variables: Variables) -> Block:
        model = variables.linear_model()
        if self._is_over_rows:
            if self.bound is None:
                raise InputError("With where it needs a bound, and no other rows.")
            return self._over_rows(MeanOfLoss(float(numbers(self.bound, "bound", ()))), variables)
        rows = self._rows(variables)
        if not model.loss.accepts(rows.target).all():
            raise InputError(f"Under {model.loss.name} loss each y must be {model.loss.targets}.")
        weights = numbers(1.0 if self.weights is None else per_row(self.weights, self.X), "weights", (len(rows),))
        if (weights < 0).any() or not 0 < weights.sum() < np.inf:
            raise InputError("weights must be 0 or more, and not all 0.")
        return MeanLoss(model, rows.reweighted(weights), float(numbers(self.bound, "bound", ())))


@dataclass(frozen=True, eq=False)
class ConvexConstraint(Constraint):
    """Your own constraint: lower ≤ fun(x) ≤ upper, and by default fun(x) ≤ 0.

    For a linear model, x is the coefficients and then the intercept.

    Parameters
    ----------
    fun : callable
        A smooth function of x, with one value or several. It must be convex where it has an upper bound, and concave
        where it has a lower one.
    jac : callable, optional
        Its Jacobian, dense or sparse. By default it comes from finite differences.
    hess : callable, optional
        `hess(x, v)` is Σ v_k·∇²fun_k(x). By default it comes from finite differences.
    lower, upper : float or array_like, optional
        One number, or one for each value.
    keys : list, optional
        With a model for each key, the keys for which it holds. By default it holds for all.
    output : optional
        With several classes or quantiles, the one for which it holds. By default it holds for each.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.ConvexConstraint(lambda x: x[0] ** 4 - 1)]).fit(X, y)
    >>> model.coef_.round(3)
    array([1.])
    """

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    lower: Any = None
    upper: Any = 0.0

    @classmethod
    def _is_on_all_coefficients(cls, given: Mapping[str, Any]) -> bool:
        return True

    def _build(self, variables: Variables) -> Block:
        role = f"Constraint {self.name!r}"
        columns = variables.declared_columns
        size = len(columns)
        count = len(Checked(self.fun, role, None)(variables.start[columns]))
        sparse = variables.model is not None and variables.model.sparse
        if sparse and size > _MOST_DIFFERENCED and not self.jac:
            raise InputError(
                f"Differences would call it for each of {size:,} columns. Give its jac, which may be sparse."
            )
        box = variables.differences or Differences(np.full(variables.size, -np.inf), np.full(variables.size, np.inf))
        block = UserBlock(
            Checked(self.fun, role, (count,)),
            Checked(self.jac, f"{role}'s Jacobian", (count, size)) if self.jac else None,
            Checked(self.hess, f"{role}'s Hessian", (size, size)) if self.hess else None,
            *limits(self.lower, self.upper, count),
            Differences(box.lower[columns], box.upper[columns]),
        )
        return EmbeddedBlock(block, columns, variables.size) if sparse or size < variables.size else block


KINDS: dict[str, type[Constraint]] = {
    "residual": ResidualBound,
    "prediction": PredictionBound,
    "bounds": CoefficientBounds,
    "linear": LinearBound,
    "ordered": Ordered,
    "norm": NormBound,
    "mean_loss": MeanLossBound,
    "cvar": Cvar,
    "shape": Shape,
    "parity": Parity,
    "python": ConvexConstraint,
}
