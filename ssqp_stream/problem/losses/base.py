"""What every loss implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.rows import Rows
from ssqp_stream.storage.pickles import Versioned

# Far from its target a loss is flat, and a Newton step has no end. So no row's curvature counts for less
# than this share of its secant's, which is too little to slow the last steps.
SECANT_SHARE = 0.01
RARE_SECANT_SHARE = 0.3
Pointwise = Callable[[float, float, float], tuple[float, float, float]]


@dataclass(frozen=True)
class Loss(Versioned, ABC):
    """A new loss subclasses this and joins `LOSSES`. Its fields are its parameters, and keys of a job's [model]."""

    name: ClassVar[str]
    quadratic: ClassVar[bool] = False
    # Whether some rows have no finite best fit. If so, `pointwise` is given the weight of a prior ½z², normally 0.
    may_be_unbounded: ClassVar[bool] = False
    # Whether z is on a logarithmic scale, and so has no unit.
    linked: ClassVar[bool] = False
    targets: ClassVar[str] = "a number"

    @staticmethod
    @abstractmethod
    def pointwise(z: float, y: float, parameter: float) -> tuple[float, float, float]:
        """ℓ, ∂ℓ/∂z and the curvature to step with. Numba compiles it."""

    def _parameter(self, prior: float) -> float:
        """The number that `pointwise` is given."""
        return prior

    def _largest_scale(self) -> float:
        """The most that a row's loss is worth to the fit. Beyond it, a wild row adds what is nearly a constant."""
        return math.inf

    def _for_rare_columns(self, curvature: Array) -> Array:
        """The curvature to step with where a column may have only a row or two."""
        return curvature

    def _calibrated(self, sample: Rows) -> "Loss":
        """With each parameter that was left out estimated from these rows."""
        return self

    @property
    def _revisable(self) -> bool:
        """Whether its parameter is a scale that came from the rows, which a stream may therefore find again."""
        return False

    def _scale_of(self, sample: Rows) -> Any:
        """The value that these rows suggest for that parameter."""
        raise NotImplementedError

    def _estimated(self, scale: Any) -> "Loss":
        """With that parameter at this value, and `_revisable`."""
        raise NotImplementedError

    def _prior_centre(self, rows: Rows) -> float:
        """The predictor towards which the prior of a loss that `may_be_unbounded` should pull these rows."""
        return 0.0

    def _for_offsets(self) -> "Loss":
        """The loss to use on rows that `_with_offsets` has made."""
        return self

    def _with_offsets(self, rows: Rows, offsets: Array) -> Rows:
        """Rows whose weighted loss at z is that of these at z + offset, up to a constant."""
        return replace(rows, target=rows.target - offsets)

    def _information(self, predictor: Array, rows: Rows, count: int) -> Array:
        """∂²ℓ/∂z² as standard errors need it, with no floor. These are some of `count` rows."""
        return np.ones(len(rows))

    def _holds(self, target: Array) -> tuple[Array | bool, Array | bool]:
        """Which rows keep their predictor from falling without end, and which from rising."""
        return True, True

    def accepts(self, target: Array) -> Array:
        return np.ones(len(target), dtype=bool)

    def response(self, predictor: Array) -> Array:
        """The prediction in the target's units."""
        return predictor
