"""Sets up a filter job, and edits its constraints."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.signals import SignalSchema
from ssqp_stream.features.spec import BeamformerSpec, FilterSpec
from ssqp_stream.filters.beamformer import beam_constraints, line_array
from ssqp_stream.filters.settings import FilterSettings
from ssqp_stream.io.base import Lane
from ssqp_stream.io.columns import find_column
from ssqp_stream.jobs.constraint_edits import ConstraintEdits, Table, definitions, digest
from ssqp_stream.jobs.constraint_spec import ConstraintReader
from ssqp_stream.jobs.spec import Job
from ssqp_stream.problem.constraints.build import named
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.runtime.scheduler import ReadScheduler, SourceProgress
from ssqp_stream.runtime.solver import Solver
from ssqp_stream.runtime.tasks.editable import EditableTask
from ssqp_stream.runtime.tasks.filter.solver import FilterSolver
from ssqp_stream.runtime.tasks.filter.worker import FilterWorker, Recipe


def _beam(spec: BeamformerSpec) -> list[Constraint]:
    if spec.angles:
        return beam_constraints(line_array(len(spec.input), spec.angles, spec.spacing), spec.response, spec.max_norm)
    return beam_constraints(np.array(spec.steering) @ [1, 1j], spec.response, spec.max_norm)


class FilterTask(EditableTask):
    """A job that runs a set-membership filter, or one for each key."""

    def __init__(self, job: Job, saved: dict[str, Any] | None) -> None:
        assert isinstance(job.subject, FilterSpec)
        assert job.source is not None
        spec = job.subject
        self.job = job
        self.source = job.open_source()
        described = dict(saved["task"]) if saved else {}
        edits = described.pop("edits", {"added": [], "removed": []})
        if saved:
            self.schema = SignalSchema(**described)
        else:
            self.schema = SignalSchema.infer(spec, job.source.missing, self.source.preview().table)
        time = job.source.time
        if time is not None and (isinstance(time, int) or time != self.schema.time):
            time = find_column(time, self.source.preview().table.column_names)
        self.schema = replace(self.schema, time=time)
        self.columns = self.schema.columns
        self.workers = job.run.workers if spec.key else 1
        if spec.key and any(sink.uri.lower().endswith(".wav") for sink in job.sinks):
            raise InputError(
                "A WAV file holds one filter's error, and this job has one for each key. Use a .jsonl sink."
            )
        self._reader = ConstraintReader(FeatureSchema([], None), [], job.folder)
        built = [self._reader.read(table, place) for place, table in enumerate(job.constraints, 1)]
        self._constraints = named([constraint for group in built for constraint in group])
        given = {str(table.get("name")) for table in job.constraints} & {*self._names()}
        self._edits = ConstraintEdits.resumed(edits, definitions(job.constraints, built, self._constraints), given)
        if isinstance(spec, BeamformerSpec):
            self._constraints = _beam(spec) + self._constraints
        settings = spec.model_dump(include=set(FilterSettings.model_fields))
        if doubt := spec.doubt(len(self.schema.channels) - 1):
            logging.getLogger("ssqp").warning("[filter] %s", doubt)
            settings["lags"] = False
        self._make = Recipe(settings, constraints=[], warns=not spec.key, version="")
        try:
            self._use(self._edits.added, set(self._edits.hidden))
        except InfeasibleError as error:
            self.infeasible = error.result
        earlier = saved["solver"]["ledger"] if saved else None
        self.lanes = self.source.split(1, earlier and earlier.cursors)
        self._first_ledger = SourceProgress.resumed(self.lanes, earlier)
        if saved:
            saved["solver"]["ledger"] = self._first_ledger

    def describe(self) -> dict[str, Any]:
        return dict(vars(self.schema)) | {"edits": self._edits.saved()}

    def _names(self) -> list[str]:
        return [str(constraint.name) for constraint in self._constraints]

    def _use(self, tables: Sequence[Table], without: set[str]) -> None:
        kept = [constraint for constraint in self._constraints if constraint.name not in without]
        self._constraints = kept + [constraint for table in tables for constraint in self._reader.read(table, 1)]
        version = digest([self._make.version, tables, sorted(without)])
        self._make = replace(self._make, constraints=self._constraints, version=version)
        self._make().process(*self.schema.signals(np.empty((0, len(self.schema.names)))))

    def _edit(self, tables: list[Table], without: str) -> None:
        self._use(tables, {without})

    def after_change(self, snapshot: Any) -> Any:
        return snapshot | {"changed": True}

    def solver(self, snapshot: Any) -> Callable[[Pool], Solver]:
        ledger = snapshot["ledger"] if snapshot else self._first_ledger
        max_delay = self.job.run.max_delay if self.source.live else None
        scheduler = partial(
            ReadScheduler, ledger=ledger, sizes=[None] * len(self.lanes), width=len(self.columns), max_delay=max_delay
        )
        with_errors = any(sink.holds_errors for sink in self.job.sinks)
        return partial(FilterSolver, self._make, self.schema, with_errors, scheduler, snapshot)

    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]:
        return partial(FilterWorker, self._make, self.schema, lanes)
