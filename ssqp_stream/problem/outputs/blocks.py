"""Constraints that were built for one output, on the variables of several."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import DENSE_LIMIT, Array, Matrix, dense, stack
from ssqp_stream.problem.constraints.base import Affine, Block, Box
from ssqp_stream.problem.hessian import Hessian


def on_contrasts(matrix: Matrix, contrasts: Array) -> Matrix:
    """Each of the matrix's rows on the first combination of the outputs, then each on the second, and so on."""
    size = matrix.shape[1] * contrasts.shape[1]
    if size <= DENSE_LIMIT:
        return np.vstack([np.empty((0, size)), *(np.kron(dense(matrix), contrast) for contrast in contrasts)])
    return stack([sp.csr_array(sp.kron(matrix, contrast[None, :], format="csr")) for contrast in contrasts], size)


def affine_on(block: Affine, contrasts: Array) -> Affine:
    lifted = Affine(
        on_contrasts(block.matrix, contrasts),
        np.tile(block.lower, len(contrasts)),
        np.tile(block.upper, len(contrasts)),
    )
    lifted.warning = block.warning
    return lifted


def box_on(box: Box, chosen: Array) -> Box:
    """`chosen` marks the outputs."""
    return Box(
        np.where(chosen, box.lower[:, None], -np.inf).ravel(), np.where(chosen, box.upper[:, None], np.inf).ravel()
    )


class OnEachOutput(Block):
    """A curved constraint, which some outputs' variables must each satisfy."""

    def __init__(self, inner: Block, chosen: Array) -> None:
        """`chosen` marks the outputs."""
        super().__init__(np.tile(inner.lower, chosen.sum()), np.tile(inner.upper, chosen.sum()))
        self.chosen = chosen
        self._inner = inner
        self._picks = np.eye(len(chosen))[chosen]

    def _each(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """A row that picks an output, and that output's variables."""
        return zip(self._picks, self._picks @ x.reshape(-1, self._picks.shape[1]).T, strict=True)

    def values(self, x: Array) -> Array:
        return np.concatenate([self._inner.values(own) for _, own in self._each(x)])

    def jacobian(self, x: Array) -> Matrix:
        return stack([on_contrasts(self._inner.jacobian(own), pick[None, :]) for pick, own in self._each(x)], len(x))

    def curvature(self, x: Array, multipliers: Array) -> Hessian:
        total = sp.csr_array((len(x), len(x)))
        for (pick, own), own_multipliers in zip(self._each(x), np.split(multipliers, len(self._picks)), strict=True):
            if own_multipliers.any() and (curvature := self._inner.curvature(own, own_multipliers)):
                total = total + sp.kron(curvature.matrix, np.diag(pick), format="csr")
        return Hessian(sp.csr_array(total))
