"""The loop over rows: test each on the published model, let every filter learn it, and blend them again."""

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.jit import kernel, lean
from ssqp_stream.kernels.tracking import forgetting, scales
from ssqp_stream.kernels.tracking.addresses import ADDRESSES, bank_of, shared
from ssqp_stream.kernels.tracking.centring import recentre, restart
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    FIRST_ROWS,
    INTERCEPT,
    LOSS,
    MEAN,
    MEMORY,
    MODEL,
    OUTLIERS,
    PRECISION,
    QUADRATIC,
    REJECTED,
    ROWS,
    TESTED,
    USED,
    VARIANCE,
    Bank,
    Scratch,
    Setup,
)
from ssqp_stream.kernels.tracking.learning import learn
from ssqp_stream.kernels.tracking.publishing import solve_all
from ssqp_stream.kernels.tracking.scoring import OUTLIER_DEVIATIONS, score
from ssqp_stream.kernels.vectors import dot

# Centres and scales are brought up to date at each of this many first rows.
_YOUNG = 64
# After those, they are brought up to date once in this many rows.
_RECENTRE = 16
# Plain least squares publishes its model once in this many rows, and after the last.
_LAZY_ROWS = 8


@lean
def _step(loss: int, bank: Bank, setup: Setup, scratch: Scratch, raw: Array, y: float, weight: float) -> None:
    """Bring the centres and scales up to date, and learn the row. Each of the first rows starts the model again."""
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
        restart(bank, setup, scratch, rows)
        for i in range(rows):
            far = (bank.first[i, size] - columns[MEAN, size]) ** 2 > OUTLIER_DEVIATIONS**2 * columns[VARIANCE, size] > 0
            scalars[ROWS] = i + 1
            scalars[OUTLIERS] = far
            learn(loss, bank, setup, scratch, bank.first[i, 1:], bank.first[i, size], bank.first[i, 0])
            if i < rows - 1 and not setup.options[QUADRATIC]:
                solve_all(bank, setup, scratch)
    else:
        woken = False
        for j in range(1, size):
            scales.observe(columns, j, raw[j - 1], rows, centred)
            woken |= columns[PRECISION, j] == 0 and raw[j - 1] != columns[CENTRE, j]
        scales.observe(columns, size, y, rows, True)
        if woken or rows < _YOUNG or rows % _RECENTRE == 0:
            recentre(bank, scratch)
        learn(loss, bank, setup, scratch, raw, y, weight)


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
                z = model[0] + dot(raw, model[1:], 0, len(raw))
                scratch.sums[TESTED] += weight
                scratch.sums[LOSS] += weight * score(loss, bank, setup, scratch, raw, y, z)
            if setup.options[MEMORY]:
                weight *= forgetting.forget(bank, setup, scratch, rows[i, 1])
            _step(loss, bank, setup, scratch, raw, y, weight)
            due = True
        last = i + 1 == len(rows) or owners[i + 1] != owners[i]
        count = int(bank.scalars[ROWS])
        if due and (last or not lazy or count == 1 or count % _LAZY_ROWS == 0):
            solve_all(bank, setup, scratch)
            due = False
