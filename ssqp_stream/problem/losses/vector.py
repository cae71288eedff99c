"""Losses of several predictors z = (z₁, …, z_K) and one target: softmax, and several quantiles.

Their arrays are (K, n), with a column for each row of the data.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.problem.losses.base import RARE_SECANT_SHARE, SECANT_SHARE, Loss
from ssqp_stream.problem.losses.residual import Quantile
from ssqp_stream.problem.robust import huber_threshold, quantile_smoothing
from ssqp_stream.problem.rows import Rows
from ssqp_stream.text import as_text

MOST_CLASSES = 1000
# A class that the first rows lack starts as if it had this share of the mean class's rows.
_RAREST = 0.01
# Smaller odds than this would only slow the arithmetic, with numbers that underflow.
_LEAST_LOG = -100.0


class Terms(NamedTuple):
    """Σ weight·ccᵀ for each row. For each term, c·z is z[first] − z[second], or z[first] if there are no seconds."""

    first: Array
    second: Array | None
    weights: Array  # (terms, n)


class Bends(ABC):
    """Each row's K × K matrix ∂²ℓ/∂z²."""

    @abstractmethod
    def terms(self, rows: slice) -> Terms:
        """These rows' matrices, as sums of matrices of rank one."""

    @abstractmethod
    def times(self, change: Array) -> Array: ...

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def scaled(self, factors: Array) -> Self:
        """Each row's times its factor."""


@dataclass(frozen=True)
class _Separate(Bends):
    """A diagonal matrix."""

    entries: Array

    def terms(self, rows: slice) -> Terms:
        return Terms(np.arange(len(self.entries)), None, self.entries[:, rows])

    def times(self, change: Array) -> Array:
        return np.asarray(self.entries * change)

    def diagonal(self) -> Array:
        return self.entries

    def scaled(self, factors: Array) -> Self:
        return type(self)(self.entries * factors)


@cache
def _pairs(count: int) -> tuple[Array, ...]:
    return np.triu_indices(count, 1)


@dataclass(frozen=True)
class _Pairwise(Bends):
    """diag(p) − ppᵀ, as Σ p_k·p_l·(e_k − e_l)(e_k − e_l)ᵀ over pairs, in which nothing cancels.

    Each pair also has the weight `floor`, and each row's matrix is multiplied by its factor.
    """

    chances: Array
    floor: float
    factors: Array

    def terms(self, rows: slice) -> Terms:
        chances = self.chances[:, rows]
        first, second = _pairs(len(chances))
        weights = (chances * self.factors[rows])[first]
        weights *= chances[second]
        if self.floor:
            weights += self.floor * self.factors[rows]
        return Terms(first, second, weights)

    def times(self, change: Array) -> Array:
        product = self.chances * (change - np.einsum("ki,ki->i", self.chances, change))
        if self.floor:
            product += self.floor * (len(change) * change - change.sum(axis=0))
        product *= self.factors
        return np.asarray(product)

    def diagonal(self) -> Array:
        others = np.maximum(1 - self.chances, np.finfo(float).eps)
        return np.asarray((self.chances * others + self.floor * (len(others) - 1)) * self.factors)

    def scaled(self, factors: Array) -> Self:
        return type(self)(self.chances, self.floor, self.factors * factors)


class Derivatives(NamedTuple):
    """ℓ of each row, ∂ℓ/∂z, and the curvature to step with."""

    values: Array
    slopes: Array
    bends: Bends


@dataclass(frozen=True)
class VectorLoss(Loss):
    """A new one subclasses this, and `MultiOutputModel` does the rest."""

    # Whether adding a number to all the predictors leaves the loss as it was.
    shift_invariant: ClassVar[bool] = False
    # What an output is called in a message.
    output_noun: ClassVar[str]

    @property
    @abstractmethod
    def outputs(self) -> list[str]:
        """Their names."""

    @abstractmethod
    def pointwise(self, z: Array, y: Array, prior: float, rare: bool = False) -> Derivatives:  # type: ignore[override]
        """`rare` says that a column may have only a row or two."""

    @abstractmethod
    def _levels(self, sample: Rows) -> Array:
        """Constant predictors that fit these rows."""

    def _unit(self, sample: Rows) -> float:
        """About how far a predictor may have to move."""
        return 1.0

    def _contrasts(self, output: int | None) -> Array:
        """The combinations of the predictors that a bound on this output's prediction limits, or on every output's."""
        each = np.eye(len(self.outputs))
        return each if output is None else each[[output]]

    def _fields(self, predictor: Array) -> dict[str, Array]:
        """What a prediction has besides the response, given that or the predictor."""
        return {}

    def place_of(self, output: Any) -> int:
        name = str(as_text(output.item() if isinstance(output, np.generic) else output))
        if name not in self.outputs:
            raise InputError(f"The model has no {self.output_noun} {name!r}. {suggest(name, self.outputs)}")
        return self.outputs.index(name)


