"""Puts the features' blocks together as a model's rows, dense or sparse."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import HUGE, Array, Matrix, csr
from ssqp_stream.features.cells.parsing import Labels
from ssqp_stream.features.terms import Terms
from ssqp_stream.kernels import sparse as kernels
from ssqp_stream.kernels.simd import LINE
from ssqp_stream.problem.dense.columns import ColumnMatrix
from ssqp_stream.problem.level_order import LevelOrder

# NumPy turns fewer values than this into rows about as fast as a kernel, which a small job then never compiles.
_TURNED_VALUES = 1 << 17
# Fewer values than this are turned within the cache, at little cost.
_KEPT_VALUES = 1 << 19


def side_by_side(parts: Sequence[Array], count: int, by_column: bool = False) -> tuple[Matrix, Array]:
    """Blocks of float64 columns as rows in C order, and which of those rows are finite.

    With `by_column`, many columns of finite values stay as they are.
    """
    if count * len(parts) >= _TURNED_VALUES and min(sum(part.shape[1] == 1 for part in parts), count) >= LINE:
        columns = ColumnMatrix.of(parts, count)
        if by_column and count * len(parts) >= _KEPT_VALUES and columns.is_finite():
            return columns, np.ones(count, bool)
        rows, finite = columns.as_rows()
        if finite:
            return rows, np.ones(count, bool)
    else:
        rows = np.ascontiguousarray(parts[0] if len(parts) == 1 else np.hstack([np.empty((count, 0)), *parts]))
    with np.errstate(all="ignore"):
        return rows, np.einsum("ij,ij->i", rows, rows) < HUGE**2


def placed(terms: Terms, columns: Array) -> Matrix:
    """The terms that have a column, as rows of no stated width."""
    ends = np.append(0, np.cumsum(terms.counts))
    values = terms.values
    if (columns < 0).any():
        ends = np.append(0, np.cumsum(columns >= 0))[ends]
        values = values[columns >= 0]
        columns = columns[columns >= 0]
    return csr(values, columns.astype(np.int32), ends, 0)


def between_levels(order: LevelOrder, labels: Labels, unseen: Array, extrapolate: bool, width: int) -> Matrix:
    """For each row that is `unseen`, the weights on the levels on either side of its own."""
    weights = sp.lil_array((len(labels.distinct) + 1, width))
    for code in np.unique(labels.codes[unseen]).tolist():
        for column, weight in order.neighbours(labels.distinct[code].as_py(), extrapolate).items():
            if column is not None:
                weights[code, column] = weight
    return weights.tocsr()[np.where(unseen, labels.codes, -1)]


def _every_entry(block: Array) -> Matrix:
    filled = block != 0
    columns = np.broadcast_to(np.arange(block.shape[1], dtype=np.int32), block.shape)[filled]
    return csr(block[filled], columns, np.append(0, np.cumsum(filled.sum(axis=1))), block.shape[1])


def sparse_side_by_side(parts: Sequence[Matrix], terms: Sequence[Matrix], count: int, width: int) -> Matrix:
    """The fixed blocks one after another, and the terms where they are."""
    blocks = [_every_entry(part) if isinstance(part, np.ndarray) else part for part in parts]
    firsts = [*np.cumsum([0, *(block.shape[1] for block in blocks)])[:-1], *[0] * len(terms)]
    ends = sum((block.indptr.astype(np.int64) for block in (*blocks, *terms)), np.zeros(count + 1, np.int64))
    data = np.empty(ends[-1])
    indices = np.empty(ends[-1], np.int32)
    at = ends[:-1].copy()
    for block, first in zip([*blocks, *terms], firsts, strict=True):
        kernels.append_rows(
            block.data, block.indices + np.int32(first), block.indptr.astype(np.int64), at, data, indices
        )
    if terms:
        kernels.merge_duplicates(data, indices, ends)
    return csr(data[: ends[-1]], indices[: ends[-1]], ends, width)
