"""A typical size for each variable of a user's own problem, which changes with that variable's unit."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssqp_stream.arrays import Array, Matrix, largest
from ssqp_stream.problem.constraints.base import Constraints

# A start, a gradient or a bound says less about a size than a row's entries do.
_HINT = 0.05
# The weight of the guess that a size is 1, which decides where there is no evidence.
_DEFAULT = 1e-9
# A bound this small is most often a rounded 0, so it decides only where there is no other.
_DUST = 1e-11
# The weight of such a bound, in place of `_HINT`.
_DOUBTFUL = 1e-5
# Users write such bounds to mean that there is none.
_NO_BOUND = 1e19
# A Jacobian with more non-zeros than this is sampled.
_MOST_ENTRIES = 50_000
_REWEIGHTINGS = 4


def typical_sizes(constraints: Constraints, start: Array, value: float, gradient: Array) -> Array:
    """Curtis and Reid's scaling: the sizes s that make the terms of each row, |a_j|·s_j and its bound, most alike."""
    jacobian = sp.csr_array(constraints.jacobian(start))
    each = sp.eye_array(len(start), format="csr")
    stride = 1 + jacobian.nnz // _MOST_ENTRIES
    limits = _magnitude(constraints.lower, constraints.upper)
    box = _magnitude(constraints.box_lower, constraints.box_upper)
    if max(largest(limits), largest(box)) > _DUST:
        limits[limits < _DUST] = 0.0
    parts = [
        (jacobian[::stride], limits[::stride], 1.0),
        (sp.csr_array(gradient[None, :]), np.array([value]), _HINT),
        (each, start, _HINT),
        (each, box, _HINT),
    ]
    # The last column holds the bounds, and its size is 1.
    table = sp.vstack([sp.hstack([rows, ends[:, None]]) for rows, ends, _ in parts], format="csr")
    table.eliminate_zeros()
    weights = table.copy()
    weights.data = np.repeat(np.concatenate([np.full(len(ends), w) for _, ends, w in parts]), np.diff(table.indptr))
    ends = table.indices == len(start)
    weights.data[ends] = np.where(np.abs(table.data[ends]) < _DUST, _DOUBTFUL, _HINT)
    width = constraints.box_upper - constraints.box_lower
    return np.asarray(np.minimum(np.exp(_log_sizes(table, weights)), np.where(width > _DUST, width, np.inf)))


def _magnitude(lower: Array, upper: Array) -> Array:
    ends = np.abs([lower, upper])
    return np.asarray(np.where(ends < _NO_BOUND, ends, 0.0).max(axis=0))


def _log_sizes(table: Matrix, weights: Matrix) -> Array:
    """Minimise log|a_ij| + row_i + column_j over the non-zeros, reweighted so that a stray 1e-16 counts for little."""
    count = table.shape[0]
    logs = np.log(np.abs(table.data))
    pattern = weights.copy()
    owners = np.repeat(np.arange(count), np.diff(table.indptr))
    for _ in range(_REWEIGHTINGS):
        weighted = pattern.copy()
        weighted.data *= logs
        degrees = np.append(pattern.sum(axis=1) + (np.diff(table.indptr) == 0), pattern.sum(axis=0)[:-1] + _DEFAULT)
        system = sp.block_array([[None, pattern[:, :-1]], [pattern[:, :-1].T, None]]) + sp.diags_array(degrees)
        factor = splu(sp.csc_array(system), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        scales = np.append(factor.solve(-np.append(weighted.sum(axis=1), weighted.sum(axis=0)[:-1])), 0.0)
        errors = logs + scales[owners] + scales[count + table.indices]
        pattern.data = weights.data / (1 + (errors / 3) ** 2)
    return np.asarray(scales[count:-1])
