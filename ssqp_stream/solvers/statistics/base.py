"""The interface of a statistic: a summary of rows that can be added up, and what is made of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.abilities import Ability, Need
from ssqp_stream.solvers.sqp_line_search import Iterate
from ssqp_stream.solvers.statistics.summaries import Summaries

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class Fit(ABC):
    """A solve's or a stream's present model, as a statistic sees it."""

    program: Program
    point: Iterate
    rows: int  # so far
    remembered: float  # about how many of them still count
    final: bool  # whether someone will keep this model
    converged: bool = True  # a stream's always counts as such
    drifting: bool = False  # whether it has left the fit of all its rows, to follow the latest

    @abstractmethod
    def summary(self, statistic: "Statistic[Summary]") -> Summary:
        """Of all the rows so far. In a solve this costs a pass."""

    @abstractmethod
    def expansion(self) -> QuadraticModel | None:
        """Their summed loss about the point, unless there are too few rows yet."""

    @abstractmethod
    def weight(self) -> float:
        """Of that sum."""


class Statistic(ABC, Generic[Summary]):
    """A solve measures its shards and a stream its rounds, with the same class."""

    # The field of `Summaries` that holds its summary.
    field: ClassVar[str]
    # What it needs of a streaming method.
    ability: ClassVar[Ability] = Ability.QUADRATIC_MODEL
    # Whether `measure` depends on the model. If so, a stream measures rows some time after it has learnt them.
    at_fit: ClassVar[bool] = False
    # Whether a stream that goes on from a solve has that solve's rows measured for it.
    from_solve: ClassVar[bool] = True
    # Whether rows are measured as they are read, at the model that has yet to learn them.
    before_fit: ClassVar[bool] = False

    def __init__(self, program: Program) -> None:
        self.inference = program.inference

    @classmethod
    @abstractmethod
    def asked_as(cls, program: Program) -> str | None:
        """The setting that asks for it, as the user wrote it, or None."""

    @classmethod
    def need(cls, asked_as: str) -> Need:
        return Need(cls.ability, asked_as, f"leave out {asked_as}")

    @abstractmethod
    def measure(self, model: FeatureModel, x: Array, count: int, rows: Rows) -> Summary:
        """Of finite rows, which are some of `count`. It may run on a worker."""

    @abstractmethod
    def merged(self, model: FeatureModel, earlier: Summary, later: Summary) -> Summary:
        """Of the rows of both."""

    def compacted(self, model: FeatureModel, x: Array, summary: Summary) -> Summary:
        """In a size that does not grow with the rows. This may lose detail, which `merged` must not."""
        return summary

    def faded(self, summary: Summary, keep: float) -> Summary:
        """With each row at `keep` times its weight."""
        return summary

    def reconciled(self, program: Program, x: Array, summary: Summary) -> Summary:
        """Of a stream whose model is x, such that the program that it implies has a solution."""
        return summary

    def upgraded(self, summaries: Summaries) -> Summaries:
        """Stored ones, in today's form."""
        return summaries

    def admit(self, summaries: Summaries, rows: Rows) -> None:
        """Refuse rows that could not be measured, before any of them is learnt."""

    def retuned(self, fit: Fit, summaries: Summaries) -> Summaries | None:
        """With what it has found anew for `revised`, if it is time for that."""
        return None

    def revised(self, program: Program, summaries: Summaries) -> Program:
        """With the constraints and penalties that the rows so far imply."""
        return program

    def fields(self, fit: Fit, names: Sequence[str]) -> dict[str, Any]:
        """Its part of a result."""
        return {}

    def warnings(self, summaries: Summaries) -> list[str]:
        """For a stream's result."""
        return []
