"""Raw tables, read as a job reads its source, for an estimator that is told of categories, text or interactions."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from narwhals.exceptions import DuplicateError

from ssqp_stream.errors import InputError
from ssqp_stream.estimators.inputs import refuse_lazy
from ssqp_stream.features.cells.arrow_types import as_array, as_strings, is_text
from ssqp_stream.features.cells.spellings import TEXT_LABELS
from ssqp_stream.features.choosing.choice import holds_amounts, is_untyped
from ssqp_stream.features.choosing.label_notes import label_notes, string_notes
from ssqp_stream.features.choosing.references import with_sound_references, with_treatment_coding
from ssqp_stream.features.choosing.schema_inference import cells_for, table_schema
from ssqp_stream.features.choosing.summaries import KnownRows
from ssqp_stream.features.schema import Converted, FeatureSchema
from ssqp_stream.features.selection.key import key_columns
from ssqp_stream.features.selection.roles import ROLES
from ssqp_stream.features.spec import FeatureSpec
from ssqp_stream.features.terms import Levels
from ssqp_stream.features.transforms import Category, Feature
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import UNTYPED, find_column, is_gap, object_column, object_field, present_columns
from ssqp_stream.io.records import from_objects, taken
from ssqp_stream.problem.losses import Loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.text import MISSING_LEVEL

PARAMETERS = (
    "categorical",
    "levels",
    "text",
    "interactions",
    "hash",
    "features",
    "splines",
    "missing_level",
    "key",
    *ROLES,
)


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
    """Of pandas' ordered categoricals and Polars' enums, which Narwhals gives as one type, and of Arrow's."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    kinds = zip(table.column_names, frame.schema.dtypes(), strict=True) if isinstance(frame, nw.DataFrame) else ()
    declared = {
        name: _column("", np.array([*map(_level, kind.categories)], object))[1]
        for name, kind in kinds
        if isinstance(kind, nw.Enum)
    }
    for field, column in zip(table.schema, table.columns, strict=True):
        if pa.types.is_dictionary(field.type) and field.type.ordered and column.num_chunks:
            declared.setdefault(field.name, column.unify_dictionaries().chunk(0).dictionary)
    cells = cells_for(table, TEXT_LABELS)
    return {name: cells.labels(as_array(values), name).distinct.to_pylist() for name, values in declared.items()}


def _column(name: str, values: Any) -> tuple[pa.Field, pa.Array]:
    if getattr(getattr(values.dtype, "categories", None), "inferred_type", None) in ("interval", "period"):
        # As of pandas.cut. Arrow has no labels for these.
        values = values.cat.rename_categories(str)
    present = (value for value in values if not is_gap(value)) if values.dtype == object else iter(())
    if not isinstance(next(present, None), Mapping):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            column = pa.array(values, from_pandas=True)
            # A NumPy array of strings has made strings of its numbers too.
            untyped = isinstance(values, np.ndarray) and values.dtype.kind in "US" and values.base is not None
            return pa.field(name, column.type, metadata=UNTYPED if untyped else None), column
    objects = [None if is_gap(value) else value for value in values]
    column = object_column(objects)
    return object_field(name, objects, column), column


def _table(columns: Iterable[tuple[str, Any]]) -> pa.Table:
    made = [_column(name, values) for name, values in columns]
    return pa.table([column for _, column in made], schema=pa.schema([field for field, _ in made]))


def _from_stream(X: Any) -> pa.Table:
    """Of a frame that offers itself to Arrow."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    for name, kind in frame.schema.items() if isinstance(frame, nw.DataFrame) else ():
        if kind in (nw.Int128, nw.UInt128, nw.Object):
            raise InputError(f"The column {name!r} has the type {kind}, which Arrow lacks. Cast it to another.")
    return pa.table(X)


def as_table(X: Any) -> pa.Table:
    """Columns without names are x0, x1, …"""
    if sp.issparse(X):
        raise InputError(
            "X is a sparse matrix, so no parameter or constraint can describe a table's columns. Leave those out."
        )
    refuse_lazy(X)
    if hasattr(X, "iloc") and hasattr(X, "columns"):
        names = [name if isinstance(name, str) else f"x{j}" for j, name in enumerate(X.columns)]
        return _table((name, X.iloc[:, j]) for j, name in enumerate(names))
    if hasattr(X, "iloc"):
        return _table([(X.name if isinstance(X.name, str) else "x0", X)])
    if isinstance(X, list) and X and all(isinstance(row, Mapping) for row in X):
        return from_objects(X, None)
    if hasattr(X, "__arrow_c_stream__"):
        return _from_stream(X)
    columns = X if isinstance(X, Mapping) else None
    if columns is None:
        values = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
        if values.ndim not in (1, 2) or not len(values):
            raise InputError(f"X has shape {values.shape}; it must be a table with one row or more.")
        columns = {f"x{j}": column for j, column in enumerate(values.reshape(len(values), -1).T)}
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("The columns of X differ in length. They must be equal.")
    return _table(
        (str(name), column if hasattr(column, "dtype") else np.fromiter(column, object))
        for name, column in columns.items()
    )


def _opened(feature: Feature, table: pa.Table) -> Feature:
    """A type gives the order of its levels, and does not forbid others. Missing values get theirs when they come."""
    assert isinstance(feature, Category)
    levels = [level for level in feature.levels if level != MISSING_LEVEL or table[feature.column].null_count]
    return replace(feature, levels=levels, open=True, ordered=True)


def _counted_from_one(value: Any, parameter: str, names: list[str]) -> Any:
    """Positions count from 0 here, and from 1 in a job. As in scikit-learn, a mask may stand for a list of them."""
    if isinstance(value, bool | np.bool_):
        raise InputError(f"{parameter} has {value!r} in place of a column. Give its name or its position.")
    if isinstance(value, int | np.integer):
        return int(value) + (value >= 0)
    if isinstance(value, str | Mapping) or not np.iterable(value):
        return value
    items = list(value)
    if len(items) == len(names) and all(isinstance(item, bool | np.bool_) for item in items):
        return [name for name, chosen in zip(names, items, strict=True) if chosen]
    return [_counted_from_one(item, parameter, names) for item in items]


def _plain_levels(levels: Any) -> Any:
    """NumPy's and pandas' values as Python's own."""
    return levels.tolist() if hasattr(levels, "tolist") else levels


