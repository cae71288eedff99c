"""The published model, a blend of the filters' estimates within the constraints, and the predictions that it serves."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import leaf, lean
from ssqp_stream.kernels.tracking import blend, forgetting, information
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    CURVATURE,
    DELAY,
    FILTERS,
    FREEDOM,
    INFEASIBLE,
    L2,
    LEARNT,
    LOWER,
    MEMORY,
    MODEL,
    PRECISION,
    PREDICTOR,
    PRIOR_WEIGHT,
    QUADRATIC,
    RESIDUAL_SQUARES,
    ROWS,
    SHARES,
    SPARE,
    TIMED,
    TRIAL,
    UPPER,
    WEIGHT,
    Bank,
    Scratch,
    Setup,
)
from ssqp_stream.kernels.tracking.projection import excess, project
from ssqp_stream.kernels.vectors import dot

# The rows' worth of ridge behind each coefficient at the start. It is gone once rows are no longer scarce.
_RIDGE = 0.3
# Where a loss flattens out, a coefficient would run away, and its rounding error would swamp the others. So one row's
# worth stays behind each column, and this much behind what it does not share with the others.
_LEAST_ROWS = 1e-8
# The noise of all keys counts as this many of a key's own rows.
_NOISE_ROWS = 32.0
# A key contradicts the prior if its χ² is this many times what is expected. The prior then keeps at least this weight.
_SURPRISE = 10.0
_LEAST_PRIOR = 1e-6
# A pooled key's first rows are too few to show a drift.
_STEADY_ROWS = 32


@leaf
def _telling_rows(bank: Bank, setup: Setup) -> float:
    """Those that have shown a key's noise."""
    freedom = bank.columns[FREEDOM, len(bank.factor)]
    return float(freedom if setup.options[QUADRATIC] or not freedom else bank.scalars[ROWS])


@leaf
def key_noise(bank: Bank, setup: Setup) -> float:
    """A key's own, shrunk towards that of all keys."""
    size = len(bank.factor)
    rows = _telling_rows(bank, setup)
    own = bank.columns[RESIDUAL_SQUARES, size] / bank.columns[FREEDOM, size] if rows else 0.0
    return float((_NOISE_ROWS * setup.prior[size, size] + rows * own) / (_NOISE_ROWS + rows))


@lean
def _pool(bank: Bank, setup: Setup, scratch: Scratch) -> None:
    """Put the key's rows and the prior in `scratch.factor`. A prior that they plainly contradict counts for less."""
    size = len(bank.factor)
    columns = bank.columns
    spare = scratch.vectors[SPARE]
    weight = key_noise(bank, setup)
    surprise = information.with_prior(bank.factor, setup.prior, columns[CENTRE], weight, scratch.factor, spare) / weight
    allowed = _SURPRISE * (size + 2)
    if surprise > allowed and _telling_rows(bank, setup) >= forgetting.SCARCE * size:
        weight *= max((allowed / surprise) ** 2, _LEAST_PRIOR)
        information.with_prior(bank.factor, setup.prior, columns[CENTRE], weight, scratch.factor, spare)
    columns[PRIOR_WEIGHT, size] = weight


@leaf
def _remembered_rows(scalars: Array, options: Array) -> float:
    counts_rows = options[MEMORY] and not options[TIMED]
    return float(max(min(scalars[ROWS], options[MEMORY]) if counts_rows else scalars[ROWS], 1.0))


@lean
def penalised_factor(bank: Bank, setup: Setup, scratch: Scratch) -> None:
    """Make `scratch.factor` a definite copy of [R | r] that takes in the penalties and any prior."""
    size = len(bank.factor)
    scalars = bank.scalars
    spare = scratch.vectors[SPARE]
    factor = scratch.factor
    rows = _remembered_rows(scalars, setup.options)
    least = 0.0
    least_alone = 0.0
    if len(setup.prior):
        _pool(bank, setup, scratch)
    else:
        for i in range(size):
            for j in range(i, size + 1):
                factor[i, j] = bank.factor[i, j]
        least = _RIDGE * max(0.0, 1 - scalars[ROWS] / (forgetting.SCARCE * size)) * scalars[WEIGHT] / scalars[ROWS]
        if not setup.options[QUADRATIC]:
            least_alone = scalars[CURVATURE] * scalars[WEIGHT] / rows
            least = max(least, _LEAST_ROWS * least_alone)
    for j in range(1, size):
        if setup.boxes[L2, j]:
            information.pull(factor, j, setup.boxes[L2, j] * scalars[WEIGHT], 0.0, spare)
    information.make_definite(factor, bank.columns[CENTRE], bank.columns[PRECISION], (least, least_alone), rows, spare)


