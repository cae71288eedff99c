"""Each filter's share of the published model, by Herbster and Warmuth's fixed-share rule.

When labels are immediate, one filter is usually best, and each is judged by its own loss. When they are late, the
filters err in different ways and a mixture is best. So the shares then follow the gradient of the blend's loss, which
is Kivinen and Warmuth's exponentiated gradient.
"""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import lean

# One row costs a filter at most this much, in log likelihood, against the best.
_WORST_ROW = 4.0
# Real errors are correlated, so a row is weaker evidence than its likelihood says.
_EVIDENCE = 0.5
# The same two, for the gradient of a late prediction's loss.
_WORST_LATE_ROW = 16.0
_LATE_EVIDENCE = 0.25
# At row t, this over t of the shares is dealt out again. It falls so that a steady stream settles.
_SWITCHES = 1.0
# With this share, the filter that never forgets is published alone.
_SETTLED = 0.8
# With less than this share, a filter is left out.
_NEGLIGIBLE = 0.01


@lean
def reweigh(shares: Array, losses: Array, dispersion: float, rows: float, delay: float) -> None:
    """Multiply each share by exp(−evidence·excess loss/dispersion), normalise, and deal a little out evenly.

    Predictions that were made `delay` rows ahead have overlapping errors, so that many count as one.
    """
    count = len(shares)
    evidence = _EVIDENCE if delay <= 1 else _LATE_EVIDENCE / delay
    worst = _WORST_ROW if delay <= 1 else _WORST_LATE_ROW
    best = math.inf
    total = 0.0
    for k in range(count):
        best = min(best, losses[k])
    for k in range(count):
        excess = (losses[k] - best) / dispersion
        shares[k] *= math.exp(-evidence * (excess if excess < worst else worst))
        total += shares[k]
    dealt = _SWITCHES / (rows + _SWITCHES) / delay
    for k in range(count):
        shares[k] = (1 - dealt) * shares[k] / total + dealt / count


@lean
def start_late(shares: Array, scarce: bool) -> None:
    """Slopes from a few rows go wild some rows ahead. So until there are more, follow the level: the last filter."""
    count = len(shares)
    if scarce:
        for k in range(count):
            shares[k] = 0.0
        shares[count - 1] = 1.0
    elif shares[count - 1] == 1:
        for k in range(count):
            shares[k] = 1 / count


@lean
def start_steady(shares: Array) -> None:
    """The filter that never forgets is published alone, until another does better."""
    for k in range(len(shares)):
        shares[k] = (1 - _SETTLED) / (len(shares) - 1) if k else _SETTLED


@lean
def published_shares(shares: Array, out: Array) -> None:
    """Fill `out` with the weights of the blend, which sum to 1."""
    total = 0.0
    for k in range(len(shares)):
        out[k] = 1.0 * (k == 0) if shares[0] >= _SETTLED else shares[k] * (shares[k] >= _NEGLIGIBLE)
        total += out[k]
    for k in range(len(shares)):
        out[k] /= total
