"""A streaming job: how its source is divided, and who works on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.io.base import Lane, Source
from ssqp_stream.jobs.constraint_edits import ConstraintEdits, digest
from ssqp_stream.jobs.constraint_spec import ConstraintReader
from ssqp_stream.jobs.prepare import Prepared, prepare, with_feasible_start
from ssqp_stream.jobs.request_predictor import RequestPredictor
from ssqp_stream.jobs.sources import CombinedSource, LaneCounts
from ssqp_stream.jobs.spec import Job
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.constraints.build import assemble
from ssqp_stream.problem.custom.problem import Problem
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.losses import Softmax
from ssqp_stream.problem.over_rows.rule import rules_in
from ssqp_stream.problem.program import preview
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.runtime.scheduler import ReadScheduler, SourceProgress
from ssqp_stream.runtime.sharding.files import Shard
from ssqp_stream.runtime.sharding.snapshots import has_shards
from ssqp_stream.runtime.solver import Solver
from ssqp_stream.runtime.tasks.editable import EditableTask
from ssqp_stream.runtime.tasks.growing import GrowingSolver, NamingWorker, learns_terms
from ssqp_stream.runtime.tasks.stream_solver import StreamSolver
from ssqp_stream.runtime.worker import Worker
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.select import models_exactly, stream_method, sweeps_only

# Lanes for a one-pass fit that depends on the order of the rows: reading a file at many places at once
# makes a sorted one look shuffled. Each open lane holds a buffer for each column, so wide tables get fewer.
_LEAST_LANES = 4
_MOST_LANES = 16
_MIXING_COLUMNS = 512
# The share of the preview that a checkpoint keeps, to give the variables their scales when constraints change.
_SAVED_SHARE = 1 / 16


def _searched_size(prepared: Prepared) -> float | None:
    """The size of a source of files, if the model is to have only the levels that were found there beforehand."""
    schema = prepared.schema
    if schema.vocabulary is None or schema.unknown == "learn" or not prepared.source.repeatable:
        return None
    try:
        return sum(lane.size or 0.0 for lane in prepared.source.split(1))
    except InputError:
        # The files that were read have since been removed.
        return 0.0


def _sharded(snapshot: dict[str, Any]) -> dict[str, Any]:
    """A keyed snapshot of format 1, whose state holds all the keys, in today's form."""
    state, shards = snapshot["state"].in_shards()
    return snapshot | {"state": state, "shards": {number: Shard(data) for number, data in shards.items()}}


def _lane_counts(saved: dict[str, Any]) -> LaneCounts:
    return LaneCounts(*saved["task"].get("lanes", [len(saved["solver"]["ledger"].cursors)]))


def _described(saved: dict[str, Any] | None) -> dict[str, Any]:
    """What `describe` returned, with what the rest of the checkpoint says of the source."""
    if not saved:
        return {"added": [], "removed": []}
    ledger = saved["solver"]["ledger"]
    events, _, history = _lane_counts(saved).ranges()
    classes = saved["solver"].get("classes")
    return dict(saved["task"]) | {
        **({"model": saved["task"]["model"] | {"classes": classes}} if classes else {}),
        "vocabulary": saved["solver"].get("vocabulary"),
        # Rows that were added after a finished run have not been searched for levels.
        "learning": saved["task"].get("learning") or len(ledger.ended) == len(ledger.cursors),
        "job": saved["job"],
        "cursors": ledger.cursors[: len(events)],
        "in_history": not {*history} <= {*ledger.ended},
    }


