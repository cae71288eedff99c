"""A table spread over the workers: each keeps its own shard, in memory or on disk."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from copy import copy
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import IO, Any

import numpy as np

from ssqp_stream.arrays import Array, csr
from ssqp_stream.errors import SsqpError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.io.base import Lane
from ssqp_stream.io.rejects import Rejects
from ssqp_stream.problem.objective import Objective, PassResult, Sampling
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.engine import Pool, combined
from ssqp_stream.runtime.local_engine import ThreadPool
from ssqp_stream.runtime.partition_reader import PartitionReader
from ssqp_stream.runtime.worker import for_one_worker
from ssqp_stream.solvers.batch.dataset import Dataset, Shard

try:
    import psutil
except ImportError:
    psutil = None

_MEBIBYTE = 1 << 20
# The free memory of a system that psutil does not support.
_ASSUMED_BYTES = 1 << 31
CHANGED = "The source changed during the solve. Run it again on files that stay as they are."


def _free_bytes() -> list[int]:
    """By the machine's memory, and by each limit on this process."""
    if psutil is None:
        return [_ASSUMED_BYTES]
    free = [psutil.virtual_memory().available]
    process = psutil.Process()
    # Only some systems have these limits.
    for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA) if hasattr(process, "rlimit") else ():
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            free.append(max(0, limit - process.memory_info().vms))
    return free


def memory_budget(workers: int) -> float:
    """MiB of rows for each worker, if the job gives none: together, a third of what this machine allows."""
    limits = _free_bytes()
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return float(min(limits) / 3 / workers / _MEBIBYTE)


def lane_rows(schema: FeatureSchema, lanes: Mapping[int, Lane], rejects: list[Rejects]) -> Iterator[Rows]:
    """Each lane's `rejects` are added to that list."""
    for lane in lanes.values():
        with closing(PartitionReader(lane, schema)) as reader:
            while not reader.ended:
                yield from filter(len, reader.take(1 << 62, patience=1.0))
            rejects.append(reader.rejects)


def _folded(operation: Callable[[Any, Any], Any], replies: list[Any]) -> list[Any]:
    return [reduce(operation, replies)]


