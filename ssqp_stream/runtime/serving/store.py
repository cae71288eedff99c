"""Records that are found by their numbers, and that come and go in any order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ssqp_stream.arrays import Array

# No block is merged past this many records, since copying it would be a pause.
_BLOCK_RECORDS = 1 << 15


class Indexed(Protocol):
    """Records held by column."""

    def __getitem__(self, index: slice | Array) -> Self: ...


Kind = TypeVar("Kind", bound=Indexed)


@dataclass
class Block(Generic[Kind]):
    """Records in the order of their numbers, of which `count` are still `present`."""

    numbers: Array
    records: Kind
    present: Array
    count: int
    least: float = -np.inf  # among those, of the store's `key`


class Store(Generic[Kind]):
    """A log-structured store. New records make a block, and neighbours of about one size are merged.

    So there are few blocks however the records arrive, and at most half of any block is records that have gone.
    """

    def __init__(self, join: Callable[[Sequence[Kind]], Kind], key: Callable[[Kind], Array] | None = None) -> None:
        """With a `key`, it can quickly find the records whose key is small."""
        self._join = join
        self._key = key
        self.blocks: list[Block[Kind]] = []

    def __len__(self) -> int:
        return sum(block.count for block in self.blocks)

    def _block(self, numbers: Array, records: Kind) -> Block[Kind]:
        if (np.diff(numbers) < 0).any():
            order = np.argsort(numbers)
            numbers = numbers[order]
            records = records[order]
        block = Block(numbers, records, np.ones(len(numbers), bool), len(numbers))
        self._find_least(block)
        return block

    def _find_least(self, block: Block[Kind]) -> None:
        if self._key:
            block.least = float(self._key(block.records)[block.present].min(initial=np.inf))

    @property
    def least(self) -> float:
        return min((block.least for block in self.blocks), default=np.inf)

    def _merged(self, blocks: Sequence[Block[Kind]]) -> Block[Kind]:
        places = [slice(None) if b.count == len(b.numbers) else np.flatnonzero(b.present) for b in blocks]
        numbers = np.concatenate([block.numbers[index] for block, index in zip(blocks, places, strict=True)])
        return self._block(numbers, self._join([b.records[index] for b, index in zip(blocks, places, strict=True)]))

    def add(self, numbers: Array, records: Kind) -> None:
        if not len(numbers):
            return
        blocks: list[Block[Kind]] = []
        for block in (*self.blocks, self._block(numbers, records)):
            while blocks and blocks[-1].count <= min(2 * block.count, _BLOCK_RECORDS - block.count):
                block = self._merged([blocks.pop(), block])
            blocks.append(block)
        self.blocks = blocks

    def _found(self, ordered: Array) -> Iterator[tuple[Block[Kind], Array, Array]]:
        """Each block that has some of these sorted numbers, their places in it, and their places among the numbers."""
        starts = np.searchsorted(ordered, [block.numbers[0] for block in self.blocks])
        stops = np.searchsorted(ordered, [block.numbers[-1] for block in self.blocks], "right")
        for block, start, stop in zip(self.blocks, starts.tolist(), stops.tolist(), strict=True):
            if start < stop:
                places = np.searchsorted(block.numbers, ordered[start:stop])
                found = np.flatnonzero(block.numbers[places] == ordered[start:stop])
                yield block, places[found], start + found

    def take(self, numbers: Array) -> Kind:
        """In the order given. There is at least one, and all are present."""
        order = np.argsort(numbers)
        found = list(self._found(numbers[order]))
        destinations = np.concatenate([order[among] for _, _, among in found])
        assert len(destinations) == len(numbers)
        records = self._join([block.records[places] for block, places, _ in found])
        return records[np.argsort(destinations)] if (np.diff(destinations) < 0).any() else records

    def remove(self, numbers: Array) -> None:
        if not len(numbers):
            return
        for block, places, _ in self._found(np.sort(numbers)):
            block.present[places] = False
            block.count -= len(places)
            if self._key and (self._key(block.records)[places] <= block.least).any():
                self._find_least(block)
        left = (block for block in self.blocks if block.count)
        self.blocks = [block if 2 * block.count >= len(block.numbers) else self._merged([block]) for block in left]

    def numbers(self) -> Array:
        return np.concatenate([np.empty(0, np.int64), *(block.numbers[block.present] for block in self.blocks)])

    def numbers_where(self, holds: Callable[[Kind], Array], most: float) -> Array:
        """It must hold for no record whose key is above `most`."""
        blocks = (block for block in self.blocks if block.least <= most)
        return np.concatenate([np.empty(0, np.int64), *(b.numbers[b.present & holds(b.records)] for b in blocks)])
