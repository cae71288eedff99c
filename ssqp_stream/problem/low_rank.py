"""The curvature of a model too wide for a d × d matrix: its strongest directions, and the diagonal of the rest."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from ssqp_stream.arrays import Array, Matrix
from ssqp_stream.problem.hessian import Hessian

# Up to this many variables a dense matrix takes 32 MiB and its factor a tenth of a second.
WIDE = 2048
# The most directions that a sketch keeps.
RANK = 32


@dataclass(frozen=True)
class LowRankHessian(Hessian):
    """H = Tᵀ(matrixᵀ·matrix + diag(rest))T, with at most RANK rows in `matrix`.

    The intercept is uncoupled about the shift, and its curvature is the last of `rest`. For dense rows the shift is
    their mean. For sparse rows it is 0 but in the few columns that have an offset.
    """

    rest: Array = field(kw_only=True)

    @classmethod
    def of(cls, block: Array, shift: Array | None) -> "LowRankHessian":
        """Of the rows √weight·(row − shift, 1). With no shift there is no intercept. It overwrites the block."""
        if shift is None:
            return _truncated(block[:, :-1], np.zeros(block.shape[1] - 1), None)
        roots = block[:, -1].copy()
        rest = np.zeros(block.shape[1])
        rest[-1] = roots @ roots
        mean = roots @ block / (rest[-1] or 1.0)
        block -= roots[:, None] * mean
        block[:, -1] = 0.0
        return _truncated(block, rest, shift + mean[:-1])

    @classmethod
    def of_diagonal(cls, values: Array, shift: Array | None = None) -> "LowRankHessian":
        return cls(np.empty((0, len(values))), shift, rest=values)

    @property
    def entries(self) -> Array:
        """The whole diagonal, which is exact."""
        return np.asarray(self.rest + np.einsum("ij,ij->j", self.matrix, self.matrix))

    def centred(self) -> "LowRankHessian":
        return self

    def through(self, root: Matrix) -> Matrix:
        return root.T @ sp.diags_array(self.entries) @ root

    def __add__(self, other: Hessian) -> "LowRankHessian":
        if not isinstance(other, LowRankHessian):
            # Its rows' sums bound it from above.
            shift = None if self.shift is None else 0 * self.shift
            other = LowRankHessian(self.matrix[:0], shift, rest=np.asarray(abs(other.matrix).sum(axis=1)))
        rows = [self.matrix, other.matrix]
        rest = self.rest + other.rest
        shift = self.shift
        if shift is not None and other.shift is not None:
            share = other.rest[-1] / (rest[-1] or 1.0)
            if share:
                apart = other.shift - shift
                if apart.any():
                    rows.append(np.sqrt(self.rest[-1] * share) * np.append(apart, 0.0)[None, :])
                shift = other.shift if share == 1 else shift + share * apart
        return _truncated(np.vstack(rows), rest, shift)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "LowRankHessian":
        return replace(self, matrix=self.matrix * np.sqrt(factor), rest=self.rest * factor)

    def _centred_product(self, vector: Array) -> Array:
        return np.asarray(self.rest * vector + (self.matrix @ vector) @ self.matrix)


def _truncated(rows: Array, rest: Array, shift: Array | None) -> LowRankHessian:
    """Keep the directions that are strongest once columns have one scale. The others' diagonal joins `rest`."""
    if len(rows) <= RANK:
        return LowRankHessian(rows.copy(), shift, rest=rest)
    squares = np.einsum("ij,ij->j", rows, rows)
    # Any orthonormal mix of the rows would be valid, so single precision is enough to choose one.
    scaled = np.empty(rows.shape, np.float32)
    np.multiply(rows, 1 / np.sqrt(np.maximum(squares + rest, np.finfo(float).tiny)), out=scaled, casting="same_kind")
    mix = eigh((scaled @ scaled.T).astype(float), driver="evd", check_finite=False)[1][:, -RANK:]
    kept = mix.T @ rows
    return LowRankHessian(kept, shift, rest=rest + np.maximum(squares - np.einsum("ij,ij->j", kept, kept), 0.0))
