"""From a dict straight to a row, for rows that are like those that the general way has read."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.terms import Levels
from ssqp_stream.features.transforms import Category, Number
from ssqp_stream.solvers.kalman.one_row import OneRow

# What a shortcut raises if a row needs the general way.
UNUSUAL = (KeyError, TypeError, ValueError, OverflowError)
# By a row's key, and its value's type and value: the level's column, or None for the reference level.
KnownLevels = dict[tuple[Any, type, Any], int | None]


class Shortcut:
    """Serves rows of the model's own numbers, until a parameter is set or the model is used in another way."""

    def __init__(self, path: OneRow, keys: Sequence[Any], constraints: Any) -> None:
        self.path = path
        self._count = len(keys)
        self._getter = itemgetter(*keys, keys[0])
        # A list can change without being set.
        self._constraints = constraints if isinstance(constraints, list) else []
        self._each = list(self._constraints)

    def features(self, x: Any) -> Sequence[float]:
        if type(x) is not dict or len(x) != self._count or self._each != self._constraints:
            raise KeyError
        found: Sequence[float] = self._getter(x)[:-1]
        return found


class LevelShortcut(Shortcut):
    """The same for rows of numbers and labels. It knows a label only once the general way has read it."""

    def __init__(
        self, path: OneRow, places: Mapping[Any, int | None], levels: KnownLevels, width: int, constraints: Any
    ) -> None:
        """`places` has each number's column, and None for each category."""
        super().__init__(path, list(places), constraints)
        self._places = list(places.items())
        self._levels = levels
        self._zeros = [0.0] * width

    def features(self, x: Any) -> Sequence[float]:
        row = self._zeros.copy()
        for (key, place), value in zip(self._places, super().features(x), strict=True):
            if place is None:
                if (column := self._levels[key, type(value), value]) is not None:
                    row[column] = 1.0
            elif isinstance(value, float | int):
                row[place] = value
            else:
                raise TypeError
        return row


def note_levels(
    x: Mapping[Any, Any], row: Array, schema: FeatureSchema, levels: KnownLevels
) -> dict[Any, int | None] | None:
    """Learn where x's labels went in its `row`. Returns the places for a `LevelShortcut`, if one can serve."""
    features: list[Any] = [*schema.features, *schema.terms]
    if schema.hash or not all(type(feature) in (Number, Category, Levels) for feature in features):
        return None
    kinds = {feature.column: type(feature) for feature in features}
    if kinds.keys() != x.keys() or not np.isfinite(row).all():
        return None
    names = schema.names
    filled = {column: names[column] for column in np.flatnonzero(row).tolist()}
    numbers = {name: place for place, name in enumerate(schema.fixed_names) if kinds.get(name) is Number}
    for key in x.keys() - numbers.keys():
        columns = [column for column, name in filled.items() if name.startswith(f"{key}=") and name not in numbers]
        if isinstance(x[key], str | int) and len(columns) <= 1:
            levels[key, type(x[key]), x[key]] = columns[0] if columns else None
    return {key: numbers.get(key) for key in x}
