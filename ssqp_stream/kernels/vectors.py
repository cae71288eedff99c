"""Vector arithmetic that allocates nothing, for the row-by-row kernels."""

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import leaf


@leaf
def dot(first: Array, second: Array, start: int, stop: int) -> float:
    """Σ first[j]·second[j] over start ≤ j < stop."""
    total = 0.0
    for j in range(start, stop):
        total += first[j] * second[j]
    return total
