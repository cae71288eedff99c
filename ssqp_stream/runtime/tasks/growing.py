"""A stream whose model gains a column for each new term.

Only the solver can say which column a term has, so a round has two calls. In the first a worker reads its rows,
numbering the terms as it meets them, and sends the names whose columns it does not know. In the second it is told those
columns, and applies the plan to its rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, canonical, csr
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.io.base import Lane
from ssqp_stream.jobs.prepare import Recipe
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.engine import Pool, combined
from ssqp_stream.runtime.scheduler import ReadScheduler
from ssqp_stream.runtime.tasks.stream_solver import StreamSolver
from ssqp_stream.runtime.worker import BaseWorker, ReadReport, ReadRequest, for_one_worker
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.workers import Version
from ssqp_stream.solvers.settings import Settings

_ROWS = "round's rows"
_UNKNOWN = -1


@dataclass(frozen=True)
class NewTerms:
    """The terms of one worker's rows whose columns it does not know, and the source of each."""

    worker: int
    names: list[str]
    owners: Array


class NamingWorker(BaseWorker):
    """Has its own numbers for the terms, and remembers the solver's column for each."""

    def __init__(self, schema: FeatureSchema, keep_dead_letters: bool, index: int, lanes: Mapping[int, Lane]) -> None:
        schema = schema.with_vocabulary(None)
        super().__init__(schema, keep_dead_letters, lanes)
        assert schema.vocabulary is not None
        self._index = index
        self._vocabulary = schema.vocabulary
        self._lineage = ""
        self._columns = np.empty(0, np.int32)

    def work(self, request: ReadRequest, version: Version) -> tuple[ReadReport, NewTerms]:
        self._seek(request.cursors)
        blocks = [block for block in self._blocks(request) if len(block)]
        if version.lineage != self._lineage:
            # Another solver may have numbered the latest terms in another way.
            self._lineage = version.lineage
            self._columns = np.arange(len(self._vocabulary.fixed), dtype=np.int32)
        added = np.full(len(self._vocabulary) - len(self._columns), _UNKNOWN, np.int32)
        self._columns = np.append(self._columns, added)
        used = np.zeros(len(self._columns), bool)
        for block in blocks:
            used[block.features.indices] = True
        new = np.flatnonzero(used & (self._columns == _UNKNOWN))
        self.kept.keep(_ROWS, version, (blocks, new))
        return self._read_report(request), NewTerms(self._index, *self._vocabulary.entries(new))

    def learn(self, version: Version, columns: Array, model: LinearModel, plan: Plan) -> Report:
        """`columns` are those of the new terms."""
        blocks, new = self.kept.pop(_ROWS, version)
        self._columns[new] = columns
        rows = [self._renumbered(block, model.width) for block in blocks] or [Rows.of(np.empty((0, model.width)))]
        return plan.on_worker(self.kept).report(for_one_worker(model), self._index, map(model.conformed, rows))

    def _renumbered(self, rows: Rows, width: int) -> Rows:
        features = rows.features
        return rows.with_features(
            canonical(csr(features.data, self._columns[features.indices], features.indptr, width))
        )


class GrowingSolver(StreamSolver):
    """Owns the vocabulary, and widens the model as that grows."""

    def __init__(
        self,
        recipe: Recipe,
        schema: FeatureSchema,
        program: Program,
        settings: Settings,
        scheduler: Callable[[Pool], ReadScheduler],
        snapshot: Any,
        pool: Pool,
    ) -> None:
        assert schema.vocabulary is not None
        saved = snapshot and snapshot.get("vocabulary")
        before = len(schema.fixed_names) + (len(saved["owners"]) if saved else 0)
        # The driver's is the longer if a constraint has just named new terms, and the snapshot's otherwise.
        longer = saved if saved and before > len(schema.names) else schema.vocabulary.saved()
        self._recipe = recipe
        self._version = Version.first()
        self._schema = schema.with_vocabulary(longer)
        if len(self._schema.names) + recipe.spec.intercept != len(program.start):
            program = self._widened(program)
        keyed = schema.key is not None
        change = ColumnChange.keeping(before)
        super().__init__(program, self._schema.names, settings, keyed, scheduler, snapshot, pool, change)

    def _widened(self, earlier: Program) -> Program:
        variables, program = self._recipe.program(self._schema)
        return replace(program, start=variables.linear_model().padded_point(earlier.start))

    def snapshot(self) -> dict[str, Any]:
        assert self._schema.vocabulary is not None
        return super().snapshot() | {"vocabulary": self._schema.vocabulary.saved()}

    def _round(self, timeout: float) -> bool:
        vocabulary = self._schema.vocabulary
        assert vocabulary is not None
        before = len(vocabulary)
        self._version = version = self._version.following()
        found: list[NewTerms] = self._gather(timeout, self._stream.plan.rows, lambda worker: (version,))
        columns = {terms.worker: vocabulary.adopt(terms.names, terms.owners) for terms in found}
        if len(vocabulary) > before:
            self._use(self._stream.changed(self._widened(self.method.program), self.method.settings))
        model = self.method.program.objective

        def reports(plan: Plan) -> list[Report]:
            calls = {worker: (version, new, model, plan.for_worker(worker)) for worker, new in columns.items()}
            return combined(self.scheduler.pool, "learn", calls, self._stream.combine)

        return self._stream.round(reports)
