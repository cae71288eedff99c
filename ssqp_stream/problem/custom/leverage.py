"""How unusual each of a user's samples is, judged from its own numbers alone.

A row far from the others can have no gradient and no curvature at one point, and decide the fit at another. No
derivative shows that in time, but the row's place among the others does.
"""

import numpy as np

from ssqp_stream.arrays import Array

# Up to this many numbers a sample, their correlations count too.
_CORRELATED_WIDTH = 256
# Added to the unit diagonal of the correlations, for columns that depend on each other.
_RIDGE = 1e-6
# The turns in which outlying rows are taken out.
_TURNS = 3
# A row with less than this many times the mean leverage is not outlying.
_UNUSUAL = 3.0


def relative_leverage(samples: Array) -> Array:
    """(a − ā)ᵀC⁻¹(a − ā) over its mean, for each row a of `samples`, (n, width). C is their covariance."""
    centred = samples - samples.mean(axis=0)
    peaks = np.abs(centred).max(axis=0)
    scaled = centred[:, peaks > 0] / peaks[peaks > 0]
    scaled /= np.linalg.norm(scaled, axis=0)
    width = scaled.shape[1]
    if not width:
        return np.ones(len(samples))
    if width <= _CORRELATED_WIDTH:
        factor = np.linalg.cholesky(scaled.T @ scaled + _RIDGE * np.eye(width))
        scaled = scaled @ np.linalg.inv(factor).T
    leverage = np.einsum("ij,ij->i", scaled, scaled)
    return np.asarray(leverage / leverage.mean())


def outlying(samples: Array, share: float) -> Array:
    """Marks up to this share of the rows: those of most leverage, if it is well above the usual.

    The farthest rows hide the next farthest, so they are taken out in turns.
    """
    marked = np.zeros(len(samples), bool)
    each_turn = round(share * len(samples) / _TURNS)
    for _ in range(_TURNS if each_turn else 0):
        rest = np.flatnonzero(~marked)
        leverage = relative_leverage(samples[rest])
        farthest = np.argpartition(leverage, -each_turn)[-each_turn:]
        marked[rest[farthest[leverage[farthest] > _UNUSUAL]]] = True
    return marked
