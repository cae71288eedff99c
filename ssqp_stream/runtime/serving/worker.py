"""A worker that reads events and labels. It keeps each event's row until the solver says what is to become of it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.schema import Converter, FeatureSchema
from ssqp_stream.features.serving.converters import WithRecords
from ssqp_stream.features.serving.records import Events, Labels, Records
from ssqp_stream.io.base import Lane
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.partition_reader import PartitionReader
from ssqp_stream.runtime.serving.ordering import Supply
from ssqp_stream.runtime.serving.store import Store
from ssqp_stream.runtime.tasks.growing import LocalTerms, NewTerms
from ssqp_stream.runtime.worker import PATIENCE, BaseWorker, ReadReport, ReadRequest, for_one_worker
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.workers import Version

_NAME = "waiting rows"
# A live lane that gives less than this share of its quota has caught up, though more has come since.
_FULL_SHARE = 1 / 8


class Feed(NamedTuple):
    """How one lane is read."""

    converter: Callable[[FeatureSchema], Converter]
    live: bool


class Arrival(NamedTuple):
    """What a lane gave in one call."""

    lane: int
    records: Records | None
    supply: Supply


class Arrivals(NamedTuple):
    """What one worker read, and the terms that its rows wait to be told the columns of."""

    lanes: list[Arrival]
    terms: NewTerms | None


class Labelled(NamedTuple):
    """The tickets of some rows, and what their labels make of them."""

    tickets: Array
    target: Array
    weights: Array
    conditions: Array

    def at(self, index: Array) -> "Labelled":
        return Labelled(*(column[index] for column in self))

    def applied(self, rows: Rows) -> Rows:
        """A row is in no group of a grouping whose condition its label does not meet."""
        groups = rows.groups
        if groups is not None:
            meets = self.conditions[:, None] >> np.arange(groups.shape[1]) & 1
            groups = np.where(meets, groups, "")
        return replace(rows, target=self.target, weights=self.weights, groups=groups)


class ModelUpdate(NamedTuple):
    """How the model differs from the last that a worker was sent. Without `places`, the `values` are all of it."""

    places: Array | None
    values: Array


@dataclass
class _Kept:
    """What a worker has for one solver."""

    rows: Store[Rows]
    x: Array
    # The rows that were read last, with their tickets, until their terms have columns.
    unnamed: tuple[Array, Sequence[Rows]] | None = None


class ServingWorker(BaseWorker):
    """Each call names the version that it needs, and advances it."""

    def __init__(
        self,
        schema: FeatureSchema,
        feeds: Mapping[int, Feed],
        keep_dead_letters: bool,
        index: int,
        lanes: Mapping[int, Lane],
    ) -> None:
        grows = schema.vocabulary is not None and schema.unknown == "learn"
        schema = schema.with_vocabulary(None) if grows else schema
        super().__init__(schema, keep_dead_letters, lanes)
        self.readers = {
            k: PartitionReader(lane, feeds[k].converter(schema), keep_dead_letters) for k, lane in lanes.items()
        }
        self._feeds = feeds
        self._index = index
        self._terms = LocalTerms(schema.vocabulary, index) if grows and schema.vocabulary is not None else None

    def start(self, version: Version) -> None:
        """It begins with no rows."""
        self.kept.keep(_NAME, version, _Kept(Store(Rows.join), np.empty(0)))

    def _advance(self, version: Version) -> _Kept:
        kept: _Kept = self.kept.advance(_NAME, version)
        return kept

    def work(
        self, request: ReadRequest, version: Version, first_tickets: Mapping[int, int]
    ) -> tuple[ReadReport, Arrivals]:
        kept = self._advance(version)
        self._seek(request.cursors)
        self._live = any(self._feeds[lane].live for lane in request.quotas)
        arrivals = []
        blocks: list[Rows] = []
        for lane, quota in request.quotas.items():
            records = self._read(lane, quota, request.time_limit, blocks)
            if isinstance(records, Events):
                tickets = first_tickets[lane] + np.arange(len(records))
                records = replace(records, ticket=tickets, worker=np.full(len(records), self._index, np.int16))
            arrivals.append(Arrival(lane, records, self._supply(lane, len(records or ()) > _FULL_SHARE * quota)))
        terms = None
        if blocks:
            tickets = np.concatenate([each.records.ticket for each in arrivals if isinstance(each.records, Events)])
            kept.unnamed = tickets, [Rows.join(blocks)]
            terms = self._terms.find_new(kept.unnamed[1], version) if self._terms else None
            if terms is None:
                kept.rows.add(tickets, kept.unnamed[1][0])
                kept.unnamed = None
        return self._read_report(request), Arrivals(arrivals, terms)

    def _read(self, lane: int, quota: int, time_limit: float | None, blocks: list[Rows]) -> Records | None:
        """Events' rows are added to `blocks`. Labels that are rejected are left out."""
        parts = []
        limits = (0.0, time.monotonic() + (time_limit or 0.0)) if self._feeds[lane].live else (PATIENCE, np.inf)
        for converted, span, rejected in self.readers[lane].spans(quota, *limits):
            assert isinstance(converted, WithRecords)
            records = converted.records[span]
            if isinstance(records, Labels):
                records = records[np.delete(np.arange(len(records)), np.array(rejected, int) - span.start)]
            else:
                blocks.append(converted.rows[span])
            parts.append(records)
        return type(parts[0]).join(parts) if parts else None

    def _supply(self, lane: int, gave_many: bool) -> Supply:
        reader = self.readers[lane]
        has_more = not self._feeds[lane].live or (gave_many and reader.ready(0.0))
        return Supply(has_more, reader.lag or 0, reader.trouble is not None)

    def name_terms(self, version: Version, columns: Array, width: int) -> None:
        kept = self._advance(version)
        assert self._terms is not None
        assert kept.unnamed is not None
        tickets, blocks = kept.unnamed
        kept.rows.add(tickets, self._terms.renumbered(blocks, columns, width)[0])
        kept.unnamed = None

    def serve(
        self,
        version: Version,
        model: FeatureModel,
        update: ModelUpdate,
        scored: Array,
        lesson: tuple[Plan, Labelled] | None,
        leaving: Array,
    ) -> tuple[Array, Report | None]:
        """The predictor of the `scored` tickets' rows, and the plan's report on the labelled ones."""
        kept = self._advance(version)
        if update.places is None:
            kept.x = update.values.copy()
        else:
            kept.x[update.places] = update.values
        predictor = np.empty((0, *model.predictor_shape))
        if len(scored):
            with np.errstate(all="ignore"):
                predictor = model.predictor(kept.x, model.conformed(kept.rows.take(scored)).features)
        report = None
        if lesson:
            plan, labelled = lesson
            rows = model.conformed(labelled.applied(kept.rows.take(labelled.tickets)))
            report = plan.on_worker(self.kept).report(for_one_worker(model), self._index, [rows])
        kept.rows.remove(leaving)
        return predictor, report

    def give(self, version: Version, tickets: Array, leaving: Array) -> Rows | None:
        kept = self._advance(version)
        rows = kept.rows.take(tickets) if len(tickets) else None
        kept.rows.remove(leaving)
        return rows

    def take_back(self, version: Version, tickets: Array, rows: Rows) -> None:
        self._advance(version).rows.add(tickets, Rows.join([rows]))
