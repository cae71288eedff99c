"""How a model with `memory` ages its past, and what it keeps of a column that has gone quiet."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import leaf, lean
from ssqp_stream.kernels.tracking import information
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    CLOCK,
    CURVATURE,
    EXPIRE,
    EXTREME,
    FIRST_ROWS,
    FREEDOM,
    LAST_CLOCK,
    LAST_SEEN,
    MEAN,
    MEMORY,
    PRECISION,
    QUANTILE,
    QUIET_SQUARES,
    RESIDUAL_SQUARES,
    ROWS,
    SCORE,
    SCORE_VARIANCE,
    SHARES,
    SPARE,
    TIMED,
    VARIANCE,
    WEIGHT,
    Bank,
    Scratch,
    Setup,
)

# A model's rows are scarce up to this many a coefficient.
SCARCE = 2
# A column keeps this share of its usual information, so that quiet input cannot wind the gain up.
RETAINED = 1e-3
# A quiet column whose coefficient is contradicted by this many standard errors has a new scale.
CONTRADICTED = 6.0
# The evidence for that is remembered for at least this many rows, since fewer could never amount to so much.
_LEAST_EVIDENCE = 200
# A pause forgets at most this many horizons.
_LONGEST_PAUSE = 30.0
# A time that is this many horizons early shows that the last one was wrong.
_LATEST = 10.0


@lean
def _tick(scalars: Array, time: float, memory: float) -> float:
    """Move the clock on to `time`. Returns how many horizons have passed, which is below 0 for a late row."""
    clock = scalars[CLOCK]
    slack = _LATEST * memory
    if scalars[ROWS] == 0 or math.isnan(clock) or scalars[LAST_CLOCK] - slack <= time < clock - slack:
        scalars[CLOCK] = time
        scalars[LAST_CLOCK] = -math.inf
        return 0.0
    if time >= clock - slack:
        scalars[CLOCK] = max(clock, time)
        scalars[LAST_CLOCK] = clock
    return float(time - clock) / memory


@leaf
def _clear_scores(columns: Array, j: int) -> None:
    for row in range(SCORE, QUIET_SQUARES + 1):
        columns[row, j] = 0.0


@lean
def _retain(bank: Bank, setup: Setup, spare: Array, keep: float) -> None:
    """Hold each quiet column's coefficient where it is, and fade the evidence against that by `keep`."""
    columns = bank.columns
    curvature = bank.scalars[CURVATURE]
    least = RETAINED * bank.scalars[WEIGHT] * (curvature if setup.options[QUANTILE] else min(curvature, 1.0))
    for j in range(1, len(bank.factor)):
        precision = columns[PRECISION, j]
        lacking = least / precision - information.energy(bank.factor, j)
        if precision > 0 and lacking > 0:
            information.pull(bank.factor, j, lacking, bank.estimates[0, j], spare)
        if precision > 0 and lacking > -least / precision:
            columns[SCORE, j] *= keep
            # Not 0, which marks a column that is not being watched.
            columns[SCORE_VARIANCE, j] = max(keep * keep * columns[SCORE_VARIANCE, j], 1e-300)
            columns[QUIET_SQUARES, j] *= keep
        elif columns[SCORE_VARIANCE, j]:
            _clear_scores(columns, j)


@lean
def weigh_quiet_columns(bank: Bank, row: Array, weight: float, slope: float) -> None:
    """Rao's score test of each quiet column's coefficient, on one more row, which is given about the centres.

    A column that still explains the target is not quiet: its unit has changed. Its usual scale is then its recent one.
    """
    columns = bank.columns
    factor = bank.factor
    for j in range(1, len(factor)):
        if not columns[SCORE_VARIANCE, j]:
            continue
        mean = factor[0, j] / factor[0, 0] if row[0] and factor[0, 0] else 0.0
        score = weight * (row[j] - mean) * slope
        columns[SCORE, j] += score
        columns[SCORE_VARIANCE, j] += score * score
        columns[QUIET_SQUARES, j] += weight * (row[j] - mean) ** 2
        if columns[SCORE, j] ** 2 > CONTRADICTED**2 * columns[SCORE_VARIANCE, j]:
            columns[MEAN, j] = columns[EXTREME, j] = columns[CENTRE, j] + mean
            columns[VARIANCE, j] = columns[QUIET_SQUARES, j] / bank.scalars[WEIGHT]
            _clear_scores(columns, j)


@lean
def forget(bank: Bank, setup: Setup, scratch: Scratch, time: float) -> float:
    """Age the past by one row, or up to `time`. Returns the share of its weight that the row has, if it is late."""
    memory = setup.options[MEMORY]
    size = len(bank.factor)
    age = _tick(bank.scalars, time, memory) if setup.options[TIMED] else 1 / memory
    if age <= 0:
        return math.exp(max(age, -10 * _LONGEST_PAUSE))
    root = math.exp(-0.5 * min(age, _LONGEST_PAUSE))
    keep = root * root
    bank.scalars[WEIGHT] *= keep
    bank.columns[RESIDUAL_SQUARES, size] *= keep
    bank.columns[FREEDOM, size] *= keep
    for i in range(size):
        for j in range(i, size + 1):
            bank.factor[i, j] *= root
    for i in range(FIRST_ROWS):
        bank.first[i, 0] *= keep
    if bank.scalars[ROWS] > SCARCE * size:
        _retain(bank, setup, scratch.vectors[SPARE], max(keep, 1 - 1 / _LEAST_EVIDENCE))
    return 1.0


@lean
def note_time(bank: Bank, setup: Setup, time: float) -> None:
    """A key that has been idle for too long starts again, whether or not it has yet been removed."""
    size = len(bank.factor)
    last = bank.columns[LAST_SEEN, size]
    if last and time - last > setup.options[EXPIRE]:
        for i in range(len(bank.scalars)):
            bank.scalars[i] = 0.0 if i < SHARES else 1 / len(bank.estimates)
    bank.columns[LAST_SEEN, size] = time
