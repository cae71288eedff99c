"""What is published of each key: its model, a few figures, and how it stands to each constraint."""

from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import CONSTANT_LOSS, LAST_SEEN, RECENT_LOSS, RESIDUAL, ROWS, SHARES
from ssqp_stream.problem.constraints.base import FEASIBLE, Affine, Block, Box, Constraints

# A key is suspect if, after this many rows, its recent loss is above that of its own mean by this many times that.
_JUDGED_ROWS = 8
_WORSE = 3.0
# Few rows may be unlucky, so this over their number is added to that factor.
_LUCK = 200.0
# What a key's `band` holds of its intervals.
BAND_FIELDS = ("below", "above", "coverage")


class Entries(NamedTuple):
    """Each array's first axis is the keys."""

    x: Array  # (keys, size)
    rows: Array
    recent_loss: Array
    residual: Array  # the residuals' running scale
    shares: Array  # (keys, filters + 1), in the blend
    excess: Array  # (keys, constraints): how far the worst row is past its end, which is negative while it has slack
    binding: Array  # (keys, constraints)
    suspect: Array
    last_seen: Array  # the time of its last row, or 0
    band: Array  # (keys, 3), which a solver that has intervals fills in

    @classmethod
    def of(cls, constraints: Constraints, models: Array, scalars: Array, target: Array, linked: bool) -> "Entries":
        """`target` is the last of each key's columns. Under a link, an excess below 1 is never plainly wrong."""
        excess, binding = constraint_excess(constraints, models)
        constant = target[:, CONSTANT_LOSS]
        rows = scalars[:, ROWS]
        allowed = (_WORSE + _LUCK / np.maximum(rows, 1)) * np.abs(constant) + linked
        is_worse = ~(scalars[:, RECENT_LOSS] - constant <= allowed)
        return cls(
            x=models,
            rows=rows.copy(),
            recent_loss=scalars[:, RECENT_LOSS].copy(),
            residual=scalars[:, RESIDUAL].copy(),
            shares=scalars[:, SHARES:].copy(),
            excess=excess,
            binding=binding,
            suspect=(rows >= _JUDGED_ROWS) & (constant != 0) & is_worse,
            last_seen=target[:, LAST_SEEN].copy(),
            band=np.full((len(models), len(BAND_FIELDS)), np.nan),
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
    values = block.values_at_each(models)
    if scale.all():
        return values, FEASIBLE * np.maximum(scale, np.abs(values))
    if isinstance(block, Affine):
        terms = (abs(block.matrix) @ np.abs(models).T).T
    else:
        terms = np.reshape([abs(block.jacobian(x)) @ np.abs(x) for x in models], values.shape)
    return values, FEASIBLE * np.maximum(scale, terms)
