"""A problem's own samples as a source."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.jobs.protocols import Chunk, Position

_CHUNK_VALUES = 1 << 20


@dataclass
class ArraySource:
    """Its parts are its lanes, and each is its own reader. The position is a row."""

    samples: Array
    first: int = 0
    at: int = 0
    live = local = False
    finite = True

    @property
    def size(self) -> float:
        return len(self.samples)

    def preview(self) -> Chunk:
        return self.open(None, ()).read(0.0)

    def split(self, count: int) -> list["ArraySource"]:
        edges = np.unique(np.linspace(0, len(self.samples), count + 1).astype(int)).tolist()
        return [ArraySource(self.samples[low:high], low) for low, high in pairwise(edges)]

    def open(self, position: Position, columns: Sequence[str]) -> "ArraySource":
        return ArraySource(self.samples, self.first, position or 0)

    def read(self, timeout: float) -> Chunk:
        start, width = self.at, self.samples.shape[1]
        block = self.samples[start : start + max(1, _CHUNK_VALUES // width)]
        if not len(block):
            raise EOFError
        self.at += len(block)
        table = pa.table({"sample": pa.FixedSizeListArray.from_arrays(block.ravel(), width)})
        return Chunk(table, start, self.at, lambda row: f"samples, row {self.first + start + row}")

    def close(self) -> None:
        pass
