"""A stream whose model gains a column for each new term.

Only the solver can say which column a term has. So a worker numbers the terms as it meets them, and hands over its rows
with the names of those that they use.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, canonical, csr
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.vocabulary import Vocabulary
from ssqp_stream.io.base import Lane
from ssqp_stream.jobs.prepare import Recipe
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.runtime.scheduler import ReadScheduler
from ssqp_stream.runtime.tasks.stream_solver import StreamSolver
from ssqp_stream.runtime.worker import BaseWorker, ReadReport, ReadRequest
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.settings import Settings


@dataclass(frozen=True)
class NamedRows:
    """One worker's rows for a round. `columns` are its own numbers for the terms in `names`."""

    worker: int
    blocks: list[Rows]
    columns: Array
    names: list[str]
    owners: Array


class NamingWorker(BaseWorker):
    """Reads rows, and names their terms."""

    def __init__(self, schema: FeatureSchema, keep_dead_letters: bool, index: int, lanes: Mapping[int, Lane]) -> None:
        schema = schema.with_vocabulary(None)
        super().__init__(schema, keep_dead_letters, lanes)
        assert schema.vocabulary is not None
        self._index = index
        self._vocabulary = schema.vocabulary

    def work(self, request: ReadRequest) -> tuple[ReadReport, NamedRows]:
        self._seek(request.cursors)
        blocks = [block for block in self._blocks(request) if len(block)]
        fixed = len(self._vocabulary.fixed)
        used = np.zeros(len(self._vocabulary), bool)
        for block in blocks:
            used[block.features.indices] = True
        columns = fixed + np.flatnonzero(used[fixed:])
        return self._read_report(request), NamedRows(self._index, blocks, columns, *self._vocabulary.entries(columns))


def renumbered(parts: Sequence[NamedRows], vocabulary: Vocabulary) -> dict[int, list[Rows]]:
    """Each worker's rows in the columns of this vocabulary, which learns the new terms."""
    found = [vocabulary.adopt(part.names, part.owners) for part in parts]
    rows = {}
    for part, places in zip(parts, found, strict=True):
        table = np.arange(max(len(vocabulary.fixed), part.columns.max(initial=0) + 1), dtype=np.int32)
        table[part.columns] = places
        rows[part.worker] = [
            block.with_features(
                canonical(
                    csr(block.features.data, table[block.features.indices], block.features.indptr, len(vocabulary))
                )
            )
            for block in part.blocks
        ] or [Rows.of(np.empty((0, len(vocabulary))))]
    return rows


class GrowingSolver(StreamSolver):
    """Owns the vocabulary, and does the workers' sums itself, since only it knows each term's column."""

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
        rows = renumbered(self._gather(timeout, self._stream.plan.rows), vocabulary)
        if len(vocabulary) > before:
            self._use(self._stream.changed(self._widened(self.method.program), self.method.settings))
        model = self.method.program.objective
        assert isinstance(model, LinearModel)

        def reports(plan: Plan) -> list[Report]:
            return [plan.report(model, worker, map(model.conformed, blocks)) for worker, blocks in rows.items()]

        return self._stream.round(reports)
