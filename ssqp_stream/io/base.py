"""What a connector implements. It registers through an entry point; see docs/architecture.md."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ssqp_stream.result import Result

Position = Any  # A lane's own record of how far it has read: plain JSON values, never changed in place.
# The key that marks a position in a file whose cursor's `skip` counts comments as records, as the first release did.
COUNTS_COMMENTS = "counts_comments"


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
    detected: Mapping[str, Any] = field(default_factory=dict, kw_only=True)  # guesses about the format, to show
    # Values that every record has by its place, such as a partition's. Each is a column only for a job that names it.
    constants: Mapping[str, str | None] = field(default_factory=dict, kw_only=True)

    def skipping(self, records: int) -> tuple[int, int]:
        """The rows that a cursor's `skip` passes over here, and what is then left of it."""
        return min(records, len(self.table)), max(0, records - len(self.table))

    def cursor(self, taken: int) -> Cursor:
        """Where reading goes on after this many of the chunk's records."""
        return Cursor(self.end) if taken == self.table.num_rows else Cursor(self.start, taken)


class Reader(ABC):
    """An open lane, which gives its records in order."""

    # Records that the source has and this reader has not yet returned, if that is known.
    lag: int | None = None
    # Why nothing can be read just now, while the reader keeps trying.
    trouble: str | None = None

    @abstractmethod
    def read(self, timeout: float) -> Chunk | None:
        """The next records, or None if none came in `timeout` seconds. Raises EOFError at the end."""

    def close(self) -> None:  # noqa: B027
        pass


class Lane(ABC):
    """A part of a source that one worker reads in order. It is pickled, so it holds no connection."""

    # How much it holds, in any unit shared by the source's lanes, if that is known.
    size: float | None = None
    # Where it begins.
    origin: Cursor = Cursor()

    @abstractmethod
    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        """Read at least these columns, from `position`."""


class Source(ABC):
    """Made as `Source(spec, folder)` from the job's [source] table."""

    # Whether rows arrive over time, so that a round takes what is there and does not wait for its full share.
    live = False
    # Whether only the process that made the source can read it, and only once.
    local = False
    # Whether it is sure to end.
    finite = True
    # Whether its lanes run side by side in time, as a topic's partitions do and a file's parts do not.
    parallel_in_time = False
    # Whether a lane gives the same chunks each time it is opened, so that a solve may read it twice and keep no rows.
    repeatable = False

    @abstractmethod
    def preview(self) -> Chunk:
        """The first records, with every column. They are read again through the lanes."""

    @abstractmethod
    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> Sequence[Lane]:
        """About this many lanes, which between them hold each record once: all, or those after a run's `cursors`."""

    def ordered_parts(self) -> int:
        """How many of its parts keep their own order. Asked for so many lanes, `split` must give each its own."""
        return 1

    def probe(self) -> Callable[[], None] | None:
        """Something to call on each worker's machine, which raises InputError if that cannot see the source."""
        return None

    def commit(self, cursors: Sequence[Cursor]) -> None:  # noqa: B027
        """The records before these cursors are safely in the model."""

    def close(self) -> None:  # noqa: B027
        """Take no more records. A local source's lane then ends, after those that it has."""


class Sink(ABC):
    """Made as `Sink(spec, folder, mark)` from a [[sink]] table. On resuming, `mark` is what `flush` last returned.

    An OSError is an outage, and the call is made again later. So a `write` that raises one must have written nothing.
    """

    # Whether resuming takes back what was written after the mark. If so, it is given each prediction exactly once.
    rewinds = False

    @abstractmethod
    def write(self, records: Sequence[Result]) -> None: ...

    def flush(self) -> Any:
        """Make what was written durable. Returns plain JSON values that say how far that is."""
        return None

    def close(self) -> None:
        self.flush()


def chunks(source: Source, columns: list[str]) -> Iterator[Chunk]:
    """All of a finite source's records, in order."""
    for lane in source.split(1):
        with closing(lane.open(lane.origin.position, columns)) as reader, suppress(EOFError):
            while True:
                if (chunk := reader.read(1.0)) and chunk.table.num_rows:
                    yield chunk
