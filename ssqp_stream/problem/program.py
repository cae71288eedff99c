"""The paper's problem: minimise f(x) + h(x) subject to constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.errors import InputError
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.group_lasso.norms import GroupNorms
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.rows import Rows

# The first rows give the variables their scales before any step is taken.
_PREVIEW_ROWS = 4096
_PREVIEW_VALUES = 1 << 23


def preview(rows: Rows, share: float = 1.0) -> Rows:
    width = max(1, rows.features.nnz // max(len(rows), 1) if rows.sparse else math.prod(rows.features.shape[1:]))
    return rows[: math.ceil(share * min(_PREVIEW_ROWS, _PREVIEW_VALUES / width))]


def spread_preview(rows: Rows) -> Rows:
    """As many rows, from all over a table, in case it is sorted."""
    count = len(preview(rows))
    return (
        rows if count == len(rows) else rows[np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))]
    )


@dataclass(frozen=True)
class Regulariser:
    """Σ l1_j·|x_j| + ½ Σ l2_j·x_j², and any norms of groups. With the constraints' boxes it makes the paper's h."""

    l1: Array
    l2: Array
    groups: GroupNorms | None = None

    @classmethod
    def of(cls, size: int, l1: float | Array = 0.0, l2: float | Array = 0.0, intercept: bool = False) -> "Regulariser":
        weights = []
        for name, given in (("l1", l1), ("l2", l2)):
            values = np.asarray(given, dtype=float)
            if values.shape not in ((), (size - intercept,)) or not (np.isfinite(values) & (values >= 0)).all():
                raise InputError(f"{name} must be a number of 0 or more, or one for each of {size - intercept} terms.")
            # Zeros that are never written take no memory.
            weights.append(np.zeros(size))
            if values.any():
                weights[-1][: size - intercept] = values
        return cls(weights[0], weights[1])

    def value(self, x: Array) -> float:
        norms = self.groups.value(x) if self.groups else 0.0
        return float(self.l1 @ np.abs(x) + 0.5 * (self.l2 * x) @ x) + norms

    def gradient(self, x: Array) -> Array:
        """A kink adds nothing to it."""
        norms = self.groups.gradient(x) if self.groups else 0.0
        return np.asarray(self.l2 * x + self.l1 * np.sign(x) + norms)

    @property
    def has_kinks(self) -> bool:
        return bool(self.groups or self.l1.any())

    def at_kink(self, x: Array) -> Array:
        """Marks the variables that it holds at 0."""
        return np.asarray(((self.l1 > 0) & (x == 0)) | (self.groups.at_zero(x) if self.groups else False))

    @property
    def penalised(self) -> Array:
        """Marks the variables that it depends on."""
        return np.asarray((self.l1 + self.l2 > 0) | (self.groups.members if self.groups else False))


@dataclass(frozen=True)
class Keying:
    """How a model for each key is kept."""

    pool: bool = False  # whether the keys share a prior
    expire: float | None = None  # the seconds after which a key that has had no row is forgotten
    refuses_rows: bool = False  # whether a key past the limit costs only its own rows


@dataclass(frozen=True)
class ModelTerms:
    """What the user adds to a model's loss, as it was written."""

    constraints: Sequence[Any]
    l1: Any
    l2: Any
    group_l1: Any
    groups: Any
    standard_errors: bool
    non_crossing: bool


@dataclass(frozen=True)
class FreeShifts:
    """The columns whose coefficients can all rise by one amount, over the `outputs`, with no effect on the problem."""

    columns: Array
    outputs: int

    def fixed_in(self, curvature: Hessian) -> Hessian:
        """With curvature along those directions. A step is then unique, and as good as it was."""
        if not len(self.columns):
            return curvature
        curvature = curvature.centred()
        matrix = dense(curvature.matrix).copy()
        count = len(matrix) // self.outputs
        blocks = matrix.reshape(count, self.outputs, count, self.outputs)
        # Each output's share is its own curvature, so that one with very little is not drowned.
        shares = curvature.entries.reshape(count, self.outputs)[self.columns]
        totals = shares.sum(axis=1)[:, None, None]
        blocks[self.columns, :, self.columns, :] += shares[:, :, None] * shares[:, None, :] / (totals + (totals == 0))
        return Hessian(matrix, curvature.shift)

    def removed_from(self, x: Array) -> Array:
        """The equivalent point at which each of those columns' coefficients add up to 0."""
        table = x.reshape(-1, self.outputs).copy()
        table[self.columns] -= table[self.columns].mean(axis=1, keepdims=True)
        return table.ravel()


@dataclass(frozen=True)
class Program:
    """A validated problem, ready for the solvers."""

    objective: Objective
    regulariser: Regulariser
    constraints: Constraints
    start: Array
    inference: Inference = field(default_factory=Inference)
    typical_loss: float = 0.0  # of the first rows, against which a wild one shows; 0 if it is not known
    keying: Keying = Keying()
    free_shifts: FreeShifts | None = None
    qp_backend: str | None = None  # the library that a step's QP goes to first

    def solved_by(self, qp_backend: str | None) -> "Program":
        return self if qp_backend == self.qp_backend else replace(self, qp_backend=qp_backend)

    def restricted(self, columns: Array) -> "Program":
        """On these variables, with the others at 0. They are in order, and include the constraints' `support`."""
        regulariser = Regulariser(self.regulariser.l1[columns], self.regulariser.l2[columns])
        return Program(self.objective, regulariser, self.constraints.restricted(columns), self.start[columns])

    def sizes(self, x: Array) -> Array:
        """How large each variable of a user's own problem is, or can be expected to become."""
        assert self.constraints.units is not None
        # The units are surer of their ratios than of their common scale.
        common = max(1.0, float(np.median(np.abs(x) / self.constraints.units)))
        return np.asarray(np.maximum(np.abs(x), common * self.constraints.units))
