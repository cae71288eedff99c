"""Which of a table's columns are features, and of what kind."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.arrow_types import as_array, as_strings, is_list, is_map, is_text
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.choosing.remarks import index_columns
from ssqp_stream.features.choosing.summaries import MOST_LEVELS, ColumnSummary, KnownRows, is_scanned
from ssqp_stream.features.spec import FeatureSpec
from ssqp_stream.features.terms import Amount, Entries, Interaction, Levels, TermFeature, Words
from ssqp_stream.features.transforms import Category, Feature, Number, Spline, Vector
from ssqp_stream.io.columns import UNTYPED, Column, check_width, find_column
from ssqp_stream.io.numbers import is_written_number
from ssqp_stream.problem.inference.splines import choose_knots
from ssqp_stream.problem.level_order import alphabetical
from ssqp_stream.text import MISSING_LEVEL, normalise_name

_MOST_DISTINCT = 1 << 15


class Choice(NamedTuple):
    """A model's features with fixed columns, those with terms, the columns left out, and what was seen in each."""

    features: list[Feature]
    terms: list[TermFeature]
    left_out: list[str]
    summaries: dict[str, ColumnSummary]
    treatment_coded: bool


class FeatureChooser:
    """Applies a `FeatureSpec` to the known rows. The `reserved` columns are features only if they are asked for.

    With `references`, categories that are in interactions of numbers and categories keep their reference levels.
    """

    def __init__(
        self,
        spec: FeatureSpec,
        rows: KnownRows,
        cells: Cells,
        target: str | None = None,
        reserved: Collection[str] = (),
        references: bool = False,
    ) -> None:
        self._spec = spec
        self._rows = rows
        self._table = rows.first
        self._cells = cells
        self._target = target
        self._given = None if spec.features is None else self._found(spec.features)
        self._text = list(dict.fromkeys(self._found(spec.text)))
        self._interactions = list(dict.fromkeys(tuple(self._found(group)) for group in spec.interactions))
        self._factors = [name for group in self._interactions for name in group]
        self._levels = dict(zip(self._found(spec.levels), spec.listed_levels.values(), strict=True))
        self._splines = dict(zip(self._found(spec.splines), spec.splines.values(), strict=True))
        self._declared = {*self._found(spec.categorical), *self._levels}
        self._check_names()
        self._labelled = self._declared | self._columns_of_labels()
        passed = {target, *reserved, *index_columns(self._table)}
        usual = [name for name in self._table.column_names if name not in passed]
        listed = usual if self._given is None else self._given
        self._categories = self._declared | self._labelled.intersection(listed)
        implied = sorted({*self._categories, *self._splines} - {*listed, target})
        self._wanted = [name for name in (*listed, *implied) if name not in self._text]
        maps = any(is_map(self._table[name].type) for name in (*(self._given or ()), *self._factors))
        self._treatment_coded = references and bool(self._interactions) and not (self._text or spec.hash or maps)

    def _found(self, wanted: Iterable[Column]) -> list[str]:
        return [find_column(name, self._table.column_names) for name in wanted]

    def _check_names(self) -> None:
        given = self._given
        target = self._target
        if given is not None and (target in given or len(set(given)) < len(given)):
            raise InputError(f"[model] features must name each column once, and not the target, {target!r}.")
        if target in (*self._text, *self._factors):
            raise InputError(f"text and interactions cannot name the target, {target!r}.")
        for name in self._declared.intersection(self._text):
            raise InputError(f"{name!r} is listed both as text and as a category. Remove one.")

    def _columns_of_labels(self) -> set[str]:
        """Of the columns that are listed without a kind."""
        given = [name for name in self._given or () if name not in {*self._declared, *self._text}]
        strings = (name for name in {*given, *self._factors} - {*self._text} if is_text(self._table[name].type))
        labelled = {name for name in strings if self._holds_labels(name)}
        # Only later rows can tell what a column holds if its first are empty.
        empty = [name for name in given if self._table[name].null_count == len(self._table)]
        summaries = self._rows.summaries(empty, (), self._cells)
        return labelled | {name for name in empty if summaries[name].others > summaries[name].numbers}

    def _holds_labels(self, name: str) -> bool:
        """Of a column of strings. Numbers are often sent as strings, so those must show that they are codes."""
        column = as_array(self._table[name])
        summary = ColumnSummary()
        summary.add(column, self._cells)
        if summary.others and not summary.numeric:
            return True
        if self._rows.untyped or is_untyped(self._table, name) or name in self._splines or holds_amounts(column):
            return False
        return bool(summary.others or pc.any(pc.match_substring_regex(as_strings(column), r"^\s*0\d")).as_py())

    def choice(self, classes: bool = False) -> Choice:
        """With `classes`, the target's labels are summarised too."""
        for name in self._splines.keys() & {self._target, *self._categories, *self._text}:
            raise InputError(
                f"splines names {name!r}, which is the target, text or a category. It needs a feature of numbers."
            )
        unlisted = self._categories - {*self._levels, self._target}
        classed = [self._target] if classes and self._target else []
        # Where there are terms anyway, the levels need not be known beforehand.
        as_terms = self._has_terms and not self._treatment_coded
        read = [name for name in self._wanted if name not in (self._categories if as_terms else self._levels)]
        summaries = self._rows.summaries([*read, *classed], {*unlisted, *classed}, self._cells)
        as_terms = as_terms or any(len(summaries[name].labels) > MOST_LEVELS for name in unlisted)

        features: list[Feature] = []
        terms: list[TermFeature] = [Words(name) for name in self._text]
        left_out = []
        for name in self._wanted:
            if name in unlisted:
                self._check_category(name)
            if name in unlisted and as_terms:
                terms.append(Levels(name))
            elif name in self._categories:
                first = not any(isinstance(feature, Category) for feature in features)
                features.append(self._category(name, summaries.get(name), first))
            elif name in self._splines:
                features.append(self._spline(name))
            elif is_map(self._table[name].type) and self._given is not None:
                terms.append(self._entries(name))
            elif feature := numeric_feature(name, summaries[name], asked=self._given is not None):
                features.append(feature)
            else:
                left_out.append(name)
        if not (features or terms):
            maps = [name for name in left_out if is_map(self._table[name].type)]
            terms = [self._entries(name) for name in maps]
            left_out = [name for name in left_out if name not in maps]
        terms += [Interaction("*".join(group), list(map(self._factor, group))) for group in self._interactions]
        return Choice(features, terms, left_out, summaries, self._treatment_coded and not as_terms)

    @property
    def _has_terms(self) -> bool:
        maps = any(is_map(self._table[name].type) for name in self._given or ())
        return bool(self._text or self._interactions or self._spec.hash or maps)

    def _entries(self, name: str) -> Entries:
        """A nested target is no feature of its own record."""
        record, _, key = (self._target or "").rpartition(".")
        return Entries(name, key if normalise_name(record) == normalise_name(name) else None)

    def _factor(self, name: str) -> TermFeature:
        kind = self._table[name].type
        if is_list(kind):
            raise InputError(f"interactions names {name!r}, which holds lists. Use numbers, categories, text or maps.")
        if name in self._text:
            return Words(name, pairs=False)
        if name in self._labelled:
            return Levels(name)
        return self._entries(name) if is_map(kind) else Amount(name)

    def _check_category(self, name: str) -> None:
        column = as_array(self._table[name])[:MOST_LEVELS]
        if pa.types.is_nested(column.type) and not is_map(column.type):
            raise InputError(f"The category {name!r} holds lists or unions. Name a column of text or numbers.")
        # Numbers with a decimal comma would otherwise become hundreds of levels without a word.
        labels = [] if name in self._declared else self._cells.labels(column, name).distinct.unique().to_pylist()
        numbers = [label for label in labels if "," in label and is_written_number(label)]
        if 2 * len(numbers) > len(labels):
            raise InputError(
                f'The feature {name!r} holds {numbers[0]!r}. For numbers, set [source] decimal to "," or ".".'
                " For a category, list it in [model] categorical."
            )

    def _category(self, name: str, summary: ColumnSummary | None, first: bool) -> Category:
        if listed := name in self._levels:
            levels = self._levels[name]
            if self._spec.missing_level and MISSING_LEVEL not in levels:
                levels = [*levels, MISSING_LEVEL]
        else:
            levels = sorted((label for label, _ in summary.labels.values()), key=alphabetical) if summary else []
        least = 2 if listed or is_scanned(self._rows.source) else 1
        if len(set(levels)) < max(len(levels), least):
            raise InputError(
                f"The category {name!r} needs two or more different levels, and has {levels}. Set [model] levels."
            )
        # Without an intercept, the first category takes its place and keeps all its levels.
        if first and not self._spec.intercept:
            return Category(name, levels, None, open=not listed)
        return Category(name, levels[1:], levels[0], open=not listed)

    def _spline(self, name: str) -> Spline:
        """The knots come from all of a finite source, since it may be sorted. Rows of weight 0 play no part."""
        given = self._splines[name]
        if isinstance(given, list):
            return Spline(name, sorted(set(given)))
        weight = [] if self._spec.weight is None else self._found([self._spec.weight])
        values = np.empty(0)
        for columns in self._rows.columns(list(dict.fromkeys([name, *weight]))):
            fresh = self._cells.numbers(columns[name])
            usable = np.abs(fresh) < HUGE
            if weight:
                usable &= self._cells.numbers(columns[weight[0]]) > 0
            values = _thinned(np.union1d(values, fresh[usable]))
        if len(values) < (2 if is_scanned(self._rows.source) else 3):
            raise InputError(
                f"splines names {name!r}, and the rows at hand have {len(values)} different numbers there."
                " Check the column, or list its knots, as in [0, 10, 20, 50]."
            )
        return Spline(name, *choose_knots(values, given))


