"""A user's own constraint within a model that is sparse, or has gained columns since the constraint was written."""

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, canonical, csr, dense, largest
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.custom.callbacks import UserBlock
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.low_rank import WIDE

_SECANT = 1e-5


class EmbeddedBlock(Block):
    """The user's function sees the variables in `columns`, out of `size`."""

    def __init__(self, inner: UserBlock, columns: Array, size: int) -> None:
        super().__init__(inner.lower, inner.upper)
        self.inner = inner
        self.columns = columns
        self.size = size

    def values(self, x: Array) -> Array:
        return self.inner.values(x[self.columns])

    def _spread(self, matrix: Matrix) -> Matrix:
        matrix = canonical(matrix)
        return csr(matrix.data, self.columns[matrix.indices].astype(np.int32), matrix.indptr, self.size)

    def jacobian(self, x: Array) -> Matrix:
        return self._spread(self.inner.jacobian(x[self.columns]))

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        inner_x = x[self.columns]
        exact = self.inner.hess or len(inner_x) <= WIDE
        matrix = self.inner.curvature(inner_x, multipliers).matrix if exact else self._secant(inner_x, multipliers)
        return Hessian(self._spread(self._spread(matrix).T))

    def _secant(self, x: Array, multipliers: Array) -> Matrix:
        """A diagonal from one more gradient, where differences would take one for each variable.

        It is exact for a sum of functions of single variables.
        """
        gradient = np.ravel(dense(multipliers @ self.inner.jacobian(x)))
        step = _SECANT * (np.abs(x) + _SECANT * (largest(x) or 1.0)) * np.where(x >= self.inner.probe.upper, -1, 1)
        change = np.ravel(dense(multipliers @ self.inner.jacobian(x + step))) - gradient
        return sp.diags_array(np.abs(change / step), format="csr")

    def support(self) -> Array:
        return self.columns

    def restricted(self, columns: Array) -> Block:
        block = EmbeddedBlock(self.inner, np.searchsorted(columns, self.columns), len(columns))
        block.name = self.name
        return block
