"""From a dict straight to a row's non-zeros. A record that is in any way unusual is left to the general way."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.one_record.terms import (
    REMEMBERED_LABELS,
    LabelReader,
    Record,
    UnusualError,
    amount,
    term_reader,
)
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.roles import Roles
from ssqp_stream.features.terms import MOST_TERMS, Levels
from ssqp_stream.features.transforms import Category, Number, Spline
from ssqp_stream.features.vocabulary import MOST_NAMES, HashedColumns, Vocabulary, folded_list
from ssqp_stream.io.columns import object_column
from ssqp_stream.text import MISSING_LEVEL

Row = dict[int, float]  # the value at each column
# What reading a record raises if it must be read as a table.
UNUSUAL = (KeyError, TypeError, ValueError, OverflowError)
_NO_COLUMN = -1


class RecordReader(ABC):
    """Reads records for one model."""

    @abstractmethod
    def row(self, x: Record, most_columns: int | None = None) -> Row:
        """For a prediction, a term with no column is left out. For learning, it gets one of the `most_columns`."""


class KeyReader(RecordReader):
    """For a model whose columns are a dict's keys."""

    def __init__(self, names: list[str], on_growth: Callable[[Array], None] | None) -> None:
        """New keys join `names`, and `on_growth` is given them all as an array. Without it, they are unusual."""
        self._names = names
        self._places = {name: place for place, name in enumerate(names)}
        self._on_growth = on_growth
        self._listed = np.empty(0, object)  # the names, and room for more

    def row(self, x: Record, most_columns: int | None = None) -> Row:
        values = {str(key): amount(value) for key, value in x.items()}
        places = self._places
        if most_columns is not None and (new := [name for name in values if name not in places]):
            if self._on_growth is None or len(places) + len(new) > most_columns:
                raise UnusualError
            self._on_growth(self._with_keys(new))
        return {places[name]: value for name, value in values.items() if value and name in places}

    def _with_keys(self, new: list[str]) -> Array:
        before = len(self._names)
        self._places.update(zip(new, itertools.count(before)))
        self._names += new
        after = len(self._names)
        if after > len(self._listed):
            self._listed = np.array(self._names + [None] * after, object)
        self._listed[before:after] = new
        return self._listed[:after]


class _Terms(NamedTuple):
    """Those that one source has found in a record."""

    source: int
    names: list[str]
    values: list[float] | None  # unless all are 1
    category: "_Category | None"  # whose level it is


class _Category:
    """One whose value alone gives a row at most one indicator. It remembers the columns of values that it has met."""

    def __init__(self, feature: Category | Levels, schema: FeatureSchema) -> None:
        cells = schema.cells
        self.column = feature.column
        self.known: dict[tuple[type, Any], int | None] = {}
        self._label_of = LabelReader(feature.column, cells)
        self._key = cells.spelling(feature.column).key
        levels = feature.levels if isinstance(feature, Category) else []
        self._places = cells.places_by_key(feature.column, [*levels, *filter(None, [feature.reference])])
        self._columns = [*schema.groups.get(feature.column, [])[: len(levels)], None]
        source = feature if isinstance(feature, Levels) else Levels(feature.column)
        is_open = schema.term_columns is not None and source in schema.term_columns.sources
        self._source = schema.term_columns.sources.index(source) if schema.term_columns and is_open else None

    def read(self, x: Record) -> int | _Terms | None:
        """The level's fixed column, or else its term. The reference level has neither."""
        label = self._label_of(x)
        place = self._places.get(self._key(label))
        if place is not None:
            return self._columns[place]
        if self._source is None:
            raise UnusualError
        return _Terms(self._source, [f"{self.column}={label}"], None, self)

    def remember(self, x: Record, place: int | None) -> None:
        if len(self.known) == REMEMBERED_LABELS:
            self.known.clear()
        value = x.get(self.column, MISSING_LEVEL)
        self.known[type(value), value] = place


class SchemaReader(RecordReader):
    """For a model of a raw table. It gives what `FeatureSchema.convert` gives."""

    def __init__(self, schema: FeatureSchema, keys: list[str]) -> None:
        """`keys` are all those that a record may have."""
        self._schema = schema
        self._keys = set(keys)
        features = schema.features
        self._numbers = [(f.column, schema.groups[f.column][0]) for f in features if isinstance(f, Number)]
        self._splines = [feature for feature in features if isinstance(feature, Spline)]
        self._categories = [
            _Category(f, schema) for f in (*features, *schema.terms) if isinstance(f, Category | Levels)
        ]
        others = [(source, term) for source, term in enumerate(schema.terms) if not isinstance(term, Levels)]
        self._terms = [(source, term_reader(term, schema.cells)) for source, term in others]
        self._folded = {source for source, term in others if term.folded}

    @staticmethod
    def serves(schema: FeatureSchema) -> bool:
        """Whether a record gives nothing but features, each of a kind that is read here."""
        has_more = schema.roles != Roles() or schema.groupings or schema.limit_columns or schema.key_reader
        kinds = {type(feature) for feature in schema.features}
        columns = {feature.column for feature in schema.features}
        if has_more or schema.missing or len(columns) < len(schema.features):
            return False
        return kinds <= {Number, Spline, Category}

    def row(self, x: Record, most_columns: int | None = None) -> Row:
        if not self._keys.issuperset(x):
            raise UnusualError
        row = {place: value for column, place in self._numbers if (value := amount(x.get(column, 0.0)))}
        for spline in self._splines:
            basis = spline.values(object_column([amount(x.get(spline.column, 0.0))]), self._schema.cells)[0]
            row.update(zip(self._schema.groups[spline.column], map(amount, basis), strict=True))
        # No term gets a column until the whole record has been read.
        found = [_Terms(source, *read(x), None) for source, read in self._terms]
        for category in self._categories:
            value = x.get(category.column, MISSING_LEVEL)
            place = category.known.get((type(value), value), _NO_COLUMN)
            if place == _NO_COLUMN:
                level = category.read(x)
                if isinstance(level, _Terms):
                    found.append(level)
                    continue
                place = level
                category.remember(x, place)
            if place is not None:
                row[place] = row.get(place, 0.0) + 1.0
        if found:
            self._add_terms(row, found, x, most_columns)
        return row

    def _add_terms(self, row: Row, found: list[_Terms], x: Record, most_columns: int | None) -> None:
        count = sum([len(terms.names) for terms in found])
        if len(row) + count > MOST_TERMS:
            raise UnusualError
        for source, names, values, category in found:
            places = self._places(names, source, most_columns)
            for place, value in zip(places, values or [1.0] * len(names), strict=True):
                row[place] = row.get(place, 0.0) + value
            if category and places[0] != _NO_COLUMN:
                category.remember(x, places[0])
        # Under a shape, a level that has no column lies between its neighbours.
        if row.pop(_NO_COLUMN, None) is not None and (most_columns is not None or self._schema.shapes):
            raise UnusualError

    def _places(self, names: list[str], source: int, most_columns: int | None) -> list[int]:
        known = self._schema.term_columns
        if type(known) is HashedColumns:
            return known.places_of_few(names if source in self._folded else folded_list(names))
        assert type(known) is Vocabulary
        has_room = most_columns is not None and len(known) + len(names) <= min(most_columns, MOST_NAMES)
        return known.places_of_few(names, source, learn=has_room)
