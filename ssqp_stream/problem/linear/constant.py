"""The constant predictor that fits some rows best: the null model."""

import numpy as np

from ssqp_stream.arrays import largest
from ssqp_stream.problem.linear.row_loss import RowLoss
from ssqp_stream.problem.rows import Rows

_MAX_HALVINGS = 500
# Under a loss on log-odds or log-rates, the answer is within this however large the targets.
_LARGEST_LOG = 60.0
_PRECISION = 2e-12


def best_constant(model: RowLoss, sample: Rows) -> float:
    """The root z of Σ weight·ℓ′(z, target), by Brent's method."""
    from scipy.optimize import brentq

    centre = model.loss._prior_centre(sample)
    if centre:
        sample = model.loss._with_offsets(sample, np.full(len(sample), centre))
    far = 2 * float(np.abs(sample.target).max()) + 30
    if model.linked:
        far = min(far, _LARGEST_LOG)
    if model.linked and not model.may_be_unbounded:
        # These losses have no prior, and their best constant is known.
        mean = np.average(sample.target, weights=sample.weights)
        return float(np.log(mean)) if mean > 0 else 0.0

    def slope(level: float) -> float:
        return float(model._at(np.full(len(sample), level), sample)[1] @ sample.weights)

    if slope(far) <= 0:
        return centre + far
    precision = _PRECISION
    if not model.linked:
        precision *= min(1.0, largest(sample.target) or 1.0)
    return centre + float(brentq(slope, -far, far, xtol=precision, maxiter=_MAX_HALVINGS, disp=False))
