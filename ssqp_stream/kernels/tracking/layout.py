"""What the row-by-row kernels are given, and the meaning of each index. Stored state depends on these indices."""

from typing import NamedTuple

from ssqp_stream.arrays import Array

# The first rows are kept, and learnt again about their medians, so that a wild one among them sets no scale.
FIRST_ROWS = 5
# The rows of `Bank.columns`. MODEL is the published model in the columns' own units.
MEAN, VARIANCE, EXTREME, CENTRE, PRECISION, MODEL = range(6)
# And for a column that has gone quiet, with d its deviation and ℓ′ the loss's slope: faded sums of dℓ′, (dℓ′)² and d².
SCORE, SCORE_VARIANCE, QUIET_SQUARES, COLUMN_ROWS = range(6, 10)
# In the target's column, five of the rows hold other things. The ratio of the first two is the noise: the residual sum
# of squares over its degrees of freedom, or under another loss Σℓ′² over Σℓ″. A key also has the time of its last row,
# the weight that its prior was given, and the recent loss of predicting by its own mean.
RESIDUAL_SQUARES, FREEDOM, LAST_SEEN, PRIOR_WEIGHT, CONSTANT_LOSS = (
    SCORE,
    SCORE_VARIANCE,
    QUIET_SQUARES,
    MODEL,
    PRECISION,
)
# The entries of `Bank.scalars`. OUTLIERS counts the last rows in a run. Each filter's share of the blend follows.
ROWS, WEIGHT, CLOCK, LAST_CLOCK, DISPERSION, CURVATURE, RESIDUAL, RECENT_LOSS, INFEASIBLE, OUTLIERS, SHARES = range(11)
# The entries of `Setup.options`. QUANTILE is 0 unless the pinball loss is to find its own scale.
PARAMETER, QUADRATIC, ROBUST, FINDS_THRESHOLD, INTERCEPT, MEMORY, TIMED, LOG_LINK, QUANTILE = range(9)
# KEYED says that each model is a key's. One that has had no row for EXPIRE seconds starts again.
KEYED, EXPIRE, OPTIONS = range(9, 12)
# The rows of `Setup.ends` and of `Setup.boxes`.
LOWER, UPPER, SCALE = range(3)
L2 = 2


class Bank(NamedTuple):
    """The state of a model of n − 1 columns that has k Kalman filters. With several models, each has a first axis."""

    scalars: Array  # (SHARES + k + 1,)
    columns: Array  # (COLUMN_ROWS, n + 1), with the target last
    first: Array  # (FIRST_ROWS, n + 1): a row's weight, its features and its target
    factor: Array  # (n, n + 1): [R | r] of the filter without process noise
    estimates: Array  # (k + 1, n): that filter's, and then the Kalman filters'
    covariances: Array  # (k, n, n)


class Setup(NamedTuple):
    """What all models share."""

    options: Array
    noises: Array  # (k, 2): the variance that a row adds to a standardised coefficient, and to the intercept
    boxes: Array  # (3, n)
    matrix: Array  # (m, n): the linear constraints
    ends: Array  # (3, m)
    # Empty, or (n + 1, n + 1) if keys are pooled: [P | P·μ] with PᵀP = Σ⁻¹, and then the centres and the noise σ².
    prior: Array


class Served(NamedTuple):
    """The predictions that were made for rows before their labels came. With no `slots`, every label is immediate."""

    slots: Array  # (rows,) integers: each row's place in `table`
    table: Array  # (events, FILTERS + k + 1)
    # If the rows were not given for prediction: the last models, from which to fill the table, and their delay in rows.
    past: Array  # (models, (k + 2)·n + 1): the published model, each filter's, and the rows that they had learnt
    delay: int


# The columns of `Served.table`: the published predictor, the rows that its model had learnt, and by how many rows that
# model's labels are usually late. Each filter's predictor follows. A row's own delay may depend on its label, so
# weighing rows by it would be biased.
PREDICTOR, LEARNT, DELAY, FILTERS = range(4)


class Scratch(NamedTuple):
    """Room to work in, so that a row allocates nothing."""

    vectors: Array  # (8, the larger of n + 2 and 16)
    factor: Array  # (n, n + 1)
    directions: Array  # (n + 2, n)
    cholesky: Array  # (n + 2, n + 2)
    active: Array  # (n + 2,) integers
    multipliers: Array  # (k + 1, n + m): each filter's, after the last row
    sums: Array  # (5,), which the kernels add to


# The entries of `Scratch.sums`. The weight and the loss are of the rows that tested a model.
USED, REJECTED, TESTED, LOSS, QPS = range(5)
# The rows of `Scratch.vectors`.
ROW, GAIN, SPARE, START_POINT, DUALS, TRIAL, RIGHT, SIGNS = range(8)
