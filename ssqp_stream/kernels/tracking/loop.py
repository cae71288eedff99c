"""The loop over rows: test each on the published model, let every filter learn it, and blend them again."""

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.kernels.jit import kernel, lean
from ssqp_stream.kernels.tracking import forgetting, scales
from ssqp_stream.kernels.tracking.addresses import ADDRESSES, bank_of, served_of, shared
from ssqp_stream.kernels.tracking.centring import recentre, restart
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    DELAY,
    EXPIRE,
    FIRST_ROWS,
    INTERCEPT,
    KEYED,
    LEARNT,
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
    Served,
    Setup,
)
from ssqp_stream.kernels.tracking.learning import learn
from ssqp_stream.kernels.tracking.publishing import predictor, serve, serve_from_past, solve_all
from ssqp_stream.kernels.tracking.scoring import OUTLIER_DEVIATIONS, score, score_constant, score_late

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
    # A row's loss is expanded about the model, and a pooled one depends on the present centres too.
    solves_first = len(setup.prior) and not setup.options[QUADRATIC]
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
            if solves_first and not i:
                solve_all(bank, setup, scratch)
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
        if solves_first:
            solve_all(bank, setup, scratch)
        learn(loss, bank, setup, scratch, raw, y, weight)


@lean
def _tested(loss: int, bank: Bank, setup: Setup, scratch: Scratch, row: Array, served: Served, i: int) -> float:
    """The loss of the prediction that was made for row i."""
    y = row[2]
    raw = row[3:]
    z = predictor(bank.columns[MODEL], raw)
    if len(served.slots):
        entry = served.table[served.slots[i]]
        if entry[DELAY] >= 2 or entry[LEARNT] < bank.scalars[ROWS]:
            return float(score_late(loss, bank, setup, scratch, entry, y, z))
    return float(score(loss, bank, setup, scratch, raw, y, z))


@kernel(ADDRESSES)
def track(given: Array) -> None:
    """Learn each row, which is a weight, a time, a target and the features. `given` is from `addresses.listed`.

    A weight below 0 asks only that the row's model be brought within the constraints again. If the rows have slots, a
    weight of 0 asks for a prediction.
    """
    loss, setup, scratch, rows, owners = shared(given)
    served = served_of(given)
    # Plain least squares needs its model only to score the next rows, so a slightly older one will do.
    lazy = setup.options[QUADRATIC] and not (setup.options[MEMORY] or len(setup.noises) or len(served.slots))
    due = False
    for i in range(len(rows)):
        bank = bank_of(given, owners[i])
        weight = rows[i, 0]
        y = rows[i, 2]
        raw = rows[i, 3:]
        size = abs(y) + abs(rows[i, 1])
        for j in range(len(raw)):
            size += abs(raw[j])
        if weight < 0:
            due = True
        elif not size < HUGE:
            scratch.sums[REJECTED] += 1
        elif weight:
            scratch.sums[USED] += 1
            if setup.options[EXPIRE]:
                forgetting.note_time(bank, setup, rows[i, 1])
            if len(served.past):
                serve_from_past(bank, raw, served.past, served.delay, served.table[served.slots[i]])
            if bank.scalars[ROWS]:
                scratch.sums[TESTED] += weight
                scratch.sums[LOSS] += weight * _tested(loss, bank, setup, scratch, rows[i], served, i)
                if setup.options[KEYED]:
                    score_constant(loss, bank, setup, y)
            if setup.options[MEMORY]:
                weight *= forgetting.forget(bank, setup, scratch, rows[i, 1])
            _step(loss, bank, setup, scratch, raw, y, weight)
            due = True
        elif len(served.slots):
            serve(bank, raw, served.table[served.slots[i]])
        last = i + 1 == len(rows) or owners[i + 1] != owners[i]
        count = int(bank.scalars[ROWS])
        if due and (last or not lazy or count == 1 or count % _LAZY_ROWS == 0):
            solve_all(bank, setup, scratch)
            due = False
