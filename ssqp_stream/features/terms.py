"""Features whose names come from the data: levels, words, a map's keys and their products. A new kind joins `KINDS`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.arrow_types import as_array, as_numpy, encodable, is_map
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.strings import TEXT, as_large_strings, is_ascii, kernel_strings
from ssqp_stream.kernels import text as kernels
from ssqp_stream.text import normalise_name

MOST_TERMS = 1 << 16
Table = Mapping[str, pa.Array]


def _joined(*parts: pa.Array | str) -> pa.Array:
    pieces = [pa.scalar(part, TEXT) if isinstance(part, str) else as_large_strings(part) for part in (*parts, "")]
    return pc.binary_join_element_wise(*pieces)


def lower_case(text: pa.Array) -> pa.Array:
    """Of any script, with one spelling for each character."""
    return pc.utf8_lower(pc.utf8_normalize(text, "NFKC"))


@dataclass(frozen=True)
class Terms:
    """The named values of some rows."""

    counts: Array  # of each row's terms
    names: pa.Array
    codes: Array  # each term's place in `names`
    values: Array
    faults: dict[int, str] = field(default_factory=dict)  # why a row cannot be read
    folded: bool = False  # whether each name is known to be its own key

    @classmethod
    def one_each(cls, names: pa.Array, codes: Array, faults: dict[int, str]) -> "Terms":
        """A row whose code is negative has none."""
        present = codes >= 0
        return cls(present.astype(int), names, codes[present], np.ones(np.count_nonzero(present)), faults)


@dataclass(frozen=True)
class TermFeature(ABC):
    """A source of terms. The fields are stored in saved models and checkpoints."""

    column: str

    kind: ClassVar[str]

    @property
    def columns(self) -> list[str]:
        return [self.column]

    @property
    def parts(self) -> Sequence["TermFeature"]:
        """The features that it is a product of."""
        return [self]

    @property
    def folded(self) -> bool:
        """Whether each of its terms' names is its own key."""
        return False

    @abstractmethod
    def terms(self, table: Table, cells: Cells) -> Terms: ...

    @abstractmethod
    def spelt(self, name: str, cells: Cells) -> str | None:
        """The term that a user means by this name, if it is one of these."""

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind} | {key: value for key, value in vars(self).items() if value is not None}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "TermFeature":
        return cls(**{f.name: saved[f.name] for f in fields(cls) if f.name in saved})

    def _after(self, name: str, mark: str) -> str | None:
        head = f"{self.column}{mark}"
        return name[len(head) :] if name[: len(head)].lower() == head.lower() else None


@dataclass(frozen=True)
class Levels(TermFeature):
    """A category of any size. Every level but the `reference` has a coefficient, named column=level."""

    reference: str | None = None

    kind = "levels"

    def terms(self, table: Table, cells: Cells) -> Terms:
        labels = cells.levels(table[self.column], self.column)
        codes = labels.codes
        faults = dict.fromkeys(np.flatnonzero(codes < 0).tolist(), f"{self.column!r} is missing")
        if self.reference is not None:
            codes = np.where(cells.level_places(labels, self.column, [self.reference]) == 0, -1, codes)
        return Terms.one_each(_joined(f"{self.column}=", labels.distinct), codes, faults)

    def spelt(self, name: str, cells: Cells) -> str | None:
        written = self._after(name, "=")
        label = written and cells.spelling(self.column).label(written)
        return f"{self.column}={label}" if label else None


@dataclass(frozen=True)
class Words(TermFeature):
    """The counts of a text's words, and of its pairs of neighbouring words. An empty cell has none."""

    pairs: bool = True

    kind = "words"

    def terms(self, table: Table, cells: Cells) -> Terms:
        column = table[self.column]
        faults = {}
        try:
            text = as_large_strings(column).fill_null("")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            text = pa.array([""] * len(column), TEXT)
            faults = dict.fromkeys(range(len(column)), f"{self.column!r} is not text")
        if not is_ascii(text):
            foreign = pc.invert(pc.string_is_ascii(text))
            spaced = pc.replace_substring_regex(lower_case(text.filter(foreign)), r"[^\pL\pN\pM]+", " ")
            text = pc.replace_with_mask(text, foreign, spaced)
        prefix = np.frombuffer(f"{self.column}=".encode() + bytes(kernels.SPARE), np.uint8)
        data, starts, ends = kernels.words(*kernel_strings(pc.ascii_lower(text)), prefix, self.pairs)
        count = len(starts) - 1
        names = pa.Array.from_buffers(TEXT, count, [None, pa.py_buffer(starts), pa.py_buffer(data)])
        return Terms(np.diff(ends), names, np.arange(count), np.ones(count), faults, self.folded)

    @property
    def folded(self) -> bool:
        return self.column == self.column.lower()

    def spelt(self, name: str, cells: Cells) -> str | None:
        if (phrase := self._after(name, "=")) is None:
            return None
        found = self.terms({self.column: pa.array([phrase])}, cells).names.to_pylist()
        most = 3 if self.pairs else 1
        if not 1 <= len(found) <= most:
            alternative = ", or two in a row" if self.pairs else ""
            raise InputError(f"{name!r} must name one word{alternative}.")
        return str(found[-1])


