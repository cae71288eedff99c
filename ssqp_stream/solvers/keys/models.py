"""The models of a keyed stream, as a result holds them. The solver sends the driver only those that have changed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.losses import Loss
from ssqp_stream.result import Result, finite
from ssqp_stream.solvers.kalman.method import findings
from ssqp_stream.solvers.keys.entries import BAND_FIELDS, Entries


class KeyIndex:
    """The keys in their order. It only grows, so successive results share one, and any thread may read it."""

    def __init__(self, keys: Sequence[str] = ()) -> None:
        self.keys: list[str] = []
        self.places: dict[str, int] = {}
        self.extend(keys)

    def extend(self, keys: Sequence[str]) -> None:
        before = len(self.keys)
        self.keys += keys
        self.places.update(zip(keys, range(before, len(self.keys)), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return KeyIndex, (self.keys[:],)


@dataclass(frozen=True, eq=False, repr=False)
class KeyedModels(Mapping[str, dict[str, Any]]):
    """Each key's coefficients, intercept, rows and recent loss. They are made on demand, and never change."""

    index: KeyIndex
    names: Sequence[str]
    loss: Loss
    entries: Entries  # of the index's first keys

    def __len__(self) -> int:
        return len(self.entries.rows)

    def __iter__(self) -> Iterator[str]:
        return islice(self.index.keys, len(self))

    def __getitem__(self, key: str) -> dict[str, Any]:
        place = self.index.places[key]
        if place >= len(self):
            raise KeyError(key)
        return self.at(np.array([place]))[key]

    def __repr__(self) -> str:
        return f"<{len(self):,} models>"

    def at(self, places: Array) -> dict[str, dict[str, Any]]:
        entries = self.entries.at(places)
        names = self.names
        figures = zip(entries.rows.tolist(), entries.recent_loss.tolist(), entries.residual.tolist(), strict=True)
        models = {}
        for place, x, shares, (rows, recent_loss, residual) in zip(
            places.tolist(), entries.x, entries.shares, figures, strict=True
        ):
            values = x.tolist()
            models[self.index.keys[place]] = {
                "coefficients": dict(zip(names, values, strict=False)),
                "intercept": values[-1] if len(values) > len(names) else 0.0,
                "rows": int(rows),
                "recent_loss": finite(recent_loss) if rows > 1 else None,
                **findings(self.loss, residual, shares),
            }
        for place in places[entries.suspect].tolist():
            models[self.index.keys[place]]["suspect"] = True
        has_band = ~np.isnan(entries.band[:, 0])
        for place, band in zip(places[has_band].tolist(), entries.band[has_band].tolist(), strict=True):
            models[self.index.keys[place]]["interval"] = dict(zip(BAND_FIELDS, map(finite, band), strict=True))
        return models

    def listed(self) -> dict[str, dict[str, Any]]:
        return self.at(np.arange(len(self)))

    def changes_since(self, earlier: "KeyedModels") -> dict[str, dict[str, Any]] | None:
        """None if the two may mean different things by a place, as after the solver has gone back."""
        count = len(earlier)
        same_keys = self.index is earlier.index or self.index.keys[:count] == earlier.index.keys[:count]
        if count > len(self) or not same_keys or self.names != earlier.names:
            return None
        now = self.entries.at(slice(count))
        same = (now.x == earlier.entries.x).all(axis=1) & (now.rows == earlier.entries.rows)
        return self.at(np.append(np.flatnonzero(~same), np.arange(count, len(self))))


@dataclass(frozen=True)
class ModelChanges:
    """What the solver puts in a result's `models`: how they differ from those of its last result."""

    names: Sequence[str]
    loss: Loss
    known: int  # the keys in that result, or 0 if these are all the models
    new_keys: list[str]
    places: Array
    entries: Entries  # at those places
    shown: Array  # the places of the keys that a summary shows


class ModelAssembler:
    """Completes the solver's results. It must be given every one, in their order."""

    def __init__(self) -> None:
        self._models: KeyedModels | None = None

    def complete(self, result: Result) -> None:
        changes = result.get("models")
        if not isinstance(changes, ModelChanges):
            return
        if changes.known:
            assert self._models is not None
            assert len(self._models) == changes.known
            index = self._models.index
            earlier = self._models.entries
        else:
            index = KeyIndex()
            earlier = changes.entries.at(slice(0))
        index.extend(changes.new_keys)
        entries = earlier.with_room(len(index.keys))
        entries.put(changes.places, changes.entries)
        self._models = KeyedModels(index, changes.names, changes.loss, entries)
        result.update(models=self._models, shown=self._models.at(changes.shown))
