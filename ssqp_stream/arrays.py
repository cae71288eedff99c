"""Array types, and the few operations that must treat dense and sparse matrices alike."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg  # noqa: F401  # Loads SciPy's own BLAS, so that the controller below sees it.
import scipy.sparse as sp
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ssqp_stream.errors import InputError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # A two-dimensional array, or a SciPy sparse array.

# Up to this many variables, dense algebra beats sparse.
DENSE_LIMIT = 400


def dense(matrix: Matrix) -> Array:
    return matrix if type(matrix) is np.ndarray else np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def stack(blocks: Sequence[Matrix], columns: int) -> Matrix:
    """Blocks one under another: sparse if any of them is."""
    if len(blocks) == 1:
        return blocks[0]
    if any(sp.issparse(block) for block in blocks):
        return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
    return np.vstack([np.empty((0, columns)), *blocks])


def beside(matrix: Matrix, column: Array) -> Matrix:
    if sp.issparse(matrix):
        return sp.hstack([matrix, sp.csr_array(column[:, None])], format="csr")
    return np.column_stack([matrix, column])


def row_norms(matrix: Matrix) -> Array:
    squares = matrix.multiply(matrix).sum(axis=1) if sp.issparse(matrix) else np.einsum("ij,ij->i", matrix, matrix)
    return np.asarray(np.sqrt(squares))


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    return sp.diags_array(factors) @ matrix if sp.issparse(matrix) else matrix * factors[:, None]


# Two passes over more values than this are faster than one over a copy.
_COPIED_VALUES = 1 << 15


def largest(values: Array) -> float:
    """The largest magnitude, or 0 of nothing."""
    if values.size < _COPIED_VALUES:
        return float(np.abs(values).max(initial=0.0))
    return float(np.maximum(values.max(), -values.min()))


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: our matrices are small, and the order of a sum must not depend on the machine."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1, user_api="blas")
    return limit


# A larger value would overflow a Gram matrix, so it counts as infinite.
HUGE = 1e100


def csr(data: Array, indices: Array, indptr: Array, width: int) -> Matrix:
    """A CSR array on these very arrays. SciPy's constructor would copy a view of a larger one."""
    matrix = sp.csr_array.__new__(sp.csr_array)
    vars(matrix).update(_BLANK, data=data, indices=indices, _shape=(len(indptr) - 1, width))
    matrix.indptr = indptr.astype(indices.dtype, copy=False)
    return matrix


_BLANK = dict(vars(sp.csr_array((0, 0))))
for _flag in ("_has_canonical_format", "_has_sorted_indices"):
    _BLANK.pop(_flag, None)


def check_indices(matrix: Matrix, name: str) -> None:
    """Of a user's matrix. SciPy builds a compressed one without looking at its indices, and kernels trust them."""
    if not sp.issparse(matrix) or matrix.format not in ("csr", "csc") or matrix.ndim != 2:
        return
    lines, width = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    ends = matrix.indptr
    stored = min(len(matrix.indices), len(matrix.data))
    if len(ends) != lines + 1 or ends[0] != 0 or ends[-1] > stored or (ends[1:] < ends[:-1]).any():
        raise InputError(f"The indptr of {name} does not rise from 0 to its number of values. Build the matrix again.")
    # Read as unsigned, a negative index is a vast one.
    indices = matrix.indices[: ends[-1]].view(f"u{matrix.indices.itemsize}")
    if len(indices) and indices.max() >= width:
        raise InputError(f"{name} has an index outside its shape, {matrix.shape}. Build the matrix again.")


def canonical(matrix: Matrix) -> Matrix:
    """As the kernels need: CSR of float64 and int32, with each row's columns in order and each only once."""
    if not sp.issparse(matrix) or matrix.format != "csr":
        matrix = sp.csr_array(matrix)
    if matrix.nnz >= 1 << 31:
        raise InputError("A sparse matrix may hold 2**31 non-zeros. Give it to partial_fit in parts, or use a job.")
    ordered = matrix.has_canonical_format
    data = np.ascontiguousarray(matrix.data, float)
    matrix = csr(data, np.ascontiguousarray(matrix.indices, np.int32), matrix.indptr, matrix.shape[1])
    if not ordered:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    matrix.has_canonical_format = True
    return matrix


def padded(matrix: Matrix, width: int) -> Matrix:
    """With columns of zeros on its right, up to this width."""
    if matrix.shape[1] == width:
        return matrix
    if sp.issparse(matrix):
        return csr(matrix.data, matrix.indices, matrix.indptr, width)
    return np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))


def at_columns(matrix: Matrix, columns: Array) -> Matrix:
    """These columns, which are in order and hold every non-zero. It costs the non-zeros, and not the width."""
    if not sp.issparse(matrix):
        return sp.csr_array(matrix[:, columns])
    matrix = canonical(matrix)
    return csr(matrix.data, np.searchsorted(columns, matrix.indices).astype(np.int32), matrix.indptr, len(columns))


def used_columns(matrix: Matrix) -> Array:
    return np.unique(sp.csr_array(matrix).indices) if sp.issparse(matrix) else np.flatnonzero(matrix.any(axis=0))


def row_peaks(matrix: Matrix) -> Array:
    """Each row's largest magnitude, or NaN if it holds one."""
    if not sp.issparse(matrix):
        return np.asarray(np.abs(matrix).max(axis=1, initial=0.0))
    peaks = np.zeros(matrix.shape[0])
    filled = np.flatnonzero(np.diff(matrix.indptr))
    peaks[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[filled])
    return peaks
