"""The workers as a method sees them, and what each of them keeps from one call to the next."""

import secrets
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

from ssqp_stream.errors import WorkerStateLostError

# Each worker's arguments.
Calls = Mapping[int, tuple[Any, ...]]
# Takes some workers' replies, in their order, and gives a list of the same kind that is no longer and means the same.
Combine = Callable[[list[Any]], list[Any]]


class Version(NamedTuple):
    """Names one value of something that workers keep. No two solvers share a `lineage`."""

    lineage: str
    number: int = 0

    @classmethod
    def first(cls) -> "Version":
        return cls(secrets.token_hex(8))

    def following(self) -> "Version":
        return Version(self.lineage, self.number + 1)


class WorkerState:
    """What one worker keeps, by name.

    A call says which version it needs. So a worker that has been restarted, or has served a lost solver's late call,
    cannot answer from the wrong value. It raises an error, and the job goes back to its last snapshot.
    """

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Version, Any]] = {}

    def keep(self, name: str, version: Version, value: Any) -> None:
        self._kept[name] = (version, value)

    def get(self, name: str, version: Version) -> Any:
        held, value = self._kept.get(name, (None, None))
        if held != version:
            raise WorkerStateLostError(f"A worker no longer has its {name}.")
        return value

    def advance(self, name: str, version: Version) -> Any:
        """For a call that changes the value. The version moves on first, so that no call can take effect twice."""
        value = self.get(name, version)
        self.keep(name, version.following(), value)
        return value

    def pop(self, name: str, version: Version) -> Any:
        value = self.get(name, version)
        del self._kept[name]
        return value


class Versions:
    """The solver's account of a value that each worker keeps, and that each call advances."""

    def __init__(self) -> None:
        self.first = Version.first()
        self._current: dict[int, Version] = {}

    def for_call(self, worker: int) -> Version:
        version = self._current.get(worker, self.first)
        self._current[worker] = version.following()
        return version


class Workers(Protocol):
    """They may be threads or other processes."""

    @property
    def size(self) -> int: ...

    @property
    def remote(self) -> bool:
        """Whether they are other processes than the solver's."""

    def apply(self, function: Callable[..., Any], arguments: Calls) -> dict[int, Any]:
        """Call `function(worker_state, *arguments[k])` on each worker k that is listed, side by side."""

    def reduce(self, function: Callable[..., Any], arguments: Calls, combine: Combine) -> list[Any]:
        """As `apply`, with the replies combined, perhaps on their way."""


class Threads:
    """Workers for rows that are already in this process. No thread outlasts a call."""

    remote = False

    def __init__(self, size: int) -> None:
        self.size = size
        self._states = [WorkerState() for _ in range(size)]

    def apply(self, function: Callable[..., Any], arguments: Calls) -> dict[int, Any]:
        with ThreadPoolExecutor(self.size) as threads:
            replies = {k: threads.submit(function, self._states[k], *given) for k, given in arguments.items()}
        return {worker: reply.result() for worker, reply in replies.items()}

    def reduce(self, function: Callable[..., Any], arguments: Calls, combine: Combine) -> list[Any]:
        return combine(list(self.apply(function, arguments).values()))
