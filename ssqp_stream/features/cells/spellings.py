"""How a column's values become labels: the levels of a category, classes, groups and keys.

A text table has no types, so its cells are guessed at: `NA` is missing, `007` is 7, and `Yes` is `yes`. A typed value
is taken as it is. A model stores the name of each column's rule, and reads every later row by that rule.
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.features.cells.arrow_types import as_strings, composed, is_number, is_text
from ssqp_stream.io.numbers import is_written_number
from ssqp_stream.text import as_text

Missing = Sequence[str | float]  # a job's own values that mean "no value"

# What means "no value" in a column of numbers, in lower case.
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
# The same among labels that are guessed at.
GAPS = ("?", "NA", "N/A", "NaN", "nan", "null", "NULL", "#N/A")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)Z?")
_FRACTION = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_TIMESTAMP = re.compile(r"timestamp\[(\w+)(?:, tz=(.+))?\]")
# A double's shortest spelling is this long if it has been widened from single precision.
_WIDENED_LENGTH = 15


def folded(label: str) -> str:
    """Is the same for labels that differ only in case, in a final full stop, or in how a time or an amount is spelt."""
    if len(label) > 18 and (moment := _MOMENT.fullmatch(label)):
        return f"{moment[1]} {moment[2]}".removesuffix(" 00:00:00")
    if "," in label and is_written_number(label):
        label = re.sub(r",(?=\d{3})", "", label).replace(",", ".")
    return unicodedata.normalize("NFC", label).lower().removesuffix(".")


def _trimmed(values: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(as_strings(values))


def _without_padding(text: pa.Array) -> pa.Array:
    """007 and 7.0 become 7."""
    return pc.replace_substring_regex(text, r"^(-?)0*(\d+)(\.0*)?$", r"\1\2")


def _without(text: pa.Array, gaps: Sequence[str]) -> pa.Array:
    return pc.if_else(pc.is_in(text, pa.array(gaps, pa.string())), None, text)


def _replaced(text: pa.Array, new_by_old: dict[str, str]) -> pa.Array:
    lower = pc.ascii_lower(text)
    for old, new in new_by_old.items():
        text = pc.if_else(pc.equal(lower, old), new, text)
    return text


def _spelt_floats(values: pa.Array) -> pa.Array:
    """A whole one is spelt as an integer is, one of single precision as it was before it was widened, and NaN null."""
    doubles = values.cast(pa.float64())
    singles = values.cast(pa.float32(), safe=False)
    text = doubles.cast(pa.string())
    widened = pc.and_(pc.equal(singles, doubles), pc.greater_equal(pc.binary_length(text), _WIDENED_LENGTH))
    text = pc.if_else(widened, singles.cast(pa.string()), text)
    whole = pc.and_(pc.equal(pc.floor(doubles), doubles), pc.less(pc.abs(doubles), 2.0**63))
    digits = pc.if_else(whole, doubles, None).cast(pa.int64(), safe=False).cast(pa.string())
    return pc.if_else(pc.is_nan(doubles), None, pc.coalesce(digits, text))


def _spelt_numbers(text: pa.Array) -> pa.Array:
    """Text that is a number gets that number's spelling. Plain digits pass through no float, which would round them."""
    text = _without_padding(text)
    fractional = pc.and_not(pc.match_substring_regex(text, _FRACTION), pc.match_substring_regex(text, r"^-?\d+$"))
    return pc.coalesce(_spelt_floats(pc.if_else(fractional, text, None).cast(pa.float64())), text)


def _spelt(values: pa.Array) -> pa.Array:
    """Trimmed text, in which equal numbers are spelt alike whatever their types."""
    if pa.types.is_floating(values.type):
        return _spelt_floats(values)
    return _spelt_numbers(_trimmed(values)) if pa.types.is_decimal(values.type) else _trimmed(values)


def _spelt_missing(missing: Missing) -> list[str]:
    return ["", *(str(as_text(value)) for value in missing)]


@dataclass(frozen=True)
class Spelling(ABC):
    """A rule for one column's labels. A new one that models store joins `spelling_named`."""

    # Whether two labels that differ may still be one level.
    folds: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """As a model stores it."""

    @abstractmethod
    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        """A string for each value, or null for one that is missing. The values are not nested."""

    def key(self, label: str) -> str:
        """What the labels of one level have in common."""
        return folded(label) if self.folds else label

    def label(self, text: str) -> str | None:
        """Of a level as a user has written it."""
        label: str | None = composed(self.labels(pa.array([text], pa.string())))[0].as_py()
        return label


class Guessed(Spelling):
    """For the cells of a text table."""

    name = "guessed"
    folds = True

    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        return _without(_without_padding(_spelt(values)), [*GAPS, *_spelt_missing(missing)])


class Former(Spelling):
    """For a model that stores no rule. It guesses at every value, and spells a number as Arrow does."""

    name = "former"
    folds = True

    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        if pa.types.is_floating(values.type):
            values = pc.if_else(pc.is_nan(values), None, values)
        return _without(_without_padding(_trimmed(values)), ["", *GAPS, *map(str, missing)])


