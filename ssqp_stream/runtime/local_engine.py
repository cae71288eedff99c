"""The engine that keeps the solver and the workers in this process."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from ssqp_stream.io.base import Cursor, Lane, Source
from ssqp_stream.jobs.spec import Job
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool

_POLL = 0.004


class LocalPool:
    """Workers in this process, which are called one after another."""

    in_process = True

    def __init__(self, workers: Sequence[Any]) -> None:
        self.workers = workers
        self.size = len(workers)

    def map(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        return {index: getattr(self.workers[index], method)(*given) for index, given in arguments.items()}

    def ready(self, cursors: Mapping[int, Any], timeout: float) -> list[int]:
        deadline = time.monotonic() + timeout
        patience = timeout if len(cursors) == 1 else 0.0
        while True:
            ready = [
                index for index, lane_cursors in cursors.items() if self.workers[index].wait(lane_cursors, patience)
            ]
            if ready or time.monotonic() >= deadline:
                return ready
            time.sleep(_POLL)


class LocalEngine:
    """Nothing can be lost or out of sight in one process, so several of an engine's duties are empty here."""

    def __init__(self, job: Job) -> None:
        self._workers: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for worker in self._workers:
            worker.close()

    def relay(self, lane: Lane, columns: Sequence[str]) -> Lane:
        return lane

    def release(self, cursors: Sequence[Cursor]) -> None:
        pass

    def publish(self, iterate: Result) -> None:
        pass

    def start(self, workers: Sequence[Callable[[], Any]]) -> None:
        self._workers = [make() for make in workers]

    def install(self, solver: Callable[[Pool], Any]) -> None:
        self._solver = solver(LocalPool(self._workers))

    def check(self, source: Source) -> None:
        pass

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._solver, method)(*arguments)
