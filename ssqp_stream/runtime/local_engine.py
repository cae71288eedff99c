"""The engine that keeps the solver and the workers in this process."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Self

from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.io.base import Cursor, Lane, Source
from ssqp_stream.jobs.spec import Job
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool

_POLL = 0.004


class LocalPool:
    """Workers in this thread, which are called one after another."""

    in_process = True

    def __init__(self, workers: Sequence[Callable[[], Any]]) -> None:
        self.size = len(workers)
        self.workers = list(self._run(dict(enumerate(workers))).values())

    def _run(self, calls: Mapping[int, Callable[[], Any]]) -> dict[int, Any]:
        """Each worker's call."""
        return {index: call() for index, call in calls.items()}

    def map(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        return self._run({k: partial(getattr(self.workers[k], method), *given) for k, given in arguments.items()})

    def close(self) -> None:
        self.map("close", dict.fromkeys(range(self.size), ()))

    def ready(self, cursors: Mapping[int, Any], timeout: float) -> list[int]:
        deadline = time.monotonic() + timeout
        patience = timeout if len(cursors) == 1 else 0.0
        while True:
            answers = self.map("wait", {index: (lane_cursors, patience) for index, lane_cursors in cursors.items()})
            ready = [index for index, has_rows in answers.items() if has_rows]
            if ready or time.monotonic() >= deadline:
                return ready
            time.sleep(_POLL)


class ThreadPool(LocalPool):
    """Each worker has a thread of its own, since a reader may be tied to the thread that opened it."""

    def __init__(self, workers: Sequence[Callable[[], Any]]) -> None:
        self._threads = [ThreadPoolExecutor(1, "ssqp-worker") for _ in workers]
        super().__init__(workers)

    def _run(self, calls: Mapping[int, Callable[[], Any]]) -> dict[int, Any]:
        """Of several errors, that of the lowest worker is raised, once all the calls have ended."""
        replies = {index: self._threads[index].submit(call) for index, call in calls.items()}
        wait(replies.values())
        return {index: reply.result() for index, reply in replies.items()}

    def close(self) -> None:
        super().close()
        for thread in self._threads:
            thread.shutdown()


class LocalEngine:
    """Nothing can be lost or out of sight in one process, so several of an engine's duties are empty here."""

    def __init__(self, job: Job) -> None:
        # A user's own objective need not be safe on several threads, and a filter changes the process's warnings.
        self._threaded = isinstance(job.subject, ModelSpec)
        self._pool = LocalPool([])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.close()

    def relay(self, lane: Lane, columns: Sequence[str]) -> Lane:
        return lane

    def release(self, cursors: Sequence[Cursor]) -> None:
        pass

    def publish(self, iterate: Result) -> None:
        pass

    def start(self, workers: Sequence[Callable[[], Any]]) -> None:
        self._pool = ThreadPool(workers) if self._threaded and len(workers) > 1 else LocalPool(workers)

    def install(self, solver: Callable[[Pool], Any]) -> None:
        self._solver = solver(self._pool)

    def check(self, source: Source) -> None:
        pass

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._solver, method)(*arguments)