def _thinned(values: Array) -> Array:
    """Which of these sorted values stay depends on themselves alone, so not on the order of the rows."""
    if len(values) <= _MOST_DISTINCT:
        return values
    bits = values.view(np.uint64)
    ranks = (bits ^ bits >> 29) * np.uint64(0x9E3779B97F4A7C15)
    ranks[[0, -1]] = 0
    return np.asarray(values[ranks <= np.partition(ranks, _MOST_DISTINCT)[_MOST_DISTINCT]])


def is_untyped(table: pa.Table, name: str) -> bool:
    """Whether this column's strings may have been given as something else."""
    return bool(table.schema.field(name).metadata == UNTYPED)


def holds_amounts(strings: pa.Array) -> bool:
    """Whether most are numbers, and some of those have a fraction, a sign or a unit, which no code has."""
    summary = ColumnSummary()
    summary.add(strings, Cells())
    distinct = as_strings(strings).unique()
    marked = pc.invert(pc.match_substring_regex(distinct, r"^\s*\d+\s*$"))
    return summary.numeric and not np.isnan(Cells().numbers(distinct.filter(marked))).all()


def numeric_feature(name: str, summary: ColumnSummary, asked: bool) -> Feature | None:
    """None for a column that is not numbers, unless it was `asked` for, which is an error."""
    if summary.ragged and not (asked and summary.size):
        if asked:
            raise InputError(f"The feature {name!r} holds mostly empty lists. Take it out of the features.")
        return None
    if summary.numeric or (asked and not summary.others):
        check_width(summary.size or 1, f"The list {name!r}")
        return Number(name) if summary.size is None else Vector(name, summary.size)
    if asked:
        raise InputError(f"The feature {name!r} holds neither numbers nor text. Take it out of the features.")
    return None
