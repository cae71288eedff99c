"""What some keys say of the prior that they share.

With u = P·(θ − μ), which the prior makes standard normal, key k's posterior has a mean m and a covariance V.
"""

import math

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import OUT_TABLE, OUT_VECTOR, kernel
from ssqp_stream.kernels.tracking import information
from ssqp_stream.kernels.tracking.addresses import ADDRESSES, bank_of, shared
from ssqp_stream.kernels.tracking.layout import CENTRE, FREEDOM, QUADRATIC, RESIDUAL_SQUARES, ROWS
from ssqp_stream.kernels.tracking.publishing import key_noise

# The entries of `totals`: the keys, their residuals' squares and degrees of freedom, their ranks and their rows.
KEYS, SQUARES, FREE, RANKS, ALL_ROWS, TOTALS = range(6)
# One key's ‖m‖², and its residual variance, count as at most this many times what is expected.
_WILD = 100.0


@kernel(ADDRESSES, OUT_TABLE, OUT_TABLE, OUT_VECTOR, OUT_VECTOR)
def add_evidence(given: Array, explained: Array, scatter: Array, shift: Array, totals: Array) -> None:
    """For each listed model add I − V to `explained`, m·mᵀ to `scatter`, and m to `shift`."""
    _, setup, scratch, _, owners = shared(given)
    prior = setup.prior
    size = len(prior) - 1
    factor = scratch.factor
    theta = np.empty(size)
    mean = np.empty(size)
    root = np.empty((size, size + 1))
    for owner in owners:
        bank = bank_of(given, owner)
        centre = bank.columns[CENTRE]
        noise = key_noise(bank, setup)
        left_over = information.with_prior(bank.factor, prior, centre, noise, factor, root[0])
        for j in range(size):
            theta[j] = factor[j, size]
        information.back_substitute(factor, theta)
        distance = 0.0
        rank = 0.0
        for i in range(size):
            information.prior_row(prior, centre, i, 1.0, root[i])
            mean[i] = -root[i, size]
            for j in range(size):
                mean[i] += root[i, j] * theta[j]
            distance += mean[i] ** 2
            rank += bank.factor[i, i] != 0
            # V is the noise times these rows' Gram matrix.
            information.forward_substitute(factor, root[i])
        if not math.isfinite(distance + left_over):
            continue
        share = min(1.0, _WILD * size / distance) if distance else 1.0
        fitted = 0.0
        for i in range(size):
            shift[i] += share * mean[i]
            for j in range(i + 1):
                entry = 1.0 * (i == j)
                for k in range(size):
                    entry -= noise * root[i, k] * root[j, k]
                explained[i, j] += share * entry
                scatter[i, j] += share * mean[i] * mean[j]
            fitted += entry
        squares = bank.columns[RESIDUAL_SQUARES, size]
        free = bank.columns[FREEDOM, size]
        if setup.options[QUADRATIC]:
            # The rows that a key's own fit would have used up also show the noise.
            squares += max(left_over - noise * distance, 0.0)
            free += rank - fitted
        totals[KEYS] += share
        totals[SQUARES] += min(squares, _WILD * prior[size, size] * free)
        totals[FREE] += free
        totals[RANKS] += rank
        totals[ALL_ROWS] += bank.scalars[ROWS]
