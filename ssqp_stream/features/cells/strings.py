"""Arrow's strings, as the text kernels take them. The kernels trust their offsets, so those are checked here."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.text import SPARE

TEXT = pa.large_string()


class Strings(NamedTuple):
    """String i is `data[offsets[i] : offsets[i + 1]]`. The offsets begin at 0, and `SPARE` bytes follow the last."""

    data: Array
    offsets: Array


def as_large_strings(column: pa.Array) -> pa.Array:
    """Arrow casts a slice into an array whose offset its other functions misread, so a slice is copied first."""
    return (pa.concat_arrays([column]) if column.offset else column).cast(TEXT)


def _views(strings: pa.Array) -> tuple[Array, Array]:
    """A large_string array's bytes, from its first string's on, and its offsets into those."""
    if strings.type != TEXT:
        raise TypeError(f"The text kernels take {TEXT}, not {strings.type}.")
    if not len(strings):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    _, offset_buffer, data_buffer = strings.buffers()
    data = np.frombuffer(data_buffer or b"", np.uint8)
    offsets = np.frombuffer(offset_buffer, np.int64, len(strings) + 1, 8 * strings.offset)
    if offsets[0] < 0 or offsets[-1] > len(data) or (offsets[1:] < offsets[:-1]).any():
        raise IndexError("An Arrow array has offsets outside its own buffer.")
    if offsets[0]:
        return data[offsets[0] :], offsets - offsets[0]
    return data, offsets


def kernel_strings(strings: pa.Array) -> Strings:
    data, offsets = _views(strings)
    if len(data) < offsets[-1] + SPARE:
        data = np.append(data, np.zeros(SPARE, np.uint8))
    return Strings(data, offsets)


def listed_strings(strings: Sequence[str]) -> Strings:
    """As `kernel_strings`, and faster for a few."""
    encoded = [string.encode() for string in strings]
    offsets = np.fromiter(accumulate(map(len, encoded), initial=0), np.int64, len(encoded) + 1)
    return Strings(np.frombuffer(b"".join(encoded) + bytes(SPARE), np.uint8), offsets)


def is_ascii(strings: pa.Array) -> bool:
    data, offsets = _views(strings)
    return bool(data[: offsets[-1]].max(initial=0) < 128)


def last_bytes(strings: pa.Array) -> Array:
    """Of strings that are not empty."""
    data, offsets = _views(strings)
    return np.asarray(data[offsets[1:] - 1])
