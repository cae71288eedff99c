"""A filter job. One worker reads the source in order, and the workers share the keys between them.

The solver holds every filter's state and sends it along with the samples, so workers stay replaceable.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.signals import SignalSchema
from ssqp_stream.features.spec import FilterSpec
from ssqp_stream.filters.delay import missed_echo
from ssqp_stream.filters.set_membership import SetMembershipFilter
from ssqp_stream.io.base import Lane
from ssqp_stream.jobs.constraint_edits import ConstraintEdits, Table, definitions, digest
from ssqp_stream.jobs.constraint_spec import ConstraintReader
from ssqp_stream.jobs.spec import Job
from ssqp_stream.problem.constraints.build import named
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import Result, finite
from ssqp_stream.runtime.engine import Pool, Update
from ssqp_stream.runtime.scheduler import ReadScheduler, SourceProgress
from ssqp_stream.runtime.solver import RoundSolver, Solver
from ssqp_stream.runtime.tasks.editable import EditableTask
from ssqp_stream.runtime.worker import BaseWorker, ReadReport, ReadRequest
from ssqp_stream.solvers.reporting import describe
from ssqp_stream.solvers.sqp_line_search import Iterate

METHOD = "set_membership"
MOST_KEYS = 10_000
# Samples in a round for each key.
_ROUND = 4096
# The most samples in a round, over all keys.
_LARGEST_ROUND = 1 << 19
State = dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """Makes a job's filters. Its `version` changes with the constraints."""

    settings: dict[str, Any]
    constraints: list[Constraint]
    warns: bool  # of an echo beyond the taps
    version: str

    def __call__(self) -> SetMembershipFilter:
        made = SetMembershipFilter(**self.settings, constraints=self.constraints)
        made._warns = self.warns
        return made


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
        settings = spec.model_dump(exclude={"input", "desired", "key"})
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


class FilterWorker(BaseWorker):
    """Reads samples, and advances whichever filters the solver sends it."""

    def __init__(self, make: Recipe, schema: SignalSchema, lanes: Mapping[int, Lane]) -> None:
        super().__init__(schema, False, lanes)
        self._version = make.version
        self._signals = schema.signals
        self._filter = make()

    def work(self, request: ReadRequest) -> tuple[ReadReport, Rows]:
        self._seek(request.cursors)
        rows = Rows.join(list(self._blocks(request, join_small=False)))
        return self._read_report(request), rows

    def filter(self, make: Recipe, jobs: Sequence[tuple[State | None, Array]]) -> list[tuple[State, Array]]:
        if make.version != self._version:
            self._version = make.version
            self._filter = make()
        done = []
        for state, samples in jobs:
            if state is None:
                self._filter = make()
            else:
                self._filter._restore(state)
            with warnings.catch_warnings():
                # The result's message says this.
                warnings.filterwarnings("ignore", "The echo comes")
                error = self._filter.process(*self._signals(samples))[1]
            done.append((self._filter._state(), error))
        return done


