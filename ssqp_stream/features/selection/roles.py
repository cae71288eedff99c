"""Columns that say something of a row and are not features: its weight, its offset and its groups."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.selection.where import Where
from ssqp_stream.problem.inference.groups import Grouping

ROLES = ("weight", "offset", "exposure")
_LONGEST_LABEL = 100


class RoleValues(NamedTuple):
    """What the columns that have roles say of a chunk's rows."""

    weights: Array
    offsets: Array | None
    faults: dict[int, str]  # by row


@dataclass(frozen=True)
class Roles:
    """The column that has each role, if any does."""

    weight: str | None = None
    offset: str | None = None
    exposure: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weight, self.offset, self.exposure) if name is not None]

    def read(self, columns: Mapping[str, pa.Array], cells: Cells, count: int) -> RoleValues:
        """Each row's weight and its offset, with the logarithm of its exposure, and the rows that lack one."""
        weights = np.ones(count)
        offsets = None
        faults = dict[int, str]()

        def checked(name: str, good: Array, wanted: str) -> Array:
            faults.update(dict.fromkeys(np.flatnonzero(~good).tolist(), f"{name!r} is not {wanted}"))
            return good

        if self.weight is not None:
            values = cells.numbers(columns[self.weight])
            good = checked(self.weight, (values >= 0) & (values < HUGE), "a weight of 0 or more")
            weights = np.where(good, values, 1.0)
        if self.offset is not None:
            values = cells.numbers(columns[self.offset])
            good = checked(self.offset, np.abs(values) < HUGE, "a number")
            offsets = np.where(good, values, 0.0)
        if self.exposure is not None:
            values = cells.numbers(columns[self.exposure])
            good = checked(self.exposure, (values > 0) & (values < HUGE), "an exposure above 0")
            logs = np.log(np.where(good, values, 1.0))
            offsets = logs if offsets is None else offsets + logs
        return RoleValues(weights, offsets, faults)


@cache
def _condition(text: str) -> Where:
    return Where(text, "A constraint's where")


def grouping_columns(groupings: Sequence[Grouping]) -> list[str]:
    for grouping in groupings:
        if grouping.where is not None and not isinstance(grouping.where, str):
            raise InputError(f"A constraint's where is {grouping.where!r:.60}. It must be a condition in SQL, as text.")
    conditions = (
        name for grouping in groupings if grouping.where is not None for name in _condition(grouping.where).columns
    )
    return [*(grouping.column for grouping in groupings if grouping.column is not None), *conditions]


def group_labels(groupings: Sequence[Grouping], columns: Mapping[str, pa.Array], cells: Cells, count: int) -> Array:
    """As `Rows.groups`."""
    found = []
    for grouping in groupings:
        labels = np.full(count, "rows")
        if grouping.column is not None:
            distinct, codes = cells.levels(columns[grouping.column], grouping.column)
            names = [_shortened(label, grouping.folds) for label in distinct.to_pylist()]
            labels = np.array([*names, ""])[codes]
        if grouping.where is not None:
            table = pa.table({"": pa.nulls(count), **columns})
            labels = np.where(_condition(grouping.where).holds(table, cells), labels, "")
        found.append(labels)
    return np.column_stack(found)


def _shortened(label: str, folds: bool) -> str:
    """Every row holds as many characters as the longest label has. A checksum keeps two long ones apart."""
    if folds or len(label) <= _LONGEST_LABEL:
        return label[:_LONGEST_LABEL]
    return f"{label[:_LONGEST_LABEL]}… {zlib.crc32(label.encode()):08x}"
