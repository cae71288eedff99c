"""Scores a model on each row before it learns it, and keeps the running noise, curvature and residual scale."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import call_loss, leaf, lean
from ssqp_stream.kernels.tracking import blend, quantile, scales
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    CURVATURE,
    DISPERSION,
    FINDS_THRESHOLD,
    FIRST_ROWS,
    OUTLIERS,
    PARAMETER,
    QUANTILE,
    RECENT_LOSS,
    RESIDUAL,
    ROWS,
    SHARES,
    TRIAL,
    Bank,
    Scratch,
    Setup,
)

# The rows over which the noise, the mean curvature and the reported loss are averaged.
_RECENT = 256.0
# In the noise and the mean curvature, one row counts as at most this many times the mean.
_WILD = 25.0
# The Kalman filters pass over a row that is this many standard deviations off, unless the one before was too.
OUTLIER_DEVIATIONS = 30.0
# Huber's threshold over the median residual, for 95% efficiency under Gaussian noise.
THRESHOLD = 1.345 * 1.4826
# A quantile's loss is reported as if it were smoothed within this share of its band.
SMOOTHING = 0.075


@leaf
def loss_parameter(scalars: Array, options: Array) -> float:
    """The loss's parameter. A quantile's smoothing and a threshold that is not given follow the residuals."""
    if options[QUANTILE]:
        return float(SMOOTHING * scalars[RESIDUAL] or options[PARAMETER])
    if options[FINDS_THRESHOLD]:
        return float(THRESHOLD * scalars[RESIDUAL] or 1.0)
    return float(options[PARAMETER])


@lean
def _follow_residuals(bank: Bank, setup: Setup, residual: float) -> None:
    """Keep RESIDUAL at the median size of the residuals, or at a quantile's band."""
    scalars = bank.scalars
    spread = math.sqrt(scales.squared_scale(bank.columns, len(bank.factor)))
    pace = 1 / min(1 + 0.1 * scalars[ROWS], _RECENT)
    if setup.options[QUANTILE]:
        moved = quantile.followed(setup.options[QUANTILE], scalars[RESIDUAL] or spread, residual, pace)
        scalars[RESIDUAL] = max(moved, 1e-6 * spread)
    else:
        # A step up or down by a common factor settles at the median.
        moved = scalars[RESIDUAL] * math.exp(pace if abs(residual) > scalars[RESIDUAL] else -pace)
        scalars[RESIDUAL] = max(moved, 1e-3 * spread)


@lean
def score(loss: int, bank: Bank, setup: Setup, scratch: Scratch, raw: Array, y: float, z: float) -> float:
    """Judge the filters on a row that they have not learnt. Returns the loss of the published predictor z."""
    scalars = bank.scalars
    size = len(bank.factor)
    losses = scratch.vectors[TRIAL]
    parameter = loss_parameter(scalars, setup.options)
    rows = scalars[ROWS]
    value, slope, bend = call_loss(loss, z, y, parameter)
    if setup.options[QUANTILE]:
        bend = quantile.density(setup.options[QUANTILE], scalars[RESIDUAL])
    gain = 1 / min(1 + 0.25 * rows, _RECENT)
    scalars[RECENT_LOSS] += gain * (value - scalars[RECENT_LOSS])
    scalars[CURVATURE] += gain * (min(bend, _WILD * scalars[CURVATURE]) - scalars[CURVATURE])
    square = slope * slope / scalars[CURVATURE]
    noise = scalars[DISPERSION] if rows > FIRST_ROWS + 1 else 0.0
    scalars[DISPERSION] = noise + gain * (min(square, _WILD * noise) - noise) if noise else square
    if square > OUTLIER_DEVIATIONS**2 * noise > 0:
        scalars[OUTLIERS] += 1
    else:
        scalars[OUTLIERS] = 0.0
    if setup.options[FINDS_THRESHOLD]:
        _follow_residuals(bank, setup, z - y)
    if len(bank.covariances) and rows >= FIRST_ROWS and scalars[DISPERSION] > 0:
        for k in range(len(bank.estimates)):
            predictor = bank.estimates[k, 0]
            for j in range(1, size):
                predictor += bank.estimates[k, j] * (raw[j - 1] - bank.columns[CENTRE, j])
            losses[k] = call_loss(loss, predictor, y, parameter)[0]
        blend.reweigh(scalars[SHARES:], losses, scalars[DISPERSION], rows)
    return float(value)
