"""The solver's table of what is published of each key, in the order of the keys' first rows."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.losses import Loss
from ssqp_stream.result import finite
from ssqp_stream.solvers.keys.entries import Entries
from ssqp_stream.solvers.keys.models import KeyIndex, ModelChanges
from ssqp_stream.solvers.keys.owner import Touched

# A summary shows this many keys: those with the most rows, and those with the highest recent loss.
_SHOWN = 10
# Gives `Entries.band` of some keys.
Bands = Callable[[Sequence[str]], Array]


class KeyTable:
    """It also knows which entries have changed since the driver was last told."""

    def __init__(self) -> None:
        self.keys: list[str] = []
        self._room: Entries | None = None
        # For each worker, the place here of each key in its bank.
        self._places: defaultdict[int, Array] = defaultdict(lambda: np.empty(0, np.int64))
        self._untold = np.empty(0, bool)
        self._told_keys = 0
        self._index = KeyIndex()

    def places_of(self, keys: Array) -> Array:
        """−1 for a key that has no model."""
        self._index.extend(self.keys[len(self._index.keys) :])
        return np.fromiter(map(self._index.places.get, keys, repeat(-1)), np.int64, len(keys))

    @property
    def entries(self) -> Entries:
        assert self._room is not None
        return self._room.at(slice(len(self.keys)))

    def forget_entries(self) -> None:
        """The next update gives all of them, for other columns or constraints."""
        self._room = None
        self._told_keys = 0

    def update(self, replies: Sequence[tuple[int, Touched]]) -> None:
        """Each reply is paired with its worker."""
        self._add_keys([(worker, touched) for worker, touched in replies if touched.new_keys])
        count = len(self.keys)
        for worker, touched in replies:
            if self._room is None:
                self._room = touched.entries.at(slice(0))
            if count > len(self._room.rows):
                self._room = self._room.with_room(2 * count)
            places = self._places[worker][touched.places]
            self._room.put(places, touched.entries)
            self._untold[places] = True

    def _add_keys(self, replies: Sequence[tuple[int, Touched]]) -> None:
        if not replies:
            return
        new_keys = np.array([key for _, touched in replies for key in touched.new_keys], object)
        order = np.argsort(np.concatenate([touched.first_rows for _, touched in replies]))
        places = np.empty_like(order)
        places[order] = len(self.keys) + np.arange(len(order))
        ends = np.cumsum([len(touched.new_keys) for _, touched in replies])
        for (worker, _), added in zip(replies, np.split(places, ends[:-1]), strict=True):
            self._places[worker] = np.append(self._places[worker], added)
        self.keys += new_keys[order].tolist()
        self._untold = np.append(self._untold, np.ones(len(order), bool))

    def take_changes(self, names: Sequence[str], loss: Loss, bands: Bands | None) -> ModelChanges:
        """Those since the last call."""
        places = np.flatnonzero(self._untold)
        if bands:
            self.entries.band[places] = bands([self.keys[place] for place in places.tolist()])
        changes = ModelChanges(
            names=list(names),
            loss=loss,
            known=self._told_keys,
            new_keys=self.keys[self._told_keys :],
            places=places,
            entries=self.entries.at(places),
            shown=np.append(_highest(self.entries.rows), _highest(self.entries.recent_loss)),
        )
        self._untold[places] = False
        self._told_keys = len(self.keys)
        return changes

    def constraint_fields(self, constraints: Constraints) -> dict[str, Any]:
        """Each constraint at its worst among the keys. Each key has its own multipliers, so none is given."""
        worst = [float(column.max()) for column in self.entries.excess.T]
        described = [
            {
                "name": member.name,
                "violation": max(0.0, excess),
                "multiplier": None,
                "slack": finite(max(0.0, -excess)),
                "binding": int(np.count_nonzero(binding)),
            }
            for member, excess, binding in zip(constraints.members, worst, self.entries.binding.T, strict=True)
        ]
        return {"constraints": described, "max_violation": max([0.0, *worst])}


def _highest(values: Array) -> Array:
    """The places of the highest few, from the highest down. Of equal ones the earlier comes first, and NaN is last."""
    values = np.fmax(values, -np.inf)
    candidates = np.arange(len(values))
    if len(values) > _SHOWN:
        least = np.partition(values, -_SHOWN)[-_SHOWN]
        candidates = np.append(np.flatnonzero(values > least), np.flatnonzero(values == least)[:_SHOWN])
    return np.asarray(candidates[np.argsort(-values[candidates], kind="stable")[:_SHOWN]])
