"""A model under a bound on its norm, as in Moré and Sorensen's trust-region step.

The bound acts as a ridge λ on its coefficients. 1/‖w(λ)‖ is nearly linear in λ, so the secant method soon finds the λ
at which it holds exactly. Each trial takes in l1 and the linear constraints.
"""

import math
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import OUT_TABLE, REAL, VECTOR, kernel, lean
from ssqp_stream.kernels.tracking import blend, information
from ssqp_stream.kernels.tracking.addresses import ADDRESSES, bank_of, shared
from ssqp_stream.kernels.tracking.finishing.orthants import Orthant, minimise
from ssqp_stream.kernels.tracking.layout import CENTRE, MODEL, SHARES, SPARE, UPPER, WEIGHT, Bank, Scratch, Setup
from ssqp_stream.kernels.tracking.projection import excess
from ssqp_stream.kernels.tracking.publishing import penalised_factor
from ssqp_stream.kernels.vectors import dot

_MOST_TRIALS = 60
# The norm ends within this share of its bound, on the inside.
_TOLERANCE = 2e-9


class _Problem(NamedTuple):
    """One model's."""

    base: Array  # [R | r] of its rows, its prior and l2
    members: Array  # 1 for each variable in the norm
    orthant: Orthant


@lean
def _norm_under(ridge: float, problem: _Problem, bank: Bank, setup: Setup, scratch: Scratch, x: Array) -> float:
    """x ← the minimum with this ridge. Its norm is NaN if it was not found."""
    base, members, orthant = problem
    size = len(base)
    factor = scratch.factor
    for i in range(size):
        for j in range(i, size + 1):
            factor[i, j] = base[i, j]
    for j in range(1, size):
        if members[j] and ridge:
            information.pull(factor, j, ridge, 0.0, scratch.vectors[SPARE])
    if not minimise(orthant, bank, setup, scratch, x):
        return math.nan
    total = 0.0
    for j in range(1, size):
        total += members[j] * x[j] ** 2
    return math.sqrt(total)


@lean
def _search(aim: float, problem: _Problem, bank: Bank, setup: Setup, scratch: Scratch, x: Array) -> bool:
    """x ← the minimum whose norm is at most `aim`. Returns whether it was found."""
    norm = _norm_under(0.0, problem, bank, setup, scratch, x)
    if not norm > aim:
        return bool(norm <= aim)
    # Newton's first step, which leaves out the other constraints.
    spare = scratch.vectors[SPARE]
    for j in range(len(x)):
        spare[j] = problem.members[j] * x[j]
    ridge = norm**2 / information.forward_substitute(scratch.factor, spare) * (norm - aim) / aim
    low = earlier = 0.0
    high = math.inf
    earlier_miss = aim / norm - 1
    for _ in range(_MOST_TRIALS):
        miss = aim / _norm_under(ridge, problem, bank, setup, scratch, x) - 1
        if not abs(miss) > 0.5 * _TOLERANCE:
            return not math.isnan(miss)
        low, high = (ridge, high) if miss < 0 else (low, ridge)
        following = ridge - miss * (ridge - earlier) / (miss - earlier_miss)
        if not low < following < min(high, 1e6 * ridge):
            following = 0.5 * (low + high) if high < math.inf else 30 * ridge
        earlier = ridge
        earlier_miss = miss
        ridge = following
    return False


@lean
def _breaks_a_row(setup: Setup, centre: Array, x: Array) -> bool:
    broken = False
    for row in range(len(setup.matrix)):
        broken |= excess(setup, centre, row, x) != 0
    return broken


@kernel(ADDRESSES, VECTOR, REAL, VECTOR, OUT_TABLE)
def finish(given: Array, members: Array, bound: float, l1: Array, models: Array) -> int:
    """Row i of `models` gets the i-th listed model, with its intercept first. Returns how many were not found."""
    _, setup, scratch, _, owners = shared(given)
    size = len(members)
    base = np.zeros((size, size + 1))
    orthant = Orthant(np.empty(size), np.empty(size), np.empty_like(setup.boxes))
    problem = _Problem(base, members, orthant)
    failures = 0
    shares = np.empty(len(setup.noises) + 1)
    for i in range(len(owners)):
        bank = bank_of(given, owners[i])
        centre = bank.columns[CENTRE]
        x = models[i]
        penalised_factor(bank, setup, scratch)
        for row in range(size):
            x[row] = bank.columns[MODEL, row]
            orthant.l1[row] = l1[row] * bank.scalars[WEIGHT]
            orthant.signs[row] = -1.0 if x[row] < 0 or setup.boxes[UPPER, row] <= 0 else 1.0
            for j in range(row, size + 1):
                base[row, j] = scratch.factor[row, j]
        blend.published_shares(bank.scalars[SHARES:], shares)
        if shares[0] < 1:
            # The blend has followed the world away from the minimum of all rows.
            x[0] += dot(centre, x, 1, size)
            for row in range(size):
                base[row, size] = dot(base[row], x, row, size)
        found = _search(bound * (1 - 0.5 * _TOLERANCE), problem, bank, setup, scratch, x)
        failures += not found or _breaks_a_row(setup, centre, x)
        x[0] -= dot(centre, x, 1, size)
    return failures
