"""What an estimator with a `key` has learnt."""

from collections.abc import Callable
from typing import Any

from ssqp_stream.arrays import Array
from ssqp_stream.estimators.fitted import FittedModel
from ssqp_stream.io.changes import whole
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import Result
from ssqp_stream.solvers.batch.loop import KnownPass
from ssqp_stream.solvers.keys.in_memory import LocalKeys, solve_keys
from ssqp_stream.solvers.online.stream import Stream


class KeyedModel(FittedModel):
    """It always has a stream, and keeps the threads that it began with."""

    _keys: LocalKeys | None = None
    _answer: Result | None = None  # of a solve, until more rows come
    threads = 1

    def _local_keys(self) -> LocalKeys:
        self._keys = self._keys or LocalKeys.started(self._program, self.definition.settings, self.threads)
        self._stream = self._keys.stream = self._stream or self._keys.stream
        return self._keys

    def _as_stream(self) -> Stream:
        return self._local_keys().stream

    def _use_threads(self, stream: Stream, threads: int) -> None:
        self._answer = None

    def _go_on_from(self, earlier: FittedModel) -> None:
        assert isinstance(earlier, KeyedModel)
        self._keys = earlier._keys
        self.threads = earlier.threads

    def solve(
        self, rows: Rows, threads: int, refuse_gaps: Callable[[], None], known: KnownPass | None
    ) -> tuple[Result, None]:
        definition = self.definition
        rows = self._linear_model.conformed(rows)
        self._keys, self._answer = solve_keys(self._program, definition.settings, rows, definition.names, threads)
        self._stream = self._keys.stream
        return self._answer, None

    def predictor(self, rows: Rows) -> Array:
        return self.settled_stream().method.predictor(rows)

    @property
    def result(self) -> Result:
        return Result(whole(self._answer or self._local_keys().result(self.definition.names)), seconds=self.seconds)

    def export(self) -> dict[str, Any]:
        shards = self._local_keys().shards()
        return super().export() | {"shards": shards, "result": self._answer and dict(whole(self._answer))}

    def _resume(self, snapshot: dict[str, Any], saved: dict[str, Any]) -> None:
        self.threads = saved["threads"]
        self._keys = LocalKeys.resumed(snapshot, saved["shards"], self._program, self.definition.settings, self.threads)
        self._stream = self._keys.stream
        self._answer = saved["result"] and Result(saved["result"])
