"""A stream whose model gains a column for each new term, or an output for each new class.

Only the solver can say which column a term has, so a round has two calls. In the first a worker reads its rows,
numbering the terms as it meets them, and sends the names whose columns it does not know. In the second it is told those
columns, and applies the plan to its rows. Classes are numbered in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, canonical, csr
from ssqp_stream.features.cells.classes import ClassList
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.vocabulary import Vocabulary
from ssqp_stream.io.base import Lane
from ssqp_stream.jobs.prepare import Recipe
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import Softmax
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.engine import Pool, combined
from ssqp_stream.runtime.scheduler import ReadScheduler
from ssqp_stream.runtime.tasks.stream_solver import StreamSolver
from ssqp_stream.runtime.worker import BaseWorker, ReadReport, ReadRequest, for_one_worker
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.online.stream import Stream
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
    classes: Sequence[str] = ()  # all those of the rows, if the model may gain some


class LocalTerms:
    """A worker's own numbers for the terms, and the solver's column for each."""

    def __init__(self, vocabulary: Vocabulary, worker: int) -> None:
        self._vocabulary = vocabulary
        self._worker = worker
        self._lineage = ""
        self._columns = np.empty(0, np.int32)
        self._new = np.empty(0, np.int64)

    def find_new(self, blocks: Sequence[Rows], version: Version) -> NewTerms:
        if version.lineage != self._lineage:
            # Another solver may have numbered the latest terms in another way.
            self._lineage = version.lineage
            self._columns = np.arange(len(self._vocabulary.fixed), dtype=np.int32)
        added = np.full(len(self._vocabulary) - len(self._columns), _UNKNOWN, np.int32)
        self._columns = np.append(self._columns, added)
        used = np.zeros(len(self._columns), bool)
        for block in blocks:
            used[block.features.indices] = True
        self._new = np.flatnonzero(used & (self._columns == _UNKNOWN))
        return NewTerms(self._worker, *self._vocabulary.entries(self._new))

    def renumbered(self, blocks: Sequence[Rows], columns: Array, width: int) -> list[Rows]:
        """The blocks that `find_new` was last given, now that its terms have these columns."""
        self._columns[self._new] = columns
        matrices = (block.features for block in blocks)
        moved = (csr(matrix.data, self._columns[matrix.indices], matrix.indptr, width) for matrix in matrices)
        return [block.with_features(canonical(matrix)) for block, matrix in zip(blocks, moved, strict=True)]


def learns_terms(schema: FeatureSchema) -> bool:
    return schema.vocabulary is not None and schema.unknown == "learn"


def _class_list(schema: FeatureSchema, classes: Sequence[str]) -> ClassList:
    return ClassList(classes, schema.cells.spelling(str(schema.target)))


class LocalClasses:
    """A worker's own numbers for the classes."""

    def __init__(self, schema: FeatureSchema) -> None:
        self._schema = schema
        self.met = _class_list(schema, schema.classes or ())

    def among(self, blocks: Sequence[Rows]) -> list[str]:
        targets = np.concatenate([np.empty(0), *(block.target for block in blocks)])
        return [self.met.labels[place] for place in np.unique(targets).astype(int).tolist()]

    def renumbered(self, blocks: Sequence[Rows], classes: Sequence[str]) -> list[Rows]:
        """As the model numbers its classes. A row of one that it had no room for gets no target."""
        places = _class_list(self._schema, classes).places(self.met.labels)
        places[places >= len(classes)] = np.nan
        return [replace(block, target=places[block.target.astype(int)]) for block in blocks]


class NamingWorker(BaseWorker):
    """The worker of a stream whose model grows."""

    def __init__(
        self,
        schema: FeatureSchema,
        learns_classes: bool,
        keep_dead_letters: bool,
        index: int,
        lanes: Mapping[int, Lane],
    ) -> None:
        self._terms = None
        if learns_terms(schema):
            schema = schema.with_vocabulary(None)
            assert schema.vocabulary is not None
            self._terms = LocalTerms(schema.vocabulary, index)
        self._classes = LocalClasses(schema) if learns_classes else None
        super().__init__(
            replace(schema, met_classes=self._classes.met if self._classes else None), keep_dead_letters, lanes
        )
        self._index = index

    def work(self, request: ReadRequest, version: Version) -> tuple[ReadReport, NewTerms]:
        self._seek(request.cursors)
        blocks = [block for block in self._blocks(request) if len(block)]
        self.kept.keep(_ROWS, version, blocks)
        found = self._terms.find_new(blocks, version) if self._terms else NewTerms(self._index, [], np.empty(0, int))
        return self._read_report(request), replace(found, classes=self._classes.among(blocks) if self._classes else ())

    def learn(self, version: Version, columns: Array, model: FeatureModel, plan: Plan) -> Report:
        """`columns` are those of the new terms."""
        rows = self.kept.pop(_ROWS, version)
        if self._terms:
            rows = self._terms.renumbered(rows, columns, model.width)
        if self._classes:
            assert isinstance(model.loss, Softmax)
            rows = self._classes.renumbered(rows, model.loss.classes)
        rows = rows or [Rows.of(np.empty((0, model.width)))]
        return plan.on_worker(self.kept).report(for_one_worker(model), self._index, map(model.conformed, rows))


