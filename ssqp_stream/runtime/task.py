"""What the driver needs of a job of any kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Lane, Source
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool
from ssqp_stream.runtime.solver import Solver


class Task(ABC):
    """A kind of job. It says how to make the solver and the workers, which an engine then hosts.

    A change is tried on a shallow copy, so it replaces attributes and alters none in place.
    """

    source: Source
    columns: Sequence[str]
    lanes: Sequence[Lane]
    workers: int | None = None  # by default as the job says, but no more than there are lanes
    infeasible: Result | None = None
    # What a saved model needs besides its coefficients.
    model: dict[str, Any] | None = None

    @abstractmethod
    def solver(self, snapshot: Any) -> Callable[[Pool], Solver]:
        """How to make the solver, from its own earlier `snapshot()` or None."""

    @abstractmethod
    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]: ...

    def local_lanes(self) -> dict[int, Sequence[str]]:
        """Those that only this process can read, and the columns that are wanted of each."""
        return dict.fromkeys(range(len(self.lanes)), self.columns) if self.source.local else {}

    def stop_taking_rows(self) -> None:
        """The local lanes then end, after the rows that they have."""
        self.source.close()

    def describe(self) -> dict[str, Any]:
        """What a checkpoint must hold for this task to be made again."""
        return {}

    def catch_up(self, snapshot: Any) -> None:  # noqa: B027
        """Take in what the solver has learnt that a change may refer to."""

    def after_change(self, snapshot: Any) -> Any:
        """The snapshot from which to go on under constraints that have just changed."""
        return snapshot

    def replace_constraint(self, name: str, table: Any) -> None:
        raise InputError("This job's constraints cannot change while it runs.")

    def add_constraint(self, table: Any) -> None:
        raise InputError("This job's constraints cannot change while it runs.")

    def remove_constraint(self, name: str) -> None:
        raise InputError("This job's constraints cannot change while it runs.")

    def spelt_key(self, text: str) -> str:
        """As the job spells a key that a row would write so."""
        return text

    def predict(self, rows: Any, iterate: Result) -> dict[str, list[float | None]]:
        """The fields of an answer to POST /predict."""
        raise InputError("This job fits no linear model, so it makes no predictions.")