@dataclass(frozen=True)
class Entries(TermFeature):
    """A map from names to numbers. Each key has a coefficient, named column[key]."""

    without: str | None = None  # the key that holds the target

    kind = "entries"

    def terms(self, table: Table, cells: Cells) -> Terms:
        column = table[self.column]
        count = len(table[self.column])
        if not is_map(column.type):
            filled = np.flatnonzero(as_numpy(column.is_valid().cast(pa.int8()))).tolist()
            return Terms.one_each(
                pa.array([], TEXT), np.full(count, -1), dict.fromkeys(filled, f"{self.column!r} is not a map")
            )
        rows, keys, codes, values = (self._of_map if pa.types.is_map(column.type) else self._of_struct)(column, cells)
        if self.without is not None:
            others = np.array([not self._is_target(str(key)) for key in keys.to_pylist()], bool)
            kept = others[codes]
            rows = rows[kept]
            values = values[kept]
            codes = (np.cumsum(others) - 1)[codes[kept]]
            keys = keys.filter(pa.array(others))
        bad = np.flatnonzero(~(np.abs(values) < HUGE))
        faults = dict.fromkeys(rows[bad].tolist(), f"{self.column!r} has a value that is not a finite number")
        kept = (values != 0) & (np.abs(values) < HUGE)
        return Terms(
            np.bincount(rows[kept], minlength=count),
            _joined(f"{self.column}[", keys, "]"),
            codes[kept],
            values[kept],
            faults,
        )

    def _is_target(self, key: str) -> bool:
        return normalise_name(key) == normalise_name(self.without or "")

    @staticmethod
    def _numbers(items: pa.Array, cells: Cells) -> Array:
        """A null stands for a key that is absent."""
        return np.where(as_numpy(items.is_valid().cast(pa.int8())), cells.numbers(as_array(items)), 0.0)

    def _of_map(self, column: pa.Array, cells: Cells) -> tuple[Array, pa.Array, Array, Array]:
        lists = column.cast(pa.list_(pa.struct([column.type.key_field, column.type.item_field])))
        keys, items = lists.flatten().flatten()
        encoded = encodable(as_array(keys)).dictionary_encode()
        rows = np.repeat(np.arange(len(column)), as_numpy(pc.list_value_length(lists).fill_null(0)))
        return rows, encoded.dictionary, as_numpy(encoded.indices), self._numbers(items, cells)

    def _of_struct(self, column: pa.Array, cells: Cells) -> tuple[Array, pa.Array, Array, Array]:
        table = np.column_stack(
            [np.empty((len(column), 0)), *(self._numbers(items, cells) for items in column.flatten())]
        )
        rows, codes = np.nonzero(table)
        return rows, pa.array([field.name for field in column.type], TEXT), codes, table[rows, codes]

    def spelt(self, name: str, cells: Cells) -> str | None:
        rest = self._after(name, "[")
        return f"{self.column}[{rest}" if rest and rest.endswith("]") else None


@dataclass(frozen=True)
class Amount(TermFeature):
    """A column of numbers, as a factor of an interaction."""

    kind = "amount"

    def terms(self, table: Table, cells: Cells) -> Terms:
        values = cells.numbers(table[self.column])
        good = np.abs(values) < HUGE
        faults = dict.fromkeys(np.flatnonzero(~good).tolist(), f"{self.column!r} is not a finite number")
        kept = good & (values != 0)
        return Terms(
            1 * kept, pa.array([self.column], TEXT), np.zeros(np.count_nonzero(kept), np.int64), values[kept], faults
        )

    def spelt(self, name: str, cells: Cells) -> str | None:
        return self.column if self._after(name, "") == "" else None


@dataclass(frozen=True)
class Interaction(TermFeature):
    """The product of a term from each factor, named as they are with * between."""

    factors: Sequence[TermFeature]

    kind = "interaction"

    @property
    def columns(self) -> list[str]:
        return [factor.column for factor in self.factors]

    @property
    def parts(self) -> Sequence[TermFeature]:
        return self.factors

    def terms(self, table: Table, cells: Cells) -> Terms:
        return reduce(self._product, (factor.terms(table, cells) for factor in self.factors))

    def _product(self, first: Terms, second: Terms) -> Terms:
        counts = first.counts * second.counts
        crowded = dict.fromkeys(np.flatnonzero(counts > MOST_TERMS).tolist(), too_many(self.column))
        counts[list(crowded)] = 0
        rows = np.repeat(np.arange(len(counts)), counts)
        along, across = np.divmod(np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows], second.counts[rows])
        left = along + (np.cumsum(first.counts) - first.counts)[rows]
        right = across + (np.cumsum(second.counts) - second.counts)[rows]
        names = _joined(first.names.take(first.codes[left]), "*", second.names.take(second.codes[right]))
        values = first.values[left] * second.values[right]
        return Terms(counts, names, np.arange(len(rows)), values, crowded | second.faults | first.faults)

    def spelt(self, name: str, cells: Cells) -> str | None:
        pattern = r"\*".join(f"({re.escape(factor.column)}.*)" for factor in self.factors)
        match = re.fullmatch(pattern, name, re.IGNORECASE | re.DOTALL)
        parts = (
            [factor.spelt(part, cells) for factor, part in zip(self.factors, match.groups(), strict=True)]
            if match
            else [None]
        )
        return None if None in parts else "*".join(map(str, parts))

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"factors": [factor.to_json() for factor in self.factors]}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> TermFeature:
        return cls(saved["column"], [term_feature_from_json(factor) for factor in saved["factors"]])


KINDS: dict[str, type[TermFeature]] = {kind.kind: kind for kind in (Levels, Words, Entries, Amount, Interaction)}


def term_feature_from_json(saved: Mapping[str, Any]) -> TermFeature:
    return KINDS[saved["kind"]].from_json(saved)


def too_many(what: str) -> str:
    return f"{what!r} gives the row over {MOST_TERMS:,} non-zeros"
