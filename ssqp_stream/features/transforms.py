"""Feature transforms: each turns one of a source's columns into some of a model's. A new one joins `TRANSFORMS`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import HUGE, Array, Matrix, csr
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.problem.inference.splines import spline_basis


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
    order: Sequence[str] = ()  # of all its levels, if the reference is not the first

    kind = "category"
    unreadable = "has a level that the model does not know"

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]

    @property
    def all_levels(self) -> list[str]:
        """With the reference in its place."""
        return list(self.order or [*filter(None, [self.reference]), *self.levels])

    def with_reference(self, reference: str) -> "Category":
        order = self.all_levels
        others = [level for level in order if level != reference]
        return replace(self, levels=others, reference=reference, order=() if reference == order[0] else order)

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_json().items() if key not in ("ordered", "order") or value}

    def places(self, column: pa.Array, cells: Cells) -> Array:
        """Each row's level, with the reference last. It is −1 for another level, and −2 for none."""
        known = [*self.levels, *filter(None, [self.reference])]
        return cells.level_places(cells.levels(column, self.column), self.column, known)

    def values(self, column: pa.Array, cells: Cells) -> Matrix:
        return self.indicators(self.places(column, cells))

    def indicators(self, places: Array) -> Matrix:
        filled = places < len(self.levels)
        codes = places[filled]
        if not self.levels:
            codes = codes[:0]
            filled = filled & False
        data = np.where(codes < 0, np.nan, 1.0)
        indices = np.maximum(codes, 0).astype(np.int32)
        indptr = np.append(0, np.cumsum(filled))
        return csr(data, indices, indptr, len(self.levels))


@dataclass(frozen=True)
class Spline(Feature):
    """A curve of a column of numbers."""

    knots: Sequence[float]
    limits: Sequence[float | None] = (None, None)  # the values below and above which it is level

    kind = "spline"

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{j}]" for j in range(len(self.knots))]

    def values(self, column: pa.Array, cells: Cells) -> Array:
        values = cells.numbers(column)
        if any(limit is not None for limit in self.limits):
            # An infinite value is still to cost its row.
            low, high = self.limits
            clipped = np.clip(values, -HUGE if low is None else low, HUGE if high is None else high)
            values = np.where(np.abs(values) < HUGE, clipped, values)
        return spline_basis(values, self.knots)


TRANSFORMS: dict[str, type[Feature]] = {kind.kind: kind for kind in (Number, Vector, Category, Spline)}


def feature_from_json(saved: Mapping[str, Any]) -> Feature:
    """The first stored models name no kind, and their fields imply one."""
    implied = "category" if saved.get("levels") is not None else "number" if saved.get("size") is None else "vector"
    kind = TRANSFORMS[saved.get("kind", implied)]
    return kind(**{f.name: saved[f.name] for f in fields(kind) if f.name in saved})
