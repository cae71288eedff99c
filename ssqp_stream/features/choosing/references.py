"""Which level of each category the others are measured against.

Against a level that has no rows, or whose own fit runs off to infinity, no other level's effect is determined.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.terms import Interaction, Levels, TermFeature
from ssqp_stream.features.transforms import Category
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.level_order import alphabetical
from ssqp_stream.problem.losses import Loss

# A stream's first rows must be this many to show that a level which was declared first is rare.
_ENOUGH_ROWS = 100
# Some usable rows: the schema's columns, and the rows' targets and weights.
Block = tuple[Mapping[str, pa.Array], Array, Array]


def needs_references(
    standard_errors: bool, penalties: Iterable[Any], constraints: Iterable[tuple[type[Constraint], Mapping[str, Any]]]
) -> bool:
    """Whether references are to be chosen for the sake of standard errors. Each constraint is its kind and its fields.

    They are not if that could change the predictions, as it would under a penalty or a bound on all coefficients.
    """
    penalised = any(not isinstance(weight, Real) or weight != 0 for weight in penalties)
    blanket = any(kind._is_on_all_coefficients(given) for kind, given in constraints)
    return bool(standard_errors) and not (penalised or blanket)


def with_sound_references(
    schema: FeatureSchema, blocks: Iterable[Block], whole: bool, loss: Loss | None
) -> FeatureSchema:
    """Each category is measured against its first level that has rows. `whole` says that `blocks` has all the rows.

    A `loss` is given if standard errors are wanted. That level must then have a finite fit too, and even a
    reference that the user has listed may be passed over.
    """
    movable = [
        category
        for category in schema.categories.values()
        if category.reference is not None and (loss or (category.open and (whole or not category.ordered)))
    ]
    if not movable:
        return schema
    # For each level, with the reference last: whether some row holds its fit from below, and some from above.
    held = {category.column: np.zeros((2, len(category.levels) + 1), bool) for category in movable}
    count = 0
    for columns, target, weights in blocks:
        sides = loss._holds(target) if loss else (True, True)
        count += int(np.count_nonzero(weights))
        for category in movable:
            places = category.places(columns[category.column], schema.cells)
            for marks, rows in zip(held[category.column], sides, strict=True):
                marks[places[(places >= 0) & (weights > 0) & rows]] = True
        if all(marks[:, -1].all() for marks in held.values()):
            return schema
    moved = {
        category.column: _measured_against_first(category, held[category.column])
        for category in movable
        if whole or count >= _ENOUGH_ROWS or (category.open and not category.ordered)
    }
    if not moved:
        return schema
    return replace(schema, features=[moved.get(each.column, each) for each in schema.features], term_columns=None)


def _measured_against_first(category: Category, held: Array) -> Category:
    sound = held[0] & held[1]
    if sound[-1] or not sound.any():
        return category
    return category.with_reference(category.levels[int(sound.argmax())])


def with_treatment_coding(schema: FeatureSchema, columns: Mapping[str, pa.Array]) -> FeatureSchema:
    """An interaction leaves out a category's reference level if the model also has its other factors by themselves.

    That level's term would be the difference between those and the other levels' terms. `columns` are the first rows.
    """
    if not schema.treatment_coded:
        return schema
    present = {frozenset([feature.column]) for feature in schema.features}
    present |= {frozenset(term.columns) for term in schema.terms}

    def coded(factor: TermFeature, term: TermFeature) -> TermFeature:
        name = factor.column
        if not isinstance(factor, Levels) or frozenset(term.columns) - {name} not in present:
            return factor
        if category := schema.categories.get(name):
            return Levels(name, category.reference or category.levels[0])
        labels = schema.cells.levels(columns[name], name).distinct.to_pylist()
        return Levels(name, min(labels, key=alphabetical, default=None))

    terms = [Interaction(term.column, [coded(factor, term) for factor in term.parts]) for term in schema.terms]
    return replace(schema, terms=terms, term_columns=None)
