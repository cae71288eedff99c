"""A solve's worker that keeps no large table. One pass gives a quadratic loss, and any other only refines it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError, SsqpError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.io.base import Lane
from ssqp_stream.problem.objective import EVERY_ROW, Objective, PassResult, Sampling, total
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.tasks.shards import CHANGED, ShardHolder, lane_rows
from ssqp_stream.runtime.worker import for_one_worker
from ssqp_stream.solvers.batch.dataset import Shard

# A share of up to this many MiB is kept after all, since a text file takes long to parse.
_KEPT = 64


class RereadingWorker(ShardHolder):
    """It makes the first pass, at `start`, while it counts its rows."""

    def __init__(
        self,
        schema: FeatureSchema,
        objective: Objective,
        start: Array,
        budget: Callable[[], float],
        lanes: Mapping[int, Lane],
    ) -> None:
        objective = for_one_worker(objective)
        super().__init__(Shard(objective))
        self._read = partial(lane_rows, replace(schema, by_column=True), lanes)
        self._room = min(budget(), _KEPT) * 2**20
        self._kept: list[Rows] = []
        self._again: Iterator[Rows] = iter(())
        self._place = -1  # of the next block that `_again` gives
        sweeps = (objective.sweep(start, rows) for rows in self._first_reading())
        self._first: tuple[Array, PassResult] | None = None
        first = next(sweeps, None)
        if first is not None:
            self._first = start, objective.counted(total(chain([first], sweeps)))

    def _first_reading(self) -> Iterator[Rows]:
        for place, rows in enumerate(self._read(self._rejects)):
            self._shard.add(partial(self._block, place), len(rows), on_disk=True)
            self._room -= 8 * len(rows) * (rows.features.shape[1] + 2)
            self._kept = [*self._kept, rows] if self._room >= 0 else []
            yield rows

    def _block(self, place: int) -> Rows:
        """Passes take the blocks in order."""
        if self._kept:
            return self._kept[place]
        if not 0 <= self._place <= place:
            self._again = self._read([])
            self._place = 0
        try:
            rows = next(islice(self._again, place - self._place, None), None)
            self._place = place + 1
        except InputError:
            rows = None
        if rows is None or len(rows) != self._shard.edges[place + 1] - self._shard.edges[place]:
            raise SsqpError(CHANGED)
        return rows

    def ask(self, columns: Array | None, method: str, *arguments: Any) -> Any:
        first = self._first
        self._first = None
        if first and method == "sweep" and np.array_equal(arguments[0], first[0]) and _takes_all(arguments[1]):
            return first[1]
        return super().ask(columns, method, *arguments)

    def close(self) -> None:
        self._again = iter(())


def _takes_all(sampling: Sampling) -> bool:
    return sampling.shift is None and sampling.probes is None and sampling == EVERY_ROW
