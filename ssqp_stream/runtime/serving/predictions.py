"""The records of a sink of predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat

from ssqp_stream.arrays import Array
from ssqp_stream.features.serving.records import Events
from ssqp_stream.jobs.saved_model import as_json
from ssqp_stream.result import Result
from ssqp_stream.solvers.serving.intervals import Interval


def written_ids(events: Events, has_ids: bool, lanes: int) -> list[int | str | None]:
    """As they were given. Without ids a row has its number, which follows that of its lane if there are several."""
    if has_ids:
        pairs = zip(events.id.tolist(), events.numeric_id.tolist(), strict=True)
        return [int(text) if numeric and text else text for text, numeric in pairs]
    if lanes == 1:
        return list(events.place.tolist())
    return [f"{lane}:{place}" for lane, place in zip(events.lane.tolist(), events.place.tolist(), strict=True)]


@dataclass(frozen=True)
class Predictions:
    """Those of one round, by column until they are written."""

    ids: list[int | str | None]
    values: Array  # NaN for an event that could not be read
    version: int  # as the solver counts
    interval: Interval | None
    keys: list[str | None] | None
    late: Array  # the places of events that came after the model had learnt a later label
    outputs: Sequence[str] = ()  # of the columns of `values`, if there are several
    others: Mapping[str, Array] = field(default_factory=dict)  # further fields, such as the class

    def records(self, version_offset: int) -> list[Result]:
        columns = {"id": self.ids, "prediction": as_json(self.values, self.outputs)}
        columns |= {name: as_json(values) for name, values in self.others.items()}
        if self.interval:
            columns |= {"lower": as_json(self.interval.lower), "upper": as_json(self.interval.upper)}
        columns["version"] = [self.version + version_offset] * len(self.ids)
        if self.keys is not None:
            columns["key"] = self.keys
        records = list(map(Result, map(zip, repeat(columns), zip(*columns.values(), strict=True))))
        for place in self.late.tolist():
            records[place]["late"] = True
        return records
