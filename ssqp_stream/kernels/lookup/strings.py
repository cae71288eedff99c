"""A hash table of strings, with open addressing and linear probing.

A slot holds a string's number, or EMPTY. The slots are a power of two in number, and never all full.
"""

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import COLUMNS, INDICES, INTEGER, OUT_COLUMNS, OUT_INDICES, kernel, leaf
from ssqp_stream.kernels.text import BYTES, hash_of

EMPTY = -1


@leaf
def _equal(data: Array, start: int, other: Array, other_start: int, size: int) -> bool:
    for k in range(size):  # noqa: SIM110
        if data[np.uint64(start + k)] != other[np.uint64(other_start + k)]:
            return False
    return True


@kernel(COLUMNS, BYTES, INDICES, BYTES, INDICES, OUT_INDICES)
def find(slots: Array, data: Array, offsets: Array, wanted: Array, wanted_offsets: Array, out: Array) -> None:
    """Fill `out` with each wanted string's number, or EMPTY."""
    mask = len(slots) - 1
    for i in range(len(out)):
        start = wanted_offsets[i]
        size = wanted_offsets[i + 1] - start
        slot = np.int64(hash_of(wanted, start, size)) & mask
        number = slots[slot]
        while number != EMPTY:
            if offsets[number + 1] - offsets[number] == size and _equal(data, offsets[number], wanted, start, size):
                break
            slot = (slot + 1) & mask
            number = slots[slot]
        out[i] = number


@kernel(OUT_COLUMNS, BYTES, INDICES, INTEGER, INTEGER)
def insert(slots: Array, data: Array, offsets: Array, first: int, stop: int) -> None:
    """Give slots to the strings of these numbers."""
    mask = len(slots) - 1
    for number in range(first, stop):
        slot = np.int64(hash_of(data, offsets[number], offsets[number + 1] - offsets[number])) & mask
        while slots[slot] != EMPTY:
            slot = (slot + 1) & mask
        slots[slot] = number