def spec_of(estimator: Any, names: list[str]) -> FeatureSpec:
    given = {key: value for key in PARAMETERS if (value := getattr(estimator, key)) is not None}
    for key in given.keys() - {"levels", "hash", "splines", "missing_level"}:
        given[key] = _counted_from_one(given[key], key, names)
    for key, plain in (("splines", lambda knots: np.asarray(knots).tolist()), ("levels", _plain_levels)):
        if isinstance(given.get(key), Mapping):
            columns = (find_column(_counted_from_one(column, key, names), names, "X") for column in given[key])
            given[key] = dict(zip(columns, map(plain, given[key].values()), strict=True))
    return FeatureSpec.parse(given | {"intercept": bool(estimator.fit_intercept)}, type(estimator).__name__)


def _is_category(table: pa.Table, name: str) -> bool:
    """By its type. Strings are labels, unless they are amounts such as 2.5 or $1,200."""
    column = table[name]
    if pa.types.is_dictionary(column.type):
        return True
    if not is_text(column.type) or is_untyped(table, name):
        return False
    strings = as_array(column)
    return bool(pc.any(pc.match_substring_regex(as_strings(strings), r"\d")).as_py()) and not holds_amounts(strings)


def schema_of(
    spec: FeatureSpec, X: Any, table: pa.Table, given: Rows, whole: bool, loss: Loss, references: bool
) -> FeatureSchema:
    """`given` has the rows' targets and sample weights, and `whole` says that there will be no more rows.

    `references` is as `needs_references` returns it.
    """
    names = table.column_names
    roles = [find_column(column, names, "X") for role in ROLES if (column := getattr(spec, role)) is not None]
    roles += [find_column(column, names, "X") for column in key_columns(spec.key)]
    features = [name for name in names if name not in roles] if spec.features is None else spec.features
    listed = {find_column(name, names, "X") for name in (*spec.categorical, *spec.levels, *spec.text, *spec.splines)}
    # A column whose type is a category is one, unless the parameters say what it is.
    unlisted = [name for column in features if (name := find_column(column, names, "X")) not in listed]
    typed = [name for name in unlisted if _is_category(table, name)]
    levels = {name: order for name, order in _ordered_levels(table, X).items() if name in typed} if typed else {}
    changes = {"features": features, "categorical": [*spec.categorical, *typed], "levels": levels | spec.levels}
    weighted = table if given.weights.all() or not given.weights.any() else taken(table, np.flatnonzero(given.weights))
    schema = table_schema(spec.model_copy(update=changes), KnownRows(weighted), TEXT_LABELS, type(loss), references)
    opened = [_opened(feature, table) if feature.column in levels else feature for feature in schema.features]
    schema = replace(schema, features=opened, term_columns=None)
    columns = schema.read(table)
    weights = given.weights * schema.roles.read(columns, schema.cells, len(table))[0] * ~np.isnan(given.target)
    schema = with_sound_references(schema, [(columns, given.target, weights)], whole, loss if references else None)
    schema = replace(with_treatment_coding(schema, columns), unknown="learn")
    schema.keep_examples(table)
    return schema


def notes_on(schema: FeatureSchema, spec: FeatureSpec, table: pa.Table) -> list[str]:
    """On how the table's labels and strings were read."""
    typed = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
    declared = present_columns([*spec.categorical, *spec.levels, *typed], table.column_names)
    return [*label_notes(schema, KnownRows(table), {}), *string_notes(schema, table, declared)]


def converted(schema: FeatureSchema, table: pa.Table) -> Converted:
    return schema.convert(Chunk(table, None, None, str))


def complete(schema: FeatureSchema, table: pa.Table, weights: Any = None) -> Converted:
    """A row that cannot be read is an error, unless its weight is 0."""
    found = converted(schema, table)
    for row, reason in sorted(found.rejects.items()):
        if (weights is None or weights[row]) and found.rows.weights[row]:
            categories = {
                f"{feature.column!r} is missing"
                for feature in (*schema.features, *schema.terms)
                if isinstance(feature, Category | Levels)
            }
            mend = "Set missing_level=True, or fill it in." if reason in categories else "Fill it in or leave it out."
            raise InputError(f"In row {row} of X, {reason}. {mend}")
    return found


def with_target(table: pa.Table, y: Any) -> pa.Table:
    """A constraint's `where` may name the target: as y, or by its own name."""
    for name in {"y", getattr(y, "name", None)}.difference(table.column_names):
        if isinstance(name, str) and len(y) == len(table):
            table = table.append_column(*_column(name, np.asarray(y).ravel()))
    return table
