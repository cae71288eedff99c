"""The step's QP with l1, by an active-set method over orthants.

Within the orthant of signs s, Σ l1_j·|x_j| is the linear term Σ l1_j·s_j·x_j, and the QP is a plain projection. A
coefficient at 0 changes its sign if its multiplier there exceeds 2·l1_j. Each such change lowers the objective.
"""

from typing import NamedTuple

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import lean
from ssqp_stream.kernels.tracking import information
from ssqp_stream.kernels.tracking.layout import CENTRE, LOWER, PRECISION, UPPER, Bank, Scratch, Setup
from ssqp_stream.kernels.tracking.projection import project

# A sign changes only if its multiplier is over by this share, so that rounding cannot change it to and fro.
_MARGIN = 1e-9


class Orthant(NamedTuple):
    """Each array has an entry for each variable, with the intercept first."""

    l1: Array  # in the unit of the summed loss
    signs: Array  # ±1, for an orthant that has a feasible point
    boxes: Array  # room for `Setup.boxes`, cut down to the orthant


@lean
def minimise(orthant: Orthant, bank: Bank, setup: Setup, scratch: Scratch, x: Array) -> bool:
    """x ← argmin ½‖R·x − r‖² + Σ l1·|x| within the linear constraints, where `scratch.factor` is [R | r].

    Returns whether the signs have settled.
    """
    size = len(x)
    l1, signs, boxes = orthant
    factor = scratch.factor
    multipliers = scratch.multipliers[0]
    within = Setup(setup.options, setup.noises, boxes, setup.matrix, setup.ends, setup.prior)
    for _ in range(4 * size + 8):
        for j in range(size):
            x[j] = l1[j] * signs[j]
            boxes[LOWER, j] = max(setup.boxes[LOWER, j], 0.0) if x[j] > 0 else setup.boxes[LOWER, j]
            boxes[UPPER, j] = min(setup.boxes[UPPER, j], 0.0) if x[j] < 0 else setup.boxes[UPPER, j]
        # R·x = r − R⁻ᵀ·(l1·s)
        information.forward_substitute(factor, x)
        for j in range(size):
            x[j] = factor[j, size] - x[j]
        information.back_substitute(factor, x)
        project(within, scratch, bank.columns[CENTRE], bank.columns[PRECISION], factor, x, multipliers)
        settled = True
        for j in range(1, size):
            may_cross = setup.boxes[LOWER, j] < 0 < setup.boxes[UPPER, j]
            if may_cross and x[j] == 0 and -signs[j] * multipliers[j] > 2 * l1[j] * (1 + _MARGIN) > 0:
                signs[j] = -signs[j]
                settled = False
        if settled:
            return True
    return False
