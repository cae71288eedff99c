"""Raw tables, read as a job reads its source, for an estimator that is told of categories, text or interactions."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from narwhals.exceptions import DuplicateError

from ssqp_stream.errors import InputError
from ssqp_stream.features.parsing import Cells
from ssqp_stream.features.schema import Converted, FeatureSchema
from ssqp_stream.features.schema_inference import table_schema
from ssqp_stream.features.selection.roles import ROLES
from ssqp_stream.features.spec import FeatureSpec
from ssqp_stream.features.terms import Levels
from ssqp_stream.features.transforms import Category, Feature
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import find_column
from ssqp_stream.io.records import from_objects
from ssqp_stream.problem.losses import Loss
from ssqp_stream.text import MISSING_LEVEL

PARAMETERS = ("categorical", "levels", "text", "interactions", "hash", "features", "splines", "missing_level", *ROLES)


def has_labels(X: Any) -> bool:
    """Whether X is a data frame with a column of text or of categories."""
    if isinstance(X, np.ndarray | list) or sp.issparse(X):
        return False
    with suppress(DuplicateError):
        if isinstance(frame := nw.from_native(X, eager_only=True, pass_through=True), nw.DataFrame):
            return any(kind in (nw.String, nw.Categorical, nw.Enum) for kind in frame.schema.dtypes())
    return False


def _level(category: Any) -> Any:
    return str(category) if type(category).__name__ in ("Interval", "Period") else category


def _ordered_levels(table: pa.Table, X: Any) -> dict[str, list[str]]:
    """Of pandas' ordered categoricals and Polars' enums, which Narwhals gives as one type."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    kinds = zip(table.column_names, frame.schema.dtypes(), strict=True) if isinstance(frame, nw.DataFrame) else ()
    labels = {
        name: Cells().labels(_column(np.array([*map(_level, kind.categories)], object)))
        for name, kind in kinds
        if isinstance(kind, nw.Enum)
    }
    return {name: own.drop_null().to_pylist() for name, own in labels.items()}


def _column(values: Any) -> pa.Array:
    if getattr(getattr(values.dtype, "categories", None), "inferred_type", None) in ("interval", "period"):
        # As of pandas.cut. Arrow has no labels for these.
        values = values.cat.rename_categories(str)
    first = (
        next((value for value in values if value is not None and value == value), None)
        if values.dtype == object
        else None
    )
    if not isinstance(first, Mapping):
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    gaps = values.isna() if hasattr(values, "isna") else [False] * len(values)
    return from_objects([{"": None if gap else value} for value, gap in zip(values, gaps, strict=True)], [""])[0]


def as_table(X: Any) -> pa.Table:
    """Columns without names are x0, x1, …"""
    if sp.issparse(X):
        raise InputError(
            "X is a sparse matrix, so no parameter or constraint can describe a table's columns. Leave those out."
        )
    if hasattr(X, "iloc") and hasattr(X, "columns"):
        names = [name if isinstance(name, str) else f"x{j}" for j, name in enumerate(X.columns)]
        return pa.table([_column(X.iloc[:, j]) for j in range(len(names))], names)
    if hasattr(X, "iloc"):
        return pa.table({X.name if isinstance(X.name, str) else "x0": _column(X)})
    if isinstance(X, list) and X and all(isinstance(row, Mapping) for row in X):
        return from_objects(X, None)
    if hasattr(X, "__arrow_c_stream__"):
        return pa.table(X)
    columns = X if isinstance(X, Mapping) else None
    if columns is None:
        values = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
        if values.ndim not in (1, 2) or not len(values):
            raise InputError(f"X has shape {values.shape}; it must be a table with one row or more.")
        columns = {f"x{j}": own for j, own in enumerate(values.reshape(len(values), -1).T)}
    if len({len(own) for own in columns.values()}) > 1:
        raise InputError("The columns of X differ in length. They must be equal.")
    return pa.table(
        {
            str(name): _column(own if hasattr(own, "dtype") else np.fromiter(own, object))
            for name, own in columns.items()
        }
    )


def _opened(feature: Feature, table: pa.Table) -> Feature:
    """A type gives the order of its levels, and does not forbid others. Missing values get theirs when they come."""
    assert isinstance(feature, Category)
    levels = [own for own in feature.levels if own != MISSING_LEVEL or table[feature.column].null_count]
    return replace(feature, levels=levels, open=True, ordered=True)


def schema_of(estimator: Any, X: Any, table: pa.Table, loss: type[Loss]) -> FeatureSchema:
    def named(value: Any) -> Any:
        """Positions count from 0 here, and from 1 in a job."""
        if isinstance(value, int | np.integer):
            return int(value) + (value >= 0)
        return value if isinstance(value, str) or not np.iterable(value) else [named(item) for item in value]

    given = {key: value for key in PARAMETERS if (value := getattr(estimator, key)) is not None}
    given |= {key: named(given[key]) for key in given.keys() - {"levels", "hash", "splines", "missing_level"}}
    names, place = table.column_names, type(estimator).__name__
    if isinstance(splines := given.get("splines"), Mapping):
        given["splines"] = {
            find_column(named(key), names, "X"): np.asarray(own).tolist() for key, own in splines.items()
        }
    spec = FeatureSpec.parse(given | {"intercept": bool(estimator.fit_intercept)}, place)
    roles = [find_column(own, names, "X") for role in ROLES if (own := getattr(spec, role)) is not None]
    features = [name for name in names if name not in roles] if spec.features is None else spec.features
    listed = {find_column(own, names, "X") for own in (*spec.categorical, *spec.levels, *spec.text, *spec.splines)}
    # A column whose type is a category is one, unless the parameters say what it is.
    typed = [
        name
        for own in features
        if pa.types.is_dictionary(table[name := find_column(own, names, "X")].type) and name not in listed
    ]
    levels = {name: own for name, own in _ordered_levels(table, X).items() if name in typed} if typed else {}
    changes = {"features": features, "categorical": [*spec.categorical, *typed], "levels": levels | spec.levels}
    schema = table_schema(spec.model_copy(update=changes), table, loss)
    opened = [_opened(own, table) if own.column in levels else own for own in schema.features]
    schema = replace(schema, features=opened, term_columns=None, unknown="learn")
    schema.keep_examples(table)
    return schema


def converted(schema: FeatureSchema, table: pa.Table) -> Converted:
    return schema.convert(Chunk(table, None, None, str))


def complete(schema: FeatureSchema, table: pa.Table, weights: Any = None) -> Converted:
    """A row that cannot be read is an error, unless its weight is 0."""
    found = converted(schema, table)
    for row, reason in sorted(found.rejects.items()):
        if (weights is None or weights[row]) and found.rows.weights[row]:
            categories = {
                f"{own.column!r} is missing"
                for own in (*schema.features, *schema.terms)
                if isinstance(own, Category | Levels)
            }
            mend = "Set missing_level=True, or fill it in." if reason in categories else "Fill it in or leave it out."
            raise InputError(f"In row {row} of X, {reason}. {mend}")
    return found


def with_target(table: pa.Table, y: Any) -> pa.Table:
    """A constraint's `where` may name the target: as y, or by its own name."""
    for name in {"y", getattr(y, "name", None)}.difference(table.column_names):
        if isinstance(name, str) and len(y) == len(table):
            table = table.append_column(name, _column(np.asarray(y).ravel()))
    return table
