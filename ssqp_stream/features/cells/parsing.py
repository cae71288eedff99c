"""The cells of a column of any type, as numbers or as labels."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.arrow_types import as_array, as_numpy, composed, encodable, is_list, is_number, is_text
from ssqp_stream.features.cells.spellings import BLANKS, FORMER, Spelling
from ssqp_stream.io.numbers import amounts
from ssqp_stream.text import MISSING_LEVEL

_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_DOUBLE = pa.float64()
_TRUTHS = {"true": "1", "false": "0"}


class Labels(NamedTuple):
    """The labels of a column's distinct values, and each row's place among them, which is −1 where it has none."""

    distinct: pa.Array
    codes: Array


@dataclass(frozen=True)
class Cells:
    """Reads cells, given the job's further spellings of "no value", and the model's rules for labels."""

    missing: Sequence[str | float] = ()
    missing_level: bool = False  # whether a category's missing values are a level
    usual_spelling: Spelling = FORMER
    spellings: Mapping[str, Spelling] = field(default_factory=dict)  # of the columns that have another

    @cached_property
    def sentinels(self) -> list[float]:
        """Those that are numbers: −200 also stands for −200.0."""
        found = []
        for word in self.missing:
            try:
                found.append(float(str(word).replace(",", ".")))
            except ValueError:
                continue
        # In single precision, −99.99 is another number.
        return list(
            dict.fromkeys(
                [*found, *(float(np.float32(number)) for number in found if number % 1 or 1e15 < abs(number) < 3e38)]
            )
        )

    def blank(self, column: pa.Array) -> Array:
        """Which cells hold no value at all, as opposed to one that is not a number."""
        if not is_text(column.type):
            return np.asarray(column.is_null().to_numpy(zero_copy_only=False) | is_number(column.type))
        words = pa.array([*BLANKS, *(str(word).strip().lower() for word in self.missing)])
        text = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")))
        return np.asarray(pc.is_in(text, words).to_numpy(zero_copy_only=False))

    def numbers(self, column: pa.Array) -> Array:
        """Floats, with NaN for each cell that is not a number."""
        if column.type != _DOUBLE:
            if is_text(column.type):
                column = _parsed(column.cast(pa.string()))
            elif not is_number(column.type):
                return np.full(len(column), np.nan)
            column = column.cast(_DOUBLE, safe=False)
        if column.null_count or not len(column):
            values: Array = column.to_numpy(zero_copy_only=False)
        else:
            # `to_numpy` would import pandas, which takes longer than a small job does.
            values = np.frombuffer(column.buffers()[1], float, len(column), 8 * column.offset)
        return np.where(np.isin(values, self.sentinels), np.nan, values) if self.sentinels else values

    def spelling(self, name: str) -> Spelling:
        return self.spellings.get(name, self.usual_spelling)

    def labels(self, column: pa.Array, name: str) -> Labels:
        """Of the column of this name. An accent is spelt in one way, however it was typed."""
        labels = self.labels_as_typed(column, name)
        return Labels(composed(labels.distinct), labels.codes)

    def labels_as_typed(self, column: pa.Array, name: str) -> Labels:
        if pa.types.is_nested(column.type) or column.null_count == len(column):
            return Labels(pa.array([], pa.string()), np.full(len(column), -1))
        encoded = encodable(column).dictionary_encode()
        labels = self.spelling(name).labels(encoded.dictionary, self.missing)
        if not (labels.null_count or encoded.null_count):
            return Labels(labels, as_numpy(encoded.indices).astype(np.intp))
        valid = as_numpy(labels.is_valid().cast(pa.int8()))
        places = np.append(np.where(valid, np.cumsum(valid) - 1, -1), -1)
        return Labels(labels.drop_null(), places[as_numpy(encoded.indices.fill_null(-1))])

    def levels(self, column: pa.Array, name: str) -> Labels:
        """A category's `labels`, among which missing values may have one."""
        distinct, codes = labels = self.labels(column, name)
        if not self.missing_level or pa.types.is_nested(column.type) or (codes >= 0).all():
            return labels
        with_missing = pa.concat_arrays([distinct, pa.array([MISSING_LEVEL])])
        return Labels(with_missing, np.where(codes < 0, len(distinct), codes))

    def level_places(self, labels: Labels, name: str, known: Sequence[str]) -> Array:
        """Each row's place among the `known` labels. It is −1 for another label, and −2 for none."""
        key = self.spelling(name).key
        places = self.places_by_key(name, known)
        found = [places.get(key(label), -1) for label in labels.distinct.to_pylist()]
        return np.asarray(np.array([*found, -2])[labels.codes])

    def places_by_key(self, name: str, known: Sequence[str]) -> dict[str, int]:
        key = self.spelling(name).key
        return {key(unicodedata.normalize("NFC", label)): place for place, label in enumerate(known)}

    def vectors(self, column: pa.Array, size: int) -> Array:
        """A list column as (n, size). A list of another length becomes NaN."""
        if not is_list(column.type):
            return np.full((len(column), size), np.nan)
        fits = pc.equal(pc.list_value_length(column), size).fill_null(False)
        if fits.true_count == len(column):
            return self.numbers(as_array(column.flatten())).reshape(-1, size)
        values = np.full((len(column), size), np.nan)
        values[fits.to_numpy(zero_copy_only=False)] = self.numbers(as_array(column.filter(fits).flatten())).reshape(
            -1, size
        )
        return values


def _parsed(text: pa.Array) -> pa.Array:
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.utf8_trim_whitespace(text)
    # Full-width digits, but not superscripts or fractions.
    text = pc.if_else(pc.match_substring_regex(text, "^[！-～0-9.-]+$"), pc.utf8_normalize(text, "NFKC"), text)
    plain = pc.utf8_lower(text)
    for word, digit in _TRUTHS.items():
        plain = pc.if_else(pc.equal(plain, word), digit, plain)
    values = pc.if_else(pc.match_substring_regex(plain, _NUMBER), plain, None).cast(pa.float64())
    others = pc.and_(values.is_null(), pc.match_substring_regex(text, r"\d")).fill_null(False)
    return pc.replace_with_mask(values, others, amounts(text.filter(others))) if others.true_count else values
