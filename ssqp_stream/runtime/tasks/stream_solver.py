"""The solver of a streaming job."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ssqp_stream.arrays import dense
from ssqp_stream.problem.program import Program
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool, PooledWorkers, Update
from ssqp_stream.runtime.scheduler import Arguments, ReadScheduler
from ssqp_stream.runtime.solver import RoundSolver
from ssqp_stream.solvers.keys.keyed import KeyedTracking
from ssqp_stream.solvers.keys.parcels import Parcel
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import HandOver, Plan, Report
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.online.workers import Combine
from ssqp_stream.solvers.reporting import stream_result
from ssqp_stream.solvers.select import stream_method
from ssqp_stream.solvers.settings import Settings

# On a live source with a backlog, rounds grow up to this many times their planned size.
_MOST_CATCH_UP = 64
# A solver that learns the rows itself holds all of a round's.
_MOST_HANDED_OVER = 1 << 16


def _signature(program: Program) -> list[list[Any]]:
    return [[member.name, len(member.lower)] for member in program.constraints.members]


class StreamSolver(RoundSolver):
    """Runs a streaming method, with the workers reading each round's rows."""

    def __init__(
        self,
        program: Program,
        names: Sequence[str],
        settings: Settings,
        keyed: bool,
        scheduler: Callable[[Pool], ReadScheduler],
        snapshot: Any,
        pool: Pool,
        change: ColumnChange | None = None,
        row_by_row: bool = False,
    ) -> None:
        super().__init__(scheduler(pool))
        self._names = names
        self._catch_up = 1
        if snapshot:
            same_problem = snapshot["constraints"] == _signature(program)
            self._use(Stream.resumed(snapshot, program, settings, change, same_problem))
        else:
            self._use(Stream(stream_method(program, settings, keyed, row_by_row)))
        self._unpublished = self.method.state.tally.used > 0

    def _use(self, stream: Stream) -> None:
        self._stream = stream
        self.method = stream.method
        self.method.workers = PooledWorkers(self.scheduler.pool)

    def snapshot(self) -> dict[str, Any]:
        snapshot = {
            "state": self.method.saved(),
            "ledger": self.scheduler.ledger,
            "constraints": _signature(self.method.program),
        }
        if isinstance(self.method, KeyedTracking):
            self.method.freeze_shards()
            snapshot["shards"] = {}
        return snapshot

    def collect_shards(self) -> tuple[Mapping[int, Parcel[bytes] | None], bool]:
        """Some of the last snapshot's shards that differ from those of the one before, and whether there are more."""
        assert isinstance(self.method, KeyedTracking)
        return self.method.collect_shards()

    def restore_shards(self, shards: Mapping[int, bytes], last: bool) -> None:
        """A solver whose snapshot has shards is given them all before any other call."""
        assert isinstance(self.method, KeyedTracking)
        self.method.restore_shards(shards, last)

    def advance(self, seconds: float, every: bool) -> Update:
        if self._unpublished:
            self._unpublished = False
            return self.scheduler.update([self._result("running")], *self._counts())
        update = super().advance(seconds, every)
        self.scheduler.check_rejects(self._good_rows(), final=False)
        return replace(update, dead_letters=[*update.dead_letters, *self._refused_rows()])

    def _refused_rows(self) -> Iterator[dict[str, Any]]:
        """As dead letters. The records are gone by now, so each is given as the model read it."""
        if not isinstance(self.method, KeyedTracking):
            return
        while self.method.refused:
            rows = self.method.refused.pop(0)
            assert rows.keys is not None
            keys = rows.keys.labels[rows.keys.codes].tolist()
            for key, values, target in zip(keys, dense(rows.features).tolist(), rows.target.tolist(), strict=True):
                record = {"key": key, "features": dict(zip(self._names, values, strict=False)), "target": target}
                yield {"position": f"key {key!r}", "reason": "its key is past the limit", "record": json.dumps(record)}

    def _good_rows(self) -> int:
        """Those that show that the source is read rightly."""
        return int(self.method.state.tally.used)

    def _counts(self) -> tuple[int, int]:
        return self.method.state.tally.used, self.method.state.tally.rejected

    def _round(self, timeout: float) -> bool:
        return self._stream.round(partial(self._reports, timeout))

    def _reports(self, timeout: float, plan: Plan) -> list[Report]:
        return self._gather(timeout, plan.rows, lambda worker: (plan.for_worker(worker),), self._stream.combine)

    def _gather(self, timeout: float, rows: int, arguments: Arguments, combine: Combine = list) -> list[Any]:
        if reports := self.scheduler.round(rows * self._catch_up, timeout, arguments, combine):
            behind = self.scheduler.backlog and not self.method.settings.scheduled
            if isinstance(self._stream.plan, HandOver) and rows * self._catch_up >= _MOST_HANDED_OVER:
                behind = False
            self._catch_up = min(2 * self._catch_up, _MOST_CATCH_UP) if behind else max(1, self._catch_up // 2)
        return reports

    def finish(self) -> Result:
        if self.scheduler.ended and (self.scheduler.max_delay is None or self.scheduler.ledger.rejects.count):
            self.scheduler.check_rejects(self._good_rows(), final=True)
        self._stream.polish()
        return super().finish()

    def _result(self, status: str) -> Result:
        return self.scheduler.added_to(stream_result(self._stream, self._names, status))
