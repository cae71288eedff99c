"""A problem's own samples as a source."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source

_CHUNK_VALUES = 1 << 20


class ArraySource(Source):
    """An array in memory, cut into a run of rows for each lane."""

    def __init__(self, samples: Array) -> None:
        self._samples = samples

    def preview(self) -> Chunk:
        return _Reader(self._samples, 0, 0).read(0.0)

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[Lane]:
        edges = np.unique(np.linspace(0, len(self._samples), len(cursors or range(count)) + 1).astype(int)).tolist()
        origins = cursors or [Cursor(0)] * (len(edges) - 1)
        return [
            _Part(self._samples[low:high], low, origin)
            for (low, high), origin in zip(pairwise(edges), origins, strict=True)
        ]


class _Part(Lane):
    """Its position is a row."""

    def __init__(self, samples: Array, first: int, origin: Cursor) -> None:
        self._samples = samples
        self._first = first
        self.origin = origin
        self.size = len(samples)

    def open(self, position: Position, columns: Sequence[str]) -> Reader:
        return _Reader(self._samples, self._first, position)


@dataclass
class _Reader(Reader):
    """Reads a run of the array's rows, as one list column."""

    samples: Array
    first: int
    at: int

    def read(self, timeout: float) -> Chunk:
        start = self.at
        width = self.samples.shape[1]
        block = self.samples[start : start + max(1, _CHUNK_VALUES // width)]
        if not len(block):
            raise EOFError
        self.at += len(block)
        table = pa.table({"sample": pa.FixedSizeListArray.from_arrays(block.ravel(), width)})
        return Chunk(table, start, self.at, lambda row: f"samples, row {self.first + start + row}")