class StreamTask(EditableTask):
    """A job that learns each row once. Its constraints may change while it runs."""

    source: CombinedSource
    source_kind = CombinedSource

    def __init__(self, job: Job, saved: dict[str, Any] | None, problem: Problem | None = None) -> None:
        self.job = job
        described = _described(saved)
        prepared = prepare(job, problem, saved and described)
        self._searched = _searched_size(prepared)
        if saved and self._searched != described.get("searched"):
            # Nor have files that were added after an interrupted one.
            prepared = replace(prepared, schema=replace(prepared.schema, unknown="learn"))
        # Settings that do not fit together are refused here, before an engine starts.
        self._keyed = prepared.schema.key is not None
        stream_method(prepared.program, job.solver, self._keyed)
        self.workers = job.run.workers if self._keyed else None
        self._prepared = prepared
        self._edits = self._resumed_edits(prepared, described)
        self._prepared = self._edited(self._edits.added, set(self._edits.hidden))
        self.source = self.source_kind(
            prepared.source, self._open_labels(), prepared.history, _lane_counts(saved) if saved else None
        )
        self.columns = prepared.schema.columns
        self.model = prepared.model
        self._predictor: RequestPredictor | None = None
        self._describe_shapes()
        self.infeasible = self._prepared.infeasible
        earlier = saved["solver"]["ledger"] if saved else None
        self.lanes = self.source.split_each(self._lane_count, earlier and earlier.cursors)
        self._first_ledger = SourceProgress.resumed(self.lanes, earlier)
        if saved:
            # The source may have dealt its lanes anew.
            saved["solver"]["ledger"] = self._first_ledger
            if self._keyed and not has_shards(saved["solver"]):
                saved["solver"] = _sharded(saved["solver"])
            if prepared.change:
                saved["solver"] = self._rearranged(saved["solver"], prepared.change)
            if prepared.change or described.get("problem", self._problem) != self._problem:
                saved["solver"] = self.after_change(saved["solver"])

    def _open_labels(self) -> Source | None:
        return None

    def _rearranged(self, snapshot: Any, change: ColumnChange) -> Any:
        vocabulary = self._prepared.schema.vocabulary
        stream = Stream.resumed(snapshot, self._prepared.program, self.job.solver, change, same_problem=False)
        state = stream.method.saved()
        return snapshot | {
            "state": state,
            "vocabulary": vocabulary.saved() if vocabulary and self._learns_terms else None,
        }

    def _resumed_edits(self, prepared: Prepared, described: Mapping[str, Any]) -> ConstraintEdits:
        names = [member.name for member in prepared.program.constraints.members]
        # Those of a factory's problem are known only by name.
        written = {name: prepared.definitions.get(name, name) for name in names}
        return ConstraintEdits.resumed(
            described, written, {str(table.get("name")) for table in self.job.constraints} & {*names}
        )

    @property
    def _problem(self) -> str:
        """Changes with whatever moves the optimum, though the model may still be feasible."""
        penalties = self.job.subject.model_dump(include={"l1", "l2"})
        if getattr(self.job.subject, "group_l1", 0):
            penalties |= self.job.subject.model_dump(include={"group_l1", "groups"})
        if not getattr(self.job.subject, "non_crossing", True):
            penalties["non_crossing"] = False
        if self._prepared.program.keying.pool:
            penalties["pool"] = True
        return digest([self._edits.saved(), penalties])

    def after_change(self, snapshot: Any) -> Any:
        return snapshot | {"constraints": None}

    def _lane_count(self, source: Source) -> int:
        job = self.job
        count = self.job.run.workers
        if (job.solver.memory or self._keyed) and not source.parallel_in_time:
            return 1
        any_order = models_exactly(self._prepared.program.objective, job.solver)
        if any_order or job.solver.scheduled or job.solver.memory or self._keyed or source.live:
            return count
        return count * max(1, min(_MOST_LANES, max(_LEAST_LANES, _MIXING_COLUMNS // len(self.columns))) // count)

    def local_lanes(self) -> dict[int, Sequence[str]]:
        return dict.fromkeys(self.source.lanes_where(lambda part: part.local), self.columns)

    def stop_taking_rows(self) -> None:
        self.source.close_local()

    @property
    def _row_width(self) -> int:
        """About how many values a row has."""
        schema = self._prepared.schema
        return len(schema.columns if schema.terms else schema.fixed_names)

    def _scheduler(self, snapshot: Any) -> Callable[[Pool], ReadScheduler]:
        return partial(
            ReadScheduler,
            ledger=snapshot["ledger"] if snapshot else self._first_ledger,
            sizes=[lane.size for lane in self.lanes],
            width=self._row_width,
            max_delay=self.job.run.max_delay if self.source.live else None,
            history=self.source.counts.ranges()[-1],
        )

    def solver(self, snapshot: Any) -> Callable[[Pool], Solver]:
        prepared = self._prepared
        scheduler = self._scheduler(snapshot)
        if self._learns_terms or self._learns_classes:
            assert prepared.recipe is not None
            return partial(
                GrowingSolver, prepared.recipe, prepared.schema, prepared.program, self.job.solver, scheduler, snapshot
            )
        return partial(
            StreamSolver, prepared.program, prepared.names, self.job.solver, self._keyed, scheduler, snapshot
        )

    @property
    def _learns_terms(self) -> bool:
        return learns_terms(self._prepared.schema)

    @property
    def _learns_classes(self) -> bool:
        recipe = self._prepared.recipe
        return bool(recipe and isinstance(recipe.loss, Softmax) and recipe.spec.classes is None)

    def catch_up(self, snapshot: Any) -> None:
        schema = self._prepared.schema
        recipe = self._prepared.recipe
        if self._learns_terms:
            schema = schema.with_vocabulary(snapshot["vocabulary"])
        if recipe and (classes := snapshot.get("classes")):
            schema = replace(schema, classes=classes)
            recipe = replace(recipe, loss=Softmax(classes))
        self._prepared = replace(self._prepared, schema=schema, recipe=recipe)

    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]:
        keep_dead_letters = bool(self.job.source and self.job.source.dead_letter)
        if self._learns_terms or self._learns_classes:
            return partial(NamingWorker, self._prepared.schema, self._learns_classes, keep_dead_letters, index, lanes)
        program = self._prepared.program
        by_column = sweeps_only(program, self.job.solver) and not (self._keyed or self.source.live)
        schema = replace(self._prepared.schema, by_column=by_column)
        return partial(Worker, schema, program.objective, keep_dead_letters, index, lanes)

    def describe(self) -> dict[str, Any]:
        sample = preview(self._prepared.sample, _SAVED_SHARE)
        return {
            "model": self.model,
            "sample": sample,
            **self._edits.saved(),
            "problem": self._problem,
            "searched": self._searched,
            "lanes": list(self.source.counts),
            "learning": self._prepared.schema.unknown == "learn",
        }

    def _edited(self, tables: Sequence[dict[str, Any]], without: set[str]) -> Prepared:
        prepared = self._prepared
        old = self._prepared.program.constraints
        reader = ConstraintReader(prepared.schema, prepared.names, self.job.folder)
        read = [constraint for table in tables for constraint in reader.read(table, 1)]
        if prepared.recipe:
            if tables or without:
                kept = [constraint for constraint in prepared.recipe.constraints if constraint.name not in without]
                recipe = replace(prepared.recipe, constraints=kept + read)
                variables, program = recipe.program(prepared.schema)
                prepared = replace(prepared, recipe=recipe, variables=variables, program=program)
            return with_feasible_start(prepared)
        new = assemble(read, prepared.variables).members
        members = [member for member in old.members if member.name not in without] + new
        constraints = Constraints(old.size, members, old.units)
        program = replace(prepared.program, constraints=constraints, inference=Inference(rules=rules_in(constraints)))
        return with_feasible_start(replace(prepared, program=program))

    def _names(self) -> list[str]:
        return [member.name for member in self._prepared.program.constraints.members]

    def _edit(self, tables: list[dict[str, Any]], without: str) -> None:
        edited = self._edited(tables, {without})
        if tables and edited.infeasible:
            raise InfeasibleError(edited.infeasible["message"], edited.infeasible)
        if tables and not edited.program.constraints.is_feasible(edited.program.start):
            raise InputError("No model was found that satisfies this constraint and the others. Loosen it a little.")
        self._prepared = edited
        self._describe_shapes()

    def _describe_shapes(self) -> None:
        """A request may have given a feature a shape, which predictions must then keep."""
        if self.model and (recipe := self._prepared.recipe):
            shaped = self._prepared.schema.shaped_by(recipe.constraints).to_json()
            self.model = self.model | {key: shaped[key] for key in ("features", "shapes")}

    def spelt_key(self, text: str) -> str:
        reader = self._prepared.schema.key_reader
        return reader.spelt(text) if reader else text

    def predict(self, rows: Any, iterate: Result) -> dict[str, list[Any]]:
        if self.model is None:
            return super().predict(rows, iterate)
        predictor = self._predictor
        if predictor is None or not predictor.is_of(iterate, self.model):
            predictor = self._predictor = RequestPredictor(iterate, self.model)
        return predictor.predict(rows)
