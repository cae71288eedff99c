"""Constraints as the solvers see them: named blocks of rows, lower ≤ c(x) ≤ upper."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, Matrix, at_columns, canonical, largest, stack, used_columns
from ssqp_stream.problem.hessian import Hessian

# A row holds if it is within this share of its bound's size, plus the rounding error of evaluating it.
FEASIBLE = 1e-8
# Rounding error, as a share of a row's terms.
_ROUNDING = 1e-13
# For a row whose bound and terms are all 0.
_NEGLIGIBLE = 1e-24


class Block(ABC):
    """Rows with one name. c is affine, or convex where it has an upper end and concave where it has a lower."""

    affine = False
    # Whether it is so nearly kinked that its linearisation holds for only a short step.
    sharp = False
    # A bound that applies to both ends of every row alike, so that a conflict can state the least that would do.
    symmetric_bound: float | None = None
    # Why the rows may not say what the user meant.
    warning: str | None = None
    # By how much its ends have been moved apart from those that the user gave, since those cannot hold.
    shortfall = 0.0

    def __init__(self, lower: Array, upper: Array) -> None:
        self.name = ""
        self.lower = lower
        self.upper = upper

    @abstractmethod
    def values(self, x: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array) -> Matrix: ...

    def values_at_each(self, points: Array) -> Array:
        """One row for each of the points."""
        return np.reshape([self.values(x) for x in points], (len(points), len(self.lower)))

    def curvature(self, x: Array, multipliers: Array) -> Hessian | None:
        """Σ λ_k ∇²c_k(x)"""
        return None

    def figures(self, x: Array) -> dict[str, Any]:
        """Fields for its entry in a result, which may correct the usual ones."""
        return {}

    def support(self) -> Array | None:
        """The variables that these rows can move away from 0. None is all."""
        return None

    def restricted(self, columns: Array) -> "Block":
        """On these variables, which include the support, with the others at 0."""
        return self

    def shrinks(self) -> Array | None:
        """Marks the variables beyond the support that these rows pull towards 0."""
        return None

    def scale(self) -> Array:
        """The size against which a row's violation is judged: its smaller end, or half its width if that is less."""
        size = np.minimum(np.abs(self.lower), np.abs(self.upper))
        width = 0.5 * (self.upper - self.lower)
        size = np.where(width > 0, np.minimum(size, width), size)
        return np.where(np.isfinite(size), size, 0.0)


class Affine(Block):
    """lower ≤ matrix·x ≤ upper"""

    affine = True

    def __init__(self, matrix: Matrix, lower: Array, upper: Array) -> None:
        super().__init__(lower, upper)
        self.matrix = matrix

    def values(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x)

    def values_at_each(self, points: Array) -> Array:
        return np.asarray((self.matrix @ points.T).T)

    def jacobian(self, x: Array) -> Matrix:
        return self.matrix

    def support(self) -> Array:
        return used_columns(self.matrix)

    def restricted(self, columns: Array) -> Block:
        block = copy(self)
        block.matrix = at_columns(self.matrix, columns)
        return block


@dataclass
class Box:
    """Named bounds on single variables. They belong to h, so they hold exactly."""

    lower: Array
    upper: Array
    name: str = ""

    def restricted(self, columns: Array) -> "Box":
        return Box(self.lower[columns], self.upper[columns], self.name)


@dataclass(frozen=True)
class Linearisation:
    """lower ≤ values + jacobian·step ≤ upper"""

    values: Array
    jacobian: Matrix
    lower: Array
    upper: Array


