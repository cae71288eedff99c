"""The run of a backtest, and the record of what it predicted."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.serving.records import Records
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.io.base import Cursor
from ssqp_stream.jobs.sources import CombinedSource
from ssqp_stream.jobs.spec import Job
from ssqp_stream.kernels.tracking.layout import LEARNT, PREDICTOR
from ssqp_stream.problem.losses import Loss, Squared
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.result import Result
from ssqp_stream.runtime.driver import drive
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.runtime.serving.solver import ServingSolver, Witness
from ssqp_stream.runtime.serving.task import ServingTask
from ssqp_stream.runtime.serving.waiting import Round
from ssqp_stream.solvers.serving.intervals import Interval


@dataclass(frozen=True)
class Outcomes(Records):
    """The events that got labels, in the order in which they got them."""

    key: Array
    number: Array  # its place among all the events
    known: Array  # the number of the first event that was scored after its label had come
    target: Array
    weight: Array
    offset: Array
    predictor: Array  # with its offset; NaN if the model had learnt nothing


class Recorder:
    """A witness of each round."""

    def __init__(self) -> None:
        self._outcomes: list[Outcomes] = []
        self._edges: list[Array] = []
        self.loss: Loss = Squared()

    def __call__(self, current: Round, interval: Interval | None, loss: Loss) -> None:
        learnt = current.pool[current.learnt]
        self.loss = loss
        self._outcomes.append(
            Outcomes(
                id=learnt.id,
                time=learnt.time,
                key=learnt.key,
                number=learnt.number,
                known=current.first_number + current.positions,
                target=learnt.target,
                weight=learnt.weight,
                offset=learnt.offset,
                predictor=np.where(learnt.served[:, LEARNT] > 0, learnt.served[:, PREDICTOR] + learnt.offset, np.nan),
            )
        )
        if interval:
            self._edges.append(np.array(interval))

    @property
    def outcomes(self) -> Outcomes | None:
        return Outcomes.join(self._outcomes) if self._outcomes else None

    def interval_of(self, outcomes: Outcomes) -> Interval | None:
        return Interval(*np.hstack(self._edges)[:, outcomes.number]) if self._edges else None


class _Untouched(CombinedSource):
    """It tells no lag monitor how far it has read."""

    def commit(self, cursors: Sequence[Cursor]) -> None:
        pass


class _Replay(ServingTask):
    """If the job has a history, it reads that alone."""

    source_kind = _Untouched

    def __init__(self, job: Job, witness: Witness, saved: dict[str, Any] | None) -> None:
        super().__init__(job, saved)
        self._witness = witness
        if isinstance(self._prepared.program.objective, MultiOutputModel):
            raise InputError(
                "A backtest's baselines have one output. Test one quantile, or one class against the rest."
            )
        if not self.source.finite:
            raise InputError("A backtest needs rows that end. Name a file of them in [source] history.")
        if job.history:
            events, labels, _ = self.source.counts.ranges()
            self._first_ledger = replace(self._first_ledger, ended=[*events, *labels])

    def solver(self, snapshot: Any) -> Callable[[Pool], ServingSolver]:
        return partial(super().solver(snapshot), witness=self._witness)  # type: ignore[call-arg]


def _offline(job: Job) -> Job:
    """The same model, with nothing to write to and nothing to wait for."""
    if not isinstance(job.subject, ModelSpec):
        raise InputError("A backtest compares predictions with labels, so it needs a [model].")
    assert job.source is not None
    offline = copy(job)
    offline.replayed = True
    offline.sinks = []
    offline.run = job.run.model_copy(update={"engine": "local", "state": None, "keep": None, "listen": None})
    # With a history the live sources are never read, and must not be opened either.
    unread: dict[str, Any] = {"uri": job.source.history, "options": {}, "serve": False, "start": "earliest"}
    changes = {"follow": False, "dead_letter": None, **(unread if job.history else {})}
    offline.source = job.source.model_copy(update=changes)
    offline.labels = job.labels and job.labels.model_copy(update=changes)
    return offline


def replay(job: Job, callback: Callable[[Result], object] | None) -> tuple[Result, Recorder]:
    offline = _offline(job)
    recorder = Recorder()
    result = drive(offline, partial(_Replay, offline, recorder), callback, lambda *_: nullcontext(), solving=False)
    return result, recorder
