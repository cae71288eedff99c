"""The names of the coefficients of several outputs: the feature's, and then the output's in brackets."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.sparse.names import Names


def suffix_of(output: str) -> str:
    return f"[{output}]"


def split_name(name: str, outputs: Sequence[str]) -> tuple[str, int] | None:
    """The feature's name and the output's place, if this names one output's coefficient."""
    endings = ((len(output), place) for place, output in enumerate(outputs) if name.endswith(suffix_of(output)))
    _, place = max(endings, default=(0, None))
    return None if place is None else (name.removesuffix(suffix_of(outputs[place])), place)


class OutputNames(Names):
    """For features whose own names are made on demand."""

    def __init__(self, features: Names, width: int, outputs: Sequence[str]) -> None:
        self.features = features
        self._width = width
        self._outputs = outputs
        self.lineage = f"{features.lineage} × {len(outputs)}"
        self.mentioned = {
            name + suffix_of(output): column * len(outputs) + place
            for name, column in features.mentioned.items()
            for place, output in enumerate(outputs)
        }

    def __len__(self) -> int:
        return self._width * len(self._outputs)

    @property
    def listed_whole(self) -> bool:
        return self.features.listed_whole

    def _with_outputs(self, features: list[str], columns: Array) -> list[str]:
        places = (columns % len(self._outputs)).tolist()
        return [name + suffix_of(self._outputs[place]) for name, place in zip(features, places, strict=True)]

    def at(self, columns: Array) -> list[str]:
        return self._with_outputs(self.features.at(columns // len(self._outputs)), columns)

    def labels(self, columns: Array) -> list[str]:
        return self._with_outputs(self.features.labels(columns // len(self._outputs)), columns)

    def find(self, name: str) -> Array | None:
        parts = split_name(name, self._outputs)
        if parts is None or (columns := self.features.find(parts[0])) is None:
            return None
        return np.asarray(columns, np.int64) * len(self._outputs) + parts[1]

    def portable(self) -> Self:
        bare = copy(self)
        bare.features = self.features.portable()
        return bare
