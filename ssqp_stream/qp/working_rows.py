"""The few rows that a step's dual works on, dense or sparse. SciPy's checks would cost more than their products."""

from abc import ABC, abstractmethod

import numpy as np

from ssqp_stream.arrays import Array, Matrix, row_norms
from ssqp_stream.kernels import sparse as kernels


class WorkingRows(ABC):
    """A matrix A of unit rows, after a sketch's factors. `lengths` are those that the rows had."""

    lengths: Array

    @abstractmethod
    def times(self, vector: Array) -> Array: ...

    @abstractmethod
    def combined(self, factors: Array) -> Array:
        """factors·A"""

    @abstractmethod
    def gram(self, free: Array) -> Array:
        """AAᵀ over the marked columns."""


class DenseRows(WorkingRows):
    """For a sketch of dense rows, whose shift fills every row anyway."""

    def __init__(self, factors: Array, rows: Array) -> None:
        self.lengths = row_norms(rows)
        self.lengths[self.lengths == 0] = 1.0
        self._matrix = np.vstack([factors, rows / self.lengths[:, None]])

    def times(self, vector: Array) -> Array:
        return np.asarray(self._matrix @ vector)

    def combined(self, factors: Array) -> Array:
        return np.asarray(factors @ self._matrix)

    def gram(self, free: Array) -> Array:
        part = self._matrix if free.all() else self._matrix[:, free]
        return np.asarray(part @ part.T)


class SparseRows(WorkingRows):
    """From CSR rows with no column twice."""

    def __init__(self, factors: Array, rows: Matrix) -> None:
        count, self._width = factors.shape
        self.lengths = np.sqrt(kernels.times(rows.data**2, rows.indices, rows.indptr, np.ones(self._width)))
        self.lengths[self.lengths == 0] = 1.0
        self._arrays = (
            np.append(factors, rows.data / np.repeat(self.lengths, np.diff(rows.indptr))),
            np.append(np.tile(np.arange(self._width, dtype=np.int32), count), rows.indices),
            np.append(self._width * np.arange(count), rows.indptr + factors.size).astype(np.int32),
        )

    def times(self, vector: Array) -> Array:
        return np.asarray(kernels.times(*self._arrays, vector))

    def combined(self, factors: Array) -> Array:
        out = np.zeros(self._width)
        kernels.add_rows(*self._arrays, factors, out)
        return out

    def gram(self, free: Array) -> Array:
        return np.asarray(kernels.inner_products(*self._arrays, free.astype(float)))
