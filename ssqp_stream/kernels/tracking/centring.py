"""Keeps a model's filters about the columns' present centres and scales, and starts them from the first rows."""

import math

from ssqp_stream.arrays import HUGE
from ssqp_stream.kernels.jit import lean
from ssqp_stream.kernels.tracking import covariance, quantile, scales
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    CURVATURE,
    FREEDOM,
    GAIN,
    INTERCEPT,
    LOG_LINK,
    MEAN,
    PRECISION,
    QUADRATIC,
    QUANTILE,
    RESIDUAL,
    RESIDUAL_SQUARES,
    ROBUST,
    ROWS,
    SPARE,
    WEIGHT,
    Bank,
    Scratch,
    Setup,
)
from ssqp_stream.kernels.vectors import dot

# Under a log link, first rows whose mean target is below this start the intercept at its logarithm.
_SMALL_RATE = 0.1


@lean
def recentre(bank: Bank, scratch: Scratch) -> None:
    """Move each centre to its column's mean, and take the present scales. Each intercept b becomes b + move·w."""
    columns = bank.columns
    size = len(bank.factor)
    move = scratch.vectors[GAIN]
    move[0] = 0.0
    for j in range(1, size):
        move[j] = columns[MEAN, j] - columns[CENTRE, j]
        columns[CENTRE, j] = columns[MEAN, j]
        bank.factor[0, j] -= bank.factor[0, 0] * move[j]
    for k in range(len(bank.estimates)):
        bank.estimates[k, 0] += dot(move, bank.estimates[k], 1, size)
    for k in range(len(bank.covariances)):
        covariance.move_centre(bank.covariances[k], move, scratch.vectors[SPARE])
    for j in range(1, size):
        square = scales.squared_scale(columns, j)
        if square > 1 / HUGE**2:
            for k in range(len(bank.covariances)):
                covariance.rescale(bank.covariances[k], j, columns[PRECISION, j], 1 / square, bank.scalars[ROWS])
            columns[PRECISION, j] = 1 / square


@lean
def _first_level(bank: Bank, setup: Setup, count: int) -> float:
    """The intercept from which to learn the first `count` rows."""
    target = len(bank.factor)
    if setup.options[ROBUST] or setup.options[QUADRATIC]:
        return float(bank.columns[MEAN, target])
    mean = 0.0
    for i in range(count):
        mean += bank.first[i, target] / count
    # Rows that were expanded at a rate of 1 would for ever outweigh those of a far smaller rate.
    return math.log(mean) if setup.options[LOG_LINK] and 0 < mean < _SMALL_RATE else 0.0


@lean
def restart(bank: Bank, setup: Setup, scratch: Scratch, count: int) -> None:
    """Forget everything, and take the centres and scales of the first `count` rows."""
    columns = bank.columns
    size = len(bank.factor)
    centred = setup.options[INTERCEPT] > 0
    for j in range(1, size + 1):
        scales.start(columns, j, bank.first, count, centred or j == size, scratch.vectors[SPARE])
        columns[CENTRE, j] = columns[MEAN, j]
    for j in range(1, size):
        columns[PRECISION, j] = 0.0
    columns[RESIDUAL_SQUARES, size] = columns[FREEDOM, size] = 0.0
    level = _first_level(bank, setup, count) if centred else 0.0
    for i in range(size):
        for j in range(size + 1):
            bank.factor[i, j] = 0.0
        for k in range(len(bank.estimates)):
            bank.estimates[k, i] = 0.0 if i else level
        for k in range(len(bank.covariances)):
            for j in range(size):
                bank.covariances[k, i, j] = 0.0
            if i > 0:
                bank.covariances[k, i, i] = 1.0
            elif centred:
                bank.covariances[k, 0, 0] = 100 * covariance.PRIOR
    bank.scalars[WEIGHT] = 0.0
    bank.scalars[CURVATURE] = 1.0
    bank.scalars[RESIDUAL] = math.sqrt(scales.squared_scale(columns, size)) / 1.5
    if setup.options[QUANTILE]:
        bank.scalars[RESIDUAL] = bank.scalars[RESIDUAL] or abs(level)
        bank.scalars[CURVATURE] = quantile.density(setup.options[QUANTILE], bank.scalars[RESIDUAL])
    recentre(bank, scratch)
