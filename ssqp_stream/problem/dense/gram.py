"""The weighted Gram matrix of some dense rows: whole, as a factor, or as a sketch."""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np

from ssqp_stream.arrays import Array, Matrix
from ssqp_stream.kernels.linear import GRAM_ROWS, gather
from ssqp_stream.kernels.simd import LANES, LINE
from ssqp_stream.problem.dense.columns import ColumnMatrix, loops_for
from ssqp_stream.problem.factored import FactoredHessian
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.low_rank import LowRankHessian

# Rows per call of BLAS's rank-k update: enough to reach its speed, few enough to stay in cache.
_GRAM_BLOCK = 512
_SKETCH_BLOCK = 256
# Sums of sums round less than one long sum, and rounding must not hide that columns are exactly dependent.
_SUMMED_ROWS = 4096
# Past this width BLAS is as fast as our own loop.
_NARROW = 127
# On fewer values than this, the loop is not worth compiling.
_FEW_VALUES = 1 << 16


def _blocks(features: Matrix, picked: Array, marks: Array, shift: Array, count: int) -> Iterator[Array]:
    """√mark·(row − shift, 1) for the picked rows, `count` at a time. Each block overwrites the last."""
    if isinstance(features, ColumnMatrix):
        if 8 * len(picked) < features.count:
            features = features[picked]
            picked = np.arange(len(picked))
        else:
            features = np.asarray(features)
    block = np.empty((min(count, len(picked)), len(shift) + 1))
    for start in range(0, max(len(picked), 1), count):
        part = slice(start, start + count)
        filled = block[: len(picked[part])]
        gather(features, picked[part], marks[part], shift, filled)
        yield filled


def _aligned(rows: int, columns: int) -> Array:
    """Zeros that begin at a cache line. A vector that straddles two lines takes two loads."""
    room = np.zeros(rows * columns + LINE)
    return room[-room.ctypes.data // 8 % LINE :][: rows * columns].reshape(rows, columns)


def dense_curvature(
    features: Matrix, picked: Array, marks: Array, shift: Array, intercept: bool, factored: bool, wide: bool
) -> Hessian:
    """Σ mark·(row − shift, 1)ᵀ(row − shift, 1) over the picked rows. Without an intercept, the 1 is left out."""
    rows = (features, picked, marks, shift)
    width = len(shift)
    about = shift if intercept else None
    if wide:
        return reduce(add, (LowRankHessian.of(block, about) for block in _blocks(*rows, _SKETCH_BLOCK)))
    if factored:
        blocks = _blocks(*rows, max(_GRAM_BLOCK, 8 * (width + intercept)))
        return reduce(add, (FactoredHessian.of(block[:, : width + intercept], about) for block in blocks))
    if width > _NARROW or (len(picked) * width < _FEW_VALUES and not isinstance(features, ColumnMatrix)):
        matrix = reduce(add, (block.T @ block for block in _blocks(*rows, _GRAM_BLOCK)))
    else:
        loops, given = loops_for(features)
        size = width + LANES - width % LANES
        upper = np.zeros((size, size))
        partial_sum = _aligned(size, size)
        block = _aligned(GRAM_ROWS, size)
        for start in range(0, len(picked), _SUMMED_ROWS):
            part = slice(start, start + _SUMMED_ROWS)
            partial_sum[:] = 0.0
            loops.gram(given, picked[part], marks[part], shift, block, partial_sum)
            upper += partial_sum
        matrix = np.triu(upper[: width + 1, : width + 1])
        matrix += np.triu(matrix, 1).T
    return Hessian(matrix, shift) if intercept else Hessian(matrix[:-1, :-1])
