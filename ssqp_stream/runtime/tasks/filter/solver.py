"""The solver of a filter job: every filter's state, the alarms, and the result."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.signals import SignalSchema
from ssqp_stream.filters.delay import missed_echo
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import Result, finite
from ssqp_stream.runtime.engine import Pool, Update
from ssqp_stream.runtime.scheduler import ReadScheduler
from ssqp_stream.runtime.solver import RoundSolver
from ssqp_stream.runtime.tasks.filter.worker import Filtered, Recipe, State
from ssqp_stream.solvers.reporting import describe
from ssqp_stream.solvers.sqp_line_search import Iterate

METHOD = "set_membership"
MOST_KEYS = 10_000
# Samples in a round for each key.
_ROUND = 4096
# The most samples in a round, over all keys.
_LARGEST_ROUND = 1 << 19
# The latest alarms that a result lists.
_ALARMS = 100
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _dated(seconds: float) -> str | None:
    return None if np.isnan(seconds) else (_EPOCH + timedelta(seconds=seconds)).isoformat(timespec="milliseconds")


def _alarms(key: str, filtered: Filtered, times: Array | None) -> list[dict[str, Any]]:
    """Each has the reading's `time`, if the source has one, and the clock's time when it was `found`."""
    return [
        {
            "key": key or None,
            "sample": sample,
            "time": None if times is None else _dated(times[sample - filtered.first]),
            "found": _dated(time.time()),
        }
        for sample in filtered.faults[-_ALARMS:]
    ]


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
        self._alarms: list[dict[str, Any]] = snapshot.get("alarms", []) if snapshot else []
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
            "alarms": self._alarms,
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
        groups = {"": rows}
        if self._schema.key:
            keys, inverse = np.unique(rows.target.astype(str), return_inverse=True)
            by_key = rows[np.argsort(inverse, kind="stable")]
            edges = np.append(0, np.cumsum(np.bincount(inverse)))
            groups = {key: by_key[edges[k] : edges[k + 1]] for k, key in enumerate(keys.tolist())}
            self._keyless += len(groups.pop("", ()))
        if len(self._states.keys() | groups.keys()) > MOST_KEYS:
            raise InputError(f"The column {self._schema.key!r} has over {MOST_KEYS:,} keys. Check [filter] key.")
        # Assigning the longest first keeps the workers' loads even.
        order = sorted(groups, key=lambda key: -len(groups[key]))
        count = self._pool.size
        shares = {worker: order[worker::count] for worker in range(min(count, len(order)))}
        calls = {}
        for worker, share in shares.items():
            jobs = [(self._states.get(key), groups[key].features) for key in share]
            calls[worker] = (self._make, jobs)
        done = self._pool.map("filter", calls)
        self._rounds += 1
        records = []
        alarms = []
        for worker, share in shares.items():
            for key, filtered in zip(share, done[worker], strict=True):
                self._states[key] = filtered.state
                self._views.pop(key, None)
                alarms += _alarms(key, filtered, groups[key].times)
                if self._with_errors:
                    records.append(self._signal_record(key, filtered))
        alarms.sort(key=lambda alarm: (alarm["time"] or "", alarm["sample"]))
        self._alarms = (self._alarms + alarms)[-_ALARMS:]
        return records

    def _signal_record(self, key: str, filtered: Filtered) -> dict[str, Any]:
        """A filter's error. With no desired signal that is minus the output, which is what a beamformer is for."""
        name, signal = ("error", filtered.error) if self._schema.channels[-1] else ("output", -filtered.error)
        record = {"key": key or None, "first": filtered.first, "rate": self._schema.rate, name: signal.real.tolist()}
        if np.iscomplexobj(signal):
            record[f"{name}_imag"] = signal.imag.tolist()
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
            alarms=self._alarms,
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
