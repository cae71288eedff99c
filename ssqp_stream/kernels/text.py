"""The compiled loops over text, which is given as UTF-8 bytes and the offsets at which its strings begin."""

import numpy as np
from numba import types

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import INDICES, INTEGER, OUT_INDICES, helper, kernel, leaf
from ssqp_stream.kernels.memory import load_word, store_word

BYTES = types.Array(types.uint8, 1, "C", readonly=True)
OUT_BYTES = types.Array(types.uint8, 1, "C")
_MASK = np.uint64(0xFFFFFFFF)
# Strings are read and written eight bytes at a time, so each buffer has this many to spare.
SPARE = 16
_IN_WORD = np.array([code >= 128 or chr(code).isalnum() for code in range(256)])


@kernel(BYTES, INDICES, BYTES, INTEGER)
def words(text: Array, offsets: Array, prefix: Array, pairs: int) -> tuple[Array, Array, Array]:
    """Each word of lower-case text after the prefix, and with `pairs` each two neighbours too.

    Returns their bytes, their offsets, and where each string's terms begin.
    """
    edges = np.empty(offsets[-1] - offsets[0] + len(offsets) + 1, np.uint32)
    firsts = np.zeros(len(offsets), np.int64)
    found = 0
    for i in range(len(offsets) - 1):
        inside = False
        for p in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            edges[np.uint64(found)] = p
            now = _IN_WORD[text[p]]
            found = found + (now != inside)
            inside = now
        edges[found] = offsets[i + 1]
        firsts[i + 1] = found = found + inside
    head = len(prefix) - SPARE
    most = (1 + pairs) * found // 2
    out = np.empty((1 + 2 * pairs) * (offsets[-1] - offsets[0]) + most * (head + 1) + SPARE, np.uint8)
    starts = np.zeros(most + 1, np.int64)
    ends = np.zeros(len(offsets), np.int64)
    at = 0
    made = 0
    for i in range(len(offsets) - 1):
        for last in range(firsts[i], firsts[i + 1], 2):
            for first in range(last, last - 1 - 2 * (pairs and last > firsts[i]), -2):
                for k in range(0, head, 8):
                    store_word(out, at + k, load_word(prefix, k))
                at += head
                for word in range(first, last + 1, 2):
                    start = np.int64(edges[np.uint64(word)])
                    size = np.int64(edges[np.uint64(word + 1)]) - np.int64(edges[np.uint64(word)])
                    store_word(out, at, load_word(text, start))
                    for k in range(8, size, 8):
                        store_word(out, at + k, load_word(text, start + k))
                    out[np.uint64(at + size)] = 32
                    at += int(size) + 1
                at = at - 1
                made = made + 1
                starts[np.uint64(made)] = at
        ends[i + 1] = made
    return out[: at + SPARE], starts[: made + 1], ends


@helper
def _rotated(value: np.uint64, bits: int) -> np.uint64:
    return (value << np.uint64(bits) | value >> np.uint64(32 - bits)) & _MASK


@helper
def _scrambled(block: np.uint64) -> np.uint64:
    return np.uint64(_rotated(block * np.uint64(0xCC9E2D51) & _MASK, 15) * np.uint64(0x1B873593) & _MASK)


@leaf
def hash_of(text: Array, start: int, size: int) -> np.uint64:
    """Austin Appleby's MurmurHash3 (x86, 32 bits, seed 0, unsigned)."""
    state = np.uint64(0)
    for p in range(start, start + size - 3, 4):
        state = (
            _rotated(state ^ _scrambled(load_word(text, p) & _MASK), 13) * np.uint64(5) + np.uint64(0xE6546B64)
        ) & _MASK
    tail = load_word(text, start + (size & ~3)) & (np.uint64(1) << np.uint64(8 * (size & 3))) - np.uint64(1)
    state ^= _scrambled(tail) ^ np.uint64(size)
    state = (state ^ state >> np.uint64(16)) * np.uint64(0x85EBCA6B) & _MASK
    state = (state ^ state >> np.uint64(13)) * np.uint64(0xC2B2AE35) & _MASK
    return np.uint64(state ^ state >> np.uint64(16))


@kernel(BYTES, INDICES, OUT_INDICES)
def murmur3(text: Array, offsets: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = hash_of(text, offsets[i], offsets[i + 1] - offsets[i])


@kernel(BYTES, INDICES, INDICES, INDICES, INTEGER, OUT_BYTES, OUT_INDICES)
def cut_records(
    data: Array, literals: Array, quoted: Array, slots: Array, count: int, values: Array, offsets: Array
) -> bool:
    """Cut `count` lines into their values, if each has the first line's `literals` (starts and ends) between them.

    A value is a JSON number or, where `quoted`, text with no escape. Those of a field with a slot from 0 up go to
    `values`, a column after another, and begin at `offsets`. The data must end with a line feed.
    """
    fields = len(slots)
    wanted = (len(offsets) - 1) // count
    starts = np.empty(wanted * count, np.int64)
    at = 0
    for row in range(count):
        for field in range(fields + 1):
            begin = literals[2 * field]
            length = literals[2 * field + 1] - literals[2 * field]
            if at + length > len(data) - (field < fields):
                return False
            for k in range(length):
                if data[np.uint64(at + k)] != data[np.uint64(begin + k)]:
                    return False
            at += length
            if field == fields:
                break
            begin = at
            if quoted[field]:
                while data[np.uint64(at)] >= 32 and data[np.uint64(at)] != 34 and data[np.uint64(at)] != 92:
                    at += 1
            else:
                at = _past_number(data, at)
                if at < 0:
                    return False
            if slots[field] >= 0:
                starts[slots[field] * count + row] = begin
                offsets[slots[field] * count + row + 1] = at - begin
    offsets[0] = 0
    for cell in range(wanted * count):
        for k in range(offsets[cell + 1]):
            values[np.uint64(offsets[cell] + k)] = data[np.uint64(starts[cell] + k)]
        offsets[cell + 1] += offsets[cell]
    return bool(at == len(data))


@leaf
def _past_digits(data: Array, at: int) -> int:
    """−1 if there are none."""
    end = at
    while 48 <= data[np.uint64(end)] <= 57:
        end += 1
    return end if end > at else -1


@leaf
def _past_number(data: Array, at: int) -> int:
    """−1 unless a number begins here, as JSON spells them."""
    at += 1 if data[at] == 45 else 0
    at = at + 1 if data[at] == 48 else _past_digits(data, at)
    if at > 0 and data[at] == 46:
        at = _past_digits(data, at + 1)
    if at > 0 and (data[at] | 32) == 101:
        at = _past_digits(data, at + 1 + (data[at + 1] == 43 or data[at + 1] == 45))
    return int(at)
