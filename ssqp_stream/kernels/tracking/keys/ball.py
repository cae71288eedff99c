"""Each key's model under a bound on its norm, as in Moré and Sorensen's trust-region step.

The bound acts as a ridge λ on its coefficients. 1/‖w(λ)‖ is nearly linear in λ, so the secant method soon finds the λ
at which it holds exactly. Each trial is projected on the linear constraints.
"""

import math

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import OUT_TABLE, REAL, VECTOR, kernel, lean
from ssqp_stream.kernels.tracking import blend, information
from ssqp_stream.kernels.tracking.addresses import ADDRESSES, bank_of, shared
from ssqp_stream.kernels.tracking.layout import CENTRE, MODEL, PRECISION, SHARES, SPARE, Bank, Scratch, Setup
from ssqp_stream.kernels.tracking.projection import project
from ssqp_stream.kernels.tracking.publishing import penalised_factor
from ssqp_stream.kernels.vectors import dot

_MOST_TRIALS = 60
# The norm ends within this share of its bound, on the inside.
_TOLERANCE = 2e-9


@lean
def _norm_under(
    ridge: float, base: Array, members: Array, bank: Bank, setup: Setup, scratch: Scratch, x: Array
) -> float:
    """x ← the minimum of the triangle `base` and this ridge, within the linear constraints."""
    size = len(base)
    factor = scratch.factor
    for i in range(size):
        for j in range(i, size + 1):
            factor[i, j] = base[i, j]
    for j in range(1, size):
        if members[j] and ridge:
            information.pull(factor, j, ridge, 0.0, scratch.vectors[SPARE])
    for j in range(size):
        x[j] = factor[j, size]
    information.back_substitute(factor, x)
    project(setup, scratch, bank.columns[CENTRE], bank.columns[PRECISION], factor, x, scratch.multipliers[0])
    total = 0.0
    for j in range(1, size):
        total += members[j] * x[j] ** 2
    return math.sqrt(total)


@lean
def _search(aim: float, base: Array, members: Array, bank: Bank, setup: Setup, scratch: Scratch, x: Array) -> None:
    """x ← the minimum whose norm is `aim`, or the last that was tried."""
    norm = _norm_under(0.0, base, members, bank, setup, scratch, x)
    if norm <= aim:
        return
    # Newton's first step, which leaves out the other constraints.
    spare = scratch.vectors[SPARE]
    for j in range(len(x)):
        spare[j] = members[j] * x[j]
    ridge = norm**2 / information.forward_substitute(scratch.factor, spare) * (norm - aim) / aim
    low = earlier = 0.0
    high = math.inf
    earlier_miss = aim / norm - 1
    for _ in range(_MOST_TRIALS):
        miss = aim / _norm_under(ridge, base, members, bank, setup, scratch, x) - 1
        if abs(miss) <= 0.5 * _TOLERANCE:
            return
        low, high = (ridge, high) if miss < 0 else (low, ridge)
        following = ridge - miss * (ridge - earlier) / (miss - earlier_miss)
        if not low < following < min(high, 1e6 * ridge):
            following = 0.5 * (low + high) if high < math.inf else 30 * ridge
        earlier = ridge
        earlier_miss = miss
        ridge = following


@kernel(ADDRESSES, VECTOR, REAL, OUT_TABLE)
def within_ball(given: Array, members: Array, bound: float, models: Array) -> None:
    """Row i of `models` gets the i-th listed model, with its intercept first. The caller must check it."""
    _, setup, scratch, _, owners = shared(given)
    size = len(members)
    base = np.zeros((size, size + 1))
    shares = np.empty(len(setup.noises) + 1)
    for i in range(len(owners)):
        bank = bank_of(given, owners[i])
        centre = bank.columns[CENTRE]
        x = models[i]
        penalised_factor(bank, setup, scratch)
        for row in range(size):
            x[row] = bank.columns[MODEL, row]
            for j in range(row, size + 1):
                base[row, j] = scratch.factor[row, j]
        blend.published_shares(bank.scalars[SHARES:], shares)
        if shares[0] < 1:
            # The blend has followed the world away from the minimum of all rows.
            x[0] += dot(centre, x, 1, size)
            for row in range(size):
                base[row, size] = dot(base[row], x, row, size)
        _search(bound * (1 - 0.5 * _TOLERANCE), base, members, bank, setup, scratch, x)
        x[0] -= dot(centre, x, 1, size)
