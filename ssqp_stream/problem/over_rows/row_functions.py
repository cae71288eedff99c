"""Functions that have one value for each row: a model's loss, a row times x, or the user's own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, dense, scale_rows
from ssqp_stream.errors import InputError
from ssqp_stream.problem.custom.callbacks import Checked
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.custom.objective import SampleForm
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows


class RowFunction(ABC):
    """Each value is convex in x. `model` is the problem's objective."""

    @abstractmethod
    def values(self, model: Objective, x: Array, rows: Rows) -> Array: ...

    @abstractmethod
    def jacobian(self, model: Objective, x: Array, rows: Rows) -> Array:
        """A row for each."""

    def curvature(self, model: Objective, x: Array, rows: Rows, weights: Array) -> Array | float:
        """The sum of the values' Hessians, by these weights."""
        return 0.0


class ModelLoss(RowFunction):
    """Of a linear model."""

    def values(self, model: Objective, x: Array, rows: Rows) -> Array:
        assert isinstance(model, LinearModel)
        return np.asarray(model.pointwise(x, model.conformed(rows).contiguous())[0])

    def jacobian(self, model: Objective, x: Array, rows: Rows) -> Array:
        assert isinstance(model, LinearModel)
        rows = model.conformed(rows).contiguous()
        return dense(scale_rows(model.design(rows.features), model.pointwise(x, rows)[1]))

    def curvature(self, model: Objective, x: Array, rows: Rows, weights: Array) -> Array:
        assert isinstance(model, LinearModel)
        rows = model.conformed(rows).contiguous()
        design = dense(model.design(rows.features))
        return np.asarray((design.T * (weights * model.pointwise(x, rows)[2])) @ design)


class RowTimesX(RowFunction):
    """row·x"""

    def values(self, model: Objective, x: Array, rows: Rows) -> Array:
        if rows.features.shape[1] != len(x):
            raise InputError(
                f"A sample has {rows.features.shape[1]} values and there are {len(x)} variables, so its loss cannot"
                " be row @ x. Give Cvar a loss."
            )
        return np.asarray(rows.features @ x)

    def jacobian(self, model: Objective, x: Array, rows: Rows) -> Array:
        return np.asarray(rows.features)


@dataclass(frozen=True)
class OwnFunction(RowFunction):
    """fun(x, rows), with its Jacobian given or from differences."""

    fun: Any
    jac: Any
    role: str
    form: SampleForm
    probe: Differences

    def values(self, model: Objective, x: Array, rows: Rows) -> Array:
        return np.asarray(Checked(self.fun, self.role, (len(rows),), self.probe)(x, self.form.restore(rows.features)))

    def jacobian(self, model: Objective, x: Array, rows: Rows) -> Array:
        if self.jac is None:
            return self.probe.jacobian(lambda u: self.values(model, u, rows), self.probe.clip(x))
        checked = Checked(self.jac, f"{self.role}'s Jacobian", (len(rows), len(x)), self.probe)
        return dense(checked(x, self.form.restore(rows.features)))

    def curvature(self, model: Objective, x: Array, rows: Rows, weights: Array) -> Array:
        gradient = (lambda u: weights @ self.jacobian(model, u, rows)) if self.jac else None
        return dense(self.probe.hessian(lambda u: weights @ self.values(model, u, rows), gradient, self.probe.clip(x)))


@dataclass(frozen=True)
class WithoutLast(RowFunction):
    """A function of all the variables but the last."""

    inner: RowFunction

    def values(self, model: Objective, x: Array, rows: Rows) -> Array:
        return self.inner.values(model, x[:-1], rows)

    def jacobian(self, model: Objective, x: Array, rows: Rows) -> Array:
        return np.column_stack([self.inner.jacobian(model, x[:-1], rows), np.zeros(len(rows))])

    def curvature(self, model: Objective, x: Array, rows: Rows, weights: Array) -> Array | float:
        inner = self.inner.curvature(model, x[:-1], rows, weights)
        return np.pad(inner, (0, 1)) if isinstance(inner, np.ndarray) else inner
