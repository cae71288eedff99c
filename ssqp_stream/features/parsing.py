"""Arrow columns of any type, as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.text import MISSING_LEVEL

# Spellings of "no value" that need no mention in the job, in lower case.
BLANKS = (
    "",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "?",
    "-",
    "--",
    ".",
    "#n/a",
    "#div/0!",
    "#value!",
    "\\n",
    "<na>",
    "missing",
)
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_DOUBLE = pa.float64()
_TRUTHS = {"true": "1", "false": "0"}


def is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_number(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_number(kind.value_type)
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def is_map(kind: pa.DataType) -> bool:
    return bool(pa.types.is_map(kind) or pa.types.is_struct(kind))


def as_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One plain array."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not pa.types.is_dictionary(column.type):
        return column
    # Arrow cannot take from string views, which Polars' categories are.
    values = column.dictionary
    return (values.cast(pa.string()) if pa.types.is_string_view(values.type) else values).take(column.indices)


def as_numpy(integers: pa.Array) -> Array:
    """Of signed integers with no nulls. `to_numpy` would import pandas, which takes longer than a small job does."""
    size = integers.type.bit_width // 8
    return np.frombuffer(integers.buffers()[1] or b"", f"i{size}", len(integers), size * integers.offset)


@dataclass(frozen=True)
class Cells:
    """Reads cells, given the job's further spellings of "no value"."""

    missing: Sequence[str | float] = ()
    missing_level: bool = False  # whether a category's missing values are a level

    @cached_property
    def sentinels(self) -> list[float]:
        """Those that are numbers: −200 also stands for −200.0."""
        found = []
        for word in self.missing:
            try:
                found.append(float(str(word).replace(",", ".")))
            except ValueError:
                continue
        return found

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

    def labels(self, column: pa.Array) -> pa.Array:
        """Trimmed text, or null. A whole number reads the same whether it came as 1, 1.0 or "1"."""
        if pa.types.is_nested(column.type):
            return pa.nulls(len(column), pa.string())
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        text = pc.utf8_trim_whitespace(column.cast(pa.string()))
        text = pc.replace_substring_regex(text, r"^(-?)0*(\d+)(\.0*)?$", r"\1\2")
        gaps = pa.array(["", "?", "NA", "N/A", "NaN", "nan", "null", "NULL", "#N/A", *map(str, self.missing)])
        return pc.if_else(pc.is_in(text, gaps), None, text)

    def levels(self, column: pa.Array) -> pa.Array:
        """A category's `labels`."""
        labels = self.labels(column)
        return labels.fill_null(MISSING_LEVEL) if self.missing_level and not pa.types.is_nested(column.type) else labels

    def keys(self, column: pa.Array) -> Array:
        """`labels` as an array of strings, which are empty where there is none."""
        if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
            return np.full(len(column), "", object)
        coded = column.dictionary_encode()
        labels = np.array([*self.labels(coded.dictionary).fill_null("").to_pylist(), ""], object)
        return np.asarray(labels[as_numpy(coded.indices.fill_null(-1))])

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
        text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    # Full-width digits, but not superscripts or fractions.
    text = pc.if_else(pc.match_substring_regex(text, "^[！-～0-9.-]+$"), pc.utf8_normalize(text, "NFKC"), text)
    # A typographic minus, an accountant's (5) or 5-, and Fortran's 1d5.
    for pattern, plain in (
        ("−", "-"),
        (r"^\((.+)\)$", r"-\1"),
        (r"^([\d.]+)-$", r"-\1"),
        (r"([\d.])d([-+]?\d+)$", r"\1e\2"),
    ):
        text = pc.replace_substring_regex(text, pattern, plain)
    for word, digit in _TRUTHS.items():
        text = pc.if_else(pc.equal(text, word), digit, text)
    return pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())
