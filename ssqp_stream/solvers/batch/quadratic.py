"""A quadratic loss at a new point, from a pass at another, where rounding error allows that."""

import math
from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array, row_norms
from ssqp_stream.problem.objective import PassResult
from ssqp_stream.qp.preconditioner import Metric
from ssqp_stream.solvers.kkt import EPSILON

# A pass over fewer values than this costs too little to be worth saving.
_LARGE_VALUES = 1 << 23
# The most rounding error allowed in the KKT residual, as a share of the tolerance.
_RESIDUAL_SHARE = 0.1
# The most rounding error allowed in the loss, as a share of the loss.
_LOSS_SHARE = 1e-9


def moved_pass(sweep: PassResult, origin: Array, x: Array, metric: Metric, tolerance: float) -> PassResult | None:
    """What a pass at x would find, given one at `origin` with the whole Hessian. None if that pass must be made.

    A sum of n terms errs by less than √n·ε of its terms' sizes, with overwhelming probability (Higham and Mary, "A new
    approach to probabilistic rounding error analysis"). Here those sizes are bounded by Cauchy and Schwarz. The error
    is too large for columns with large offsets, for nearly dependent ones, and for a fit that is nearly exact.
    """
    if sweep.tally.used * len(x) < _LARGE_VALUES or metric.weak or metric.hessian is not None:
        return None
    moved = sweep.expansion.moved(x - origin)
    before = sweep.expansion.mean()
    loss = moved.value / moved.weight
    curvature = before.curvature
    # Bounds on the root mean square of each raw column, and of the terms of a row's residual at either point.
    columns = np.sqrt(np.abs(curvature.entries))
    if curvature.shift is not None:
        columns = columns + np.append(np.abs(curvature.shift), 0.0) * columns[-1]
    terms = math.sqrt(2 * before.value) + columns @ (np.abs(origin) + np.abs(x - origin))
    error = math.sqrt(sweep.tally.used) * EPSILON * terms
    # The certificate judges the gradient against the smaller of the loss and the part of it that the model explains.
    size = min(loss, max(float(x @ (curvature @ x)), 1e-6 * loss))
    if not error * terms <= _LOSS_SHARE * loss:
        return None
    residual_error = error * (columns @ row_norms(metric.root))
    if not residual_error <= _RESIDUAL_SHARE * tolerance * math.sqrt(size):
        return None
    return replace(sweep, expansion=moved, tally=replace(sweep.tally, loss=moved.value))
