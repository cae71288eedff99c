"""From a source's columns to a model's features and target."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.jobs.cells import Cells, is_list, is_number, is_text, whole
from ssqp_stream.jobs.columns import find_column, find_columns
from ssqp_stream.jobs.protocols import Chunk
from ssqp_stream.jobs.spec import Column, ModelSpec
from ssqp_stream.problem.losses import LOSSES
from ssqp_stream.problem.rows import HUGE, Rows


@dataclass(frozen=True)
class Feature:
    """A column of numbers, or of lists of `size` numbers."""

    column: str
    size: int | None = None

    @property
    def names(self) -> list[str]:
        return [self.column] if self.size is None else [f"{self.column}[{j}]" for j in range(self.size)]

    def values(self, column: pa.Array, cells: Cells) -> Array:
        return cells.numbers(column)[:, None] if self.size is None else cells.vectors(column, self.size)


@dataclass(frozen=True)
class Converted:
    """Every record of a chunk as a row, and the reason for each that must not reach the model."""

    rows: Rows
    rejects: dict[int, str]


class Converter(Protocol):
    @property
    def names(self) -> list[str]: ...

    @property
    def columns(self) -> list[str]: ...

    def convert(self, chunk: Chunk) -> Converted: ...


@dataclass(frozen=True)
class Layout:
    features: Sequence[Feature]
    target: str | None
    loss: str = "squared"
    missing: Sequence[str | float] = ()

    @cached_property
    def names(self) -> list[str]:
        return [name for feature in self.features for name in feature.names]

    @cached_property
    def columns(self) -> list[str]:
        names = [feature.column for feature in self.features]
        return list(dict.fromkeys(names if self.target is None else [*names, self.target]))

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """Each column's coefficients."""
        owners = [feature.column for feature in self.features for _ in feature.names]
        groups: dict[str, list[int]] = {}
        for index, owner in enumerate(owners):
            groups.setdefault(owner, []).append(index)
        return groups

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.missing)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Layout":
        features = [Feature(**feature) for feature in saved["features"]]
        return cls(features, saved["target"], saved["loss"], saved["missing"])

    def convert(self, chunk: Chunk) -> Converted:
        table, count = chunk.table, chunk.table.num_rows
        found = find_columns(self.columns, table.column_names)
        columns = {name: whole(table.column(own)) for name, own in zip(self.columns, found, strict=True)}
        features = np.empty((count, len(self.names)))
        start = 0
        for feature in self.features:
            values = feature.values(columns[feature.column], self.cells)
            features[:, start : start + values.shape[1]] = values
            start += values.shape[1]
        target = np.zeros(count) if self.target is None else self._target(columns[self.target])
        with np.errstate(all="ignore"):
            good = (np.einsum("ij,ij->i", features, features) < HUGE**2) & (np.abs(target) < HUGE)
        bad = np.flatnonzero(~(good & LOSSES[self.loss]().accepts(target)))
        rejects = self._reasons(columns, features[bad], target[bad], bad) if len(bad) else {}
        return Converted(Rows.of(features, target), rejects | {i: fault.reason for i, fault in chunk.faults.items()})

    def _target(self, column: pa.Array) -> Array:
        target = self.cells.numbers(column)
        return np.where(target == -1, 0.0, target) if self.loss == "logistic" else target

    def _reasons(self, columns: dict[str, pa.Array], features: Array, target: Array, rows: Array) -> dict[int, str]:
        """Each rejected row is put down to its first bad column, the target before the features."""
        owners = [self.target, *(feature.column for feature in self.features for _ in feature.names)]
        values = np.column_stack([target, features])
        first = np.argmin(np.abs(values) < HUGE / np.sqrt(len(owners)), axis=1)
        reasons = np.empty(len(rows), dtype=object)
        for j in np.unique(first):
            here, name = first == j, owners[j]
            cells, value = columns[str(name)].take(rows[here]), values[here, j]
            unreadable = "has the wrong length or a gap" if is_list(cells.type) else "is not a number"
            blank = self.cells.blank(cells) | (
                is_text(cells.type) & np.isin(Cells().numbers(cells), self.cells.sentinels)
            )
            what = np.select(
                [np.isnan(value) & blank, np.isnan(value), np.abs(value) >= HUGE / np.sqrt(len(owners))],
                ["is missing", unreadable, "is infinite"],
                f"is not {LOSSES[self.loss].targets}",
            )
            reasons[here] = np.char.add(f"{name!r} ", what)
        return dict(zip(rows.tolist(), map(str, reasons), strict=True))


def infer_layout(model: ModelSpec, missing: Sequence[str | float], table: pa.Table) -> tuple[Layout, list[str]]:
    """The layout that a job means for a source with these first rows, and the columns left out as not numeric."""
    if model.loss not in LOSSES:
        raise InputError(f"[model] has no loss {model.loss!r}. {suggest(model.loss, LOSSES)}")
    cells, names = Cells(missing), table.column_names
    target = find_column(model.target, names)
    given = None if model.features is None else [find_column(name, names) for name in model.features]
    if given is not None and (target in given or len(set(given)) < len(given)):
        raise InputError(f"[model] features must name each column once, and not the target, {target!r}.")
    features, left_out = [], []
    for name in given if given is not None else (name for name in names if name != target):
        if feature := _feature(name, whole(table.column(name)), cells, asked=given is not None):
            features.append(feature)
        else:
            left_out.append(name)
    if not features and (given is None or not model.intercept):
        raise InputError(f"The source has no numeric column besides {target!r}. Check [source] delimiter.")
    return Layout(features, target, model.loss, list(missing)), left_out


def infer_features(wanted: Sequence[Column] | None, missing: Sequence[str | float], table: pa.Table) -> Layout:
    """A layout with no target: the given columns, or every numeric one."""
    names = table.column_names if wanted is None else [find_column(name, table.column_names) for name in wanted]
    found = (_feature(name, whole(table.column(name)), Cells(missing), asked=wanted is not None) for name in names)
    return Layout([feature for feature in found if feature], None, missing=list(missing))


def _feature(name: str, column: pa.Array, cells: Cells, asked: bool) -> Feature | None:
    if is_list(column.type) and is_number(column.type.value_type) and column.null_count < len(column):
        return Feature(name, pc.mode(pc.list_value_length(column))[0]["mode"].as_py())
    numbers = np.count_nonzero(~np.isnan(cells.numbers(column)))
    others = np.count_nonzero(~cells.blank(column)) - numbers if not is_number(column.type) else 0
    if numbers > others or (asked and not others):
        return Feature(name)
    if asked:
        example = column.drop_null()[0].as_py()
        raise InputError(f"The feature {name!r} holds {example!r:.40}, not numbers. Take it out of [model] features.")
    return None
