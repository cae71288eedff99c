"""The models of a keyed stream, as a result holds them. Each key's entry is made on demand."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import RECENT_LOSS, ROWS
from ssqp_stream.result import finite


@dataclass(frozen=True, eq=False, repr=False)
class KeyedModels(Mapping[str, dict[str, Any]]):
    """Each key's coefficients, intercept, rows and recent loss."""

    labels: Sequence[str]
    names: Sequence[str]
    x: Array  # (keys, size)
    scalars: Array
    found: Callable[[Array], dict[str, Any]]  # further fields, from a model's scalars

    @cached_property
    def places(self) -> dict[str, int]:
        return {key: place for place, key in enumerate(self.labels)}

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __getitem__(self, key: str) -> dict[str, Any]:
        return self._entry(self.places[key])

    def __repr__(self) -> str:
        return f"<{len(self):,} models>"

    def _entry(self, place: int) -> dict[str, Any]:
        x = self.x[place].tolist()
        scalars = self.scalars[place]
        return {
            "coefficients": dict(zip(self.names, x, strict=False)),
            "intercept": x[-1] if len(x) > len(self.names) else 0.0,
            "rows": int(scalars[ROWS]),
            "recent_loss": finite(scalars[RECENT_LOSS]) if scalars[ROWS] > 1 else None,
            **self.found(scalars),
        }

    def at(self, places: Array) -> dict[str, dict[str, Any]]:
        return {self.labels[place]: self._entry(place) for place in places.tolist()}

    def listed(self) -> dict[str, dict[str, Any]]:
        return self.at(np.arange(len(self)))

    def changes_since(self, earlier: "KeyedModels") -> dict[str, dict[str, Any]] | None:
        """None if the two may mean different things by a place, as after the solver has gone back."""
        count = len(earlier)
        if self.labels[:count] != earlier.labels or self.names != earlier.names:
            return None
        same = (self.x[:count] == earlier.x).all(axis=1) & (self.scalars[:count, ROWS] == earlier.scalars[:, ROWS])
        return self.at(np.append(np.flatnonzero(~same), np.arange(count, len(self))))
