"""Each filter's share of the published model, by Herbster and Warmuth's fixed-share rule."""

import math

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import lean

# One row costs a filter at most this much, in log likelihood, against the best.
_WORST_ROW = 4.0
# Real errors are correlated, so a row is weaker evidence than its likelihood says.
_EVIDENCE = 0.5
# At row t, this over t of the shares is dealt out again. It falls so that a steady stream settles.
_SWITCHES = 1.0
# With this share, the filter that never forgets is published alone.
_SETTLED = 0.8
# With less than this share, a filter is left out.
_NEGLIGIBLE = 0.01


@lean
def reweigh(shares: Array, losses: Array, dispersion: float, rows: float) -> None:
    """Multiply each share by exp(−_EVIDENCE·excess loss/dispersion), normalise, and deal a little out evenly."""
    count = len(shares)
    best = math.inf
    total = 0.0
    for k in range(count):
        best = min(best, losses[k])
    for k in range(count):
        excess = (losses[k] - best) / dispersion
        shares[k] *= math.exp(-_EVIDENCE * (excess if excess < _WORST_ROW else _WORST_ROW))
        total += shares[k]
    dealt = _SWITCHES / (rows + _SWITCHES)
    for k in range(count):
        shares[k] = (1 - dealt) * shares[k] / total + dealt / count


@lean
def published_shares(shares: Array, out: Array) -> None:
    """Fill `out` with the weights of the blend, which sum to 1."""
    total = 0.0
    for k in range(len(shares)):
        out[k] = 1.0 * (k == 0) if shares[0] >= _SETTLED else shares[k] * (shares[k] >= _NEGLIGIBLE)
        total += out[k]
    for k in range(len(shares)):
        out[k] /= total
