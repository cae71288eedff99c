"""The classes of a stream that may meet new ones."""

from collections.abc import Iterable

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.parsing import Labels
from ssqp_stream.features.cells.spellings import Spelling
from ssqp_stream.problem.losses.vector import MOST_CLASSES


class ClassList:
    """It numbers labels in the order in which it meets them. Each keeps its first spelling."""

    def __init__(self, labels: Iterable[str], spelling: Spelling) -> None:
        self.labels: list[str] = []
        self._spelling = spelling
        self._places: dict[str, int] = {}
        self.places(labels)

    def places(self, labels: Iterable[str]) -> Array:
        """As targets. A new label joins the list, unless that is full, in which case its target is NaN."""
        found = []
        for label in labels:
            key = self._spelling.key(label)
            if key not in self._places and len(self.labels) < MOST_CLASSES:
                self._places[key] = len(self.labels)
                self.labels.append(label)
            found.append(self._places.get(key, np.nan))
        return np.array(found, float)

    def targets(self, labels: Labels) -> Array:
        """Of each row. One that has no label gets NaN."""
        return np.asarray(np.append(self.places(labels.distinct.to_pylist()), np.nan)[labels.codes])
