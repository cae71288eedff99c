"""A keyed round's first half: the workers that read rows divide them among the owners of their keys."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.row_keys import RowKeys
from ssqp_stream.problem.objective import Objective, RowCounts
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.keys.parcels import Parcel, parcel
from ssqp_stream.solvers.keys.shards import SHARDS, grouped, shards_of
from ssqp_stream.solvers.online.method import HandOver, Report

# A stream's clock is the median time of this many last rows, so that one wild time does not move it.
CLOCK_ROWS = 5


def owner_of(shard: int, workers: int) -> int:
    return shard % workers


class RoutedRows(NamedTuple):
    """What one reader has for one owner."""

    blocks: list[Rows]  # without their keys
    keys: list[str]  # distinct
    codes: Array  # each row's place among the keys
    first_rows: Array  # each key's first, among all that the reader read in the round

    @property
    def size(self) -> int:
        """About its bytes."""
        return sum(array.nbytes for block in self.blocks for array in (*block.arrays, block.target, block.weights))

    def with_keys(self, wanted: Array) -> Rows:
        """The rows of the keys that this marks."""
        rows = replace(Rows.join(self.blocks), keys=RowKeys(np.array(self.keys, object), self.codes))
        return rows[np.flatnonzero(wanted[self.codes])]


@dataclass(frozen=True)
class RoutedReport(Report):
    """How many rows a worker read, and those rows by their owner."""

    count: int = 0
    last_times: Sequence[float] = ()
    parcels: Mapping[int, Parcel[RoutedRows]] = field(default_factory=dict)


@dataclass(frozen=True)
class Route(HandOver):
    """A worker reads, and hands each row over to its owner."""

    workers: int = 1

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        nothing = Report.of_counts(RowCounts()).sweep
        filled = [block for block in blocks if len(block)]
        if not filled:
            return RoutedReport(worker, nothing)
        routed = by_owner(filled, self.workers)
        parcels = {owner: parcel(rows, rows.size) for owner, (_, rows) in routed.items()}
        return RoutedReport(
            worker, nothing, count=sum(map(len, filled)), last_times=last_times(filled), parcels=parcels
        )


def last_times(blocks: Sequence[Rows]) -> list[float]:
    """Of the last few rows, if they have times."""
    times = [block.times[-CLOCK_ROWS:] for block in blocks[-CLOCK_ROWS:] if block.times is not None]
    return list(np.concatenate([np.empty(0), *times])[-CLOCK_ROWS:].tolist())


def by_owner(blocks: list[Rows], workers: int) -> dict[int, tuple[Array | slice, RoutedRows]]:
    """Each owner's rows, and their places. The owners wait meanwhile, so all that they can do is left to them."""
    keys = RowKeys.join([block.keys for block in blocks if block.keys is not None])
    count = len(keys.codes)
    first_rows = np.full(len(keys.labels), count)
    np.minimum.at(first_rows, keys.codes, np.arange(count))
    if workers == 1:
        bare = [replace(block, keys=None) for block in blocks]
        return {0: (slice(None), RoutedRows(bare, keys.labels.tolist(), keys.codes, first_rows))}
    key_owners = owners_of(keys.labels, workers)
    rows_by_owner = dict(grouped(key_owners.take(keys.codes)))
    recoded = np.empty(len(keys.labels), np.int32)
    routed: dict[int, tuple[Array | slice, RoutedRows]] = {}
    for owner, owned in grouped(key_owners):
        rows = rows_by_owner[owner]
        recoded[owned] = np.arange(len(owned))
        codes = recoded.take(keys.codes.take(rows))
        routed[owner] = rows, RoutedRows(_picked(blocks, rows), keys.labels[owned].tolist(), codes, first_rows[owned])
    return routed


def owners_of(keys: Array, workers: int) -> Array:
    shard_owners = np.array([owner_of(shard, workers) for shard in range(SHARDS)], np.uint8)
    return np.asarray(shard_owners[shards_of(keys)])


def _picked(blocks: list[Rows], rows: Array) -> list[Rows]:
    """These rows, which are numbered across the blocks and in order. `take` is far faster than an index."""
    starts = np.cumsum([0, *map(len, blocks[:-1])])
    picked = []
    for block, start, numbers in zip(blocks, starts, np.split(rows, np.searchsorted(rows, starts[1:])), strict=True):
        index = numbers - start
        features = block.features[index] if block.sparse else block.features.take(index, axis=0)
        times = None if block.times is None else block.times.take(index)
        picked.append(Rows(features, block.target.take(index), block.weights.take(index), times=times))
    return picked
