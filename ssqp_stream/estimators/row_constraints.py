"""Constraints on rows, set against the table that an estimator is given."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, canonical
from ssqp_stream.errors import InputError
from ssqp_stream.estimators.tables import as_table, complete
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.roles import Roles
from ssqp_stream.problem.constraints.definition import Constraint, RowConstraint
from ssqp_stream.problem.labels import per_row
from ssqp_stream.problem.losses import Loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables, numbers

# A constraint's typical row is far if it lies this many of a column's ranges outside it, judged on enough rows.
_FAR = 3.0
_ENOUGH_ROWS = 50


def with_selected_rows(constraints: Sequence[Constraint], table: Rows, weighted: bool) -> list[Constraint]:
    """With `X`, and `y` unless it was given, filled in wherever `rows` selects them.

    If the table is `weighted` by its own columns, a mean loss takes its weights, which hold any exposure.
    """
    return [
        _selected(c, table, weighted) if isinstance(c, RowConstraint) and c.rows is not None else c for c in constraints
    ]


def with_raw_rows(constraint: Constraint, schema: FeatureSchema, loss: Loss) -> Constraint:
    """With `X` read as the estimator's own table is, and whatever goes by its rows' labels put in their order."""
    given = vars(constraint)
    if not isinstance(constraint, RowConstraint) or given["X"] is None:
        return constraint
    ordered: dict[str, Any] = {
        key: per_row(given[key], given["X"]) for key in ("y", "bound", "lower", "upper", "weights") if key in given
    }
    try:
        # A bound on the linear predictor leaves out any offset.
        roles = replace(schema.roles, weight=None) if "y" in given else Roles()
        found = complete(replace(schema, roles=roles, groupings=(), limit_columns=(), key=None), as_table(given["X"]))
        ordered["X"] = canonical(found.rows.features)
        if found.offsets is not None:
            target = numbers(np.ravel(ordered["y"]), "y", (len(found.rows),))
            rows = loss._with_offsets(replace(found.rows, target=target), found.offsets)
            weights = rows.weights * (1.0 if ordered.get("weights") is None else ordered["weights"])
            ordered |= {"y": rows.target} | ({"weights": weights} if "weights" in given else {})
    except InputError as error:
        raise InputError(f"Constraint {constraint.name or type(constraint).__name__!r}: {error}") from None
    return replace(constraint, **ordered)


def _selected(constraint: RowConstraint, table: Rows, weighted: bool) -> Constraint:
    given = vars(constraint)
    index = constraint.rows
    place = f"Constraint {constraint.name or type(constraint).__name__!r}"
    if given["X"] is not None:
        raise InputError(f"{place} has both X and rows. Remove one.")
    try:
        chosen = table[index if isinstance(index, slice) else np.atleast_1d(index)]
    except IndexError:
        raise InputError(
            f"{place}: rows must be a mask of {len(table)} entries, or positions below {len(table)}."
        ) from None
    if not len(chosen):
        raise InputError(f"{place}: rows selects no row.")
    filled: dict[str, Any] = {"X": chosen.features.copy(), "rows": None}
    if given.get("y", 0.0) is None:
        filled["y"] = chosen.target.copy()
        if weighted and "weights" in given:
            factors = 1.0 if given["weights"] is None else given["weights"]
            filled["weights"] = chosen.weights * numbers(factors, "weights", (len(chosen),))
    return replace(constraint, **filled)


def warn_of_far_rows(constraints: Sequence[Constraint], variables: Variables, features: Array) -> None:
    """Such rows are most often raw ones, given to a model that a Pipeline feeds with scaled ones."""
    given = [c for c in constraints if isinstance(c, RowConstraint) and c.rows is None and not c._reads_rows]
    if not given or len(features) < _ENOUGH_ROWS:
        return
    low = features.min(axis=0)
    high = features.max(axis=0)
    for constraint in given:
        rows = constraint._rows(variables).features[:1024]
        outside = np.median(np.maximum(rows - high, low - rows), axis=0)
        if (far := (outside > _FAR * (high - low)) & (high > low)).any():
            j = int(far.argmax())
            warnings.warn(
                f"The rows of {constraint.name or type(constraint).__name__!r} lie far outside the data: their"
                f" {variables.names[j]!r} is about {np.median(rows[:, j]):.4g}, and the data's runs from"
                f" {low[j]:.4g} to {high[j]:.4g}. A Pipeline does not transform them, so select them with rows=.",
                stacklevel=5,
            )
