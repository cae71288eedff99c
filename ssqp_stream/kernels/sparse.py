"""The compiled loops over sparse rows, which are given as CSR's values, columns and ends."""

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import (
    COLUMNS,
    INDICES,
    OUT_COLUMNS,
    OUT_INDICES,
    OUT_TABLE,
    OUT_VECTOR,
    PLACES,
    REAL,
    VECTOR,
    helper,
    inlined,
    kernel,
)


@helper
def longest_row(ends: Array) -> int:
    longest = 0
    for i in range(len(ends) - 1):
        longest = max(longest, ends[i + 1] - ends[i])
    return longest


@inlined
def centred_row(
    values: Array,
    columns: Array,
    start: int,
    stop: int,
    places: Array,
    centred: Array,
    shift: Array,
    row_columns: Array,
    entries: Array,
) -> np.uint64:
    """Fill `own` and `entries` with a row less the shift, and count them. `places` numbers `centred` from 1."""
    filled = np.uint64(len(centred))
    for k in range(filled):
        row_columns[k] = centred[k]
        entries[k] = -shift[k]
    for p in range(start, stop):
        place = places[np.uint32(columns[p])]
        if place > 0:
            entries[place - 1] += values[p]
        else:
            row_columns[filled] = columns[p]
            entries[filled] = values[p]
            filled += np.uint64(1)
    return filled


@kernel(VECTOR, COLUMNS, COLUMNS, VECTOR, PLACES, COLUMNS, VECTOR, OUT_TABLE)
def add_half_gram(
    values: Array, columns: Array, ends: Array, weights: Array, places: Array, centred: Array, shift: Array, half: Array
) -> None:
    """Add to `half`, so that it and its transpose sum to Σ weight·aaᵀ over the rows a = (row − shift, 1)."""
    last = len(half) - 1
    longest = longest_row(ends) + len(centred)
    row_columns = np.empty(longest, np.uint32)
    entries = np.empty(longest)
    for i in range(len(weights)):
        filled = centred_row(
            values, columns, np.uint64(ends[i]), np.uint64(ends[i + 1]), places, centred, shift, row_columns, entries
        )
        for p in range(filled):
            j = row_columns[p]
            factor = weights[i] * entries[p]
            for q in range(p):
                half[j, row_columns[q]] += factor * entries[q]
            half[j, j] += 0.5 * factor * entries[p]
            half[last, j] += factor
        half[last, last] += 0.5 * weights[i]


@kernel(VECTOR, COLUMNS, COLUMNS, VECTOR)
def times(values: Array, columns: Array, ends: Array, vector: Array) -> Array:
    """A·vector"""
    out = np.empty(len(ends) - 1)
    for i in range(len(out)):
        total = 0.0
        for p in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            total += values[p] * vector[np.uint32(columns[p])]
        out[i] = total
    return out


@kernel(VECTOR, COLUMNS, COLUMNS, VECTOR, OUT_VECTOR)
def add_rows(values: Array, columns: Array, ends: Array, factors: Array, out: Array) -> None:
    """out ← out + Aᵀ·factors"""
    for i in range(len(factors)):
        if factors[i] != 0:
            for p in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
                out[np.uint32(columns[p])] += factors[i] * values[p]


@kernel(VECTOR, COLUMNS, COLUMNS, VECTOR, VECTOR, REAL, OUT_VECTOR)
def add_gram_product(
    values: Array, columns: Array, ends: Array, weights: Array, vector: Array, constant: float, out: Array
) -> float:
    """With f = weights·(A·vector + constant), out ← out + Aᵀ·f. Returns Σf."""
    summed = 0.0
    for i in range(len(weights)):
        start = np.uint64(ends[i])
        stop = np.uint64(ends[i + 1])
        total = constant
        for p in range(start, stop):
            total += values[p] * vector[np.uint32(columns[p])]
        factor = weights[i] * total
        summed += factor
        for p in range(start, stop):
            out[np.uint32(columns[p])] += factor * values[p]
    return summed


@kernel(VECTOR, COLUMNS, COLUMNS, VECTOR)
def inner_products(values: Array, columns: Array, ends: Array, weights: Array) -> Array:
    """A·diag(weights)·Aᵀ, column by column, so that only the rows that share a column meet."""
    count = len(ends) - 1
    starts = np.zeros(len(weights) + 2, np.int64)
    for p in range(ends[0], ends[-1]):
        starts[columns[p] + 2] += 1
    starts = np.cumsum(starts)
    filled = starts[1:].copy()
    rows = np.empty(len(values), np.uint32)
    entries = np.empty(len(values))
    out = np.zeros((count, count))
    for i in range(count):
        for p in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            j = np.uint32(columns[p])
            rows[filled[j]] = i
            entries[filled[j]] = values[p]
            factor = values[p] * weights[j]
            filled[j] += 1
            for q in range(np.uint64(starts[j + 1]), np.uint64(filled[j])):
                out[i, rows[q]] += factor * entries[q]
    for i in range(count):
        for k in range(i):
            out[k, i] = out[i, k]
    return out


@kernel(VECTOR, COLUMNS, INDICES, OUT_INDICES, OUT_VECTOR, OUT_COLUMNS)
def append_rows(values: Array, columns: Array, ends: Array, at: Array, out_values: Array, out_columns: Array) -> None:
    """Put each row's entries at its place in `at`, and move that on."""
    for i in range(len(at)):
        into = np.uint64(at[i])
        for p in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            out_values[into] = values[p]
            out_columns[into] = columns[p]
            into += np.uint64(1)
        at[i] = into


@kernel(OUT_VECTOR, OUT_COLUMNS, OUT_INDICES)
def merge_duplicates(values: Array, columns: Array, ends: Array) -> None:
    """Sum a row's entries that share a column, in place, without sorting them."""
    size = 1024
    while size < 8 * longest_row(ends):
        size *= 2
    # Where each column was last put. A place before the row's start is free.
    seen = np.full(size, -1, np.int64)
    mask = np.uint64(size - 1)
    into = 0
    start = 0
    for i in range(len(ends) - 1):
        first = into
        for p in range(np.uint64(start), np.uint64(ends[i + 1])):
            slot = np.uint64(columns[p]) * np.uint64(2654435761) >> np.uint64(8) & mask
            while seen[slot] >= first and columns[seen[slot]] != columns[p]:
                slot = slot + np.uint64(1) & mask
            if seen[slot] >= first:
                values[seen[slot]] += values[p]
            else:
                values[np.uint64(into)] = values[p]
                columns[np.uint64(into)] = columns[p]
                seen[slot] = into
                into += 1
        start = ends[i + 1]
        ends[i + 1] = into
