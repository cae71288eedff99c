"""The arrays of the sample loop: how large they are, how they move to new constraints, and their stored form."""

from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.filters.step.detection import RECENT, SCALARS
from ssqp_stream.filters.step.loop import FilterState


class Scratch(NamedTuple):
    """Room for the projection to work in. It is not stored."""

    gram: Array  # of the rows
    fresh: Array  # when each row of `gram` was last brought up to date
    factor: Array  # the Cholesky factor of the active rows' Gram matrix

    @classmethod
    def of(cls, memory: FilterState, dtype: np.dtype[Any]) -> "Scratch":
        count = len(memory.rows)
        most_active = min(count, 2 * len(memory.h) + 64) + 2
        return cls(np.zeros((count, count), dtype), np.full(count, -1), np.zeros((most_active, most_active)))


def default_window(size: int, beside_kalman: bool) -> int:
    """Four rows a weight. An update reads them all, so a long filter gets few, and fewer beside a Kalman filter."""
    if beside_kalman and size > 512:
        return max(4, 6144 // size)
    affordable = (1 << 22) // size**2
    return min(max(min(4 * size, affordable), 16), 256)


def under_constraints(old: FilterState | None, limits: WeightConstraints, window: int) -> FilterState:
    """The memory under these constraints. Weights that break them are moved within them; the window is kept."""
    dtype = limits.centre.dtype
    rows = np.vstack([np.zeros((window, len(limits.centre)), dtype), limits.rows])
    new = FilterState(
        h=limits.centre.copy(),
        held=limits.centre.copy(),
        rows=rows,
        targets=np.zeros(len(rows), dtype),
        usable=np.arange(len(rows)) >= window,
        born=np.zeros(len(rows), np.int64),
        recent=np.zeros(RECENT),
        scalars=np.zeros(1, SCALARS),
    )
    if old is None:
        new.scalars["tracks"] = 1
        new.scalars["window"] = window
        return new
    new.rows[:window] = old.rows[:window]
    new.targets[:window] = old.targets[:window]
    new.usable[:window] = old.usable[:window]
    new.born[:window] = old.born[:window]
    new.h[:] = limits.nearest(old.h.astype(dtype))
    new.held[:] = limits.nearest(old.held.astype(dtype))
    return new._replace(recent=old.recent.copy(), scalars=old.scalars.copy())


def stored_state(line: Array, memory: FilterState, parts: dict[str, dict[str, Array]]) -> dict[str, Any]:
    """A filter's state as plain arrays and numbers, with a copy of the memory."""
    arrays = {name: value.copy() for name, value in memory._asdict().items()}
    scalars = arrays.pop("scalars")[0]
    return {
        "line": line,
        "arrays": arrays,
        "scalars": dict(zip(scalars.dtype.names, scalars.item(), strict=True)),
        "parts": parts,
    }


def restored_memory(state: dict[str, Any]) -> FilterState:
    """The memory in a `stored_state`. A scalar that the state lacks is 0."""
    values = tuple(state["scalars"].get(name, 0) for name in SCALARS.names or ())
    return FilterState(**state["arrays"], scalars=np.array([values], SCALARS))
