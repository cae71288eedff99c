"""What is published of each key: its model, a few figures, and how it stands to each constraint."""

from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import RECENT_LOSS, RESIDUAL, ROWS, SHARES
from ssqp_stream.problem.constraints.base import FEASIBLE, Affine, Block, Box, Constraints


class Entries(NamedTuple):
    """Each array's first axis is the keys."""

    x: Array  # (keys, size)
    rows: Array
    recent_loss: Array
    residual: Array  # the residuals' running scale
    shares: Array  # (keys, filters + 1), in the blend
    excess: Array  # (keys, constraints): how far the worst row is past its end, which is negative while it has slack
    binding: Array  # (keys, constraints)

    @classmethod
    def of(cls, constraints: Constraints, models: Array, scalars: Array) -> "Entries":
        excess, binding = constraint_excess(constraints, models)
        return cls(
            x=models,
            rows=scalars[:, ROWS].copy(),
            recent_loss=scalars[:, RECENT_LOSS].copy(),
            residual=scalars[:, RESIDUAL].copy(),
            shares=scalars[:, SHARES:].copy(),
            excess=excess,
            binding=binding,
        )

    def at(self, index: slice | Array) -> "Entries":
        return Entries(*(part[index] for part in self))

    def put(self, index: slice | Array, entries: "Entries") -> None:
        for part, given in zip(self, entries, strict=True):
            part[index] = given

    def with_room(self, count: int) -> "Entries":
        """A copy, with zeros after it that make up this many."""
        made = Entries(*(np.zeros((count, *part.shape[1:]), part.dtype) for part in self))
        made.put(slice(len(self.rows)), self)
        return made


def constraint_excess(constraints: Constraints, models: Array) -> tuple[Array, Array]:
    """`Entries.excess` and `Entries.binding` of these models."""
    shape = (len(models), len(constraints.members))
    worst = np.empty(shape)
    binding = np.empty(shape, bool)
    for column, member in enumerate(constraints.members):
        values, tolerance = (models, np.zeros(1)) if isinstance(member, Box) else _values(member, models)
        excess = np.maximum(values - member.upper, member.lower - values)
        worst[:, column] = excess.max(axis=1, initial=-np.inf)
        binding[:, column] = (excess >= -tolerance).any(axis=1)
    return worst, binding


def _values(block: Block, models: Array) -> tuple[Array, Array]:
    """Its rows at each model, and how near its end a row binds. A row with no scale has that of its terms."""
    scale = block.scale()
    shape = (len(models), len(scale))
    if isinstance(block, Affine):
        values = (block.matrix @ models.T).T
    else:
        values = np.reshape([block.values(x) for x in models], shape)
    if scale.all():
        return values, FEASIBLE * np.maximum(scale, np.abs(values))
    if isinstance(block, Affine):
        terms = (abs(block.matrix) @ np.abs(models).T).T
    else:
        terms = np.reshape([abs(block.jacobian(x)) @ np.abs(x) for x in models], shape)
    return values, FEASIBLE * np.maximum(scale, terms)
