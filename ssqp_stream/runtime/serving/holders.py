"""The workers that hold the events' rows, as the solver calls them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.runtime.serving.worker import Labelled, ModelUpdate
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.workers import Version, Versions

# A model of up to this many variables is always sent whole.
_SMALL_MODEL = 4096


class Held(NamedTuple):
    """Where some events' rows are."""

    tickets: Array
    workers: Array

    def at(self, index: Array) -> "Held":
        return Held(self.tickets[index], self.workers[index])


NOTHING = Held(np.empty(0, np.int64), np.empty(0, np.int16))


class Holders:
    """A row that was read under another number of workers is with the one whose number is the same modulo theirs."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._versions: Versions | None = None
        self._sent: dict[int, Array] = {}

    def version(self, worker: int) -> Version:
        """For the next call of this worker."""
        if self._versions is None:
            self._versions = Versions()
            self._pool.map("start", dict.fromkeys(range(self._pool.size), (self._versions.first,)))
        return self._versions.for_call(worker)

    def _call(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        return self._pool.map(method, {k: (self.version(k), *given) for k, given in arguments.items()})

    def _places(self, *each: Held) -> dict[int, list[Array]]:
        """For each worker that has any of these rows, the places of its own among each."""
        holders = [held.workers % self._pool.size for held in each]
        involved = np.unique(np.concatenate(holders)).tolist()
        return {worker: [np.flatnonzero(of_rows == worker) for of_rows in holders] for worker in involved}

    def name_terms(self, columns: Mapping[int, Array], width: int) -> None:
        self._call("name_terms", {worker: (new, width) for worker, new in columns.items()})

    def rows(self, wanted: Held, leaving: Held = NOTHING) -> Rows | None:
        """Copies of the wanted rows, in their order. The workers then drop those that are leaving."""
        places = self._places(wanted, leaving)
        calls = {worker: (wanted.tickets[given], leaving.tickets[left]) for worker, (given, left) in places.items()}
        parts = [part for part in self._call("give", calls).values() if part is not None]
        if len(parts) < 2:
            return parts[0] if parts else None
        return Rows.join(parts)[np.argsort(np.concatenate([given for given, _ in places.values()]))]

    def take_back(self, held: Held, rows: Rows) -> None:
        self._call("take_back", {k: (held.tickets[mine], rows[mine]) for k, (mine,) in self._places(held).items()})

    def _update(self, worker: int, x: Array) -> ModelUpdate:
        before = self._sent.get(worker)
        self._sent[worker] = x
        if before is None or len(before) != len(x) or len(x) <= _SMALL_MODEL:
            return ModelUpdate(None, x)
        places = np.empty(0, np.int64) if before is x else np.flatnonzero(before != x)
        return ModelUpdate(places, x[places])

    def serve(
        self, model: FeatureModel, x: Array, scored: Held, plan: Plan, learnt: Held, labelled: Labelled, leaving: Held
    ) -> tuple[Array, list[Report]]:
        """The predictor of the `scored` rows at x, and the plan's reports on the `learnt` ones."""
        places = self._places(scored, learnt, leaving)
        calls = {}
        for worker, (to_score, to_learn, left) in places.items():
            lesson = (plan.for_worker(worker), labelled.at(to_learn)) if len(to_learn) else None
            calls[worker] = (model, self._update(worker, x), scored.tickets[to_score], lesson, leaving.tickets[left])
        replies = self._call("serve", calls)
        predictor = np.empty((len(scored.tickets), *model.predictor_shape))
        for worker, (values, _) in replies.items():
            predictor[places[worker][0]] = values
        return predictor, [report for _, report in replies.values() if report]
