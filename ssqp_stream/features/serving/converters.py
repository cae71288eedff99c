"""From a source's chunks to events, and to labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.arrow_types import columns_of
from ssqp_stream.features.cells.keys import model_keys
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import GUESSED, TEXT_LABELS
from ssqp_stream.features.cells.times import NOT_A_TIME, seconds
from ssqp_stream.features.rejects import are_missing, marked
from ssqp_stream.features.schema import Converted, FeatureSchema
from ssqp_stream.features.selection.roles import grouping_columns
from ssqp_stream.features.serving.records import Events, Labels, Records
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import present_columns
from ssqp_stream.io.findings import is_text_table
from ssqp_stream.problem.inference.groups import Grouping
from ssqp_stream.problem.linear.row_keys import RowKeys

Kind = TypeVar("Kind", bound=Records)
_ID_CELLS = Cells(usual_spelling=TEXT_LABELS)
_WHOLE_NUMBER = r"^(0|-?[1-9]\d{0,17})$"


@dataclass(frozen=True)
class WithRecords(Converted, Generic[Kind]):
    """A chunk's rows, and what the solver is to know of each."""

    records: Kind = field(kw_only=True)


class EventColumns(NamedTuple):
    """The columns of a source of events that are not its model's, or None where it has no such column."""

    id: str | None
    time: str | None
    target: str | None
    label_time: str | None = None  # when the row's own label became known
    joins: bool = False  # whether its labels come apart, by id

    @property
    def names(self) -> list[str]:
        return [name for name in (self.id, self.time, self.target, self.label_time) if name is not None]


def _texts(keys: RowKeys) -> Array:
    return np.asarray(np.array([label or None for label in keys.labels.tolist()], object)[keys.codes])


def _missing_ids(ids: Array, name: str) -> dict[int, str]:
    return marked(~ids.astype(bool), f"the id {name!r} is missing")


def _ids(column: pa.Array, name: str) -> Array:
    """As text, so that 7, 7.0 and "7" are one id. None where there is none."""
    return _texts(model_keys(column, name, _ID_CELLS))


def _are_numeric(ids: Array, column: pa.Array, untyped: bool) -> Array:
    if pa.types.is_integer(column.type):
        return np.ones(len(ids), bool)
    if not (untyped or pa.types.is_floating(column.type)):
        return np.zeros(len(ids), bool)
    whole = pc.match_substring_regex(pa.array(ids, pa.string()), _WHOLE_NUMBER).fill_null(False)
    return np.asarray(whole.to_numpy(zero_copy_only=False))


def _on_target(grouping: Grouping, target: str) -> bool:
    """Whether its condition is on the label. It must be on that alone, since an event's other cells are not kept."""
    if grouping.column and present_columns([grouping.column], [target]):
        raise InputError("With [labels], a constraint's group cannot be the target. Use where to pick one class.")
    names = set(grouping_columns([replace(grouping, column=None)]))
    on_target = [name for name in names if present_columns([name], [target])]
    if on_target and len(names) > 1:
        raise InputError(
            f"With [labels], a constraint's where names the target or other columns, but {grouping.where!r} has both."
        )
    return bool(on_target)


def _target_schema(schema: FeatureSchema, groupings: Sequence[Grouping] = ()) -> FeatureSchema:
    return FeatureSchema(
        [], schema.target, schema.loss, schema.missing, schema.classes, usual_spelling=GUESSED, groupings=groupings
    )


class EventConverter:
    """An event is scored if its features can be read. One with no target is no fault."""

    def __init__(self, schema: FeatureSchema, named: EventColumns) -> None:
        self._named = named
        self._target = _target_schema(schema)
        groupings = schema.groupings
        if named.target is None:
            groupings = [replace(g, where=None) if _on_target(g, str(schema.target)) else g for g in groupings]
        self._features = replace(schema, target=None, groupings=groupings)

    @property
    def names(self) -> Sequence[str]:
        return self._features.names

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self._features.columns, *self._named.names]))

    def convert(self, chunk: Chunk) -> WithRecords[Events]:
        named = self._named
        converted = self._features.convert(chunk)
        rows = converted.rows
        columns = columns_of(chunk.table, named.names)
        events = replace(Events.blank(len(rows)), weight=rows.weights)
        faults: dict[int, str] = {}
        if converted.offsets is not None:
            events = replace(events, offset=converted.offsets)
        if rows.keys is not None:
            events = replace(events, key=_texts(rows.keys))
        if named.target:
            events, faults = self._with_targets(events, chunk, columns[named.target])
        if named.label_time:
            events = replace(events, due=seconds(columns[named.label_time], self._features.cells))
        if named.time:
            events = replace(events, time=seconds(columns[named.time], self._features.cells))
            faults |= marked(np.isnan(events.time), f"{named.time!r} {NOT_A_TIME}")
        if named.id:
            ids = _ids(columns[named.id], named.id)
            numeric = _are_numeric(ids, columns[named.id], is_text_table(chunk.detected))
            events = replace(events, id=ids, numeric_id=numeric)
            if named.joins:
                faults |= _missing_ids(ids, named.id)
        rejects = faults | converted.rejects
        events.scorable[list(converted.rejects)] = False
        events.learnable[list(rejects)] = False
        return WithRecords(replace(rows, keys=None), rejects, records=events)

    def _with_targets(self, events: Events, chunk: Chunk, column: pa.Array) -> tuple[Events, dict[int, str]]:
        converted = self._target.convert(chunk)
        target = converted.rows.target.copy()
        target[list(converted.rejects)] = np.nan
        unlabelled = np.isnan(target) & are_missing(column, self._target.cells)
        faults = {row: reason for row, reason in converted.rejects.items() if not unlabelled[row]}
        return replace(events, target=target), faults


class LabelConverter:
    """Reads the records of [labels]."""

    names: Sequence[str] = ()

    def __init__(self, schema: FeatureSchema, id_column: str, time: str) -> None:
        target = str(schema.target)
        self.columns = [id_column, time, target]
        if len(set(self.columns)) < len(self.columns):
            raise InputError("The id, the time and the target of [labels] must be three different columns.")
        self._bits = [bit for bit, grouping in enumerate(schema.groupings) if _on_target(grouping, target)]
        conditions = [replace(schema.groupings[bit], column=None) for bit in self._bits]
        self._schema = replace(_target_schema(schema, conditions), time=time)

    def convert(self, chunk: Chunk) -> WithRecords[Labels]:
        id_column = self.columns[0]
        converted = self._schema.convert(chunk)
        rows = converted.rows
        ids = _ids(columns_of(chunk.table, [id_column])[id_column], id_column)
        conditions = np.full(len(rows), -1, np.int64)
        for bit, met in zip(self._bits, () if rows.groups is None else rows.groups.T, strict=True):
            conditions[met == ""] &= ~(1 << bit)
        faults = _missing_ids(ids, id_column)
        rejects = {row: f"in a label, {reason}" for row, reason in (faults | converted.rejects).items()}
        assert rows.times is not None
        labels = Labels(ids, rows.times, rows.target, conditions, np.zeros(len(rows), np.int32))
        return WithRecords(rows, rejects, records=labels)
