"""Shards: the fixed division of the keys by which they are given to workers and stored. Checkpoints depend on it."""

import json
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import Bank

# More shards would make more files for a small job, and fewer would make a large job's too large to move at once.
SHARDS = 128
# 2³² over the golden ratio, for Fibonacci hashing. A CRC is linear, so its own bits may split similar keys unevenly.
_GOLDEN = np.uint32(0x9E3779B1)
# As they are stored.
_INTEGER = np.dtype("<i8")
_REAL = np.dtype("<f8")


def shards_of(keys: Array) -> Array:
    checksums = np.fromiter(map(zlib.crc32, map(str.encode, keys.tolist())), np.uint32, len(keys))
    return (checksums * _GOLDEN // ((1 << 32) // SHARDS)).astype(np.uint8)


def grouped(groups: Array) -> Iterator[tuple[int, Array]]:
    """Each value of these small integers that occurs, and its places in their order."""
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups)
    ends = np.cumsum(counts)
    for group in np.flatnonzero(counts).tolist():
        yield group, order[ends[group] - counts[group] : ends[group]]


@dataclass(frozen=True)
class KeyStates:
    """All that is kept of some keys. Each array's first axis is the keys."""

    keys: Array  # strings
    shards: Array
    first_rows: Array  # the number of each key's first row in the stream
    models: Array  # (keys, size), each feasible
    banks: Bank

    @classmethod
    def of_arrays(cls, arrays: Sequence[Array]) -> "KeyStates":
        keys, shards, first_rows, models, *banks = arrays
        return cls(keys, shards, first_rows, models, Bank(*banks))

    @classmethod
    def named(cls, keys: Sequence[str], first_rows: Array, models: Array, banks: Sequence[Array]) -> "KeyStates":
        labels = np.array(keys, object)
        return cls(labels, shards_of(labels), first_rows, models, Bank(*banks))

    @property
    def arrays(self) -> list[Array]:
        return [self.keys, self.shards, self.first_rows, self.models, *self.banks]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: slice | Array) -> "KeyStates":
        """A view for a slice, and otherwise a copy."""
        return KeyStates.of_arrays([array[index] for array in self.arrays])

    def __setitem__(self, index: slice | Array, states: "KeyStates") -> None:
        for array, given in zip(self.arrays, states.arrays, strict=True):
            array[index] = given

    def encoded(self) -> bytes:
        """A line of JSON with the keys and the arrays' shapes, and then the arrays' values.

        A large job spends much of its time here, and a NumPy archive would take five times as long.
        """
        arrays = [self.models, *self.banks]
        header = {"keys": self.keys.tolist(), "shapes": [array.shape for array in arrays]}
        first_rows = np.ascontiguousarray(self.first_rows, _INTEGER)
        values = (np.ascontiguousarray(array, _REAL).reshape(-1).data for array in arrays)
        return b"".join([json.dumps(header).encode(), b"\n", first_rows.data, *values])

    @classmethod
    def decoded(cls, data: bytes) -> "KeyStates":
        """Its arrays are read-only."""
        offset = data.index(b"\n") + 1
        header = json.loads(data[:offset])
        first_rows = np.frombuffer(data, _INTEGER, len(header["keys"]), offset)
        offset += first_rows.nbytes
        arrays = []
        for shape in header["shapes"]:
            arrays.append(np.frombuffer(data, _REAL, math.prod(shape), offset).reshape(shape))
            offset += arrays[-1].nbytes
        models, *banks = arrays
        return cls.named(header["keys"], first_rows, models, banks)
