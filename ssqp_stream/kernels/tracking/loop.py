"""The loop over rows: test each on the published model, let every filter learn it, and blend them again."""

import math

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.jit import (
    call_loss,
    kernel,
    leaf,
    lean,
)
from ssqp_stream.kernels.tracking import blend, covariance, forgetting, information, quantile, scales
from ssqp_stream.kernels.tracking.addresses import ADDRESSES, bank_of, shared
from ssqp_stream.kernels.tracking.expansion import expand
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    CURVATURE,
    DISPERSION,
    FINDS_THRESHOLD,
    FIRST_ROWS,
    GAIN,
    INFEASIBLE,
    INTERCEPT,
    L2,
    LOG_LINK,
    LOSS,
    LOWER,
    MEAN,
    MEMORY,
    MODEL,
    OUTLIERS,
    PARAMETER,
    PRECISION,
    QUADRATIC,
    QUANTILE,
    RECENT_LOSS,
    REJECTED,
    RESIDUAL,
    ROBUST,
    ROW,
    ROWS,
    SHARES,
    SPARE,
    TESTED,
    TRIAL,
    UPPER,
    USED,
    VARIANCE,
    WEIGHT,
    Bank,
    Scratch,
    Setup,
)
from ssqp_stream.kernels.tracking.projection import excess, project

# Centres and scales are brought up to date at each of the first rows, and then once in so many.
_YOUNG = 64
_RECENTRE = 16
_LAZY_ROWS = 8
_SMALL_RATE = 0.1
# The rows over which the noise, the mean curvature and the reported loss are averaged, and the most that one counts.
_RECENT = 256.0
_WILD = 25.0
# The rows' worth of ridge behind each coefficient at the start. It is gone once rows are no longer scarce.
_RIDGE = 0.3
# The Kalman filters pass over a row that is this many standard deviations off, unless the one before was too.
_OUTLIER = 30.0
# A saturated loss tells a filter nothing, so past this variance of the predictor its process noise dies away.
_SATURATED = 20.0
# Huber's threshold over the median residual, for 95% efficiency under Gaussian noise.
THRESHOLD = 1.345 * 1.4826
# A quantile's loss is reported as if it were smoothed within this share of its band.
SMOOTHING = 0.075


@leaf
def _dot(first: Array, second: Array, start: int, stop: int) -> float:
    total = 0.0
    for j in range(start, stop):
        total += first[j] * second[j]
    return total


@leaf
def loss_parameter(scalars: Array, options: Array) -> float:
    if options[QUANTILE]:
        return float(SMOOTHING * scalars[RESIDUAL] or options[PARAMETER])
    return float(THRESHOLD * scalars[RESIDUAL] or 1.0 if options[FINDS_THRESHOLD] else options[PARAMETER])


