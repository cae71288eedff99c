"""What an engine implements. It registers through an entry point; see docs/architecture.md."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol

from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Cursor, Lane, Source
from ssqp_stream.io.registry import plugin
from ssqp_stream.jobs.spec import Job
from ssqp_stream.result import Result
from ssqp_stream.runtime.counters import Reading
from ssqp_stream.runtime.serving.predictions import Predictions
from ssqp_stream.solvers.online.workers import Calls, Combine


class Pool(Protocol):
    """The workers, as the solver sees them. A call may run twice, so it must say all that it depends on."""

    size: int

    def map(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Call a method on each of these workers, side by side."""

    def ready(self, cursors: Mapping[int, Any], timeout: float) -> list[int]:
        """Those of the workers that have something to read, waiting up to `timeout` for the first."""


@dataclass(frozen=True)
class PooledWorkers:
    """A pool as a streaming method sees it. It is taken to be remote unless it has a true `in_process`."""

    pool: Pool

    @property
    def size(self) -> int:
        return self.pool.size

    @property
    def remote(self) -> bool:
        return not getattr(self.pool, "in_process", False)

    def apply(self, function: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        return self.pool.map("apply", {worker: (function, *given) for worker, given in arguments.items()})

    def reduce(self, function: Callable[..., Any], arguments: Calls, combine: Combine) -> list[Any]:
        return combined(
            self.pool, "apply", {worker: (function, *given) for worker, given in arguments.items()}, combine
        )


def combined(pool: Pool, method: str, arguments: Mapping[int, tuple[Any, ...]], combine: Combine) -> list[Any]:
    """As `map`, with the replies combined. A pool that has a `reduce` of this form may do so on their way."""
    if not arguments:
        return []
    if reduce := getattr(pool, "reduce", None):
        return list(reduce(method, arguments, combine))
    return combine(list(pool.map(method, arguments).values()))


@dataclass(frozen=True)
class Update:
    """What the solver's `advance` returns."""

    iterates: list[Result]
    ended: bool
    moved: bool = True  # whether any record was read
    dead_letters: Sequence[dict[str, Any]] = ()
    trouble: str | None = None
    signals: Sequence[dict[str, Any]] = ()  # blocks of a filter's error
    reading: Reading | None = None
    predictions: Sequence[Predictions] = ()
    ended_lanes: Sequence[int] = ()
    bulky: bool = False  # whether putting off a snapshot costs memory


class Engine(Protocol):
    """Made as `Engine(job)`. It decides where the solver and the workers live, and holds no algorithm."""

    def __enter__(self) -> "Engine": ...

    def __exit__(self, *error: object) -> None: ...

    def relay(self, lane: Lane, columns: Sequence[str]) -> Lane:
        """A lane that workers can read, for one that only this process can."""

    def release(self, cursors: Sequence[Cursor]) -> None:
        """No one will ask again for the records before these cursors, one for each lane that was relayed."""

    def start(self, workers: Sequence[Callable[[], Any]]) -> None: ...

    def install(self, solver: Callable[[Pool], Any]) -> None:
        """Make the solver, in place of any earlier one."""

    def check(self, source: Source) -> None:
        """Wait for the workers, and call the source's probe where each of them is."""

    def call(self, method: str, *arguments: Any) -> Any:
        """Call the solver. Raises SolverLostError if it has died."""

    def publish(self, iterate: Result) -> None:
        """Offer the newest iterate to the engine's own subscribers, without waiting."""


def _has_ray() -> bool:
    try:
        import_module("ray")
    except ImportError:
        return False
    return True


def choose_engine(job: Job) -> Engine:
    name = job.run.engine
    if name == "auto":
        name = "ray" if (job.run.workers > 1 and _has_ray()) or job.run.address else "local"
    if name == "ray" and not _has_ray():
        raise InputError('Ray is not installed here. Install it, or set [run] engine = "local" and leave out address.')
    engine: Engine = plugin("engine", name)(job)
    return engine
