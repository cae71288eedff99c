"""The pinball loss, learnt one row at a time, as a stochastic Newton method.

Its own curvature is 0 for nearly every row. The expected curvature is the density f of the residuals at 0, and that
is estimated as s/2h, where h is the half-width that holds a share s of the recent residuals.
"""

import math

from ssqp_stream.kernels.jit import leaf

# Too small a density costs a little variance. Too large a one slows the fit for good, so it is taken this much lower.
_CAUTION = 0.6
_FASTEST = 0.5


@leaf
def band_share(quantile: float) -> float:
    """s"""
    return min(quantile, 1.0 - quantile)


@leaf
def density(quantile: float, half_width: float) -> float:
    return float(_CAUTION * band_share(quantile) / (2.0 * (half_width or 1.0)))


@leaf
def followed(quantile: float, half_width: float, residual: float, pace: float) -> float:
    """h after one more residual. Its steps up and down balance where a share s lies within it."""
    share = band_share(quantile)
    step = min(_FASTEST, 2.0 * pace / share)
    return half_width * math.exp(step * (share - (abs(residual) <= half_width)))


@leaf
def expand(quantile: float, half_width: float, z: float, y: float, variance: float) -> tuple[float, float]:
    """The slope at z and the curvature of a row's quadratic. Given z's `variance`, its step stops at y."""
    bend = density(quantile, half_width)
    reaching = (z - y) * (bend + 1.0 / variance) if variance else math.copysign(1.0, z - y)
    return min(max(reaching, -quantile), 1.0 - quantile), bend
