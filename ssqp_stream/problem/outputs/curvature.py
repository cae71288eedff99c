"""The Hessian of a loss of several predictors, from its blocks."""

import numpy as np

from ssqp_stream.arrays import Array, Matrix, dense
from ssqp_stream.problem.dense.gram import dense_curvature
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.losses.vector import Bends
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.sparse.curvature import centred_rows, gram

# Rows are taken so that their weights, or their columns' products, are about this many values.
_BLOCK_VALUES = 1 << 17
_LEAST_BLOCK = 128
# With a term for every so many columns, it pays to multiply the columns together once for all the terms.
_COLUMNS_A_TERM = 3


def _grams_by_products(features: Array, weights: Array, shift: Array | None) -> Array:
    """The upper triangles, by one matrix product with a table of each pair of columns' products."""
    columns = features.T.copy() if shift is None else np.vstack([features.T - shift[:, None], np.ones(len(features))])
    products = np.empty((len(columns) * (len(columns) + 1) // 2, len(features)))
    start = 0
    for place, column in enumerate(columns):
        stop = start + len(columns) - place
        np.multiply(columns[place:], column, out=products[start:stop])
        start = stop
    return np.asarray(weights @ products.T)


def weighted_gram(features: Matrix, weights: Array, shift: Array | None) -> Array:
    """Σ weight·aaᵀ over the rows a = (row − shift, 1). With no shift there is no intercept."""
    if not isinstance(features, np.ndarray):
        return dense(gram(features, weights, shift).matrix)
    about = np.zeros(features.shape[1]) if shift is None else shift
    every = np.arange(len(features))
    return dense(dense_curvature(features, every, weights, about, shift is not None, False, False).matrix)


def _grams_one_by_one(features: Matrix, weights: Array, shift: Array | None) -> Array:
    upper = np.triu(np.ones((features.shape[1] + (shift is not None),) * 2, bool))
    triangles = np.empty((len(weights), np.count_nonzero(upper)))
    for triangle, own in zip(triangles, np.ascontiguousarray(weights), strict=True):
        triangle[:] = weighted_gram(features, own, shift)[upper]
    return triangles


def block_hessian(features: Matrix, bends: Bends, outputs: int, shift: Array | None) -> Hessian:
    """Σ (aaᵀ) ⊗ ∂²ℓ/∂z² over the rows a = (row − shift, 1). With no shift there is no intercept.

    Each of the curvature's terms has one weighted Gram matrix of the rows.
    """
    count, width = features.shape
    columns = width + (shift is not None)
    first, second, _ = bends.terms(slice(0))
    upper = np.triu_indices(columns)
    by_products = isinstance(features, np.ndarray) and _COLUMNS_A_TERM * len(first) >= columns
    grams = _grams_by_products if by_products else _grams_one_by_one
    length = _BLOCK_VALUES // len(upper[0]) if by_products else 32 * _BLOCK_VALUES // (len(first) or 1)
    length = max(length, _LEAST_BLOCK)
    triangles = np.zeros((len(first), len(upper[0])))
    for start in range(0, count, length):
        rows = slice(start, start + length)
        triangles += grams(features[rows] if count > length else features, bends.terms(rows).weights, shift)
    blocks = np.zeros((outputs, outputs, len(upper[0])))
    if second is None:
        blocks[first, first] = triangles
    else:
        blocks[first, second] = blocks[second, first] = -triangles
        blocks[np.diag_indices(outputs)] = -blocks.sum(axis=1)
    places = np.empty((columns, columns), np.intp)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    whole = blocks.transpose(2, 0, 1)[places].transpose(0, 2, 1, 3)
    return Hessian(whole.reshape(columns * outputs, -1), shift)


def centred_diagonal(entries: Array, shift: Array | None) -> LowRankHessian:
    """The matrix that is diagonal about the shift. `entries` has a row for each column, and then the intercepts'."""
    if shift is None or not shift.any():
        return LowRankHessian.of_diagonal(entries.ravel())
    rest = entries.copy()
    rest[-1] = 0.0
    factors = np.kron(np.append(shift, 1.0), np.diag(np.sqrt(entries[-1])))
    return LowRankHessian(factors, None, rest=rest.ravel())


def block_sketch(features: Matrix, bends: Bends, shift: Array | None) -> LowRankHessian:
    """What a wide model keeps of `block_hessian`: its diagonal about the shift."""
    weights = bends.diagonal()
    centred = centred_rows(features, shift)
    entries = np.asarray(weights @ (centred * centred)).T
    return centred_diagonal(entries if shift is None else np.vstack([entries, weights.sum(axis=1)]), shift)
