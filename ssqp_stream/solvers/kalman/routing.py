"""A keyed round's first half: the workers that read rows divide them among the owners of their keys."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.row_keys import RowKeys
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import Objective, RowCounts
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman.parcels import Parcel, parcel
from ssqp_stream.solvers.kalman.shards import SHARDS, grouped, shards_of
from ssqp_stream.solvers.kalman.tracker import packed
from ssqp_stream.solvers.online.method import HandOver, Report


def owner_of(shard: int, workers: int) -> int:
    return shard % workers


class RoutedRows(NamedTuple):
    """What one reader has for one owner."""

    block: Array  # as the kernels take rows
    keys: list[str]  # distinct
    codes: Array  # each row's place among the keys
    first_rows: Array  # each key's first, among all that the reader read in the round


@dataclass(frozen=True)
class RoutedReport(Report):
    """How many rows a worker read, and those rows by their owner."""

    count: int = 0
    parcels: Mapping[int, Parcel[RoutedRows]] = field(default_factory=dict)


@dataclass(frozen=True)
class Route(HandOver):
    """A worker reads, and hands each row over to its owner."""

    workers: int = 1

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        assert isinstance(objective, LinearModel)
        nothing = Report.of_counts(RowCounts()).sweep
        filled = [block for block in blocks if len(block)]
        if not filled:
            return RoutedReport(worker, nothing)
        parcels = {
            owner: parcel(rows, rows.block.nbytes) for owner, rows in self._by_owner(filled, objective.width).items()
        }
        return RoutedReport(worker, nothing, count=sum(map(len, filled)), parcels=parcels)

    def _by_owner(self, blocks: list[Rows], width: int) -> dict[int, RoutedRows]:
        keys = RowKeys.join([block.keys for block in blocks if block.keys is not None])
        count = len(keys.codes)
        first_rows = np.full(len(keys.labels), count)
        np.minimum.at(first_rows, keys.codes, np.arange(count))
        block = packed(blocks, width)
        if self.workers == 1:
            return {0: RoutedRows(block, keys.labels.tolist(), keys.codes, first_rows)}
        shard_owners = np.array([owner_of(shard, self.workers) for shard in range(SHARDS)], np.uint8)
        key_owners = shard_owners[shards_of(keys.labels)]
        rows_by_owner = dict(grouped(key_owners[keys.codes]))
        recoded = np.empty(len(keys.labels), np.int32)
        routed = {}
        for owner, owned in grouped(key_owners):
            rows = rows_by_owner[owner]
            recoded[owned] = np.arange(len(owned))
            routed[owner] = RoutedRows(
                block.take(rows, axis=0), keys.labels[owned].tolist(), recoded[keys.codes[rows]], first_rows[owned]
            )
        return routed
