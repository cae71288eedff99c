"""A row's loss as a quadratic, taken at the end of its own implicit step, as in an iterated Kalman filter."""

import math

from ssqp_stream.kernels.jit import call_loss, lean

# The step is taken as if the predictor's variance were at most this, so that a first row has a finite fit.
_WIDEST = 8.0
_MOST_STEPS = 200
_TOLERANCE = 0.01


@lean
def expand(loss: int, parameter: float, z: float, y: float, variance: float, allowed: float) -> tuple[float, float]:
    """The quadratic's slope at z, and its curvature. A move of `allowed` in the predictor needs no restraint."""
    reach = min(variance, _WIDEST)
    _, slope, bend = call_loss(loss, z, y, parameter)
    # Solve t + reach·ℓ′(z + t) = 0 by Newton's method, kept within a bracket.
    t = 0.0
    near = 0.0
    far = -reach * slope
    last = math.inf
    for _ in range(_MOST_STEPS):
        miss = t + reach * slope
        step = -miss / (1.0 + reach * bend)
        if abs(miss) <= _TOLERANCE * abs(t) or not miss:
            break
        near, far = (t, far) if miss * far < 0 else (near, t)
        if not min(near, far) <= t + step <= max(near, far) or abs(step) > 0.5 * last:
            # On an exponential the bracket spans many orders of magnitude.
            wide = abs(far) > 4 * abs(near) > 0
            step = (math.copysign(math.sqrt(near * far), far) if wide else 0.5 * (near + far)) - t
        t = t + step
        last = abs(step)
        _, slope, bend = call_loss(loss, z + t, y, parameter)
    # Where the loss is nearly straight, its quadratic's minimum is too far away to trust.
    if slope and variance > reach:
        bend = max(bend, abs(slope) / max(3 * _WIDEST * abs(slope), allowed) - 1 / variance)
    return slope - bend * t, bend
