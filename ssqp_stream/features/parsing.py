"""Arrow columns of any type, as numbers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.io.numbers import amounts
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
# Extension types whose stored values mean what they seem to.
_AS_STORED = ("arrow.fixed_shape_tensor", "arrow.bool8", "arrow.json")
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
    kind = column.type
    if kind == _DOUBLE:
        return column
    if pa.types.is_run_end_encoded(kind):
        return as_array(
            column.values.take(np.searchsorted(column.run_ends, column.offset + np.arange(len(column)), "right"))
        )
    if pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        ends = np.append(0, np.cumsum(as_numpy(pc.list_value_length(column).fill_null(0))))
        return pa.LargeListArray.from_arrays(ends, column.flatten(), mask=column.is_null())
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name in _AS_STORED:
        return as_array(column.storage)
    if not pa.types.is_dictionary(kind):
        return column.cast(pa.binary()) if pa.types.is_binary_view(kind) else column
    # Arrow cannot take from string views, which Polars' categories are.
    values = column.dictionary
    return as_array((values.cast(pa.string()) if pa.types.is_string_view(values.type) else values).take(column.indices))


def as_strings(column: pa.Array) -> pa.Array:
    """Of any type that is not nested. Bytes that are not UTF-8 are spelt in hexadecimal."""
    if not isinstance(column.type, pa.BaseExtensionType):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return column.cast(pa.string())
    return pa.array([None if own is None else _spelt(own) for own in column.to_pylist()], pa.string())


def encodable(column: pa.Array) -> pa.Array:
    """As a type whose distinct values Arrow can find."""
    kind = column.type
    plain = pa.types.is_primitive(kind) and not (pa.types.is_float16(kind) or pa.types.is_interval(kind))
    return column if plain else as_strings(column)


def _spelt(value: object) -> str:
    try:
        return value.decode() if isinstance(value, bytes) else str(value)
    except UnicodeDecodeError as error:
        return error.object.hex()


def composed(text: pa.Array) -> pa.Array:
    """In Unicode's form NFC, so that an accent is the same however it was typed."""
    return text if pc.all(pc.string_is_ascii(text), min_count=0).as_py() else pc.utf8_normalize(text, "NFC")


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
        # In single precision, −99.99 is another number.
        return list(
            dict.fromkeys([*found, *(float(np.float32(own)) for own in found if own % 1 or 1e15 < abs(own) < 3e38)])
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

    def labels(self, column: pa.Array) -> pa.Array:
        """Trimmed text, or null. A whole number reads the same whether it came as 1, 1.0 or "1"."""
        return composed(self._identifiers(column))

    def _identifiers(self, column: pa.Array) -> pa.Array:
        if pa.types.is_nested(column.type):
            return pa.nulls(len(column), pa.string())
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        text = pc.utf8_trim_whitespace(as_strings(column))
        text = pc.replace_substring_regex(text, r"^(-?)0*(\d+)(\.0*)?$", r"\1\2")
        gaps = pa.array(["", "?", "NA", "N/A", "NaN", "nan", "null", "NULL", "#N/A", *map(str, self.missing)])
        return pc.if_else(pc.is_in(text, gaps), None, text)

    def levels(self, column: pa.Array) -> pa.Array:
        """A category's `labels`."""
        labels = self.labels(column)
        return labels.fill_null(MISSING_LEVEL) if self.missing_level and not pa.types.is_nested(column.type) else labels

    def keys(self, column: pa.Array) -> Array:
        """As `labels`, but spelt as given, since models are stored under them. They are empty where there is none."""
        if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
            return np.full(len(column), "", object)
        coded = encodable(column).dictionary_encode()
        labels = np.array([*self._identifiers(coded.dictionary).fill_null("").to_pylist(), ""], object)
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
        text = pc.utf8_trim_whitespace(text)
    # Full-width digits, but not superscripts or fractions.
    text = pc.if_else(pc.match_substring_regex(text, "^[！-～0-9.-]+$"), pc.utf8_normalize(text, "NFKC"), text)
    plain = pc.utf8_lower(text)
    for word, digit in _TRUTHS.items():
        plain = pc.if_else(pc.equal(plain, word), digit, plain)
    values = pc.if_else(pc.match_substring_regex(plain, _NUMBER), plain, None).cast(pa.float64())
    others = pc.and_(values.is_null(), pc.match_substring_regex(text, r"\d")).fill_null(False)
    return pc.replace_with_mask(values, others, amounts(text.filter(others))) if others.true_count else values
