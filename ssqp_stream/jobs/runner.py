"""A streaming job: how its source is divided, and who works on it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ssqp_stream.errors import InfeasibleError, InputError, suggest
from ssqp_stream.jobs.constraint_tables import ConstraintReader
from ssqp_stream.jobs.driver import drive
from ssqp_stream.jobs.intake import Intake, Ledger
from ssqp_stream.jobs.preparation import Prepared, examined, prepare
from ssqp_stream.jobs.protocols import Lane, Pool
from ssqp_stream.jobs.records import inline
from ssqp_stream.jobs.rounds import Rounds
from ssqp_stream.jobs.saved_model import SavedModel
from ssqp_stream.jobs.spec import FilterSpec, Job
from ssqp_stream.jobs.task import Task
from ssqp_stream.jobs.worker import Worker
from ssqp_stream.problem.assembly import assemble
from ssqp_stream.problem.constraints import Constraints
from ssqp_stream.problem.program import preview
from ssqp_stream.result import Result, finite
from ssqp_stream.solvers.learner import stream_method

# Lanes for a loss whose one-pass fit depends on the order of the rows: reading a file at many places at once
# makes a sorted one look shuffled. Each open lane holds a buffer for each column, so wide tables get fewer.
_MIXING_LANES, _MIXING_COLUMNS = 16, 512
# The share of the preview that a checkpoint keeps, to give the variables their scales when constraints change.
_SAVED_SHARE = 1 / 16


def run(
    job: str | Path | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Stream a job until its source ends or a signal arrives, and return the last model.

    `job` is a job file, or its tables as a dict. `overrides` maps "table.key" to a value, as `--set` does.
    `callback` gets the newest iterate several times a second. A bad job raises InputError; constraints
    that conflict give a result with status "infeasible".
    """
    return run_job(Job.load(job, overrides), callback)


def run_job(job: Job, callback: Callable[[Result], object] | None) -> Result:
    if isinstance(job.subject, FilterSpec):
        from ssqp_stream.jobs.filtering import FilterTask

        return drive(job, partial(FilterTask, job), callback, resumable=True)
    return drive(job, partial(StreamTask, job), callback, resumable=True)


class StreamTask(Task):
    def __init__(self, job: Job, saved: dict[str, Any] | None) -> None:
        self.job, described = job, saved["task"] if saved else {"added": [], "removed": []}
        prepared = prepare(job, saved=saved and described)
        # Settings that do not fit together are refused here, before an engine starts.
        stream_method(prepared.program, job.solver)
        # Changes made while an earlier run was live. They stand, whatever the job file now says of those names.
        self._added: list[dict[str, Any]] = described["added"]
        self._removed: list[str] = described["removed"]
        self._prepared = prepared
        self._prepared = self._edited(self._added, {*self._removed, *(table["name"] for table in self._added)})
        self.source, self.columns, self.model = prepared.source, prepared.layout.columns, prepared.model
        self.infeasible = self._prepared.infeasible
        earlier = saved["solver"]["ledger"] if saved else None
        self.lanes = self.source.split(self._lane_count(), earlier and earlier.cursors)
        self._first_ledger = Ledger.resumed(self.lanes, earlier)
        if saved:
            # The source may have dealt its lanes anew.
            saved["solver"]["ledger"] = self._first_ledger

    def _lane_count(self) -> int:
        job, count = self.job, self.job.run.workers
        if job.solver.memory and not self.source.parallel_in_time:
            return 1
        if self._prepared.program.objective.quadratic or job.solver.scheduled or job.solver.memory or self.source.live:
            return count
        return count * max(1, min(_MIXING_LANES, _MIXING_COLUMNS // len(self.columns)) // count)

    def solver(self, snapshot: Any) -> Callable[[Pool], Any]:
        prepared, max_delay = self._prepared, self.job.run.max_delay if self.source.live else None
        ledger = snapshot["ledger"] if snapshot else self._first_ledger
        sizes = [lane.size for lane in self.lanes]
        intake = partial(Intake, ledger=ledger, sizes=sizes, width=len(prepared.layout.names), max_delay=max_delay)
        return partial(Rounds, prepared.program, prepared.names, self.job.solver, intake, snapshot)

    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]:
        with_letters = bool(self.job.source and self.job.source.dead_letter)
        return partial(Worker, self._prepared.layout, self._prepared.program.objective, with_letters, index, lanes)

    def describe(self) -> dict[str, Any]:
        sample = preview(self._prepared.sample, _SAVED_SHARE)
        return {"model": self.model, "sample": sample, "added": self._added, "removed": self._removed}

    def _edited(self, tables: list[dict[str, Any]], without: set[str]) -> Prepared:
        prepared, old = self._prepared, self._prepared.program.constraints
        reader = ConstraintReader(prepared.layout, prepared.names, self.job.folder)
        new = assemble([reader.read(table, 1) for table in tables], prepared.space).members
        members = [member for member in old.members if member.name not in without] + new
        return examined(
            replace(prepared, program=replace(prepared.program, constraints=Constraints(old.size, members)))
        )

    def _names(self) -> list[str]:
        return [member.name for member in self._prepared.program.constraints.members]

    def add_constraint(self, table: Any) -> None:
        if not isinstance(table, dict) or not isinstance(table.get("name"), str) or not table["name"]:
            raise InputError('Send a constraint as in a job, with a name: {"name": "n", "kind": "norm", "bound": 1}.')
        if table.get("kind") == "python" or isinstance(table.get("rows"), str):
            raise InputError("A request cannot name code or a file. Send rows as a list of objects.")
        if table["name"] in self._names():
            raise InputError(f"There is already a constraint {table['name']!r}. Remove it first.")
        edited = self._edited([table], set())
        if edited.infeasible:
            raise InfeasibleError(edited.infeasible["message"], edited.infeasible)
        self._prepared, self._added = edited, [*self._added, table]

    def remove_constraint(self, name: str) -> None:
        if name not in self._names():
            raise KeyError(f"There is no constraint {name!r}. {suggest(name, self._names())}")
        self._prepared = self._edited([], {name})
        if all(table["name"] != name for table in self._added):
            self._removed = [*self._removed, name]
        self._added = [table for table in self._added if table["name"] != name]

    def predict(self, rows: Any, iterate: Result) -> list[float | None]:
        if self.model is None:
            return super().predict(rows, iterate)
        model = SavedModel({**iterate, "model": self.model})
        return [finite(value) for value in model.apply(inline(rows, model.layout.columns))]
