"""A raw table's columns, for rows that come as dicts: a key may be left out, and new ones may appear."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from ssqp_stream.features.choosing.choice import holds_amounts
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.terms import Amount, Entries, Levels, TermFeature, Words
from ssqp_stream.features.transforms import Category, Feature, Number, Spline
from ssqp_stream.io.columns import is_gap
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.text import MISSING_LEVEL, normalise_name

# What stands for 0 in each kind of feature. Rows that leave a category out are a level of it.
_ABSENT: dict[type, Any] = {
    Number: 0.0,
    Spline: 0.0,
    Amount: 0.0,
    Category: MISSING_LEVEL,
    Levels: MISSING_LEVEL,
    Words: "",
    Entries: {},
}


def filled(x: Mapping[Any, Any], schema: FeatureSchema, columns: Sequence[str]) -> dict[Any, Any]:
    """With a value for each feature among these columns that it leaves out. Such a row is in no group."""
    given = {normalise_name(str(key)) for key in x}
    absent = {column for column in columns if normalise_name(column) not in given}
    defaults = {grouping.column: None for grouping in schema.groupings if grouping.column in absent}
    features: list[Feature | TermFeature] = [*schema.features, *(part for term in schema.terms for part in term.parts)]
    for feature in features:
        if feature.column in absent and type(feature) in _ABSENT:
            defaults[feature.column] = _ABSENT[type(feature)]
    return {**x, **defaults}


def new_features(x: Mapping[Any, Any], columns: Sequence[str]) -> list[Feature]:
    """One for each key that is none of these columns, as soon as a value shows its kind."""
    known = set(map(normalise_name, columns))
    fresh = {str(key): value for key, value in x.items() if normalise_name(str(key)) not in known}
    features = (_feature(name, value) for name, value in fresh.items() if not is_gap(value))
    return [feature for feature in features if feature is not None]


def _feature(name: str, value: Any) -> Feature | None:
    if isinstance(value, str) and not holds_amounts(pa.array([value])):
        return Category(name, [], MISSING_LEVEL, open=True)
    if isinstance(value, str) or hasattr(value, "__float__"):
        return Number(name)
    warnings.warn(
        f"x[{name!r}] is passed over, since only a number or a label can come later. Give it in the first row.",
        stacklevel=2,
    )
    return None


def with_features(schema: FeatureSchema, features: Sequence[Feature]) -> tuple[FeatureSchema, ColumnChange]:
    """They come after its fixed columns, and so ahead of the terms that it has learnt."""
    wider = replace(schema, features=[*schema.features, *features], term_columns=None)
    if schema.vocabulary is not None:
        wider = wider.with_vocabulary(schema.vocabulary.saved(gap=len(wider.fixed_names) - len(schema.fixed_names)))
    before = len(schema.names)
    places = [len(schema.fixed_names)] * (len(wider.names) - before)
    return wider, ColumnChange(np.insert(np.arange(before), places, -1), before)


def on_columns(constraint: Constraint, change: ColumnChange) -> Constraint:
    """Its own rows, if it has any, are 0 in the new columns."""
    matrix = getattr(constraint, "X", None)
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
        return constraint
    moved: dict[str, Any] = {"X": change.rows(Rows.of(matrix)).features}
    return replace(constraint, **moved)
