"""What the solver knows of events and labels. An event's features stay in the worker that read them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array


@dataclass(frozen=True)
class Records:
    """Each field is an array with an entry for each record."""

    id: Array  # strings, or None
    time: Array  # seconds, or NaN

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: slice | Array) -> Self:
        return type(self)(*(column[index] for column in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """It shares no memory with them."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def stored(self) -> dict[str, Any]:
        """In a form that the codec writes quickly. The names of the fields are part of the checkpoint's format."""
        columns = vars(self).items()
        return {name: json.dumps(column.tolist()) if column.dtype == object else column for name, column in columns}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        columns = stored.items()
        return cls(**{name: np.array(json.loads(c), object) if isinstance(c, str) else c for name, c in columns})


@dataclass(frozen=True)
class Labels(Records):
    """`time` is when each became known."""

    target: Array
    conditions: Array  # bit k says whether it meets the k-th grouping's condition on the target
    lane: Array

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, object), np.empty(0), np.empty(0), np.empty(0, np.int64), np.empty(0, np.int32))


@dataclass(frozen=True)
class Events(Records):
    """Events that have been read, and are yet to be scored."""

    numeric_id: Array  # whether the id was given as a whole number
    key: Array  # strings, or None
    weight: Array
    offset: Array
    scorable: Array  # whether its features could be read
    learnable: Array  # whether all that learning needs could be, apart from its label
    target: Array  # its label, or what it gets if none comes; NaN for neither
    conditions: Array  # as a label's
    due: Array  # the time at which it gets that
    ticket: Array  # by which its worker knows its row
    worker: Array
    lane: Array
    place: Array  # in its lane, from 1

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(
            id=np.full(count, None),
            time=np.full(count, np.nan),
            numeric_id=np.zeros(count, bool),
            key=np.full(count, None),
            weight=np.ones(count),
            offset=np.zeros(count),
            scorable=np.ones(count, bool),
            learnable=np.ones(count, bool),
            target=np.full(count, np.nan),
            conditions=np.full(count, -1, np.int64),
            due=np.full(count, np.nan),
            ticket=np.zeros(count, np.int64),
            worker=np.zeros(count, np.int16),
            lane=np.zeros(count, np.int16),
            place=np.zeros(count, np.int64),
        )


@dataclass(frozen=True)
class Scored(Records):
    """Events that have had their predictions. The fields that they share with `Events` mean the same."""

    key: Array
    weight: Array
    offset: Array
    target: Array
    conditions: Array
    due: Array
    ticket: Array
    worker: Array
    number: Array  # its place among all the events that were scored
    joins: Array  # whether it waits for a record of [labels]
    served: Array  # its row of `Served.table`
    band: Array  # that of its interval