@lean
def _recentre(bank: Bank, scratch: Scratch) -> None:
    columns = bank.columns
    size = len(bank.factor)
    move = scratch.vectors[GAIN]
    move[0] = 0.0
    for j in range(1, size):
        move[j], columns[CENTRE, j] = columns[MEAN, j] - columns[CENTRE, j], columns[MEAN, j]
        bank.factor[0, j] -= bank.factor[0, 0] * move[j]
    for k in range(len(bank.estimates)):
        bank.estimates[k, 0] += _dot(move, bank.estimates[k], 1, size)
    for k in range(len(bank.covariances)):
        covariance.move_centre(bank.covariances[k], move, scratch.vectors[SPARE])
    for j in range(1, size):
        square = scales.squared_scale(columns, j)
        if square > 1 / HUGE**2:
            for k in range(len(bank.covariances)):
                covariance.rescale(bank.covariances[k], j, columns[PRECISION, j], 1 / square)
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
def _restart(bank: Bank, setup: Setup, scratch: Scratch, count: int) -> None:
    """Forget everything, and take the centres and scales of the first `count` rows."""
    columns = bank.columns
    size = len(bank.factor)
    centred = setup.options[INTERCEPT] > 0
    for j in range(1, size + 1):
        scales.start(columns, j, bank.first, count, centred or j == size, scratch.vectors[SPARE])
        columns[CENTRE, j] = columns[MEAN, j]
        columns[PRECISION, j] = 0.0
    level = _first_level(bank, setup, count) if centred else 0.0
    for i in range(size):
        for j in range(size + 1):
            bank.factor[i, j] = 0.0
        for k in range(len(bank.estimates)):
            bank.estimates[k, i] = 0.0 if i else level
        for k in range(len(bank.covariances)):
            for j in range(size):
                bank.covariances[k, i, j] = (i == j) * (1.0 if i else 100 * covariance.PRIOR * centred)
    bank.scalars[WEIGHT] = 0.0
    bank.scalars[CURVATURE] = 1.0
    bank.scalars[RESIDUAL] = math.sqrt(scales.squared_scale(columns, size)) / 1.5
    if setup.options[QUANTILE]:
        bank.scalars[RESIDUAL] = bank.scalars[RESIDUAL] or abs(level)
        bank.scalars[CURVATURE] = quantile.density(setup.options[QUANTILE], bank.scalars[RESIDUAL])
    _recentre(bank, scratch)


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
    for i in range(size):
        for j in range(i, size + 1):
            factor[i, j] = bank.factor[i, j]
    for j in range(1, size):
        if setup.boxes[L2, j]:
            information.pull(factor, j, setup.boxes[L2, j] * scalars[WEIGHT], 0.0, spare)
    least = _RIDGE * max(0.0, 1 - scalars[ROWS] / (forgetting.SCARCE * size)) * scalars[WEIGHT] / scalars[ROWS]
    information.make_definite(factor, centre, precision, least, spare)
    for j in range(size):
        estimates[0, j] = factor[j, size]
    information.back_substitute(factor, estimates[0])
    for k in range(len(estimates)):
        metric = bank.covariances[k - 1] if k else factor
        project(setup, scratch, centre, precision, metric, estimates[k], scratch.multipliers[k])
    model = columns[MODEL]
    shares = scratch.vectors[TRIAL]
    blend.published_shares(scalars[SHARES:], shares)
    for j in range(size):
        entry = 0.0
        for k in range(len(estimates)):
            entry += shares[k] * estimates[k, j] if shares[k] else 0.0
        model[j] = min(max(entry, setup.boxes[LOWER, j]), setup.boxes[UPPER, j]) if j else entry
    model[0] -= _dot(centre, model, 1, size)
    for j in range(size):
        spare[j] = 0.0
    scalars[INFEASIBLE] = 0.0
    for row in range(len(setup.matrix)):
        scalars[INFEASIBLE] += excess(setup, spare, row, model) != 0


@leaf
def _quadratic(
    loss: int, bank: Bank, setup: Setup, row: Array, x: Array, y: float, variance: float
) -> tuple[float, float, float]:
    """The predictor of estimate x, and the slope and curvature there of the row's quadratic."""
    varying = _dot(row, x, 1, len(x))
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
def _learn(loss: int, bank: Bank, setup: Setup, scratch: Scratch, raw: Array, y: float, weight: float) -> None:
    """`raw[j - 1]` is feature j."""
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
    variance = 0.0 if setup.options[QUADRATIC] else information.forward_substitute(bank.factor, spare)
    z, slope, bend = _quadratic(loss, bank, setup, row, bank.estimates[0], y, weight * variance)
    if setup.options[MEMORY]:
        forgetting.weigh_quiet_columns(bank, row, weight, slope)
    root = math.sqrt(weight * bend)
    for j in range(size):
        spare[j] = root * row[j]
    spare[size] = root * (y if setup.options[QUADRATIC] else z - slope / bend)
    information.add_row(bank.factor, spare, 0)
    scalars[WEIGHT] += weight
    # Process noise is in units of the noise of a row of the usual weight.
    usual = scalars[WEIGHT] / scalars[ROWS]
    unit = 1 / (scalars[CURVATURE] if setup.options[QUANTILE] else max(scalars[CURVATURE], 0.25))
    share = weight / usual
    turn = int(scalars[ROWS]) % size
    for k in range(len(bank.covariances) * (scalars[OUTLIERS] != 1)):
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
def _test(loss: int, bank: Bank, setup: Setup, scratch: Scratch, raw: Array, y: float, z: float) -> float:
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
    scalars[OUTLIERS] = (scalars[OUTLIERS] + 1) * (square > _OUTLIER**2 * noise > 0)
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


