"""The workers as a method sees them, and what each of them keeps from one call to the next."""

import secrets
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from ssqp_stream.errors import WorkerStateLostError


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


class Workers(Protocol):
    """They may be threads or other processes."""

    @property
    def size(self) -> int: ...

    @property
    def remote(self) -> bool:
        """Whether they are other processes than the solver's."""

    def apply(self, function: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Call `function(worker_state, *arguments[k])` on each worker k that is listed, side by side."""