class ShardHolder:
    """A worker that answers for a shard."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._rejects = list[Rejects]()
        self._part: tuple[Array, Shard] | None = None

    def counts(self) -> tuple[int, Rejects]:
        return self._shard.edges[-1], sum(self._rejects, Rejects())

    def ask(self, columns: Array | None, method: str, *arguments: Any) -> Any:
        """Call a method of the shard, restricted to these columns if they are given."""
        shard = self._shard if columns is None else self._restricted(columns)
        return getattr(shard, method)(*arguments)

    def _restricted(self, columns: Array) -> Shard:
        """It is kept for as long as the columns stay the same."""
        if self._part is None or not np.array_equal(columns, self._part[0]):
            self._part = columns, self._shard.restricted(columns)
        return self._part[1]

    def close(self) -> None:
        """Rows in memory need no closing."""


class ShardWorker(ShardHolder):
    """It reads its lanes at the first call, so a worker that replaces a lost one simply reads them again."""

    def __init__(
        self,
        schema: FeatureSchema,
        objective: Objective,
        budget: Callable[[], float],
        spill: str | None,
        index: int,
        lanes: Mapping[int, Lane],
    ) -> None:
        super().__init__(Shard(for_one_worker(objective)))
        self._spill = spill
        self._file: IO[bytes] | None = None
        room = budget() * _MEBIBYTE
        for rows in lane_rows(schema, lanes, self._rejects):
            room -= sum(array.nbytes for array in rows.arrays) + 2 * rows.target.nbytes
            block = self._kept(rows) if room >= 0 else self._spilt(rows)
            self._shard.add(block, len(rows), on_disk=room < 0)

    def _kept(self, rows: Rows) -> Callable[[], Rows]:
        # The target may be a view that keeps all of its Arrow chunk alive.
        kept = Rows(rows.features, rows.target.copy(), rows.weights).marked_as(rows)
        return lambda: kept

    def _spilt(self, rows: Rows) -> Callable[[], Rows]:
        """The file has no name, so it goes when the process does. A block is mapped only while it is in use."""
        try:
            file = self._file = self._file or tempfile.TemporaryFile(dir=self._spill)  # noqa: SIM115
            places = []
            sparse = rows.sparse
            width = rows.features.shape[1]
            for array in (rows.target, rows.weights, *rows.arrays):
                places.append((file.seek(0, 2), array.dtype, array.shape))
                # Each array begins at a multiple of 8 bytes.
                file.write(np.ascontiguousarray(array).data)
                file.write(bytes(-array.nbytes % 8))
            file.flush()
        except OSError as error:
            raise SsqpError(f"Cannot spill rows to disk: {error}. Set [run] spill to a folder with room.") from None

        # Only a constraint over the rows has these, and they are small.
        marks = Rows(np.empty(0), np.empty(0), np.empty(0)).marked_as(rows)

        def load() -> Rows:
            target, weights, *arrays = (
                np.asarray(np.memmap(file, kind, "r", offset, shape)) if math.prod(shape) else np.empty(shape, kind)
                for offset, kind, shape in places
            )
            features = csr(arrays[0], arrays[1], arrays[2], width) if sparse else arrays[0]
            return Rows.of(features, target, weights).marked_as(marks)

        return load

    def close(self) -> None:
        if self._file:
            self._file.close()


class ShardedDataset:
    """The workers' shards, as one table."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._columns: Array | None = None
        counts = pool.map("counts", dict.fromkeys(range(pool.size), ()))
        self._counts = {worker: count for worker, (count, _) in counts.items() if count}
        self.used = sum(self._counts.values())
        self.rejects = sum((rejects for _, rejects in counts.values()), Rejects())

    def sweep(self, x: Array, sampling: Sampling) -> PassResult:
        sweep: PassResult = self._ask(add, "sweep", x, sampling)
        if sweep.tally.used + sweep.tally.rejected != self.used:
            raise SsqpError(CHANGED)
        return sweep

    def _ask(self, operation: Callable[[Any, Any], Any], method: str, *arguments: Any) -> Any:
        """Every shard's answer, folded by the operation."""
        calls = dict.fromkeys(self._counts, (self._columns, method, *arguments))
        return combined(self._pool, "ask", calls, partial(_folded, operation))[0]

    def summed(self, function: Callable[[Rows], Any]) -> Any:
        return self._ask(add, "summed", function)

    def hessian_product(self, x: Array, vector: Array) -> Array:
        return np.asarray(self._ask(add, "hessian_product", x, vector))

    def used_columns(self) -> Array:
        return np.asarray(self._ask(np.union1d, "used_columns"))

    def restricted(self, columns: Array) -> "ShardedDataset":
        narrowed = copy(self)
        narrowed._columns = columns.astype(np.int32)
        return narrowed

    def draw(self, count: int, seed: Sequence[int]) -> Rows:
        rng = np.random.default_rng(seed)
        shares = rng.multinomial(count, np.array(list(self._counts.values())) / self.used)
        requests = {
            worker: (self._columns, "draw", int(n), [*seed, worker])
            for worker, n in zip(self._counts, shares, strict=True)
            if n
        }
        return Rows.join(list(self._pool.map("ask", requests).values()))[rng.permutation(count)]


@contextmanager
def in_memory(objective: Objective, rows: Rows, threads: int) -> Iterator[Dataset]:
    """These rows as a table, of which each thread has a share."""
    if threads == 1:
        yield Shard.of(objective, rows)
        return
    shards = (Shard.of(for_one_worker(objective), part) for part in Rows.dealt([rows], threads))
    with closing(ThreadPool([partial(ShardHolder, shard) for shard in shards])) as pool:
        yield ShardedDataset(pool)
