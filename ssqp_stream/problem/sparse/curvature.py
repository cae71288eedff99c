"""The curvature of sparse rows, from their non-zeros alone."""

import numpy as np

from ssqp_stream.arrays import HUGE, Array, Matrix, at_columns, canonical, csr, dense
from ssqp_stream.kernels import sparse as kernels
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.low_rank import LowRankHessian

_SAMPLED_ROWS = 256
_MOST_CENTRED = 1024
# A column is centred if the square of its mean is this many times its variance, which needs two rows in three filled.
_OFFSET = 2.0


def offsets(features: Matrix) -> tuple[Array, Array]:
    """The columns that would be nearly parallel to the intercept, such as a year's, and a typical value of each."""
    head = features[np.unique(np.linspace(0, features.shape[0] - 1, min(features.shape[0], _SAMPLED_ROWS)).astype(int))]
    columns, counts = np.unique(head.indices, return_counts=True)
    mostly_filled = 2 * counts > head.shape[0]
    if not mostly_filled.any():
        return columns[:0], np.empty(0)
    table = dense(at_columns(head, columns)[:, mostly_filled])
    columns = columns[mostly_filled]
    table = table[(np.abs(table) < HUGE).all(axis=1)]
    if not table.size:
        return columns[:0], np.empty(0)
    # A value that occurs, so that a constant column centres to exactly 0. One wild row must not decide.
    typical = np.sort(table, axis=0)[len(table) // 2]
    spread = np.quantile((table - typical) ** 2, 0.7, axis=0)
    chosen = np.flatnonzero(typical**2 > _OFFSET * spread)[:_MOST_CENTRED]
    return columns[chosen], typical[chosen]


def shift_of(features: Matrix) -> Array:
    shift = np.zeros(features.shape[1])
    columns, typical = offsets(features)
    shift[columns] = typical
    return shift


def centred_rows(features: Matrix, shift: Array | None) -> Matrix:
    if shift is None or not shift.any():
        return features
    if isinstance(features, np.ndarray):
        return features - shift
    columns = np.flatnonzero(shift).astype(np.int32)
    count = features.shape[0]
    every = csr(
        np.tile(shift[columns], count), np.tile(columns, count), np.arange(count + 1) * len(columns), len(shift)
    )
    return canonical(features - every)


def gram(features: Matrix, weights: Array, shift: Array | None) -> Hessian:
    """Σ weight·aaᵀ over the rows a = (row − shift, 1). With no shift there is no intercept."""
    width = features.shape[1]
    centred = np.flatnonzero([] if shift is None else shift).astype(np.int32)
    places = np.zeros(width, np.int16)
    places[centred] = np.arange(1, len(centred) + 1)
    half = np.zeros((width + 1, width + 1))
    typical = np.empty(0) if shift is None else shift[centred]
    kernels.add_half_gram(features.data, features.indices, features.indptr, weights, places, centred, typical, half)
    whole = half + half.T
    return Hessian(whole[:-1, :-1]) if shift is None else Hessian(whole, shift)


def diagonal(features: Matrix, weights: Array, shift: Array | None) -> LowRankHessian:
    """The diagonal of `gram`."""
    rows = centred_rows(features, shift)
    squares = np.bincount(rows.indices, np.repeat(weights, np.diff(rows.indptr)) * rows.data**2, rows.shape[1])
    return LowRankHessian.of_diagonal(squares if shift is None else np.append(squares, weights.sum()), shift)
