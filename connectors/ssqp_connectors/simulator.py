"""A drifting plant, for trying a job without data: sim://plant?rows=100000&drift=0.5

The output `y` is linear in the inputs `x1`, `x2`, …, whose gains swing slowly about a base and may jump.
Each row is a function of the seed and its number, so the source can be replayed.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pyarrow as pa
from pydantic import Field

from ssqp_stream.arrays import Array
from ssqp_stream.io.base import Chunk, Cursor, Lane, Position, Reader, Source
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.validation import Config

_BLOCK = 4096


class Plant(Config):
    """The simulator's settings, and the rows that they give."""

    rows: int | None = Field(None, ge=1)  # no end if left out
    features: int = Field(4, ge=1, le=10_000)
    noise: float = Field(0.1, ge=0)
    drift: float = Field(0.5, ge=0)  # amplitude of the gains' swing
    period: float = Field(200_000, gt=0)  # rows per swing
    jump: int | None = Field(None, ge=1)  # the gains change sign after each so many rows
    rate: float | None = Field(None, gt=0)  # rows a second; as fast as they are read if left out
    seed: int = Field(0, ge=0)

    def gains(self, rows: Array) -> Array:
        """The true coefficients at these row numbers, as (features, n)."""
        rng = np.random.default_rng(self.seed)
        base = rng.uniform(-1, 1, (self.features, 1))
        phase = rng.uniform(0, 2 * np.pi, (self.features, 1))
        angle = 2 * np.pi * rows / self.period
        gains = base + self.drift * (np.cos(phase) * np.sin(angle) + np.sin(phase) * np.cos(angle))
        return np.asarray(gains * (1 - 2 * (rows // self.jump % 2)) if self.jump else gains)

    def block(self, number: int) -> pa.Table:
        rng = np.random.default_rng([self.seed, number, 1])
        rows = np.arange(number * _BLOCK, (number + 1) * _BLOCK)
        inputs = rng.standard_normal((self.features, _BLOCK))
        output = (self.gains(rows) * inputs).sum(axis=0) + self.noise * rng.standard_normal(_BLOCK)
        table = pa.table({f"x{j}": column for j, column in enumerate(inputs, 1)} | {"y": output})
        return table if self.rows is None else table.slice(0, max(0, self.rows - number * _BLOCK))


@dataclass
class _Lane(Lane):
    """Every `count`-th block from `index`. The position is the number of rows read."""

    plant: Plant
    index: int
    count: int
    origin: Cursor

    def open(self, position: Position, columns: Sequence[str]) -> "_Reader":
        return _Reader(self, position or 0)


class _Reader(Reader):
    """Generates a lane's blocks, at the plant's rate if it has one."""

    def __init__(self, lane: _Lane, position: int) -> None:
        self._lane = lane
        self._position = position
        self._origin = (time.monotonic(), position)
        self._number = -1
        self._block = pa.table({})

    def read(self, timeout: float) -> Chunk | None:
        lane = self._lane
        start = self._position
        number = start // _BLOCK * lane.count + lane.index
        offset = start % _BLOCK
        if number != self._number:
            self._number = number
            self._block = lane.plant.block(number)
        if offset >= self._block.num_rows:
            raise EOFError
        table = self._block.slice(offset, self._due(timeout))
        if not table.num_rows:
            return None
        self._position += table.num_rows
        return Chunk(
            table, start, self._position, lambda row: f"the simulator, row {number * _BLOCK + offset + row + 1}"
        )

    def _due(self, timeout: float) -> int:
        if self._lane.plant.rate is None:
            return _BLOCK
        rate = self._lane.plant.rate / self._lane.count
        began, first = self._origin
        time.sleep(min(timeout, max(0.0, began + (self._position + 1 - first) / rate - time.monotonic())))
        return max(0, int((time.monotonic() - began) * rate) + first - self._position)


class Simulator(Source):
    """The source behind sim:// URIs."""

    parallel_in_time = True

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self._plant = Plant.parse(dict(parse_qsl(urlsplit(spec.uri).query)) | spec.options, "The simulator")
        self.live = self._plant.rate is not None
        self.finite = self._plant.rows is not None

    def preview(self) -> Chunk:
        return Chunk(self._plant.block(0), None, None, lambda row: f"the simulator, row {row + 1}")

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list[_Lane]:
        origins = cursors or [Cursor(0)] * count
        return [_Lane(self._plant, index, len(origins), origin) for index, origin in enumerate(origins)]
