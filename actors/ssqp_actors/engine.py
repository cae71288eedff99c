"""The engine that runs the solver and each worker as a Ray actor."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Self

from ssqp_actors.cluster import connection
from ssqp_stream.jobs.protocols import Lane, Pool, Solver
from ssqp_stream.jobs.spec import Job


class RayEngine:
    """Ray is imported only once the job is known to be sound."""

    def __init__(self, job: Job) -> None:
        self._job, self._stack = job, ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(connection(self._job.run.address))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def relay(self, lane: Lane, columns: Sequence[str]) -> Lane:
        from ssqp_actors.relay import relayed

        return self._stack.enter_context(relayed(lane, columns))

    def start(self, solver: Callable[[Pool], Any], workers: Sequence[Callable[[], Any]]) -> Solver:
        from ssqp_actors.actors import Crew

        crew = Crew(solver, workers, self._job.folder)
        self._stack.callback(crew.close)
        return crew
