"""The published model: each filter's estimate is projected onto the constraints, and the estimates are blended."""

from ssqp_stream.kernels.jit import lean
from ssqp_stream.kernels.tracking import blend, forgetting, information
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    INFEASIBLE,
    L2,
    LOWER,
    MODEL,
    PRECISION,
    ROWS,
    SHARES,
    SPARE,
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

    # The filter without process noise solves R·x = r, on a copy of [R | r] that takes in the penalties.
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
