"""Scores a model on each row before it learns it, and keeps the running noise, curvature and residual scale."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import call_loss, leaf, lean
from ssqp_stream.kernels.tracking import blend, quantile, scales
from ssqp_stream.kernels.tracking.forgetting import SCARCE
from ssqp_stream.kernels.tracking.layout import (
    CONSTANT_LOSS,
    CURVATURE,
    DELAY,
    DISPERSION,
    FILTERS,
    FINDS_THRESHOLD,
    FIRST_ROWS,
    LEARNT,
    LOG_LINK,
    MEAN,
    OUTLIERS,
    PARAMETER,
    PREDICTOR,
    QUADRATIC,
    QUANTILE,
    RECENT_LOSS,
    RESIDUAL,
    ROBUST,
    ROWS,
    SHARES,
    TRIAL,
    Bank,
    Scratch,
    Setup,
)
from ssqp_stream.kernels.tracking.publishing import filter_predictor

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
def _follow_noise(scalars: Array, slope: float, gain: float) -> None:
    """Keep DISPERSION at the mean of ℓ′²/ℓ″, and count the outliers in a run."""
    square = slope * slope / scalars[CURVATURE]
    noise = scalars[DISPERSION] if scalars[ROWS] > FIRST_ROWS + 1 else 0.0
    scalars[DISPERSION] = noise + gain * (min(square, _WILD * noise) - noise) if noise else square
    if square > OUTLIER_DEVIATIONS**2 * noise > 0:
        scalars[OUTLIERS] += 1
    else:
        scalars[OUTLIERS] = 0.0


@leaf
def _gain(scalars: Array) -> float:
    """A row's share in the running means."""
    return float(1 / min(1 + 0.25 * scalars[ROWS], _RECENT))


@lean
def _follow_curvature(loss: int, bank: Bank, setup: Setup, y: float, z: float) -> tuple[float, float]:
    """Keep the means that learning depends on, which are of the present model's predictor z. Returns ℓ and ℓ′."""
    scalars = bank.scalars
    value, slope, bend = call_loss(loss, z, y, loss_parameter(scalars, setup.options))
    if setup.options[QUANTILE]:
        bend = quantile.density(setup.options[QUANTILE], scalars[RESIDUAL])
    scalars[CURVATURE] += _gain(scalars) * (min(bend, _WILD * scalars[CURVATURE]) - scalars[CURVATURE])
    if setup.options[FINDS_THRESHOLD]:
        _follow_residuals(bank, setup, z - y)
    return value, slope


@lean
def score_constant(loss: int, bank: Bank, setup: Setup, y: float) -> None:
    """Keep CONSTANT_LOSS, which fades as RECENT_LOSS does. Under a link the mean counts one more row, of ½."""
    target = len(bank.factor)
    z = bank.columns[MEAN, target]
    if not (setup.options[QUADRATIC] or setup.options[ROBUST]):
        mean = max(z + (0.5 - z) / (bank.scalars[ROWS] + 1), 1e-9)
        z = math.log(mean if setup.options[LOG_LINK] else mean / max(1 - mean, 1e-9))
    value = call_loss(loss, z, y, loss_parameter(bank.scalars, setup.options))[0]
    bank.columns[CONSTANT_LOSS, target] += _gain(bank.scalars) * (value - bank.columns[CONSTANT_LOSS, target])


@lean
def score(loss: int, bank: Bank, setup: Setup, scratch: Scratch, raw: Array, y: float, z: float) -> float:
    """Judge the filters on a row that they have not learnt. Returns the loss of the published predictor z."""
    scalars = bank.scalars
    losses = scratch.vectors[TRIAL]
    parameter = loss_parameter(scalars, setup.options)
    value, slope = _follow_curvature(loss, bank, setup, y, z)
    scalars[RECENT_LOSS] += _gain(scalars) * (value - scalars[RECENT_LOSS])
    _follow_noise(scalars, slope, _gain(scalars))
    if len(bank.covariances) and scalars[ROWS] >= FIRST_ROWS and scalars[DISPERSION] > 0:
        for k in range(len(bank.estimates)):
            losses[k] = call_loss(loss, filter_predictor(bank, k, raw), y, parameter)[0]
        blend.reweigh(scalars[SHARES:], losses, scalars[DISPERSION], scalars[ROWS], 1.0)
    return float(value)


@lean
def score_late(loss: int, bank: Bank, setup: Setup, scratch: Scratch, served: Array, y: float, z: float) -> float:
    """As `score`, by the row of `Served.table` that an earlier model gave. Returns the loss of that prediction."""
    scalars = bank.scalars
    shares = scalars[SHARES:]
    parameter = loss_parameter(scalars, setup.options)
    value, slope = _follow_curvature(loss, bank, setup, y, z)
    if not math.isnan(served[PREDICTOR]):
        value = call_loss(loss, served[PREDICTOR], y, parameter)[0]
    scalars[RECENT_LOSS] += _gain(scalars) * (value - scalars[RECENT_LOSS])
    if not len(bank.covariances):
        return float(value)
    scarce_rows = SCARCE * len(bank.factor)
    if not len(setup.prior):
        blend.start_late(shares, scalars[ROWS] < scarce_rows)
    blended = 0.0
    for k in range(len(shares)):
        blended += shares[k] * served[FILTERS + k]
    if served[LEARNT] <= scarce_rows or math.isnan(blended):
        _follow_noise(scalars, slope, _gain(scalars))
        return float(value)
    slope = call_loss(loss, blended, y, parameter)[1]
    _follow_noise(scalars, slope, _gain(scalars))
    gradient = scratch.vectors[TRIAL]
    for k in range(len(shares)):
        gradient[k] = slope * (served[FILTERS + k] - blended)
    if scalars[DISPERSION] > 0:
        blend.reweigh(shares, gradient, scalars[DISPERSION], scalars[ROWS], max(served[DELAY], 2.0))
    return float(value)
