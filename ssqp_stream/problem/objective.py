"""What the solvers need of the sampled objective f(x) = E f_i(x)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import Subsample, SubsampleRule
from ssqp_stream.storage.legacy import former_classes


@dataclass(frozen=True)
class Sampling:
    """Which rows of a sweep estimate the curvature, and which are set aside. The default is all, and none."""

    rate: float = 1.0
    phase: float = 0.0
    shift: Array | None = None
    probes: Array | None = None  # (2, size): random directions of unit length in the metric
    influence: tuple[float, float] = (0.0, 0.0)  # weights of ℓ′² and ℓ″ in a row's influence
    cutoff: float = math.inf  # rows of this much influence are set aside
    draw: bool = False  # also return the rows picked for the curvature, weighted to stand for all
    factored: bool = False  # keep the curvature as a factor, which costs more and resolves more
    least_curvature: float = 0.0  # added to ℓ″ in a row's influence, so that a wild row has some however it is fitted
    subsample: SubsampleRule | None = None  # also return a sample of the rows that are not set aside
    # Half of a dense row's chance of being picked follows its leverage. These weigh 1 and ℓ″ in the other half.
    base: tuple[float, float] = (1.0, 0.0)


EVERY_ROW = Sampling()
NO_ROW = Sampling(rate=0.0)


@dataclass(frozen=True)
class RowCounts:
    """Rows seen, and the summed loss of the model that had not yet learnt them."""

    used: int = 0
    rejected: int = 0
    weight: float = 0.0
    loss: float = 0.0
    probes: int = 0  # sample gradients beyond one for each row

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.used + other.used,
            self.rejected + other.rejected,
            self.weight + other.weight,
            self.loss + other.loss,
            self.probes + other.probes,
        )


@dataclass(frozen=True)
class PassResult:
    """The outcome of one pass over some rows at a fixed point."""

    expansion: QuadraticModel  # of the rows not set aside
    aside: Sequence[Rows]
    tally: RowCounts
    drawn: Sequence[Rows] = ()
    subsamples: Sequence[Subsample] = ()
    # For a stream's monitor: rows picked at random, and a run of consecutive ones.
    audited: Sequence[Rows] = ()
    window: Sequence[Rows] = ()

    def __add__(self, other: "PassResult") -> "PassResult":
        return PassResult(
            self.expansion + other.expansion,
            (*self.aside, *other.aside),
            self.tally + other.tally,
            (*self.drawn, *other.drawn),
            (*self.subsamples, *other.subsamples),
            (*self.audited, *other.audited),
            (*self.window, *other.window),
        )


def total(sweeps: Iterable[PassResult]) -> PassResult:
    return reduce(PassResult.__add__, sweeps)


@dataclass(frozen=True)
class Minibatch:
    """What one step needs of its rows."""

    gradient: Array  # summed
    counts: RowCounts
    sample: Rows  # some of the rows, weighted to stand for all, on which to judge the step's length


class Objective(ABC):
    """Values and gradients are weighted sums over the rows given, not means."""

    size: int
    quadratic: bool = False
    wide: bool = False  # whether its curvature is only sketched
    sparse: bool = False  # whether its rows are
    first_order: bool = False  # whether a stream of it keeps only a diagonal
    can_factor: bool = False  # whether it heeds `Sampling.factored`
    may_be_unbounded: bool = False  # whether it can fall towards 0 for ever
    linked: bool = False  # whether it is a function of log-odds or log-means

    spent: int = 0  # sample gradients that no result has counted yet
    gradient_error: float = 0.0  # relative, beyond rounding
    hessian_error: float = 0.0  # the least eigenvalue that can be trusted, on a unit diagonal
    # An error in the objective is judged against its value, or against this if that is less.
    largest_scale: float = math.inf

    @abstractmethod
    def value(self, x: Array, rows: Rows) -> float: ...

    @abstractmethod
    def gradient(self, x: Array, rows: Rows) -> Array: ...

    @abstractmethod
    def sweep(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> PassResult: ...

    @abstractmethod
    def minibatch(self, x: Array, rows: Rows, sampling: Sampling = EVERY_ROW) -> Minibatch:
        """As `sweep`, without the Hessian."""

    @abstractmethod
    def slope_lost(self, x: Array, direction: Array, batch: Minibatch) -> Callable[[float], float]:
        """As a function of t: (∇f(x) − ∇f(x − t·direction))·direction, summed over the batch's sample."""

    def coefficient_names(self, names: Sequence[str]) -> Sequence[str]:
        """From those of the columns."""
        return names

    def described(self, x: Array) -> dict[str, Any]:
        """The fields of a result that only this kind of objective has."""
        return {}

    def take_spent(self) -> int:
        spent = self.spent
        self.spent = 0
        return spent

    def counted(self, sweep: PassResult) -> PassResult:
        """With every gradient since the last count in its tally."""
        return replace(sweep, tally=replace(sweep.tally, probes=self.take_spent() - sweep.tally.used))

    def curvature_of(self, x: Array, sample: Rows, sampling: Sampling) -> Hessian:
        """Summed over a minibatch's sample, which `sampling` picked."""
        return self.sweep(x, sample, Sampling(shift=sampling.shift)).expansion.curvature

    def finite_rows(self, rows: Rows) -> Rows:
        """The rows that hold no missing or infinite value."""
        return rows

    def initial_surrogate(self, draw: Callable[[], Rows], x: Array) -> QuadraticModel | None:
        """A quadratic about x whose minimum is a good start, if Newton's first steps would otherwise be wasted."""
        return None

    def with_prior(self, weight: float) -> "Objective":
        """This objective with a pull of the given weight on each row, if it needs one to have a finite minimum."""
        return self

    def conditioned(self, rows: Rows) -> tuple[Array | float, Rows]:
        """A point o, and rows whose loss at x − o is that of these at x, up to a constant.

        On those rows the prior pulls towards o, and no target is so wild that the others are lost in rounding.
        """
        return 0.0, rows

    def influence(self, x: Array, rows: Rows, root: Array, least: float = 0.0) -> tuple[Array, tuple[float, float]]:
        """How much each row can move the fit, in the metric H⁻¹ = root·rootᵀ, and the weights for `Sampling`."""
        return rows.weights - rows.weights.min(), (0.0, 0.0)


if not TYPE_CHECKING:
    __getattr__ = former_classes("Sweep Tally")
