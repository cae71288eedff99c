"""`path`: one table, solved for each of a list of penalties or bounds."""

import time
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

from sklearn.base import clone

from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.estimators.base import Estimator
from ssqp_stream.problem.constraints.bound_field import bound_field, place_of, with_value
from ssqp_stream.problem.constraints.build import as_constraints, named
from ssqp_stream.problem.labels import by_label
from ssqp_stream.problem.variables import numbers

Model = TypeVar("Model", bound=Estimator)


def path(
    model: Model,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    l1: Iterable[float] | None = None,
    l2: Iterable[float] | None = None,
    group_l1: Iterable[float] | None = None,
    bounds: Iterable[float] | None = None,
    constraint: str | None = None,
) -> list[Model]:
    """Fit a copy of a model for each of a list of penalties, or of one constraint's bounds.

    The table is read once, and each solve starts from the one before. So give the values in order.

    Parameters
    ----------
    model : ConstrainedRegressor or ConstrainedClassifier
        It gives every other parameter, and is left as it is.
    X, y, sample_weight : array or table
        As `fit` takes them.
    l1, l2, group_l1, bounds : list of float, optional
        The values to go through. Give one of the four.
    constraint : str, optional
        The name of the constraint whose bound varies, if the model has several.

    Returns
    -------
    list
        A fitted model for each value. A bound that cannot hold raises `InfeasibleError`.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> X, y = [[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]
    >>> model = ssqp.ConstrainedRegressor([ssqp.CoefficientBounds(upper=1)])
    >>> [each.coef_.round(6).tolist() for each in ssqp.path(model, X, y, bounds=[1, 1.5, 3])]
    [[1.0], [1.5], [2.0]]
    """
    if not isinstance(model, Estimator):
        raise InputError("path takes a ConstrainedRegressor or a ConstrainedClassifier. For a job, run `ssqp path`.")
    name, values = _varied({"l1": l1, "l2": l2, "group_l1": group_l1, "bounds": bounds})
    changes = [_with_bound(model, constraint, value) if name == "bounds" else {name: value} for value in values]
    # The columns are chosen once, so they must be those that suit a penalty.
    reader = clone(model).set_params(**changes[values.index(max(values))])
    table = reader._read_whole(X, y, sample_weight)
    models: list[Model] = []
    known = None
    for value, change in zip(values, changes, strict=True):
        started = time.perf_counter()
        fitted = copy(reader).set_params(**change)
        # Each model may go on to learn terms of its own.
        own = table._replace(schema=table.schema and table.schema.with_own_vocabulary())
        try:
            known = fitted._solve(own, models[-1]._fitted if models else None, known)
        except InfeasibleError as error:
            raise InfeasibleError(f"At {value:g} in {name}: {error}", error.result) from None
        fitted._fitted.seconds = time.perf_counter() - started
        models.append(fitted)
    return models


def _varied(lists: dict[str, Any]) -> tuple[str, list[float]]:
    given = [name for name, values in lists.items() if values is not None]
    if len(given) != 1:
        raise InputError("A path goes through one list of values. Give one of l1, l2, group_l1 and bounds.")
    name = given[0]
    values = numbers(list(lists[name]) if isinstance(lists[name], Iterable) else lists[name], name)
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name} must be a list of one or more numbers.")
    return name, values.tolist()


def _with_bound(model: Estimator, name: str | None, value: float) -> dict[str, Any]:
    constraints = named(as_constraints(model.constraints))
    place = place_of(name, [str(each.name) for each in constraints])
    chosen = constraints[place]
    field = bound_field(str(chosen.name), vars(chosen))
    constraints[place] = replace(chosen, **{field: with_value(by_label(vars(chosen)[field]), value)})
    return {"constraints": constraints}