@lean
def _start_from_posterior(bank: Bank, scratch: Scratch) -> None:
    """Give each Kalman filter the estimate and the covariance of `scratch.factor`, in units of a usual row's noise."""
    size = len(bank.factor)
    column = scratch.vectors[SPARE]
    usual = bank.scalars[WEIGHT] / bank.scalars[ROWS] if bank.scalars[WEIGHT] else 1.0
    for i in range(size):
        for j in range(size):
            column[j] = usual * (i == j)
        information.forward_substitute(scratch.factor, column)
        information.back_substitute(scratch.factor, column)
        for k in range(len(bank.covariances)):
            bank.estimates[k + 1, i] = bank.estimates[0, i]
            for j in range(i + 1):
                bank.covariances[k, i, j] = bank.covariances[k, j, i] = column[j]


@lean
def solve_all(bank: Bank, setup: Setup, scratch: Scratch) -> None:
    """Bring every filter's estimate within the constraints, and publish their blend."""
    size = len(bank.factor)
    scalars = bank.scalars
    columns = bank.columns
    spare = scratch.vectors[SPARE]
    centre = columns[CENTRE]
    precision = columns[PRECISION]
    factor = scratch.factor
    estimates = bank.estimates

    # The filter without process noise solves R·x = r.
    penalised_factor(bank, setup, scratch)
    for j in range(size):
        estimates[0, j] = factor[j, size]
    information.back_substitute(factor, estimates[0])
    steady_rows = max(forgetting.SCARCE * size, _STEADY_ROWS)
    if len(setup.prior) and len(bank.covariances) and scalars[ROWS] <= steady_rows:
        blend.start_steady(scalars[SHARES:])
        if scalars[ROWS] == steady_rows:
            _start_from_posterior(bank, scratch)

    # Each estimate is projected in its own filter's metric.
    for k in range(len(estimates)):
        metric = bank.covariances[k - 1] if k else factor
        project(setup, scratch, centre, precision, metric, estimates[k], scratch.multipliers[k])

    # Blend them, and undo the centring.
    model = columns[MODEL]
    shares = scratch.vectors[TRIAL]
    blend.published_shares(scalars[SHARES:], shares)
    for j in range(size):
        entry = 0.0
        for k in range(len(estimates)):
            entry += shares[k] * estimates[k, j] if shares[k] else 0.0
        model[j] = min(max(entry, setup.boxes[LOWER, j]), setup.boxes[UPPER, j]) if j else entry
    model[0] -= dot(centre, model, 1, size)

    # Count the linear constraints that the model breaks. Its centre is now 0.
    for j in range(size):
        spare[j] = 0.0
    scalars[INFEASIBLE] = 0.0
    for row in range(len(setup.matrix)):
        scalars[INFEASIBLE] += excess(setup, spare, row, model) != 0


@leaf
def predictor(model: Array, raw: Array) -> float:
    """Of a model in the columns' own units, with its intercept first."""
    return float(model[0] + dot(raw, model[1:], 0, len(raw)))


@leaf
def filter_predictor(bank: Bank, k: int, raw: Array) -> float:
    total = bank.estimates[k, 0]
    for j in range(1, len(bank.factor)):
        total += bank.estimates[k, j] * (raw[j - 1] - bank.columns[CENTRE, j])
    return float(total)


@lean
def serve(bank: Bank, raw: Array, out: Array) -> None:
    """Fill a row of `Served.table` from the present model. One that breaks a constraint gives no predictor."""
    out[PREDICTOR] = math.nan if bank.scalars[INFEASIBLE] else predictor(bank.columns[MODEL], raw)
    out[LEARNT] = bank.scalars[ROWS]
    for k in range(len(bank.estimates)):
        out[FILTERS + k] = filter_predictor(bank, k, raw)


@lean
def _remember(bank: Bank, entry: Array) -> None:
    """Fill a row of `Served.past`."""
    size = len(bank.factor)
    for j in range(size):
        entry[j] = bank.columns[MODEL, j]
    for k in range(len(bank.estimates)):
        start = (k + 1) * size
        for j in range(size):
            entry[start + j] = bank.estimates[k, j]
        entry[start] -= dot(bank.columns[CENTRE], bank.estimates[k], 1, size)
    entry[len(entry) - 1] = bank.scalars[ROWS]


@lean
def serve_from_past(bank: Bank, raw: Array, past: Array, delay: int, out: Array) -> None:
    """As `serve`, from the model that had `delay` − 1 fewer rows, or from the present one if that was not kept.

    If `past` is shorter than the delay, it holds only one model in several, and the next older is taken.
    """
    size = len(bank.factor)
    rows = int(bank.scalars[ROWS])
    stride = (delay - 1) // (len(past) - 1) + 1
    if rows % stride == 0:
        _remember(bank, past[rows // stride % len(past)])
    turn = max(0, rows + 1 - delay) // stride
    entry = past[turn % len(past)]
    out[DELAY] = delay
    if entry[len(entry) - 1] != turn * stride:
        serve(bank, raw, out)
        return
    out[PREDICTOR] = predictor(entry, raw)
    out[LEARNT] = turn * stride
    for k in range(len(bank.estimates)):
        out[FILTERS + k] = predictor(entry[(k + 1) * size :], raw)
