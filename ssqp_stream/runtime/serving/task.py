"""A streaming job that predicts for each event before it learns it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ssqp_stream.errors import InputError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.serving.converters import EventConverter
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.io.base import Lane, Source
from ssqp_stream.io.spec import IDLE_SECONDS
from ssqp_stream.jobs import serving
from ssqp_stream.jobs.spec import Job
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.runtime.serving.intake import Layout
from ssqp_stream.runtime.serving.ordering import Timing
from ssqp_stream.runtime.serving.solver import Service, ServingSolver
from ssqp_stream.runtime.serving.waiting import LabelRule
from ssqp_stream.runtime.serving.worker import Feed, ServingWorker
from ssqp_stream.runtime.tasks.stream import StreamTask
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.select import is_exact_by_row

# Each lane of a topic has a client of its own. Past this many partitions, lanes share them.
_MOST_LANES = 256


def _fixed(converter: Any, schema: FeatureSchema) -> Any:
    return converter


class ServingTask(StreamTask):
    """Each ordered part of its sources has a lane of its own, whatever the number of workers."""

    def __init__(self, job: Job, saved: dict[str, Any] | None) -> None:
        assert isinstance(job.subject, ModelSpec)
        self._spec = job.subject
        self._earlier = saved["task"].get("serving") if saved else None
        super().__init__(job, saved)
        prepared = self._prepared
        schema = prepared.schema
        brings_labels = (
            self._earlier["has_target"] if self._earlier else serving.has_target(job, prepared.source, schema)
        )
        self._events = serving.event_columns(job, prepared.source, schema, brings_labels and not job.labels)
        self._history = prepared.history and serving.history_columns(job, prepared.history, self._events, schema)
        serving.check_lags(job, schema, None if saved else prepared.history or prepared.source, self._events.time)
        if self._earlier and self._earlier["timed"] and not self._events.time:
            raise InputError(
                "[run] state has labels that wait for their time, and [model] delay is no longer a duration."
                " Change it back, or give this job another state folder."
            )
        self._label_converter = self._labels and serving.label_converter(job, self._labels, schema)
        self._rule = None
        if job.labels and self._label_converter:
            self._rule = LabelRule(job.labels.wait, *serving.default_label(job, self._label_converter))

    def _open_labels(self) -> Source | None:
        self._labels = serving.open_labels(self.job)
        return self._labels

    def _lane_count(self, source: Source) -> int:
        """A lane's number must go on meaning the same partition, so there are never fewer than there were."""
        counts = self.source.counts
        before = counts.labels if source is self._labels else counts.events if source is self._prepared.source else 0
        return min(_MOST_LANES, max(source.ordered_parts(), before if self._earlier else 1))

    def _rearranged(self, snapshot: Any, change: ColumnChange) -> Any:
        snapshot = super()._rearranged(snapshot, change)
        if stored := snapshot.get("serving"):
            snapshot["serving"] = stored | {"changes": [*stored["changes"], change]}
        return snapshot

    def _feeds(self) -> dict[int, Feed]:
        events, labels, history = self.source.counts.ranges()
        feeds = dict.fromkeys(events, Feed(partial(EventConverter, named=self._events), self._prepared.source.live))
        if self._labels:
            feeds |= dict.fromkeys(labels, Feed(partial(_fixed, self._label_converter), self._labels.live))
        if self._history:
            feeds |= dict.fromkeys(history, Feed(partial(EventConverter, named=self._history), live=False))
        return feeds

    def local_lanes(self) -> dict[int, Sequence[str]]:
        feeds = self._feeds()
        return {lane: feeds[lane].converter(self._prepared.schema).columns for lane in super().local_lanes()}

    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]:
        feeds = {lane: feed for lane, feed in self._feeds().items() if lane in lanes}
        schema = replace(self._prepared.schema, by_column=False)
        return partial(ServingWorker, schema, feeds, self.job.dead_letter is not None, index, lanes)

    def _timing(self, timed: bool) -> Timing:
        """Of rows that bring their own labels."""
        if timed:
            return Timing(True, self._spec.delay_seconds or 0.0)
        if self._key_delay:
            return Timing(False, math.inf)
        return Timing(False, self._spec.delay if isinstance(self._spec.delay, int) else 1)

    @property
    def _key_delay(self) -> int | None:
        delay = self._spec.delay
        return delay if self._keyed and isinstance(delay, int) and delay > 1 else None

    def _service(self) -> Service:
        job = self.job
        layout = Layout(
            lanes=self.source.counts,
            timing=Timing(True, math.nan) if job.labels else self._timing(self._events.time is not None),
            history_timing=self._timing(bool(self._history and self._history.time)),
            idle=job.labels.idle if job.labels else IDLE_SECONDS,
            row_width=max(1, self._row_width),
            has_ids=self._events.id is not None,
        )
        return Service(
            layout=layout,
            rule=self._rule,
            key_delay=self._key_delay,
            interval=self._spec.interval,
            row_by_row=self._spec.delay is not None and is_exact_by_row(self._prepared.program),
            writes=any(sink.holds_predictions for sink in job.sinks),
            finite=self.source.finite,
            max_waiting=job.run.max_waiting,
            watched=job.run.listen is not None,
        )

    def solver(self, snapshot: Any) -> Callable[[Pool], ServingSolver]:
        prepared = self._prepared
        assert prepared.recipe is not None
        problem = prepared.recipe, prepared.schema, prepared.program, self.job.solver
        return partial(ServingSolver, self._service(), *problem, self._scheduler(snapshot), snapshot)

    def describe(self) -> dict[str, Any]:
        columns = {"has_target": self._events.target is not None, "timed": self._events.time is not None}
        return super().describe() | {"serving": columns}
