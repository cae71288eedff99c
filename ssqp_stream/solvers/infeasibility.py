"""The proof that constraints conflict: multipliers that bound the violation away from zero at every point."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.hessian import Hessian

# Gradients cancel if what is left of each entry is this share of its terms.
_CANCELLED = 1e-11
# Or, where the rows curve, if what is left could lower their sum by the square of this share of it.
_CONVERGED = 1e-4
# Past this many entries, the multipliers are corrected by LSQR and not by dense least squares.
_DENSE_ENTRIES = 4e6


def proves_conflict(constraints: Constraints, x: Array, multipliers: Array) -> bool:
    """Whether Σ λ_k·(c_k − end_k) is least at x, and is more there than the rows' tolerances allow.

    At a feasible point that convex sum would be at most 0. A multiplier is positive at an upper end.
    """
    used = np.flatnonzero(multipliers)
    if not len(used):
        return False
    rows = constraints.linearise(x)
    weights = multipliers[used]
    jacobian = sp.csr_array(rows.jacobian[used])
    beyond = rows.values[used] - np.where(weights > 0, rows.upper[used], rows.lower[used])
    bound = weights @ beyond
    if not bound > 0:
        return False
    bends = constraints.add_curvature(Hessian.diagonal(np.zeros(len(x))), x, multipliers).entries
    allowed = _CANCELLED * (np.abs(weights) @ abs(jacobian)) + _CONVERGED * np.sqrt(np.abs(bends) * bound)
    forces = (sp.diags_array(weights) @ jacobian @ sp.diags_array(1 / np.where(allowed > 0, allowed, 1.0))).T
    # The search's multipliers are accurate only in its own scaling, so they are corrected first.
    shares = np.ones(len(used))
    if np.abs(forces @ shares).max() > 1:
        free = np.arange(len(used)) != np.argmax(weights * beyond)
        part = forces[:, free]
        left = -(forces @ shares)
        small = np.prod(part.shape) <= _DENSE_ENTRIES
        shares[free] += np.linalg.lstsq(dense(part), left)[0] if small else lsqr(part, left, atol=0, btol=1e-8)[0]
    shares = np.maximum(shares, 0.0)
    weights = weights * shares
    tolerated = np.abs(weights) @ constraints.tolerances(x, used)
    return bool(np.abs(forces @ shares).max() <= 1 and weights @ beyond > max(tolerated, 0.5 * bound))
