"""Whether any weights fit samples that do not determine them all, as at a steady set point or under one sine."""

import numpy as np
from scipy.optimize import linprog

from ssqp_stream.arrays import Array

# A conflict is proved for all weights whose terms are at most this many times the largest reading.
_LARGEST_TERM = 1e9
# Singular values below this share of the largest are rounding error.
_RANK = 1e-13
_ROUNDING = 4 * np.finfo(float).eps


def best_fit(X: Array, d: Array, widths: Array) -> tuple[Array, bool]:
    """The Chebyshev fit, which minimises max |d − X·w|/widths, and whether no weights keep that within 1.

    The LP is posed in the span of X's columns. Its multipliers m have mᵀX ≈ 0, and prove a conflict if
    |mᵀd| > |m|ᵀwidths + |mᵀX|·|w|, which is Farkas's lemma with room for the largest w.
    """
    rows = X / widths[:, None]
    targets = d / widths
    units = np.abs(rows).max(axis=0)
    units[units == 0] = 1.0
    basis, singular, right = np.linalg.svd(rows / units, full_matrices=False)
    rank = np.count_nonzero(singular > _RANK * singular[0])
    basis = basis[:, :rank]
    coordinates = basis.T @ targets
    errors = targets - basis @ coordinates
    is_empty = False
    if np.abs(errors).max() > 0.5:
        matrix = np.column_stack([np.vstack([basis, -basis]), -np.ones(2 * len(d))])
        cost = np.append(np.zeros(rank), 1.0)
        found = linprog(cost, matrix, np.append(errors, -errors), bounds=(None, None), method="highs-ds")
        if found.success:
            coordinates += found.x[:-1]
            upper, lower = found.ineqlin.marginals.reshape(2, -1)
            multipliers = upper - lower
            multipliers -= basis @ (basis.T @ multipliers)
            is_empty = _proves_conflict(multipliers, rows / units, targets)
    return right[:rank].T @ (coordinates / singular[:rank]) / units, is_empty


def _proves_conflict(multipliers: Array, rows: Array, targets: Array) -> bool:
    sizes = np.abs(multipliers)
    left_over = np.abs(multipliers @ rows) + _ROUNDING * (sizes @ np.abs(rows))
    largest = _LARGEST_TERM * (np.abs(targets).max() + 1)
    return bool(abs(multipliers @ targets) > sizes.sum() + largest * left_over.sum())
