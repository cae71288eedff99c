"""A round's predictions and its learning, by a method that goes in rounds or by one that goes row by row."""

from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.serving.records import Scored
from ssqp_stream.kernels.tracking.layout import DELAY, FILTERS, LEARNT, PREDICTOR
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear.row_keys import RowKeys
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.serving.holders import Held, Holders
from ssqp_stream.runtime.serving.waiting import Round
from ssqp_stream.runtime.serving.worker import Labelled
from ssqp_stream.solvers.kalman.tracker import IMMEDIATE
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.online.timeline import Timeline


def predictor_columns(model: FeatureModel) -> int | slice:
    """Where the table of served events has their predictors. Those of several outputs follow its other columns."""
    return slice(FILTERS, FILTERS + model.outputs) if isinstance(model, MultiOutputModel) else PREDICTOR


def labelled_rows(model: FeatureModel, events: Scored) -> Rows:
    """With no features, and with their offsets taken into their targets and weights."""
    rows = Rows(np.empty((len(events), 0)), events.target, events.weight)
    return model.loss._with_offsets(rows, events.offset) if events.offset.any() else rows


def labels_of(model: FeatureModel, events: Scored) -> Labelled:
    rows = labelled_rows(model, events)
    return Labelled(events.ticket, rows.target, rows.weights, events.conditions)


def _row_keys(keys: Array) -> RowKeys:
    codes: dict[str, int] = {}
    found = np.array([codes.setdefault(key, len(codes)) for key in keys.tolist()], np.int32)
    return RowKeys(np.array(list(codes), object), found)


class Scorer:
    """It fills in `served` for a round's events, and has the stream learn its labelled rows."""

    def __init__(self, holders: Holders) -> None:
        self._holders = holders
        self._feasible: Array | None = None

    def run(self, stream: Stream, current: Round) -> None:
        (self._row_by_row if stream.method.row_by_row else self._in_one_step)(stream, current)

    def _served_model(self, stream: Stream, model: FeatureModel) -> Array:
        """The last that was feasible. Only a method with `gamma` or given step sizes publishes others."""
        program = stream.method.program
        x = stream.method.published().x
        if x is self._feasible or program.constraints.is_feasible(x):
            self._feasible = x
            return x
        return program.start if self._feasible is None else model.padded_point(self._feasible)

    def _in_one_step(self, stream: Stream, current: Round) -> None:
        """The workers score the events by the model as it is before the round."""
        model = stream.method.program.objective
        assert isinstance(model, FeatureModel)
        pool = current.pool
        held = Held(pool.ticket, pool.worker)
        scored = np.flatnonzero(current.events.scorable)
        labelled = labels_of(model, pool[current.learnt])
        x = self._served_model(stream, model)
        pool.served[scored, LEARNT] = stream.method.state.tally.used

        def gather(plan: Plan) -> list[Report]:
            predictor, reports = self._holders.serve(
                model, x, held.at(scored), plan, held.at(current.learnt), labelled, held.at(current.leaving)
            )
            pool.served[scored, predictor_columns(model)] = predictor
            return stream.combine(reports) if reports else []

        stream.round(gather)

    def _row_by_row(self, stream: Stream, current: Round) -> None:
        """The method scores each event by the labels just before it, unless only its rounds give a feasible model."""
        method = stream.method
        model = method.program.objective
        assert isinstance(model, FeatureModel)
        pool = current.pool
        held = Held(pool.ticket, pool.worker)
        slots, learns = current.steps
        needed, places = np.unique(slots, return_inverse=True)
        rows = self._holders.rows(held.at(needed), held.at(current.leaving))
        if rows is None:
            return
        labelled = labels_of(model, pool[slots])
        labelled = labelled._replace(target=np.where(learns, labelled.target, 0.0), weights=learns * labelled.weights)
        rows = labelled.applied(model.conformed(rows)[places])
        if method.keyed:
            rows = replace(rows, keys=_row_keys(pool.key[slots]))
        scored = slots[~learns]
        before = method.predictor(rows[~learns]) if len(scored) else np.empty(0)
        exact = method.serves_each_row and not stream.statistics
        pool.served[scored, LEARNT] = 0.0
        pool.served[slots, DELAY] = method.delays(rows)
        stream.replay(Timeline(rows, IMMEDIATE._replace(slots=slots, table=pool.served)))
        served = pool.served[scored]
        sound = exact & (served[:, LEARNT] > 0) & ~np.isnan(served[:, PREDICTOR])
        pool.served[scored, PREDICTOR] = np.where(sound, served[:, PREDICTOR], before)
