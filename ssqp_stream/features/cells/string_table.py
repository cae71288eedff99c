"""Many strings in a few arrays. A list and a dict of Python's own would take over a hundred bytes more for each.

One thread may add strings while others read. Arrays are only appended to, or replaced by longer copies.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.strings import TEXT, Strings
from ssqp_stream.kernels.lookup import strings as kernels
from ssqp_stream.kernels.text import SPARE

# The slots are doubled when more than this share are full.
_LOAD = 0.5
_LEAST_SLOTS = 64


def _with_room(values: Array, count: int) -> Array:
    if count <= len(values):
        return values
    longer = np.zeros(count + count // 2, values.dtype)
    longer[: len(values)] = values
    return longer


class StringList:
    """Strings in the order in which they were added."""

    def __init__(self) -> None:
        # With room for more.
        self.strings = Strings(np.zeros(SPARE, np.uint8), np.zeros(1, np.int64))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def extend(self, added: Strings) -> None:
        before = self._count
        after = before + len(added.offsets) - 1
        start = self.strings.offsets[before]
        size = added.offsets[-1]
        data = _with_room(self.strings.data, start + size + SPARE)
        offsets = _with_room(self.strings.offsets, after + 1)
        data[start : start + size] = added.data[:size]
        offsets[before + 1 : after + 1] = start + added.offsets[1:]
        self.strings = Strings(data, offsets)
        self._count = after

    def as_arrow(self) -> pa.Array:
        """A view of those so far."""
        count = self._count
        data, offsets = self.strings
        return pa.Array.from_buffers(TEXT, count, [None, pa.py_buffer(offsets), pa.py_buffer(data)])


class _Table(NamedTuple):
    """Slots, and arrays that hold each string which those will ever name."""

    slots: Array
    strings: Strings


class StringIndex:
    """Finds the places of a list's strings, which must be distinct."""

    def __init__(self, listed: StringList) -> None:
        self.listed = listed
        self._table = self._built()

    def _built(self) -> _Table:
        count = len(self.listed)
        slots = np.full(max(_LEAST_SLOTS, 1 << int(count / _LOAD).bit_length()), kernels.EMPTY, np.int32)
        if count:
            kernels.insert(slots, *self.listed.strings, 0, count)
        return _Table(slots, self.listed.strings)

    def extend(self, added: Strings) -> None:
        slots, earlier = self._table
        before = len(self.listed)
        self.listed.extend(added)
        strings = self.listed.strings
        has_moved = strings.data is not earlier.data or strings.offsets is not earlier.offsets
        if has_moved or len(self.listed) > _LOAD * len(slots):
            self._table = self._built()
        else:
            kernels.insert(slots, *strings, before, len(self.listed))

    def places(self, wanted: Strings) -> Array:
        """−1 for a string that the list lacks."""
        slots, strings = self._table
        found = np.empty(len(wanted.offsets) - 1, np.int64)
        kernels.find(slots, *strings, *wanted, found)
        return found