class Text(Spelling):
    """For a column of strings. Only an empty one is missing."""

    name = "text"

    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        if pa.types.is_timestamp(values.type):
            # As among a record's other values. Python's times end with the year 9999.
            with suppress(OverflowError, ValueError):
                values = pa.array(map(as_text, values.to_pylist()), pa.string())
        return _without(_spelt(values), _spelt_missing(missing))


class Verbatim(Text):
    """For the cells of a text table, if the job says that they need no guessing."""

    name = "verbatim"


class Numbers(Spelling):
    """For a column of numbers. Whatever equals one of them later, such as 1.0, "1" or True, has its label."""

    name = "number"

    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        text = _spelt(values)
        if pa.types.is_boolean(values.type) or is_text(values.type):
            text = _replaced(_spelt_numbers(text), {"true": "1", "false": "0"})
        return _without(text, [*GAPS, *_spelt_missing(missing)])


class Booleans(Numbers):
    """For a column of truth values, which equal 1 and 0."""

    name = "boolean"

    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        return _replaced(super().labels(values, missing), {"1": "true", "0": "false"})


@dataclass(frozen=True)
class Times(Spelling):
    """For dates or timestamps. A later one is converted to their type, whatever its unit or its zone."""

    kind: pa.DataType

    @property
    def name(self) -> str:
        return str(self.kind)

    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        text = _trimmed(values)
        if values.type != self.kind:
            converted = (self._converted(values.slice(row, 1)) for row in range(len(values)))
            text = pc.coalesce(pa.array(converted, pa.string()), text)
        return _without(text, [*GAPS, *_spelt_missing(missing)])

    def _converted(self, value: pa.Array) -> str | None:
        """None unless it is exactly a value of this type."""
        with suppress(pa.ArrowException):
            if is_text(value.type):
                value = _trimmed(value).cast(pa.timestamp("ns", getattr(self.kind, "tz", None)))
            converted = value.cast(self.kind)
            if pa.types.is_temporal(value.type) and converted.cast(value.type) == value:
                return str(as_strings(converted)[0].as_py())
        return None


@dataclass(frozen=True)
class Listed(Spelling):
    """For a column whose levels are known. A value that is written as one of them is that one.

    Any other value is a level only if `otherwise` takes it for that level alone.
    """

    levels: Sequence[str]
    otherwise: Spelling

    @property
    def name(self) -> str:
        return self.otherwise.name

    def _loose_keys(self, labels: pa.Array) -> list[str | None]:
        if isinstance(self.otherwise, Text):
            return list(labels.to_pylist())
        return [label and self.otherwise.key(label) for label in NUMBERS.labels(labels).to_pylist()]

    @cached_property
    def _as_written(self) -> dict[str | None, str]:
        written = composed(_trimmed(pa.array(self.levels, pa.string())))
        return dict(zip(written.to_pylist(), self.levels, strict=True))

    @cached_property
    def _as_read(self) -> dict[str | None, str]:
        alike: dict[str | None, list[str]] = {}
        keys = self._loose_keys(self.otherwise.labels(pa.array(self.levels, pa.string())))
        for key, level in zip(keys, self.levels, strict=True):
            alike.setdefault(key, []).append(level)
        return {key: levels[0] for key, levels in alike.items() if key is not None and len(levels) == 1}

    def labels(self, values: pa.Array, missing: Missing = ()) -> pa.Array:
        written = composed(_spelt(values)).to_pylist()
        read = self.otherwise.labels(values, missing)
        labels = [
            self._as_written.get(text) or (label and self._as_read.get(key, text))
            for text, label, key in zip(written, read.to_pylist(), self._loose_keys(read), strict=True)
        ]
        return pa.array(labels, pa.string())


GUESSED = Guessed()
FORMER = Former()
TEXT_LABELS = Text()
VERBATIM = Verbatim()
NUMBERS = Numbers()
BOOLEANS = Booleans()


def spelling_of(kind: pa.DataType) -> Spelling:
    """For a typed column."""
    if pa.types.is_dictionary(kind):
        return spelling_of(kind.value_type)
    if pa.types.is_boolean(kind):
        return BOOLEANS
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return Times(kind)
    return NUMBERS if is_number(kind) and not pa.types.is_null(kind) else TEXT_LABELS


def might_be_respelt(level: str) -> bool:
    """Whether a text table's reader would give up this cell's spelling, in taking it for a number or for a gap."""
    return level.lower() in BLANKS or (is_written_number(level) and NUMBERS.label(level) != level)


def spelling_named(name: str) -> Spelling:
    for spelling in (GUESSED, FORMER, TEXT_LABELS, VERBATIM, NUMBERS, BOOLEANS):
        if spelling.name == name:
            return spelling
    if timestamp := _TIMESTAMP.fullmatch(name):
        return Times(pa.timestamp(*timestamp.groups()))
    return Times(pa.type_for_alias(name))
