"""The names of a model's coefficients, where there are too many to list."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.low_rank import WIDE

# The most columns of a sparse model. A stream keeps 32 bytes for each.
MOST_BITS = 26


class Names(Sequence[str]):
    """Names that are made when they are asked for."""

    # The coefficients that constraints name, and their columns.
    mentioned: Mapping[str, int] = {}
    # Two of the same lineage agree on the columns that both have.
    lineage = ""

    @abstractmethod
    def at(self, columns: Array) -> list[str]: ...

    @abstractmethod
    def find(self, name: str) -> Sequence[int] | Array | None:
        """The columns that a name stands for, if it is known."""

    def labels(self, columns: Array) -> list[str]:
        """What to call these columns in a summary."""
        return self.at(columns)

    def portable(self) -> "Names":
        """Without what only `labels` needs."""
        return self

    @property
    def listed_whole(self) -> bool:
        """Whether a result lists every coefficient."""
        return len(self) <= WIDE

    @property
    def declared(self) -> int:
        """How many were known before the first row. Vectors and functions of the coefficients refer to these."""
        return len(self)

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        return self.at(np.array([places]))[0] if isinstance(places, int) else self.at(np.array(places, dtype=np.int64))

    def __iter__(self) -> Iterator[str]:
        return iter(self.at(np.arange(len(self))))


class Numbered(Names):
    """x0, x1, …"""

    def __init__(self, count: int) -> None:
        self._count = count

    def __len__(self) -> int:
        return self._count

    def at(self, columns: Array) -> list[str]:
        return [f"x{j}" for j in columns.tolist()]

    def find(self, name: str) -> list[int] | None:
        return [int(name[1:])] if re.fullmatch(r"x(0|[1-9]\d*)", name) and int(name[1:]) < self._count else None
