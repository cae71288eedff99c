"""Feature transforms: each turns one of a source's columns into some of a model's. A new one joins `TRANSFORMS`."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array, Matrix, csr
from ssqp_stream.features.parsing import Cells, as_numpy, encodable
from ssqp_stream.io.numbers import is_written_number
from ssqp_stream.problem.inference.splines import spline_basis
from ssqp_stream.text import MISSING_LEVEL

_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)Z?")


@dataclass(frozen=True)
class Feature(ABC):
    """A column, and how it is read. The fields are stored in saved models and checkpoints."""

    column: str

    kind: ClassVar[str]
    # Why a cell that holds a value can still give NaN.
    unreadable: ClassVar[str] = "is not a number"

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of its coefficients."""

    @abstractmethod
    def values(self, column: pa.Array, cells: Cells) -> Matrix:
        """A float64 column for each name, dense or CSR, with a NaN in a row that cannot be read."""

    def to_json(self) -> dict[str, Any]:
        return {"size": None, "levels": None, "reference": None, "kind": self.kind, **asdict(self)}


@dataclass(frozen=True)
class Number(Feature):
    """A column of numbers, as it is."""

    kind = "number"

    @property
    def names(self) -> list[str]:
        return [self.column]

    def values(self, column: pa.Array, cells: Cells) -> Array:
        return cells.numbers(column)[:, None]


@dataclass(frozen=True)
class Vector(Feature):
    """A column of lists of `size` numbers."""

    size: int

    kind = "vector"
    unreadable = "has the wrong length or a gap"

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{j}]" for j in range(self.size)]

    def values(self, column: pa.Array, cells: Cells) -> Array:
        return cells.vectors(column, self.size)


@dataclass(frozen=True)
class Category(Feature):
    """One indicator for each of `levels`. The `reference` level has none."""

    levels: Sequence[str]
    reference: str | None = None
    open: bool = False  # whether other levels are allowed
    ordered: bool = False  # whether those follow these, which were given in order, or all are sorted together

    kind = "category"
    unreadable = "has a level that the model does not know"

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_json().items() if key != "ordered" or value}

    def places(self, column: pa.Array, cells: Cells) -> Array:
        """Each row's level, with the reference last. It is −1 for another level, and −2 for none."""
        labels, codes = distinct_labels(column, cells)
        found = level_indices(labels, [*self.levels, *filter(None, [self.reference])])
        return np.asarray(np.append(found, -2)[codes])

    def values(self, column: pa.Array, cells: Cells) -> Matrix:
        return self.indicators(self.places(column, cells))

    def indicators(self, places: Array) -> Matrix:
        own = places[filled := places < len(self.levels)]
        if not self.levels:
            own, filled = own[:0], filled & False
        return csr(
            np.where(own < 0, np.nan, 1.0), np.maximum(own, 0).astype(np.int32), np.append(0, np.cumsum(filled)),
            len(self.levels),
        )  # fmt: skip


@dataclass(frozen=True)
class Spline(Feature):
    """A curve of a column of numbers."""

    knots: Sequence[float]

    kind = "spline"

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{j}]" for j in range(len(self.knots))]

    def values(self, column: pa.Array, cells: Cells) -> Array:
        return spline_basis(cells.numbers(column), self.knots)


TRANSFORMS: dict[str, type[Feature]] = {kind.kind: kind for kind in (Number, Vector, Category, Spline)}


def feature_from_json(saved: Mapping[str, Any]) -> Feature:
    """The first stored models name no kind, and their fields imply one."""
    implied = "category" if saved.get("levels") is not None else "number" if saved.get("size") is None else "vector"
    kind = TRANSFORMS[saved.get("kind", implied)]
    return kind(**{f.name: saved[f.name] for f in fields(kind) if f.name in saved})


def level_key(label: str) -> str:
    """Labels that differ only in case, in a final full stop, or in how a time, an accent or an amount is spelt."""
    if len(label) > 18 and (moment := _MOMENT.fullmatch(label)):
        return f"{moment[1]} {moment[2]}".removesuffix(" 00:00:00")
    if "," in label and is_written_number(label):
        label = re.sub(r",(?=\d{3})", "", label).replace(",", ".")
    return unicodedata.normalize("NFC", label).lower().removesuffix(".")


def level_order(label: str) -> tuple[bool, int, str]:
    return label == MISSING_LEVEL, len(label) if label.isdigit() else 0, label.lower()


def distinct_labels(column: pa.Array, cells: Cells) -> tuple[pa.Array, Array]:
    """The labels that occur, and each row's place among them, which is −1 where it has none."""
    if cells.missing_level and not pa.types.is_nested(column.type):
        labels, codes = distinct_labels(column, replace(cells, missing_level=False))
        if (codes >= 0).all():
            return labels, codes
        return pa.concat_arrays([labels, pa.array([MISSING_LEVEL])]), np.where(codes < 0, len(labels), codes)
    if pa.types.is_nested(column.type) or column.null_count == len(column):
        return pa.array([], pa.string()), np.full(len(column), -1)
    encoded = encodable(column).dictionary_encode()
    labels = cells.labels(encoded.dictionary)
    valid = as_numpy(labels.is_valid().cast(pa.int8()))
    places = np.append(np.where(valid, np.cumsum(valid) - 1, -1), -1)
    return labels.drop_null(), places[as_numpy(encoded.indices.fill_null(-1))]


def level_indices(labels: pa.Array, known: Sequence[str]) -> Array:
    """Each label's place among the known ones, or −1."""
    encoded, places = labels.dictionary_encode(), {level_key(label): place for place, label in enumerate(known)}
    found = np.array([*(places.get(level_key(label), -1) for label in encoded.dictionary.to_pylist()), -1])
    return np.asarray(found[as_numpy(encoded.indices.fill_null(-1))])
