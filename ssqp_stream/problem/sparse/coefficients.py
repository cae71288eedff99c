"""A wide model's coefficients by name. Only those that are not 0 are listed, and names are made on demand."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.sparse.names import Names

_LARGEST = 20
_MOST_MENTIONED = 100


class Coefficients(Mapping[str, float]):
    """A term that the model could have, and has not, reads as 0."""

    def __init__(self, names: Names, weights: Array) -> None:
        self.names = names.portable()
        self.width = len(weights)
        self.columns = np.flatnonzero(weights != 0).astype(np.int32)
        self.weights = weights if len(self.columns) == len(weights) else weights[self.columns]

    def __len__(self) -> int:
        return len(self.columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names.at(self.columns))

    def __getitem__(self, name: str) -> float:
        found = self.names.find(name) if isinstance(name, str) else None
        if found is None or len(found) != 1:
            raise KeyError(name)
        return float(self.at(np.array(found))[0])

    def __repr__(self) -> str:
        return f"<{len(self):,} non-zero coefficients of {self.width:,}>"

    def at(self, columns: Array) -> Array:
        if not len(self):
            return np.zeros(len(columns))
        places = np.minimum(np.searchsorted(self.columns, columns.astype(np.int32)), len(self) - 1)
        return np.where(self.columns[places] == columns, self.weights[places], 0.0)

    def vector(self) -> Array:
        whole = np.zeros(self.width)
        whole[self.columns] = self.weights
        return whole

    def changes_since(self, earlier: "Coefficients") -> dict[str, float] | None:
        """None if the two may mean different things by a column."""
        if self.names.lineage != earlier.names.lineage:
            return None
        now = self.vector()
        before = earlier.vector()
        columns = np.flatnonzero(now != np.pad(before, (0, len(now) - len(before))))
        return dict(zip(self.names.at(columns), now[columns].tolist(), strict=True))

    def listed(self) -> dict[str, float]:
        return _Listed(self)


class _Listed(dict[str, float]):
    """The same as a dict, which `json.dumps` needs."""

    def __init__(self, source: Coefficients) -> None:
        super().__init__(zip(source, source.weights.tolist(), strict=True))
        self._source = source
        self.vector = source.vector

    def __missing__(self, name: str) -> float:
        return self._source[name]

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


def largest_of(coefficients: Coefficients, names: Names) -> dict[str, float]:
    """Those that constraints name, and then the largest."""
    sizes = np.abs(coefficients.weights)
    top = (
        np.flatnonzero(sizes >= np.partition(sizes, -_LARGEST)[-_LARGEST])
        if len(sizes) > _LARGEST
        else np.arange(len(sizes))
    )
    named = dict(list(names.mentioned.items())[:_MOST_MENTIONED])
    columns = coefficients.columns[top[np.argsort(-sizes[top], kind="stable")[:_LARGEST]]]
    columns = columns[~np.isin(columns, list(named.values()))]
    values = coefficients.at(np.append(np.array(list(named.values()), np.int32), columns))
    return dict(zip([*named, *names.labels(columns)], values.tolist(), strict=True))


def named_coefficients(names: Any, x: Array) -> dict[str, Any]:
    """A result's fields for them."""
    if not isinstance(names, Names) or names.listed_whole:
        return {"coefficients": dict(zip(names, x.tolist(), strict=False))}
    coefficients = Coefficients(names, x[: len(names)])
    return {"coefficients": coefficients, "largest": largest_of(coefficients, names)}
