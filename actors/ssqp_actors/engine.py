"""The engine that runs the solver and each worker as a Ray actor."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any, Self

from ssqp_actors.cluster import connection, submitted
from ssqp_stream.io.base import Cursor, Lane, Source
from ssqp_stream.jobs.spec import Job
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool


class RayEngine:
    """Ray is imported only once the job is known to be valid."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._stack = ExitStack()
        self._address = job.run.address or ("auto" if submitted() else None)
        self._relayed: list[Any] = []
        self._publish: Callable[[Result], None] | None = None

    def __enter__(self) -> Self:
        self._stack.enter_context(connection(self._address))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def relay(self, lane: Lane, columns: Sequence[str]) -> Lane:
        from ssqp_actors.relay import relayed

        relayed_lane: Lane = self._stack.enter_context(relayed(lane, columns))
        self._relayed.append(relayed_lane)
        return relayed_lane

    def release(self, cursors: Sequence[Cursor]) -> None:
        for lane, cursor in zip(self._relayed, cursors, strict=True):
            lane.release(cursor)

    def start(self, workers: Sequence[Callable[[], Any]]) -> None:
        from ssqp_actors.actors import ActorGroup
        from ssqp_actors.publisher import publishing

        self._actors = self._stack.enter_context(closing(ActorGroup(workers, self._job.folder, bool(self._address))))
        if self._job.run.name:
            self._publish = self._stack.enter_context(publishing(self._job.run.name))

    def install(self, solver: Callable[[Pool], Any]) -> None:
        self._actors.install(solver)

    def check(self, source: Source) -> None:
        self._actors.check(source.probe())

    def call(self, method: str, *arguments: Any) -> Any:
        return self._actors.call(method, *arguments)

    def publish(self, iterate: Result) -> None:
        if self._publish:
            self._publish(iterate)
