"""The kernels' arrays as one table of addresses and shapes. Passing twenty arrays takes longer than learning a row."""

from typing import Any

import numpy as np
from numba import carray, types

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import INTEGER, inlined
from ssqp_stream.kernels.memory import as_pointer
from ssqp_stream.kernels.tracking.layout import Bank, Scratch, Served, Setup

ADDRESSES = types.Array(INTEGER, 2, "C")


def listed(loss: int, banks: Bank, setup: Setup, scratch: Scratch, rows: Array, owners: Array, served: Served) -> Array:
    """The caller must keep the arrays for as long as it uses this."""
    arrays = (*banks, *setup, *scratch, rows, owners, served.slots, served.table, served.past)
    table = np.zeros((len(arrays) + 1, 5), np.int64)
    for entry, array in zip(table, arrays, strict=False):
        whole = array is owners or array is scratch.active or array is served.slots
        assert array.flags.carray or not array.size
        assert array.dtype == (np.int64 if whole else np.float64)
        entry[: 1 + array.ndim] = array.ctypes.data, *array.shape
    table[-1, :2] = loss, served.delay
    return table


@inlined
def _vector(given: Array, i: int) -> Any:
    return carray(as_pointer(given[i, 0]), (given[i, 1],), np.float64)


@inlined
def _integers(given: Array, i: int) -> Any:
    return carray(as_pointer(given[i, 0]), (given[i, 1],), np.int64)


@inlined
def _table(given: Array, i: int) -> Any:
    return carray(as_pointer(given[i, 0]), (given[i, 1], given[i, 2]), np.float64)


@inlined
def _table_of(given: Array, i: int, model: int) -> Any:
    return carray(as_pointer(given[i, 0]), (given[i, 1], given[i, 2], given[i, 3]), np.float64)[model]


@inlined
def bank_of(given: Array, model: int) -> Bank:
    shape = (given[5, 1], given[5, 2], given[5, 3], given[5, 4])
    return Bank(
        _table(given, 0)[model],
        _table_of(given, 1, model),
        _table_of(given, 2, model),
        _table_of(given, 3, model),
        _table_of(given, 4, model),
        carray(as_pointer(given[5, 0]), shape, np.float64)[model],
    )


@inlined
def shared(given: Array) -> tuple[int, Setup, Scratch, Array, Array]:
    setup = Setup(
        _vector(given, 6), _table(given, 7), _table(given, 8), _table(given, 9), _table(given, 10), _table(given, 11)
    )
    scratch = Scratch(
        _table(given, 12),
        _table(given, 13),
        _table(given, 14),
        _table(given, 15),
        _integers(given, 16),
        _table(given, 17),
        _vector(given, 18),
    )
    return given[24, 0], setup, scratch, _table(given, 19), _integers(given, 20)


@inlined
def served_of(given: Array) -> Served:
    return Served(_integers(given, 21), _table(given, 22), _table(given, 23), given[24, 1])
