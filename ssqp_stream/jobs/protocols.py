"""What a connector or an engine implements. Each registers through an entry point; see docs/architecture.md."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pyarrow as pa

from ssqp_stream.result import Result

Position = Any  # A lane's own record of how far it has read: plain JSON values, never changed in place.


@dataclass(frozen=True)
class Cursor:
    """Go to `position`, then pass over `skip` records."""

    position: Position = None
    skip: int = 0


@dataclass(frozen=True)
class Fault:
    """Why a record could not be decoded, and its text."""

    reason: str
    text: str


@dataclass
class Chunk:
    """Consecutive records. One that could not be decoded is a row of nulls, with an entry in `faults`."""

    table: pa.Table
    start: Position
    end: Position
    place: Callable[[int], str]  # a row's index → where a person would find it
    faults: dict[int, Fault] = field(default_factory=dict)

    def cursor(self, taken: int) -> Cursor:
        """Where reading goes on after this many of the chunk's records."""
        return Cursor(self.end) if taken == self.table.num_rows else Cursor(self.start, taken)


class Reader(Protocol):
    def read(self, timeout: float) -> Chunk | None:
        """The next records, or None if none came in `timeout` seconds. Raises EOFError at the end."""

    def close(self) -> None: ...


class Lane(Protocol):
    """A part of a source that one worker reads in order. It is pickled, so it holds no connection."""

    @property
    def size(self) -> float | None:
        """How much it holds, in any unit shared by the source's lanes, if that is known."""

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        """Read at least these columns, from `position`, or from the start if that is None."""


class Source(Protocol):
    """Made as `Source(spec, folder)` from the job's [source] table."""

    # Whether rows arrive over time, so that a round takes what is there and does not wait for its full share.
    live: bool
    # Whether only the process that made the source can read it, and only once.
    local: bool
    # Whether it is sure to end.
    finite: bool

    def preview(self) -> Chunk:
        """The first records, with every column. They are read again through the lanes."""

    def split(self, count: int) -> Sequence[Lane]:
        """About this many lanes, which between them hold each record once."""


class Sink(Protocol):
    """Made as `Sink(spec, folder)` from a [[sink]] table."""

    def write(self, records: Sequence[Result]) -> None: ...

    def close(self) -> None: ...


class Pool(Protocol):
    """The workers, as the solver sees them. A call may run twice, so it must say all that it depends on."""

    size: int

    def map(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Call a method on each of these workers, side by side."""

    def ready(self, cursors: Mapping[int, Any], timeout: float) -> list[int]:
        """Those of the workers that have something to read, waiting up to `timeout` for the first."""


@dataclass(frozen=True)
class Update:
    """What the solver's `advance` returns."""

    iterates: list[Result]
    ended: bool


class Solver(Protocol):
    """The solver, as the driver sees it."""

    def call(self, method: str, *arguments: Any) -> Any: ...


class Engine(Protocol):
    """Made as `Engine(job)`. It decides where the solver and the workers live, and holds no algorithm."""

    def __enter__(self) -> "Engine": ...

    def __exit__(self, *error: object) -> None: ...

    def relay(self, lane: Lane, columns: Sequence[str]) -> Lane:
        """A lane that workers can read, for one that only this process can."""

    def start(self, solver: Callable[[Pool], Any], workers: Sequence[Callable[[], Any]]) -> Solver: ...
