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
from ssqp_stream.solvers.online.switching import grown
from ssqp_stream.solvers.select import stream_method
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
        self._index, self._vocabulary = index, schema.vocabulary

    def work(self, request: ReadRequest) -> tuple[ReadReport, NamedRows]:
        self._seek(request.cursors)
        blocks, fixed = [block for block in self._blocks(request) if len(block)], len(self._vocabulary.fixed)
        used = np.zeros(len(self._vocabulary), bool)
        for block in blocks:
            used[block.features.indices] = True
        columns = fixed + np.flatnonzero(used[fixed:])
        return self._read_report(request), NamedRows(self._index, blocks, columns, *self._vocabulary.entries(columns))


def renumbered(parts: Sequence[NamedRows], vocabulary: Vocabulary) -> dict[int, list[Rows]]:
    """Each worker's rows in the columns of this vocabulary, which learns the new terms."""
    found, rows = [vocabulary.adopt(part.names, part.owners) for part in parts], {}
    for part, own in zip(parts, found, strict=True):
        table = np.arange(max(len(vocabulary.fixed), part.columns.max(initial=0) + 1), dtype=np.int32)
        table[part.columns] = own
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
        self, recipe: Recipe, schema: FeatureSchema, program: Program, settings: Settings,
        scheduler: Callable[[Pool], ReadScheduler], snapshot: Any, pool: Pool,
    ) -> None:  # fmt: skip
        assert schema.vocabulary is not None
        # The driver's is the longer if a constraint has just named new terms, and the snapshot's otherwise.
        saved, before = snapshot and snapshot.get("vocabulary"), len(schema.fixed_names)
        before += len(saved["owners"]) if saved else 0
        self._recipe, self._schema = (
            recipe,
            schema.with_vocabulary(saved if saved and before > len(schema.names) else schema.vocabulary.saved()),
        )
        if len(self._schema.names) + recipe.spec.intercept != len(program.start):
            program = self._widened(program)
        snapshot = snapshot and snapshot | {"state": grown(snapshot["state"], before, program, settings)}
        super().__init__(program, self._schema.names, settings, schema.key is not None, scheduler, snapshot, pool)

    def _widened(self, earlier: Program) -> Program:
        variables, program = self._recipe.program(self._schema)
        return replace(program, start=variables.linear_model().padded_point(earlier.start))

    def snapshot(self) -> dict[str, Any]:
        assert self._schema.vocabulary is not None
        return super().snapshot() | {"vocabulary": self._schema.vocabulary.saved()}

    def _round(self, timeout: float) -> bool:
        vocabulary = self._schema.vocabulary
        assert vocabulary is not None
        before, rows = len(vocabulary), renumbered(self._gather(timeout, self._driver.plan.rows), vocabulary)
        if len(vocabulary) > before:
            program, settings = self._widened(self.method.program), self.method.settings
            state = grown(self.method.saved(), before, program, settings)
            self._use(stream_method(program, settings, state))
            self._driver.resume(state, same_problem=True)
        model = self.method.program.objective
        assert isinstance(model, LinearModel)
        return self._driver.round(
            lambda plan: [plan.report(model, worker, map(model.conformed, own)) for worker, own in rows.items()]
        )