@dataclass(frozen=True)
class Softmax(VectorLoss):
    """log Σ exp(z_k) − z_y, where the target y is a class's place in `classes`."""

    classes: Sequence[str] = ()
    name = "softmax"
    may_be_unbounded = linked = shift_invariant = True
    targets = "one of the classes"
    output_noun = "class"

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))

    @property
    def outputs(self) -> list[str]:
        return list(self.classes)

    def pointwise(self, z: Array, y: Array, prior: float, rare: bool = False) -> Derivatives:  # type: ignore[override]
        """The prior is ½·prior·‖z − mean(z)‖²."""
        own = y.astype(np.intp) * len(y) + np.arange(len(y))
        chances = np.subtract(z, z.max(axis=0), order="C")
        flat = chances.reshape(-1)
        behind = -flat[own]
        np.exp(np.maximum(flat, _LEAST_LOG, out=flat), out=flat)
        own_term = flat[own]
        # The other classes are summed apart, so that a loss near 0 keeps its digits.
        flat[own] = 0.0
        others = chances.sum(axis=0)
        values = behind + np.log1p(others + (own_term - 1))
        share = 1 / (others + own_term)
        slopes = chances * share
        slopes.reshape(-1)[own] = -others * share
        own_term = np.maximum(own_term, SECANT_SHARE / (1 + behind))
        flat[own] = own_term
        chances *= 1 / (others + own_term)
        if prior:
            centred = z - z.mean(axis=0)
            values += 0.5 * prior * np.einsum("ki,ki->i", centred, centred)
            slopes += prior * centred
        return Derivatives(values, slopes, _Pairwise(chances, prior / len(z), np.ones(len(y))))

    def _levels(self, sample: Rows) -> Array:
        totals = np.bincount(sample.target.astype(np.intp), sample.weights, len(self.classes))
        logs = np.log(totals + _RAREST * totals.mean())
        return np.asarray(logs - logs.mean())

    def _contrasts(self, output: int | None) -> Array:
        """A class's lead over each other class."""
        if output is None:
            raise InputError("With several classes it bounds one class's margin. Name that class in output.")
        each = np.eye(len(self.classes))
        return np.asarray(each[output] - np.delete(each, output, axis=0))

    def _fields(self, predictor: Array) -> dict[str, Array]:
        best = np.array(self.classes, object)[predictor.argmax(axis=1)]
        return {"class": np.where(np.isfinite(predictor).all(axis=1), best, np.array(None))}

    def response(self, predictor: Array) -> Array:
        """Each class's probability, for an (n, K) predictor."""
        terms = np.exp(predictor - predictor.max(axis=-1, keepdims=True))
        return np.asarray(terms / terms.sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Quantiles(VectorLoss):
    """The sum of `Quantile` losses, one for each predictor. `delta` is one smoothing for all, or one for each."""

    quantile: Sequence[float] = (0.5,)
    delta: Any = None
    estimated: bool = False  # whether delta came from the rows
    name = "quantile"
    output_noun = "quantile"

    def __post_init__(self) -> None:
        shares = list(self.quantile)
        are_shares = all(isinstance(share, Real) and 0 < float(share) < 1 for share in shares)
        if not (shares and are_shares and all(low < high for low, high in pairwise(shares))):
            raise InputError(f"quantile is {shares!r:.60}. List numbers between 0 and 1, in rising order.")
        object.__setattr__(self, "quantile", tuple(map(float, shares)))
        if self.delta is not None:
            deltas = np.broadcast_to(self.delta, len(shares)).tolist()
            if not min(deltas) > 0:
                raise InputError(f"delta is {self.delta}; it must be above 0.")
            object.__setattr__(self, "delta", tuple(map(float, deltas)))

    @property
    def outputs(self) -> list[str]:
        return list(map(str, self.quantile))

    def pointwise(self, z: Array, y: Array, prior: float, rare: bool = False) -> Derivatives:  # type: ignore[override]
        delta = np.array(self.delta)[:, None]
        tilt = 0.5 - np.array(self.quantile)[:, None]
        errors = z - y
        within = np.clip(errors, -delta, delta)
        slopes = tilt + 0.5 / delta * within
        # Within δ this is tilt·e + (e²/δ + δ)/4, and beyond it tilt·e + |e|/2.
        values = slopes * errors + 0.25 * (delta - within**2 / delta)
        sizes = np.abs(errors)
        shares = np.where(sizes <= delta, 1.0, RARE_SECANT_SHARE if rare else SECANT_SHARE)
        return Derivatives(values.sum(axis=0), slopes, _Separate(0.5 * shares / np.maximum(sizes, delta)))

    def _levels(self, sample: Rows) -> Array:
        return np.asarray(np.quantile(sample.target, self.quantile, weights=sample.weights, method="inverted_cdf"))

    def _unit(self, sample: Rows) -> float:
        return huber_threshold(sample.with_features(np.empty((len(sample), 0))))

    def _largest_scale(self) -> float:
        return float(sum(Quantile(delta=delta)._largest_scale() for delta in self.delta or [None]))

    def _calibrated(self, sample: Rows) -> Loss:
        return self._estimated(self._scale_of(sample)) if self.delta is None else self

    @property
    def _revisable(self) -> bool:
        return self.estimated

    def _scale_of(self, sample: Rows) -> Any:
        return [quantile_smoothing(sample, share) for share in self.quantile]

    def _estimated(self, scale: Any) -> Loss:
        return replace(self, delta=scale, estimated=True)

    def response(self, predictor: Array) -> Array:
        """Sorting never takes estimates further from quantiles that are truly in order (Chernozhukov and others)."""
        return np.sort(predictor, axis=-1)
