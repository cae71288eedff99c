"""A filter job. One worker reads the source in order, and the workers share the keys between them.

The solver holds every filter's state and sends it along with the samples, so workers stay replaceable.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.filters.set_membership import SetMembershipFilter
from ssqp_stream.jobs.constraint_tables import ConstraintReader
from ssqp_stream.jobs.features import Layout
from ssqp_stream.jobs.intake import Intake, Ledger
from ssqp_stream.jobs.protocols import Lane, Pool, Update
from ssqp_stream.jobs.registry import open_source
from ssqp_stream.jobs.signal_layout import SignalLayout
from ssqp_stream.jobs.spec import FilterSpec, Job
from ssqp_stream.jobs.task import Task
from ssqp_stream.jobs.worker import Order, Reading, Receipt
from ssqp_stream.problem.rows import Rows
from ssqp_stream.reporting import describe
from ssqp_stream.result import Result
from ssqp_stream.solvers.sqp import Point

MOST_KEYS = 10_000
# Samples in a round: for each key, and in all.
_ROUND, _LARGEST_ROUND = 4096, 1 << 19
State = dict[str, Any]


class FilterTask(Task):
    def __init__(self, job: Job, saved: dict[str, Any] | None) -> None:
        assert isinstance(job.subject, FilterSpec)
        assert job.source is not None
        spec, self.job, self.source = job.subject, job, open_source(job.source, job.folder)
        self.layout = (
            SignalLayout(**saved["task"])
            if saved
            else SignalLayout.infer(spec, job.source.missing, self.source.preview().table)
        )
        self.columns, self.workers = self.layout.columns, job.run.workers if spec.key else 1
        if spec.key and any(sink.uri.lower().endswith(".wav") for sink in job.sinks):
            raise InputError(
                "A WAV file holds one filter's error, and this job has one for each key. Use a .jsonl sink."
            )
        reader = ConstraintReader(Layout([], None), [], job.folder)
        constraints = [reader.read(table, place) for place, table in enumerate(job.constraints, 1)]
        shape = spec.model_dump(exclude={"input", "desired", "key"})
        self._make = partial(SetMembershipFilter, **shape, constraints=constraints)
        try:
            self._make().process(*self.layout.signals(np.empty((0, len(self.layout.names)))))
        except InfeasibleError as error:
            self.infeasible = error.result
        earlier = saved["solver"]["ledger"] if saved else None
        self.lanes = self.source.split(1, earlier and earlier.cursors)
        self._first_ledger = Ledger.resumed(self.lanes, earlier)
        if saved:
            saved["solver"]["ledger"] = self._first_ledger

    def describe(self) -> dict[str, Any]:
        return dict(vars(self.layout))

    def solver(self, snapshot: Any) -> Callable[[Pool], Any]:
        ledger, max_delay = (
            snapshot["ledger"] if snapshot else self._first_ledger,
            self.job.run.max_delay if self.source.live else None,
        )
        intake = partial(
            Intake, ledger=ledger, sizes=[None] * len(self.lanes), width=len(self.columns), max_delay=max_delay
        )
        with_errors = any(sink.holds_errors for sink in self.job.sinks)
        return partial(FilterRounds, self._make, self.layout, with_errors, intake, snapshot)

    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]:
        return partial(FilterWorker, self._make, self.layout, lanes)


class FilterWorker(Reading):
    def __init__(
        self, make: Callable[[], SetMembershipFilter], layout: SignalLayout, lanes: Mapping[int, Lane]
    ) -> None:
        super().__init__(layout, False, lanes)
        self._make, self._signals, self._filter = make, layout.signals, make()

    def work(self, order: Order) -> tuple[Receipt, Rows]:
        self._seek(order.cursors)
        rows = Rows.join(list(self._blocks(order, join_small=False)))
        return self._receipt(order), rows

    def filter(self, jobs: Sequence[tuple[State | None, Array]]) -> list[tuple[State, Array]]:
        done = []
        for state, samples in jobs:
            if state is None:
                self._filter = self._make()
            else:
                self._filter._restore(state)
            error = self._filter.process(*self._signals(samples))[1]
            done.append((self._filter._state(), error))
        return done


class FilterRounds:
    def __init__(
        self, make: Callable[[], SetMembershipFilter], layout: SignalLayout, with_errors: bool,
        intake: Callable[[Pool], Intake], snapshot: Any, pool: Pool,
    ) -> None:  # fmt: skip
        self._layout, self._with_errors, self._pool, self.intake = layout, with_errors, pool, intake(pool)
        self._states: dict[str, State] = dict(snapshot["states"]) if snapshot else {}
        self._rounds: int = snapshot["rounds"] if snapshot else 0
        self._keyless: int = snapshot["keyless"] if snapshot else 0
        self._viewer = make()
        self._viewer.process(*layout.signals(np.empty((0, len(layout.names)))))

    def snapshot(self) -> dict[str, Any]:
        return {
            "states": dict(self._states),
            "rounds": self._rounds,
            "keyless": self._keyless,
            "ledger": self.intake.ledger,
        }

    def advance(self, seconds: float, every: bool) -> Update:
        iterates: list[Result] = []
        errors = []
        for left in self.intake.visits(seconds):
            blocks = self.intake.round(min(_ROUND * max(1, len(self._states)), _LARGEST_ROUND), left)
            if not sum(map(len, blocks)):
                continue
            errors += self._filter(Rows.join([block for block in blocks if len(block)]))
            iterates = [*iterates, self._result("running")] if every else [self._result("running")]
            if self.intake.max_delay is not None:
                break
        return replace(self.intake.update(iterates), signals=errors)

    def _filter(self, rows: Rows) -> list[dict[str, Any]]:
        """The rows' targets are their keys."""
        groups = {"": rows.features}
        if self._layout.key:
            keys, inverse = np.unique(rows.target.astype(str), return_inverse=True)
            parts = np.split(rows.features[np.argsort(inverse, kind="stable")], np.cumsum(np.bincount(inverse))[:-1])
            groups = dict(zip(keys.tolist(), parts, strict=True))
            self._keyless += len(groups.pop("", ()))
        if len(self._states.keys() | groups.keys()) > MOST_KEYS:
            raise InputError(f"The column {self._layout.key!r} has over {MOST_KEYS:,} keys. Check [filter] key.")
        # Dealing the longest first keeps the workers' loads even.
        order, count = sorted(groups, key=lambda key: -len(groups[key])), self._pool.size
        shares = {worker: order[worker::count] for worker in range(min(count, len(order)))}
        done = self._pool.map(
            "filter", {w: ([(self._states.get(key), groups[key]) for key in own],) for w, own in shares.items()}
        )
        self._rounds, records = self._rounds + 1, []
        for worker, own in shares.items():
            for key, (self._states[key], error) in zip(own, done[worker], strict=True):
                if self._with_errors:
                    first = self._states[key]["scalars"]["samples"] - len(error)
                    record = {
                        "key": key or None,
                        "first": first,
                        "rate": self._layout.rate,
                        "error": error.real.tolist(),
                    }
                    records.append(record | ({"error_imag": error.imag.tolist()} if np.iscomplexobj(error) else {}))
        return records

    def finish(self) -> Result:
        result = self._result("finished" if self.intake.ended else "stopped")
        if self.intake.ended and result["rows"]["rejected"] > result["rows"]["used"]:
            raise InputError(f"Most samples are not numbers. Check the columns {', '.join(self._layout.columns)}.")
        return result

    def _view(self, state: State | None) -> Result:
        viewer = self._viewer
        if state:
            viewer._restore(state)
        limits, statistics, weights = viewer._standing, viewer.statistics, viewer.weights
        assert limits is not None
        point = replace(Point.first(limits.program), x=limits.over_reals(np.conj(weights)))
        result = describe(limits.program, limits.names, point, "running", filter=statistics)
        result["coefficients"] = dict(zip(limits.names, limits.over_reals(weights).tolist(), strict=True))
        return result

    def _result(self, status: str) -> Result:
        """With keys, the top level shows the first key's filter, and `filters` has them all."""
        views = {key: self._view(state) for key, state in sorted(self._states.items())}
        result = Result(next(iter(views.values())) if views else self._view(None))
        total = {
            name: sum(s["scalars"][name] for s in self._states.values())
            for name in ("samples", "skipped", "taken", "loss", "updates")
        }
        result.update(
            status=status, version=self._rounds, qp_solves=total["updates"],
            objective=total["loss"] / total["taken"] if total["taken"] else None,
            rows={"used": total["samples"] - total["skipped"], "rejected": total["skipped"] + self._keyless},
            feasible=all(view["feasible"] for view in views.values()),
        )  # fmt: skip
        if self._layout.key:
            result["filters"] = {
                key: {"coefficients": view["coefficients"], **view["filter"]} for key, view in views.items()
            }
        if any(view["filter"]["too_tight"] for view in views.values()):
            result["message"] = (
                "The bound is too tight for the noise, so a wider one is in use. Raise it or leave it out."
            )
        return self.intake.added_to(result)
