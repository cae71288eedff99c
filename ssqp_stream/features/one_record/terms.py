"""The terms of one dict. They are those that `features/terms.py` finds in a table, without the cost of making one."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import HUGE
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import NUMBERS, TEXT_LABELS
from ssqp_stream.features.cells.strings import TEXT
from ssqp_stream.features.terms import (
    MOST_TERMS,
    Amount,
    Entries,
    Interaction,
    Levels,
    TermFeature,
    Words,
    lower_case,
)
from ssqp_stream.io.columns import object_column
from ssqp_stream.text import MISSING_LEVEL

Record = Mapping[Any, Any]
# Gives a record's terms: their names, and their values unless all are 1.
TermReader = Callable[[Record], tuple[list[str], list[float] | None]]

_NUMBERS = (float, int, np.floating, np.integer)
_ASCII_WORD = re.compile("[a-z0-9]+")
REMEMBERED_LABELS = 1 << 14
_LARGEST_INTEGER = 1 << 63


class UnusualError(ValueError):
    """The record must be read as a table, which also finds the reason to reject it, if there is one."""


def amount(value: Any) -> float:
    if not (isinstance(value, _NUMBERS) and abs(number := float(value)) < HUGE):
        raise UnusualError
    return number


class LabelReader:
    """Gives the label of a record's value in one column."""

    def __init__(self, column: str, cells: Cells) -> None:
        self._column = column
        self._cells = cells
        spelling = None if cells.missing else cells.spelling(column)
        self._keeps_text = spelling == TEXT_LABELS
        self._keeps_integers = spelling in (TEXT_LABELS, NUMBERS)
        self._known: dict[tuple[type, Any], str] = {}

    def __call__(self, x: Record) -> str:
        value = x.get(self._column, MISSING_LEVEL)
        kind = type(value)
        if kind is str and self._keeps_text and value.isascii() and value.strip() == value != "":
            return str(value)
        if kind is int and self._keeps_integers and abs(value) < _LARGEST_INTEGER:
            return str(value)
        return self._known.get((kind, value)) or self._spelt(value)

    def _spelt(self, value: Any) -> str:
        # Two times can be equal and still be written differently.
        if not (value is None or isinstance(value, (str, np.bool_, *_NUMBERS))):
            raise UnusualError
        labels = self._cells.levels(object_column([value]), self._column)
        if labels.codes[0] < 0:
            raise UnusualError
        if len(self._known) == REMEMBERED_LABELS:
            self._known.clear()
        label = self._known[type(value), value] = str(labels.distinct[labels.codes[0]].as_py())
        return label


def _levels(feature: Levels, cells: Cells) -> TermReader:
    label_of = LabelReader(feature.column, cells)
    prefix = f"{feature.column}="
    key = cells.spelling(feature.column).key
    reference = cells.places_by_key(feature.column, [] if feature.reference is None else [feature.reference])

    def read(x: Record) -> tuple[list[str], None]:
        label = label_of(x)
        return [] if reference and key(label) in reference else [prefix + label], None

    return read


@cache
def _letter_or_space(character: str) -> str:
    """Words are made of letters, digits and marks. Arrow may know a character that Python does not."""
    category = unicodedata.category(character)
    if category == "Cn":
        raise UnusualError
    return character if category[0] in "LNM" else " "


def _words(feature: Words, cells: Cells) -> TermReader:
    prefix = f"{feature.column}="

    def read(x: Record) -> tuple[list[str], None]:
        text = x.get(feature.column, "")
        if not isinstance(text, str):
            raise UnusualError
        if text.isascii():
            words = _ASCII_WORD.findall(text.lower())
        else:
            words = "".join(map(_letter_or_space, lower_case(pa.array([text], TEXT))[0].as_py())).split()
        names = [prefix + word for word in words]
        if feature.pairs:
            names += [f"{prefix}{first} {second}" for first, second in pairwise(words)]
        return names, None

    return read


def _entries(feature: Entries, cells: Cells) -> TermReader:
    def read(x: Record) -> tuple[list[str], list[float]]:
        given = x.get(feature.column, {})
        if type(given) is not dict or feature.without is not None or not set(map(type, given.values())) <= {float, int}:
            raise UnusualError
        # A key that cannot be encoded raises an error here.
        "".join(given).encode()
        kept = {key: amount(value) for key, value in given.items() if value}
        return [f"{feature.column}[{key}]" for key in kept], list(kept.values())

    return read


def _amount(feature: Amount, cells: Cells) -> TermReader:
    def read(x: Record) -> tuple[list[str], list[float]]:
        value = amount(x.get(feature.column, 0.0))
        return ([feature.column], [value]) if value else ([], [])

    return read


def _interaction(feature: Interaction, cells: Cells) -> TermReader:
    first, *others = (term_reader(factor, cells) for factor in feature.factors)

    def read(x: Record) -> tuple[list[str], list[float] | None]:
        names, values = first(x)
        for other in others:
            more_names, more_values = other(x)
            if len(names) * len(more_names) > MOST_TERMS:
                raise UnusualError
            if values or more_values:
                lefts = values or [1.0] * len(names)
                rights = more_values or [1.0] * len(more_names)
                values = [amount(left * right) for left in lefts for right in rights]
            names = [f"{left}*{right}" for left in names for right in more_names]
        return names, values

    return read


_READERS: dict[type, Callable[[Any, Cells], TermReader]] = {
    Levels: _levels,
    Words: _words,
    Entries: _entries,
    Amount: _amount,
    Interaction: _interaction,
}


def term_reader(feature: TermFeature, cells: Cells) -> TermReader:
    return _READERS[type(feature)](feature, cells)
