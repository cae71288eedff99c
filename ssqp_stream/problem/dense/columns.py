"""A dense matrix that stays in the columns in which it was read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels import columns as kernels
from ssqp_stream.kernels import linear
from ssqp_stream.kernels.simd import LANES


@dataclass(frozen=True)
class ColumnMatrix:
    """A stretch of rows of some float64 columns. Any use but a slice or a sweep copies it into an array."""

    blocks: Sequence[Array]  # each in Fortran's order; they keep the memory alive
    addresses: Array  # of each column's first row
    count: int
    first: int = 0

    @classmethod
    def of(cls, parts: Sequence[Array], count: int) -> "ColumnMatrix":
        blocks = [np.asfortranarray(part) for part in parts]
        addresses = [block.ctypes.data + 8 * count * j for block in blocks for j in range(block.shape[1])]
        return cls(blocks, np.array(addresses), count)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.addresses)

    def is_finite(self) -> bool:
        return bool(kernels.sum_of_squares(self.addresses, self.count) < HUGE**2)

    def as_rows(self) -> tuple[Array, bool]:
        """In C order, and whether every value is known to be finite."""
        if min(self.shape) < LANES:
            return self[np.arange(self.count)], False
        rows = np.empty(self.shape)
        return rows, bool(kernels.interleave(self.addresses, rows) < HUGE**2)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.as_rows()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process."""
        return np.asarray, (np.asarray(self),)

    def __getitem__(self, index: slice | Array) -> Any:
        if isinstance(index, slice) and index.step is None:
            start, stop, _ = index.indices(self.count)
            return replace(
                self, addresses=self.addresses + 8 * start, count=max(0, stop - start), first=self.first + start
            )
        rows = self.first + np.arange(self.count)[index]
        return np.ascontiguousarray(np.hstack([block[rows] for block in self.blocks]))


def loops_for(features: Array | ColumnMatrix) -> tuple[Any, Array]:
    """The module whose `sweep` and `gram` suit this matrix, and the form in which they take it."""
    return (kernels, features.addresses) if isinstance(features, ColumnMatrix) else (linear, features)