@lean
def _step(loss: int, bank: Bank, setup: Setup, scratch: Scratch, raw: Array, y: float, weight: float) -> None:
    scalars = bank.scalars
    columns = bank.columns
    size = len(bank.factor)
    scalars[ROWS] += 1
    rows = int(scalars[ROWS])
    centred = setup.options[INTERCEPT] > 0
    if rows <= FIRST_ROWS:
        bank.first[rows - 1, 0] = weight
        bank.first[rows - 1, size] = y
        for j in range(1, size):
            bank.first[rows - 1, j] = raw[j - 1]
        _restart(bank, setup, scratch, rows)
        for i in range(rows):
            far = (bank.first[i, size] - columns[MEAN, size]) ** 2 > _OUTLIER**2 * columns[VARIANCE, size] > 0
            scalars[ROWS] = i + 1
            scalars[OUTLIERS] = far
            _learn(loss, bank, setup, scratch, bank.first[i, 1:], bank.first[i, size], bank.first[i, 0])
            if i < rows - 1 and not setup.options[QUADRATIC]:
                solve_all(bank, setup, scratch)
    else:
        woken = False
        for j in range(1, size):
            scales.observe(columns, j, raw[j - 1], rows, centred)
            woken |= columns[PRECISION, j] == 0 and raw[j - 1] != columns[CENTRE, j]
        scales.observe(columns, size, y, rows, True)
        if woken or rows < _YOUNG or rows % _RECENTRE == 0:
            _recentre(bank, scratch)
        _learn(loss, bank, setup, scratch, raw, y, weight)


@kernel(ADDRESSES)
def track(given: Array) -> None:
    """Learn each row, which is a weight, a time, a target and the features. `given` is from `addresses.listed`.

    A weight below 0 asks only that the row's model be brought within the constraints again.
    """
    loss, setup, scratch, rows, owners = shared(given)
    # Plain least squares needs its model only to score the next rows, so a slightly older one will do.
    lazy = setup.options[QUADRATIC] and not (setup.options[MEMORY] or len(setup.noises))
    due = False
    for i in range(len(rows)):
        bank = bank_of(given, owners[i])
        weight = rows[i, 0]
        y = rows[i, 2]
        raw = rows[i, 3:]
        model = bank.columns[MODEL]
        size = abs(y) + abs(rows[i, 1])
        for j in range(len(raw)):
            size += abs(raw[j])
        if weight < 0:
            due = True
        elif not size < HUGE:
            scratch.sums[REJECTED] += 1
        elif weight:
            scratch.sums[USED] += 1
            if bank.scalars[ROWS]:
                z = model[0] + _dot(raw, model[1:], 0, len(raw))
                scratch.sums[TESTED] += weight
                scratch.sums[LOSS] += weight * _test(loss, bank, setup, scratch, raw, y, z)
            if setup.options[MEMORY]:
                weight *= forgetting.forget(bank, setup, scratch, rows[i, 1])
            _step(loss, bank, setup, scratch, raw, y, weight)
            due = True
        last = i + 1 == len(rows) or owners[i + 1] != owners[i]
        count = int(bank.scalars[ROWS])
        if due and (last or not lazy or count == 1 or count % _LAZY_ROWS == 0):
            solve_all(bank, setup, scratch)
            due = False
