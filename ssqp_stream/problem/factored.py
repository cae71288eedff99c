"""A Hessian kept as its triangular factor, for columns so nearly dependent that their Gram matrix loses them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from ssqp_stream.arrays import Array, Matrix, dense
from ssqp_stream.problem.hessian import Hessian


@dataclass(frozen=True)
class FactoredHessian(Hessian):
    """H = Tᵀ·matrixᵀ·matrix·T. It resolves directions down to 1e-14 of the strongest, and a Gram matrix to 1e-7."""

    # On a unit diagonal, the singular value that the rounding of a Gram matrix within it may have left in place of 0.
    rounding: float = 0.0

    @classmethod
    def of(cls, rows: Array, shift: Array | None) -> "FactoredHessian":
        """Of the rows √weight·(row − shift, 1), or √weight·row if there is no shift."""
        size = rows.shape[1]
        return cls(qr(rows, mode="r", check_finite=False)[0][:size] if len(rows) > size else rows.copy(), shift)

    @property
    def entries(self) -> Array:
        return np.asarray(np.einsum("ij,ij->j", self.matrix, self.matrix))

    def squared(self) -> Hessian:
        return Hessian(self.matrix.T @ self.matrix, self.shift)

    def about(self, shift: Array) -> "FactoredHessian":
        move = np.append(-shift if self.shift is None else self.shift - shift, 0.0)
        return FactoredHessian(self.matrix + np.outer(self.matrix[:, -1], move), shift, self.rounding)

    def centred(self) -> "FactoredHessian":
        ones = self.matrix[:, -1]
        if self.shift is None or not ones.any():
            return self
        return self.about(self.shift + ones @ self.matrix[:, :-1] / (ones @ ones))

    def through(self, root: Matrix) -> Matrix:
        return self.squared().through(root)

    def __add__(self, other: Hessian) -> "FactoredHessian":
        parts = [self, factored(other)]
        shift = other.shift if self.shift is None else self.shift
        rows = np.vstack([(part if shift is None else part.about(shift)).matrix for part in parts])
        return replace(self.of(rows, shift), rounding=max(part.rounding for part in parts))

    __radd__ = __add__

    def __mul__(self, factor: float) -> "FactoredHessian":
        return replace(self, matrix=self.matrix * np.sqrt(factor))

    def _centred_product(self, vector: Array) -> Array:
        return np.asarray((self.matrix @ vector) @ self.matrix)


def factored(hessian: Hessian) -> FactoredHessian:
    if isinstance(hessian, FactoredHessian):
        return hessian
    roots = np.sqrt(np.maximum(hessian.entries, 0.0))
    if sp.issparse(hessian.matrix) and hessian.matrix.count_nonzero() <= np.count_nonzero(roots):
        return FactoredHessian(np.diag(roots)[roots > 0], hessian.shift)
    unit = np.where(roots > 0, roots, 1.0)
    values, vectors = np.linalg.eigh(dense(hessian.matrix) / unit / unit[:, None])
    # Eigenvalues at the level of rounding would pass for curvature.
    kept = values > 1e-14 * values[-1]
    # Their eigenvectors are tilted towards the weakest that is kept, so other rows' null directions differ a little.
    dropped = 0 < np.count_nonzero(kept) < np.count_nonzero(roots)
    rounding = 2e-15 * float(values[-1] / np.sqrt(values[kept][0])) if dropped else 0.0
    return FactoredHessian((vectors[:, kept] * np.sqrt(values[kept])).T * roots, hessian.shift, rounding)
