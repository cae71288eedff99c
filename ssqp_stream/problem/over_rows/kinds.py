"""The constraints over the rows that users write, besides those that may also list their own rows."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from ssqp_stream.errors import InputError
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.constraints.definition import Constraint, limits
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.inference.groups import Grouping
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.over_rows.every_row import EveryValue
from ssqp_stream.problem.over_rows.mean import MeanOfValues
from ssqp_stream.problem.over_rows.row_functions import ModelLoss, OwnFunction, RowFunction, RowTimesX
from ssqp_stream.problem.over_rows.tail import TailMean
from ssqp_stream.problem.variables import Variables, numbers


def _own_function(fun: Any, jac: Any, name: str | None, variables: Variables) -> RowFunction:
    if variables.samples is None:
        raise InputError("It is a function of a Problem's samples, and there are none. Give the Problem samples.")
    if not callable(fun):
        raise InputError(f"{fun!r:.60} is not a function of (x, rows).")
    unbounded = Differences(np.full(variables.size, -np.inf), np.full(variables.size, np.inf))
    return OwnFunction(fun, jac, f"Constraint {name!r}", variables.samples, variables.differences or unbounded)


@dataclass(frozen=True, eq=False)
class Cvar(Constraint):
    """The conditional value at risk: the mean of the worst share 1 − level of the rows' losses.

    With a `bound` it is a constraint, on a `Problem`'s samples or on a linear model's own losses. Without one it may be
    the objective of a `Problem`. Its entry among the result's `constraints` has the `cvar` and the `value_at_risk`.

    Parameters
    ----------
    level : float
        With 0.95, the worst 5% of the rows count.
    bound : float, optional
        The largest value allowed.
    loss : callable, optional
        In a `Problem`, `loss(x, rows)` gives one convex value for each row. By default it is `rows @ x`.
    jac : callable, optional
        Its Jacobian, with a row for each row. By default it comes from finite differences.
    where : str, optional
        For a linear model, a condition in SQL on the rows that count.
    keys : list, optional
        It is of no use here, since a model for each key takes no constraint over the rows.
    output : optional
        It is of no use here, since this kind takes no model with several outputs.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> losses = [[3.0, -1.0], [-1.0, 1.0], [-2.0, -2.0], [0.0, 0.0]]
    >>> budget = ssqp.LinearBound([1, 1], 1, 1)
    >>> result = ssqp.solve(ssqp.Problem(ssqp.Cvar(0.75), [0.5, 0.5], samples=losses, constraints=[budget]))
    >>> result.x.round(3), round(result.objective, 3)
    (array([0.333, 0.667]), 0.333)
    """

    level: float
    bound: float | None = None
    _: KW_ONLY
    loss: Callable[..., Any] | None = None
    jac: Callable[..., Any] | None = None
    where: str | None = None

    @property
    def _reads_rows(self) -> bool:
        return True

    def _grouping(self) -> Grouping | None:
        return None if self.where is None else Grouping(None, self.where, "marks")

    def _rule(self, variables: Variables) -> TailMean:
        if not (isinstance(self.level, Real) and 0 < float(self.level) < 1):
            raise InputError(f"level is {self.level!r:.40}. It must be between 0 and 1, such as 0.95.")
        if variables.size > WIDE:
            raise InputError(f"It needs a whole Hessian, so at most {WIDE:,} variables. Use fewer.")
        function: RowFunction = ModelLoss() if variables.model else RowTimesX()
        if self.loss is not None or not (variables.model or variables.samples):
            function = _own_function(self.loss, self.jac, self.name, variables)
        bound = None if self.bound is None else float(numbers(self.bound, "bound", ()))
        return TailMean(function, float(self.level), bound)

    def _build(self, variables: Variables) -> Block:
        if self.bound is None:
            raise InputError("It needs a bound, unless it is the objective of a Problem.")
        return self._over_rows(self._rule(variables), variables)


@dataclass(frozen=True, eq=False)
class SampleConstraint(Constraint):
    """Your own constraint on a `Problem`'s samples: lower ≤ fun(x, rows) ≤ upper, on average or on every row.

    Parameters
    ----------
    fun : callable
        `fun(x, rows)` gives one value for each row. Each is smooth in x, and convex if there is an upper bound or
        concave if there is a lower one.
    over : "mean" or "every"
        Whether the limits are on the mean of the values, or on each.
    jac : callable, optional
        Its Jacobian, with a row for each row. By default it comes from finite differences.
    lower, upper : float, optional
        By default the values are at most 0.
    keys : list, optional
        It is of no use here, since a `Problem` has no keys.
    output : optional
        It is of no use here, since this kind takes no model with several outputs.
    name : str, optional
        How results and messages refer to it. By default, its kind and its place in the list.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> near = ssqp.SampleConstraint(lambda x, rows: (rows[:, 0] - x[0]) ** 2, "every", upper=25)
    >>> samples = [[0], [0], [9]]
    >>> problem = ssqp.Problem(lambda x, rows: ((rows - x) ** 2).mean(), [0.0], samples=samples, constraints=near)
    >>> ssqp.solve(problem).x.round(3)
    array([4.])
    """

    fun: Callable[..., Any]
    over: str = "mean"
    _: KW_ONLY
    jac: Callable[..., Any] | None = None
    lower: float | None = None
    upper: float | None = 0.0

    def _build(self, variables: Variables) -> Block:
        if self.over not in ("mean", "every"):
            raise InputError(f'over is {self.over!r:.40}. It must be "mean" or "every".')
        lower, upper = (float(end[0]) for end in limits(self.lower, self.upper, 1))
        kind = MeanOfValues if self.over == "mean" else EveryValue
        return self._over_rows(kind(_own_function(self.fun, self.jac, self.name, variables), lower, upper), variables)
