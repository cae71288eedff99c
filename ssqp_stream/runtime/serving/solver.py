"""The solver of a stream that serves predictions.

It knows each event's id and time, and so decides what is scored and what is learnt in each round. The events' rows
stay with the workers that read them.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array, one_thread
from ssqp_stream.errors import SsqpError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.serving.records import Events, Labels
from ssqp_stream.jobs.prepare import Recipe
from ssqp_stream.kernels.tracking.layout import LEARNT, PREDICTOR
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import Loss, VectorLoss
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool, Update
from ssqp_stream.runtime.scheduler import ReadScheduler
from ssqp_stream.runtime.serving.account import with_account
from ssqp_stream.runtime.serving.assessment import Assessment
from ssqp_stream.runtime.serving.holders import Held, Holders
from ssqp_stream.runtime.serving.intake import Intake, Layout
from ssqp_stream.runtime.serving.ordering import Window
from ssqp_stream.runtime.serving.pages import Pages, is_page, row_revision
from ssqp_stream.runtime.serving.pilot import Pilot, needs_pilot
from ssqp_stream.runtime.serving.predictions import Predictions, written_ids
from ssqp_stream.runtime.serving.scoring import Scorer, labelled_rows, labels_of, predictor_columns
from ssqp_stream.runtime.serving.waiting import LabelRule, Round, Waiting
from ssqp_stream.runtime.tasks.growing import GrowingModel
from ssqp_stream.runtime.tasks.stream_solver import StreamSolver
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.kalman.tracker import served_width
from ssqp_stream.solvers.keys.keyed import KeyedTracking
from ssqp_stream.solvers.keys.parcels import Parcel, parcel
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.select import stream_method
from ssqp_stream.solvers.serving.intervals import Interval
from ssqp_stream.solvers.serving.monitor import Monitor, Outcome
from ssqp_stream.solvers.settings import Settings

# With a backlog, a round learns this share of the rows so far, within these limits. Its events lack only those labels.
_ROUND_SHARE = 1 / 256
_KEYED_SHARE = 1 / 16
_LEAST_ROWS = 4
_MOST_ROWS = 4096
# Rows that are not live need no catching up with, so their predictions can have fresher models.
_MOST_REPLAYED_ROWS = 128
# A live job whose model stands still publishes its counts this often, in seconds.
_REFRESH = 0.25


class Service(NamedTuple):
    """What a job asks for besides a model."""

    layout: Layout
    rule: LabelRule | None  # if it has [labels]
    key_delay: int | None  # if that counts each key's own events
    interval: float | None
    row_by_row: bool
    writes: bool  # whether a sink takes its predictions
    finite: bool  # whether the end of its sources is the end of time
    max_waiting: int
    watched: bool  # whether it has a live page


# Is told of each round, of the intervals of its events, and of the model's loss.
Witness = Callable[[Round, Interval | None, Loss], None]


class ServingSolver(StreamSolver):
    """A round scores a window's events, and learns the labels that are due."""

    def __init__(
        self,
        service: Service,
        recipe: Recipe,
        schema: FeatureSchema,
        program: Program,
        settings: Settings,
        scheduler: Callable[[Pool], ReadScheduler],
        snapshot: Any,
        pool: Pool,
        witness: Witness | None = None,
    ) -> None:
        stored = snapshot and snapshot.get("serving")
        self._service = service
        self._witness = witness
        self._pilot = Pilot(**stored["pilot"]) if stored else Pilot(over=bool(snapshot))
        self._model = model = GrowingModel(self._pilot.revised(recipe), schema, snapshot)
        program = model.widened(program, anew=self._pilot.found is not None)
        keyed = schema.key is not None
        super().__init__(
            program, model.schema.names, settings, keyed, scheduler, snapshot, pool, model.change, service.row_by_row
        )
        self._pilot.over |= self.method.row_by_row or not needs_pilot(self._linear_model)
        self._holders = Holders(pool)
        self._scorer = Scorer(self._holders)
        self._intake = Intake(service.layout, self.scheduler, self._holders)
        width = served_width(settings) + self._linear_model.outputs - 1
        self._waiting = Waiting(service.rule, width, service.key_delay)
        self._assessment = Assessment(service.interval, recipe.loss, keyed, stored and stored["assessment"])
        self._monitor = Monitor(keyed) if service.watched and not isinstance(recipe.loss, VectorLoss) else None
        self._version = self.method.state.rounds
        if stored:
            self._restore(stored)
        self._stored = stored
        self._pages = Pages(self._waiting, self._holders, stored and stored["pages"])
        self._predictions: list[Predictions] = []
        self._unpublished = True
        self._shown = time.monotonic()
        self._unshown = False

    def _restore(self, stored: Mapping[str, Any]) -> None:
        self._intake.restore(stored["intake"])
        self._waiting.restore(stored["waiting"])
        self._version = stored["version"]

    @property
    def _linear_model(self) -> FeatureModel:
        assert isinstance(self.method.program.objective, FeatureModel)
        return self.method.program.objective

    def snapshot(self) -> dict[str, Any]:
        unscored = self._intake.events
        serving = {
            "intake": self._intake.stored(),
            "rows": self._holders.rows(Held(unscored.ticket, unscored.worker)),
            "waiting": self._waiting.stored(),
            "pages": self._pages.freeze(),
            "pilot": dict(vars(self._pilot)),
            "assessment": self._assessment.stored(),
            "version": self._version,
            "groupings": [grouping.key for grouping in self._model.schema.groupings],
            "changes": [],
        }
        return super().snapshot() | self._model.saved() | {"serving": serving, "shards": {}}

    def collect_shards(self) -> tuple[Mapping[int, Parcel[bytes] | None], bool]:
        keys, more = super().collect_shards() if self.method.keyed else ({}, False)
        pages = {
            shard: None if data is None else parcel(data, len(data)) for shard, data in self._pages.changed.items()
        }
        self._pages.changed = {}
        return {**keys, **pages}, more

    def restore_shards(self, shards: Mapping[int, bytes], last: bool) -> None:
        if self.method.keyed:
            super().restore_shards({shard: data for shard, data in shards.items() if not is_page(shard)}, last)
        if not (stored := self._stored):
            return
        revise = row_revision(stored, self._model.schema.groupings)
        for shard in filter(is_page, shards):
            self._pages.restore(shard, shards[shard], revise)
        if not last:
            return
        self._pages.finish_restoring()
        unscored = self._intake.events
        if len(unscored):
            rows = revise(stored["rows"]) if revise else stored["rows"]
            self._holders.take_back(Held(unscored.ticket, unscored.worker), rows)
        if revise and self._pilot.rows:
            self._pilot.rows = revise(self._pilot.rows)
        self._stored = None

    def advance(self, seconds: float, every: bool) -> Update:
        update = super().advance(seconds, every)
        predictions = self._predictions
        self._predictions = []
        served = self._monitor.described() if self._monitor else None
        reading = update.reading and replace(update.reading, scored=self._waiting.counts["readable"], served=served)
        moved = update.moved or bool(update.iterates)
        return replace(update, predictions=predictions, reading=reading, moved=moved, bulky=self._pages.are_bulky)

    def _good_rows(self) -> int:
        return max(super()._good_rows(), self._waiting.counts["readable"])

    def _has_records(self) -> bool:
        return bool(self._predictions)

    def _round(self, timeout: float) -> bool:
        used = self.method.state.tally.used
        worked = self._take_window()
        if not worked:
            self._read(timeout)
            worked = self._take_window()
        self._unshown |= worked
        is_due = self.scheduler.max_delay is None or time.monotonic() - self._shown >= _REFRESH
        if self.method.state.tally.used == used and not (self._unshown and is_due):
            return False
        self._version += 1
        self._shown = time.monotonic()
        self._unshown = False
        return True

    def _read(self, timeout: float) -> None:
        if found := self._intake.read(timeout):
            columns, stream = self._model.adopt(found, self._stream)
            self._use(stream)
            self._holders.name_terms(columns, self._linear_model.width)
        waiting = len(self._intake) + len(self._waiting.store) + self._waiting.join.early_labels
        if waiting > self._service.max_waiting:
            raise SsqpError(
                f"{waiting:,} events and labels are waiting, which is over [run] max_waiting. Raise that if there is"
                " memory for them, or shorten the wait. The job goes on from its last checkpoint."
            )

    def _round_rows(self) -> int | None:
        """None if a live job has caught up, and so should take all that it has."""
        if self.scheduler.max_delay is not None and not self._intake.ordering.behind and len(self._intake) < _MOST_ROWS:
            return None
        method = self.method
        if method.row_by_row and method.serves_each_row and not method.keyed and not self._stream.statistics:
            return _MOST_ROWS
        most = _MOST_REPLAYED_ROWS if self.scheduler.max_delay is None else _MOST_ROWS
        rows = int(np.clip(_ROUND_SHARE * method.state.tally.used, _LEAST_ROWS, most))
        if self._service.key_delay and not method.state.tally.used:
            return most
        settings = self.method.settings
        is_planned = settings.memory_rows or settings.batch_size or settings.scheduled
        if method.keyed and method.serves_each_row:
            # Each key is exact by the row. Only a key that is new is served by the model of the round's start.
            rows = int(np.clip(_KEYED_SHARE * method.state.tally.used, _LEAST_ROWS, _MOST_ROWS))
        return min(rows, self._stream.plan.rows) if is_planned else rows

    def _take_window(self) -> bool:
        """Returns whether there was anything to do."""
        waiting = self._waiting
        in_history = self._intake.in_history
        ordering = self._intake.ordering
        window = ordering.window(waiting.scored, waiting.learnt_until, waiting.store.least, self._round_rows())
        worked = self._settle(window, in_history)
        self._intake.note_progress()
        return worked

    def _settle(self, window: Window, in_history: bool) -> bool:
        waiting = self._waiting
        if not (len(window.events) or len(window.labels) or waiting.store.least <= window.learn_until):
            return False
        current = waiting.settle(window, joins=self._service.rule is not None and not in_history)
        if len(current.pool):
            with one_thread():
                self._run(current, in_history)
            waiting.keep(current)
        return bool(len(current.pool) or len(window.labels))

    def _run(self, current: Round, in_history: bool) -> None:
        pool = current.pool
        first_rows = None if self._pilot.over else self._labelled_rows(current)
        self.method.forecasts = True
        self.method.delay = self._assessment.note_delays(current)
        self._scorer.run(self._stream, current)
        self._assessment.note_losses(current, self._linear_model, self.method.settings.memory_rows)
        with np.errstate(all="ignore"):
            predictor = (pool.served[:, predictor_columns(self._linear_model)].T + pool.offset).T
            predictions = self._linear_model.loss.response(predictor)
        interval = self._assessment.intervals(current, predictions)
        if len(current.events) and self._service.writes and not in_history:
            self._predictions.append(self._written(current, predictions, interval))
        if self._monitor:
            self._show(self._monitor, current, predictions, interval)
        if self._witness:
            self._witness(current, interval, self._linear_model.loss)
        if first_rows and (all_rows := self._pilot.add(self._linear_model, first_rows)):
            self._start_again(all_rows)

    def _show(self, monitor: Monitor, current: Round, predictions: Array, interval: Interval | None) -> None:
        if interval:
            monitor.note_intervals(current.first_number, interval)
        if len(learnt := current.pool[current.learnt]):
            outcome = Outcome(
                number=learnt.number,
                known=current.first_number + current.positions,
                label=learnt.target,
                predictor=np.where(learnt.served[:, LEARNT] > 0, learnt.served[:, PREDICTOR], np.nan),
                prediction=predictions[current.learnt],
                rows=labelled_rows(self._linear_model, learnt),
            )
            monitor.note_labels(outcome, self._linear_model)

    def _labelled_rows(self, current: Round) -> Rows | None:
        learnt = current.pool[current.learnt]
        rows = self._holders.rows(Held(learnt.ticket, learnt.worker))
        return rows and labels_of(self._linear_model, learnt).applied(rows)

    def _start_again(self, rows: Rows) -> None:
        earlier = self.method
        self._model.recipe = self._pilot.revised(self._model.recipe)
        _, program = self._model.recipe.program(self._model.schema)
        start = find_feasible_point(program, self._linear_model.spread(rows))
        program = replace(program, start=earlier.program.start if isinstance(start, Conflict) else start)
        self._use(Stream(stream_method(program, earlier.settings)))
        self._stream.feed(rows)
        self._stream.progress()

    def _written(self, current: Round, predictions: Array, interval: Interval | None) -> Predictions:
        events = current.events
        keys = events.key.tolist() if self.method.keyed else None
        ids = written_ids(events, self._service.layout.has_ids, self._service.layout.lanes.events)
        written = Predictions(ids, predictions[: len(events)], self._version, interval, keys, current.late)
        if isinstance(loss := self._linear_model.loss, VectorLoss):
            return replace(written, outputs=loss.outputs, others=loss._fields(written.values))
        return written

    def finish(self) -> Result:
        """At the end of its sources no label is still to come. In the checkpoint, the same events go on waiting."""
        if self.scheduler.ended:
            expire_until = math.inf if self._service.finite else -math.inf
            self._settle(Window(Events.blank(0), np.empty(0), Labels.none(), math.inf, expire_until), in_history=False)
            self._waiting.join.give_up_labels(expire_until)
        self._version += 1
        return super().finish()

    def _result(self, status: str) -> Result:
        if isinstance(self.method, KeyedTracking):
            self.method.bands = self._assessment.key_bands
        result = super()._result(status)
        result.update(version=self._version, **self._assessment.described())
        return with_account(result, self._waiting, self._service.rule is not None, len(self._intake.ordering.labels))