class Constraints:
    """All of a problem's constraints. A vector of multipliers has one entry a row, then one a variable."""

    units: Array | None = None

    def __init__(self, size: int, members: Sequence[Block | Box] = (), units: Array | None = None) -> None:
        """`units` are the variables' typical sizes. A linear model has none, since its rows give it a metric."""
        self.size = size
        self.members = list(members)
        self.units = units
        self.blocks = [member for member in members if isinstance(member, Block)]
        self.boxes = [member for member in members if isinstance(member, Box)]
        edges = np.cumsum([0, *(len(block.lower) for block in self.blocks)])
        self.slices = [slice(start, stop) for start, stop in pairwise(edges)]
        self.count = int(edges[-1])
        self.lower = _joined([block.lower for block in self.blocks])
        self.upper = _joined([block.upper for block in self.blocks])
        self.scale = _joined([block.scale() for block in self.blocks])
        self.box_lower: Array = reduce(np.maximum, (box.lower for box in self.boxes), np.broadcast_to(-np.inf, size))
        self.box_upper: Array = reduce(np.minimum, (box.upper for box in self.boxes), np.broadcast_to(np.inf, size))
        self.affine = all(block.affine for block in self.blocks)
        self._fixed_jacobian = self._stacked(np.zeros(size)) if self.affine else None

    def support(self) -> Array:
        """The variables that a constraint can move away from 0, and the last, which may be an intercept."""
        parts = [block.support() for block in self.blocks]
        if any(part is None for part in parts):
            return np.arange(self.size)
        parts += [np.flatnonzero((box.lower > 0) | (box.upper < 0)) for box in self.boxes]
        return np.unique(np.concatenate([[self.size - 1], *parts]))

    def column_scales(self, x: Array) -> Array:
        """Each column's largest entry in a linear row, or 1. For bounds on predictions, that is in the data's unit."""
        scales = np.zeros(self.size)
        for matrix in (canonical(block.jacobian(x)) for block in self.blocks if block.affine):
            np.maximum.at(scales, matrix.indices, np.abs(matrix.data))
        return np.where(scales > 0, scales, 1.0)

    def restricted(self, columns: Array) -> "Constraints":
        return Constraints(len(columns), [member.restricted(columns) for member in self.members])

    def _stacked(self, x: Array) -> Matrix:
        return stack([block.jacobian(x) for block in self.blocks], self.size)

    def values(self, x: Array) -> Array:
        return _joined([block.values(x) for block in self.blocks])

    def jacobian(self, x: Array) -> Matrix:
        return self._fixed_jacobian if self.affine else self._stacked(x)

    def linearise(self, x: Array) -> Linearisation:
        return Linearisation(self.values(x), self.jacobian(x), self.lower, self.upper)

    def add_curvature(self, curvature: Hessian, x: Array, multipliers: Array) -> Hessian:
        """`curvature` plus that of the constraints in the Lagrangian."""
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if block.affine or not multipliers[rows].any():
                continue
            if block_curvature := block.curvature(x, multipliers[rows]):
                curvature = curvature + block_curvature
        return curvature

    def excess(self, values: Array) -> Array:
        """How far each row is past its nearer end: negative while it has slack."""
        return np.asarray(np.maximum(values - self.upper, self.lower - values))

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.box_lower, self.box_upper)

    def _overall(self, x: Array) -> Array:
        """The size of the whole of x, in each variable's unit."""
        return np.broadcast_to(largest(x), len(x)) if self.units is None else self.units * largest(x / self.units)

    def tolerances(self, x: Array, rows: Array) -> Array:
        """The violation that these rows are allowed."""
        entries = abs(self.jacobian(x)[rows])
        overall = self._overall(x)
        terms = entries @ (np.abs(x) + (1e-5 * overall + _NEGLIGIBLE / _ROUNDING if self.units is None else 0.0))
        # A row such as a − b ≤ 0 has no size of its own, so its terms give it one.
        share = np.where(self.scale[rows] > _ROUNDING * terms, _ROUNDING, 0.01 * FEASIBLE)
        # The step that placed these variables also carried the rounding of the others.
        carried = 0.0 if self.units is None else _ROUNDING * (entries @ np.maximum(overall, 0.01 * self.units))
        return np.asarray(FEASIBLE * self.scale[rows] + share * terms + carried)

    def is_feasible(self, x: Array) -> bool:
        """Whether x satisfies the true constraints."""
        if not (
            ((x >= self.box_lower) & (x <= self.box_upper)).all() if self.boxes else not np.isnan(x.max(initial=0.0))
        ):
            return False
        excess = self.excess(self.values(x))
        doubtful = np.flatnonzero(~(excess <= FEASIBLE * self.scale))
        return not len(doubtful) or bool((excess[doubtful] <= self.tolerances(x, doubtful)).all())

    def relative_violation(self, x: Array, rows: Linearisation) -> float:
        """The worst row's violation over its scale, or over the size of its terms if it has none."""
        excess = self.excess(rows.values)
        violated = np.flatnonzero(excess > 0)
        if not len(violated):
            return 0.0
        terms = abs(rows.jacobian[violated]) @ self._overall(x if x.any() else x + 1)
        scale = self.scale[violated]
        beyond = np.maximum(excess[violated] - self.tolerances(x, violated), 0.0)
        return float((beyond / np.where(scale > _ROUNDING * terms, scale, terms + (terms == 0))).max())


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])
