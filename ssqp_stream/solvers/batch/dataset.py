"""A finite table, as the batch methods see it, and one that is held in this process."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from ssqp_stream.arrays import Array, csr
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import Objective, PassResult, Sampling, total
from ssqp_stream.problem.rows import Rows

# A table with no finite row would be drawn from for ever.
_MOST_DRAWS = 1000
# The golden ratio's fractional part, whose multiples spread evenly modulo 1.
_PHASE_STEP = 0.618034


class Dataset(Protocol):
    """A finite table, wherever its rows lie."""

    def sweep(self, x: Array, sampling: Sampling) -> PassResult:
        """One pass over every row."""

    def hessian_product(self, x: Array, vector: Array) -> Array:
        """Of a linear model's summed loss at x."""

    def summed(self, function: Callable[[Rows], Any]) -> Any:
        """The sum of a function over blocks that hold every row once."""

    def used_columns(self) -> Array:
        """Those in which a sparse table has a non-zero."""

    def restricted(self, columns: Array) -> "Dataset":
        """The same rows in these columns alone, which are in order and include the used ones."""

    def draw(self, count: int, seed: Sequence[int]) -> Rows:
        """Finite rows at random, with replacement."""


class Shard:
    """Blocks of rows. Each is behind a function, so that it may lie on disk."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.blocks: list[Callable[[], Rows]] = []
        self.edges = [0]
        # The point of the last Hessian product, and there each block's usable rows and their curvatures.
        self._bends: tuple[Array, list[tuple[Array | None, Any]]] = np.empty(0), []
        self._stored: list[bool] = []

    @classmethod
    def of(cls, objective: Objective, rows: Rows) -> "Shard":
        shard = cls(objective)
        shard.add(lambda: rows, len(rows))
        return shard

    def add(self, block: Callable[[], Rows], count: int, on_disk: bool = False) -> None:
        self._stored.append(on_disk)
        self.blocks.append(block)
        self.edges.append(self.edges[-1] + count)

    def sweep(self, x: Array, sampling: Sampling) -> PassResult:
        # Each block starts its sampling at another phase, or short blocks would all round the same way.
        sweeps = (
            self.objective.sweep(x, block(), replace(sampling, phase=(sampling.phase + _PHASE_STEP * k) % 1))
            for k, block in enumerate(self.blocks)
        )
        return self.objective.counted(total(sweeps))

    def summed(self, function: Callable[[Rows], Any]) -> Any:
        return reduce(add, (function(block()) for block in self.blocks))

    @property
    def _model(self) -> FeatureModel:
        assert isinstance(self.objective, FeatureModel)
        return self.objective

    def hessian_product(self, x: Array, vector: Array) -> Array:
        if x is not self._bends[0] and not np.array_equal(x, self._bends[0]):
            self._bends = x, [self._model.bends(x, block()) for block in self.blocks]
        product = np.zeros(len(x))
        for block, (usable, bends) in zip(self.blocks, self._bends[1], strict=True):
            self._model.add_hessian_product(block() if usable is None else block()[usable], bends, vector, product)
        return product

    def used_columns(self) -> Array:
        used = np.zeros(self._model.width, bool)
        for block in self.blocks:
            used[block().features.indices] = True
        return np.flatnonzero(used)

    def restricted(self, columns: Array) -> "Shard":
        assert isinstance(self.objective, LinearModel)
        shard = Shard(self.objective.restricted(len(columns)))
        places = np.zeros(self._model.width, np.int32)
        places[columns] = np.arange(len(columns))

        def renumbered(block: Callable[[], Rows]) -> Rows:
            rows = block()
            features = rows.features
            return rows.with_features(csr(features.data, places[features.indices], features.indptr, len(columns)))

        for block, count, on_disk in zip(self.blocks, np.diff(self.edges).tolist(), self._stored, strict=True):
            load = partial(renumbered, block)
            shard.add(load if on_disk else cache(load), count, on_disk)
        return shard

    def draw(self, count: int, seed: Sequence[int]) -> Rows:
        rng = np.random.default_rng(seed)
        parts = []
        found = 0
        for _ in range(_MOST_DRAWS):
            index = rng.integers(self.edges[-1], size=count - found)
            owner = np.searchsorted(self.edges, index, "right") - 1
            rows = Rows.join([self.blocks[k]()[index[owner == k] - self.edges[k]] for k in np.unique(owner)])
            rows = replace(rows, groups=None, limits=None)
            parts.append(self.objective.finite_rows(rows[rng.permutation(len(rows))]))
            found += len(parts[-1])
            if found == count:
                break
        return Rows.join(parts)