class GrowingModel:
    """The solver's side: it owns the vocabulary, if there is one, and widens the model as that grows."""

    def __init__(self, recipe: Recipe, schema: FeatureSchema, snapshot: Any) -> None:
        self.recipe = recipe
        saved = snapshot and snapshot.get("vocabulary")
        self.grows = learns_terms(schema)
        # From the snapshot's columns.
        self.change: ColumnChange | None = None
        if self.grows:
            assert schema.vocabulary is not None
            before = len(schema.fixed_names) + (len(saved["owners"]) if saved else 0)
            # The driver's is the longer if a constraint has just named new terms, and the snapshot's otherwise.
            longer = saved if saved and before > len(schema.names) else schema.vocabulary.saved()
            schema = schema.with_vocabulary(longer)
            self.change = ColumnChange.keeping(before)
        self.schema = schema
        if snapshot and (classes := snapshot.get("classes")):
            self.recipe = replace(recipe, loss=Softmax(tuple(classes)))

    def widened(self, earlier: Program, anew: bool = False) -> Program:
        """With `anew` it is made from the recipe even if it has no new column or class."""
        before = earlier.objective
        assert isinstance(before, FeatureModel)
        has_new_class = isinstance(before.loss, Softmax) and before.loss != self.recipe.loss
        if not (anew or has_new_class) and len(self.schema.names) == before.width:
            return earlier
        _, program = self.recipe.program(self.schema)
        assert isinstance(program.objective, FeatureModel)
        change = ColumnChange.keeping(before.width, before.outputs).onto(program.objective)
        return replace(program, start=change.vector(earlier.start))

    def adopt(self, found: Sequence[NewTerms], stream: Stream) -> tuple[dict[int, Array], Stream]:
        """The columns of each worker's new terms, and the stream that has them and their new classes."""
        vocabulary = self.schema.vocabulary if self.grows else None
        columns = {
            terms.worker: terms.owners if vocabulary is None else vocabulary.adopt(terms.names, terms.owners)
            for terms in found
        }
        if isinstance(self.recipe.loss, Softmax):
            labels = [*self.recipe.loss.classes, *(label for terms in found for label in terms.classes)]
            self.recipe = replace(self.recipe, loss=Softmax(tuple(_class_list(self.schema, labels).labels)))
        method = stream.method
        program = self.widened(method.program)
        return columns, stream if program is method.program else stream.changed(program, method.settings)

    def saved(self) -> dict[str, Any]:
        """Its part of a snapshot."""
        vocabulary = self.schema.vocabulary
        terms = {"vocabulary": vocabulary.saved()} if vocabulary is not None and self.grows else {}
        return terms | ({"classes": self.recipe.loss.outputs} if isinstance(self.recipe.loss, Softmax) else {})


class GrowingSolver(StreamSolver):
    """The solver of a stream whose model grows."""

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
        self._model = model = GrowingModel(recipe, schema, snapshot)
        self._version = Version.first()
        keyed = schema.key is not None
        program = model.widened(program)
        super().__init__(program, model.schema.names, settings, keyed, scheduler, snapshot, pool, model.change)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | self._model.saved()

    def _round(self, timeout: float) -> bool:
        self._version = version = self._version.following()
        found: list[NewTerms] = self._gather(timeout, self._stream.plan.rows, lambda worker: (version,))
        columns, stream = self._model.adopt(found, self._stream)
        self._use(stream)
        model = self.method.program.objective

        def reports(plan: Plan) -> list[Report]:
            calls = {worker: (version, new, model, plan.for_worker(worker)) for worker, new in columns.items()}
            return combined(self.scheduler.pool, "learn", calls, self._stream.combine)

        return self._stream.round(reports)
