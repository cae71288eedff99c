"""One row's update of every filter: the square-root information filter, and then each Kalman filter."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import call_loss, leaf, lean
from ssqp_stream.kernels.tracking import covariance, forgetting, information, quantile
from ssqp_stream.kernels.tracking.expansion import expand
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    CURVATURE,
    FREEDOM,
    GAIN,
    INTERCEPT,
    L2,
    MEMORY,
    OUTLIERS,
    PRECISION,
    QUADRATIC,
    QUANTILE,
    RESIDUAL,
    RESIDUAL_SQUARES,
    ROBUST,
    ROW,
    ROWS,
    SPARE,
    WEIGHT,
    Bank,
    Scratch,
    Setup,
)
from ssqp_stream.kernels.tracking.scoring import loss_parameter
from ssqp_stream.kernels.vectors import dot

# A saturated loss tells a filter nothing, so past this variance of the predictor its process noise dies away.
_SATURATED = 20.0


@leaf
def _quadratic(
    loss: int, bank: Bank, setup: Setup, row: Array, x: Array, y: float, variance: float
) -> tuple[float, float, float]:
    """The predictor of estimate x, and the slope and curvature there of the row's quadratic."""
    varying = dot(row, x, 1, len(x))
    scalars = bank.scalars
    z = varying + row[0] * x[0]
    parameter = loss_parameter(scalars, setup.options)
    if setup.options[QUADRATIC]:
        _, slope, bend = call_loss(loss, z, y, parameter)
    elif setup.options[QUANTILE]:
        slope, bend = quantile.expand(setup.options[QUANTILE], scalars[RESIDUAL], z, y, variance)
    else:
        allowed = max(abs(varying), parameter if setup.options[ROBUST] else 1.0)
        slope, bend = expand(loss, parameter, z, y, variance, allowed)
    return z, slope, bend


@lean
def learn(loss: int, bank: Bank, setup: Setup, scratch: Scratch, raw: Array, y: float, weight: float) -> None:
    """Every filter takes in the row's loss as a quadratic about its own estimate. `raw[j - 1]` is feature j."""
    size = len(bank.factor)
    scalars = bank.scalars
    columns = bank.columns
    vectors = scratch.vectors
    row = vectors[ROW]
    direction = vectors[GAIN]
    spare = vectors[SPARE]
    spare[0] = row[0] = setup.options[INTERCEPT]
    for j in range(1, size):
        spare[j] = row[j] = raw[j - 1] - columns[CENTRE, j]
    # With a prior, the caller has just solved this model, which leaves its posterior in the scratch.
    known = scratch.factor if len(setup.prior) else bank.factor
    variance = 0.0 if setup.options[QUADRATIC] else information.forward_substitute(known, spare)
    z, slope, bend = _quadratic(loss, bank, setup, row, bank.estimates[0], y, weight * variance)
    if setup.options[MEMORY]:
        forgetting.weigh_quiet_columns(bank, row, weight, slope)
    # The quadratic is a least-squares row of weight ℓ″ whose target is the working response z − ℓ′/ℓ″, as in IRLS.
    root = math.sqrt(weight * bend)
    for j in range(size):
        spare[j] = root * row[j]
    spare[size] = root * (y if setup.options[QUADRATIC] else z - slope / bend)
    information.add_row(bank.factor, spare, 0)
    if setup.options[QUADRATIC]:
        columns[RESIDUAL_SQUARES, size] += spare[size] ** 2
        columns[FREEDOM, size] += spare[size] != 0
    else:
        # A row shows the noise only so far as the model already knew its predictor.
        foreseen = 1 / (1 + weight * bend * variance)
        columns[RESIDUAL_SQUARES, size] += weight * (foreseen * slope) ** 2
        columns[FREEDOM, size] += foreseen * bend
    scalars[WEIGHT] += weight
    # Process noise is in units of the noise of a row of the usual weight.
    usual = scalars[WEIGHT] / scalars[ROWS]
    unit = 1 / (scalars[CURVATURE] if setup.options[QUANTILE] else max(scalars[CURVATURE], 0.25))
    share = weight / usual
    turn = int(scalars[ROWS]) % size
    if scalars[OUTLIERS] == 1:
        # The Kalman filters pass over a lone outlier.
        return
    for k in range(len(bank.covariances)):
        spread = bank.covariances[k]
        x = bank.estimates[k + 1]
        variance = max(covariance.gain(spread, row, direction), 0.0)
        _, slope, bend = _quadratic(loss, bank, setup, row, x, y, share * variance)
        covariance.correct(spread, x, direction, variance, share * slope, share * bend)
        added = unit
        if not (setup.options[QUADRATIC] or setup.options[QUANTILE]):
            added /= 1 + (variance / _SATURATED) ** 2
        spread[0, 0] += added * setup.noises[k, 1] * row[0]
        for j in range(1, size):
            spread[j, j] += added * setup.noises[k, 0] * columns[PRECISION, j]
        ridge = size * setup.boxes[L2, turn]
        if ridge:
            # The penalty is observed for one coefficient at each row, in turn.
            for j in range(size):
                direction[j] = spread[turn, j]
            covariance.correct(spread, x, direction, spread[turn, turn], ridge * x[turn], ridge)
