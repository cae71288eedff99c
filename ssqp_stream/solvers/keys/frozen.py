"""A snapshot of some shards by copy-on-write, so that their keys go on learning while it is collected."""

from collections import defaultdict

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.solvers.keys.shards import KeyStates, grouped


class FrozenShards:
    """`states` is a view of the live arrays, and `waiting` marks the shards that have yet to be collected."""

    def __init__(self, states: KeyStates, waiting: Array) -> None:
        self.waiting = waiting
        self._states = states
        self._copied = np.zeros(len(states), bool)
        self._copies: defaultdict[int, list[tuple[Array, KeyStates]]] = defaultdict(list)

    def preserve(self, places: Array) -> None:
        """Call it before the keys at these places change."""
        shards = self._states.shards
        places = places[places < len(shards)]
        places = places[self.waiting[shards[places]] & ~self._copied[places]]
        self._copied[places] = True
        for shard, members in grouped(shards[places]):
            self._copies[shard].append((places[members], self._states[places[members]]))

    def pop(self) -> tuple[int, KeyStates]:
        """A shard that was waiting, as it was at the freeze."""
        shard = int(self.waiting.argmax())
        self.waiting[shard] = False
        places = np.flatnonzero(self._states.shards == shard)
        states = self._states[places]
        for copied, copies in self._copies.pop(shard, ()):
            states[np.searchsorted(places, copied)] = copies
        return shard, states