class FilterSolver(RoundSolver):
    """Holds every filter's state, and shares each round's keys among the workers."""

    def __init__(
        self,
        make: Recipe,
        schema: SignalSchema,
        with_errors: bool,
        scheduler: Callable[[Pool], ReadScheduler],
        snapshot: Any,
        pool: Pool,
    ) -> None:
        super().__init__(scheduler(pool))
        self._schema = schema
        self._with_errors = with_errors
        self._pool = pool
        self._errors: list[dict[str, Any]] = []
        self._states: dict[str, State] = dict(snapshot["states"]) if snapshot else {}
        self._rounds: int = snapshot["rounds"] if snapshot else 0
        self._keyless: int = snapshot["keyless"] if snapshot else 0
        self._make = make
        self._viewer = make()
        self._changed = bool(snapshot and snapshot.get("changed"))
        # A live job that has resumed shows its filters without waiting for a sample.
        self._changed |= bool(self._states) and self.scheduler.max_delay is not None
        self._views: dict[str, Result] = {}  # of the keys that have had no sample since
        self._viewer.process(*schema.signals(np.empty((0, len(schema.names)))))

    def snapshot(self) -> dict[str, Any]:
        return {
            "states": dict(self._states),
            "rounds": self._rounds,
            "keyless": self._keyless,
            "ledger": self.scheduler.ledger,
        }

    def advance(self, seconds: float, every: bool) -> Update:
        self._errors = []
        update = replace(super().advance(seconds, every), signals=self._errors)
        if self._changed and not update.iterates:
            self._rounds += 1
            update = replace(update, iterates=[self._result("running")])
        self._changed = False
        return update

    def _round(self, timeout: float) -> bool:
        rows = min(_ROUND * max(1, len(self._states)), _LARGEST_ROUND)
        if blocks := [block for block in self.scheduler.round(rows, timeout) if len(block)]:
            self._errors += self._filter(Rows.join(blocks))
        return bool(blocks)

    def _filter(self, rows: Rows) -> list[dict[str, Any]]:
        """The rows' targets are their keys."""
        groups = {"": rows.features}
        if self._schema.key:
            keys, inverse = np.unique(rows.target.astype(str), return_inverse=True)
            by_key = rows.features[np.argsort(inverse, kind="stable")]
            ends = np.cumsum(np.bincount(inverse))
            parts = np.split(by_key, ends[:-1])
            groups = dict(zip(keys.tolist(), parts, strict=True))
            self._keyless += len(groups.pop("", ()))
        if len(self._states.keys() | groups.keys()) > MOST_KEYS:
            raise InputError(f"The column {self._schema.key!r} has over {MOST_KEYS:,} keys. Check [filter] key.")
        # Assigning the longest first keeps the workers' loads even.
        order = sorted(groups, key=lambda key: -len(groups[key]))
        count = self._pool.size
        shares = {worker: order[worker::count] for worker in range(min(count, len(order)))}
        calls = {}
        for worker, share in shares.items():
            jobs = [(self._states.get(key), groups[key]) for key in share]
            calls[worker] = (self._make, jobs)
        done = self._pool.map("filter", calls)
        self._rounds += 1
        records = []
        for worker, share in shares.items():
            for key, (state, error) in zip(share, done[worker], strict=True):
                self._states[key] = state
                self._views.pop(key, None)
                if self._with_errors:
                    records.append(self._error_record(key, state, error))
        return records

    def _error_record(self, key: str, state: State, error: Array) -> dict[str, Any]:
        """The error signal of the samples that brought a key's filter to this state."""
        record = {
            "key": key or None,
            "first": state["scalars"]["samples"] - len(error),
            "rate": self._schema.rate,
            "error": error.real.tolist(),
        }
        if np.iscomplexobj(error):
            record["error_imag"] = error.imag.tolist()
        return record

    def finish(self) -> Result:
        result = super().finish()
        if self.scheduler.ended and result["rows"]["rejected"] > result["rows"]["used"]:
            raise InputError(f"Most samples are not numbers. Check the columns {', '.join(self._schema.columns)}.")
        return result

    def _total(self, name: str) -> Any:
        return sum(state["scalars"][name] for state in self._states.values())

    def _counts(self) -> tuple[int, int]:
        skipped = self._total("skipped")
        return self._total("samples") - skipped, skipped + self._keyless

    def _view(self, state: State | None) -> Result:
        viewer = self._viewer
        if state:
            viewer._restore(state)
        limits = viewer._limits
        statistics = viewer.statistics
        weights = viewer.weights
        assert limits is not None
        point = replace(Iterate.first(limits.program), x=limits.over_reals(np.conj(weights)))
        result = describe(limits.program, limits.names, point, "running", METHOD, filter=statistics)
        result["coefficients"] = dict(zip(limits.names, limits.over_reals(weights).tolist(), strict=True))
        if self._make.settings["guarantee"]:
            ends = ([finite(end) for end in interval] for interval in viewer.intervals.tolist())
            result["intervals"] = dict(zip(limits.names, ends, strict=True))
        return result

    def _result(self, status: str) -> Result:
        """With keys, the top level shows the first key's filter, and `filters` has them all."""
        self._views |= {key: self._view(state) for key, state in self._states.items() if key not in self._views}
        views = dict(sorted(self._views.items()))
        result = Result(next(iter(views.values())) if views else self._view(None))
        used, rejected = self._counts()
        taken = self._total("taken")
        result.update(
            status=status,
            version=self._rounds,
            qp_solves=self._total("updates"),
            objective=self._total("loss") / taken if taken else None,
            faults=sum(view["filter"]["faults"] for view in views.values()),
            rows={"used": used, "rejected": rejected},
            feasible=all(view["feasible"] for view in views.values()),
        )
        if self._schema.key:
            result["filters"] = {
                key: {name: view[name] for name in ("coefficients", "intervals") if name in view} | view["filter"]
                for key, view in views.items()
            }
        if any(view["filter"]["too_tight"] for view in views.values()):
            result["message"] = (
                "The bound is too tight for the noise, so a wider one is in use. Raise it or leave it out."
            )
        elif (lag := result["filter"]["missed_echo"]) is not None:
            result["message"] = missed_echo(lag)
        return self.scheduler.added_to(result)
