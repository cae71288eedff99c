"""The user's own functions, checked at every call."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix
from ssqp_stream.errors import DomainError, FunctionError
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.hessian import Hessian


@dataclass(frozen=True)
class Checked:
    """A function whose faults are reported by name, with the point at which they happened."""

    function: Callable[..., Any]
    role: str
    shape: tuple[int, ...] | None  # None takes a vector of any length
    bounds: Differences | None = None  # if given, it is called at the nearest point within them

    def __call__(self, x: Array, *arguments: Any) -> Any:
        if self.bounds is not None:
            x = self.bounds.clip(x)
        try:
            with np.errstate(all="ignore"):
                returned = self.function(x.copy(), *arguments)
        except (ArithmeticError, ValueError) as error:
            raise DomainError(self._fault(f"raised {error!r}", x)) from error
        except Exception as error:
            raise FunctionError(self._fault(f"raised {error!r}", x)) from error
        value = self._shaped(returned, x)
        if not np.isfinite(value.data if sp.issparse(value) else value).all():
            raise DomainError(self._fault("returned NaN or infinity", x) + " Start where it is finite, or add bounds.")
        return value

    def _shaped(self, returned: Any, x: Array) -> Matrix:
        value: Matrix
        try:
            if returned is None or np.iscomplexobj(returned):
                raise TypeError
            value = sp.csr_array(returned, dtype=float) if sp.issparse(returned) else np.array(returned, dtype=float)
        except (TypeError, ValueError):
            raise FunctionError(self._fault(f"returned {returned!r:.60}, not real numbers,", x)) from None
        if self.shape is None:
            return value.ravel()
        if [n for n in value.shape if n != 1] != [n for n in self.shape if n != 1]:
            raise FunctionError(self._fault(f"returned shape {value.shape}, not {self.shape},", x))
        if sp.issparse(value) and len(self.shape) != 2:
            value = value.toarray()
        return value.reshape(self.shape)

    def _fault(self, what: str, x: Array) -> str:
        name = getattr(self.function, "__name__", "<lambda>")
        point = np.array2string(x, precision=6, threshold=12, separator=", ", max_line_width=1000)
        return f"{self.role}{'' if name == '<lambda>' else f' ({name})'} {what} at x = {point}."


class UserBlock(Block):
    """Rows that are the user's own function. A derivative that is left out comes from finite differences."""

    def __init__(
        self, fun: Checked, jac: Checked | None, hess: Checked | None, lower: Array, upper: Array, probe: Differences
    ) -> None:
        super().__init__(lower, upper)
        self.fun = fun
        self.jac = jac
        self.hess = hess
        self.probe = probe

    def values(self, x: Array) -> Array:
        return np.asarray(self.fun(x))

    def jacobian(self, x: Array) -> Matrix:
        return self.jac(x) if self.jac else self.probe.jacobian(self.fun, x)

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        if self.hess:
            return Hessian(self.hess(x, multipliers))
        gradient = (lambda u: multipliers @ self.jacobian(u)) if self.jac else None
        return Hessian(self.probe.hessian(lambda u: multipliers @ self.fun(u), gradient, x))


class ConfinedBlock(UserBlock):
    """The same rows, for a function that is never called outside the bounds.

    Outside them, with z the nearest point within, the rows are c(z) + ∇c(z)·(x − z). So a linearisation at x is the
    true one at z, which cuts off no feasible point.
    """

    def __init__(self, block: UserBlock) -> None:
        super().__init__(
            replace(block.fun, bounds=block.probe),
            block.jac and replace(block.jac, bounds=block.probe),
            block.hess and replace(block.hess, bounds=block.probe),
            block.lower,
            block.upper,
            block.probe,
        )
        self.name = block.name

    def values(self, x: Array) -> Array:
        if self.probe.holds(x):
            return super().values(x)
        nearest = self.probe.clip(x)
        return np.asarray(super().values(nearest) + super().jacobian(nearest) @ (x - nearest))

    def jacobian(self, x: Array) -> Matrix:
        return super().jacobian(self.probe.clip(x))

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        return super().curvature(self.probe.clip(x), multipliers)
