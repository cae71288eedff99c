"""The order of a category's levels: the one that was declared, or else that of the numbers in their labels."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.text import MISSING_LEVEL, listed

# A dash is a sign unless it follows a number or a word, as in 10-14 or S-1.
_NUMBER = re.compile(r"((?:(?<![\w%])(?<![\d%] )[-−])?(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|\binf\b))")
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")
_ISO_TIME = re.compile(r"\d{4}-(0\d|1[0-2])(-\d\d([t ][\d:.]+z?)?)?")
_BELOW = re.compile(r"[<≤]|\b(under|below|less|fewer|up to)\b")
_ABOVE = re.compile(r"[>≥+]|\b(over|above|more|older|plus)\b")
_FILLER = re.compile(r"\b(than|to|or|and|from)\b|[\W_]")
_PAIRS = (["false", "true"], ["no", "yes"])


class Band(NamedTuple):
    """The numbers that a label such as 7, 10-14, (0, 5] or "over 65 years" stands for."""

    low: float
    high: float
    unit: frozenset[str]  # its other words

    @property
    def position(self) -> float:
        """Its middle, or its one finite end."""
        return float(np.mean([end for end in (self.low, self.high) if math.isfinite(end)] or [0.0]))


@lru_cache(maxsize=4096)
def band_of(label: str) -> Band | None:
    text = label.lower()
    if not text.startswith(("(", "[")):
        text = _THOUSANDS.sub("", text)
    parts = _NUMBER.split(text)
    ends = [float(number.replace("−", "-")) for number in parts[1::2]]
    if not 1 <= len(ends) <= 2 or ends[0] > ends[-1]:
        return None
    words = " ".join(parts[::2])
    low = -math.inf if len(ends) == 1 and _BELOW.search(words) else ends[0]
    high = math.inf if len(ends) == 1 and _ABOVE.search(words) else ends[-1]
    unit = _FILLER.sub(" ", _ABOVE.sub(" ", _BELOW.sub(" ", words)))
    return Band(low, high, frozenset(word.removesuffix("s") or word for word in unit.split()))


def in_numeric_order(labels: Sequence[str]) -> list[str] | None:
    """None unless all are numbers or bands of one unit that do not overlap, or ISO dates, or a no and a yes."""
    lowered = sorted(label.lower() for label in labels)
    if lowered in _PAIRS or all(map(_ISO_TIME.fullmatch, lowered)):
        return sorted(labels, key=str.lower)
    bands = {label: band for label in labels if (band := band_of(label))}
    units = {band.unit for band in bands.values() if band.low or band.high}
    if len(bands) < len(labels) or len(units) > 1:
        return None
    ordered = sorted(labels, key=lambda label: bands[label][:2])
    for lower, upper in pairwise(bands[label] for label in ordered):
        if lower.high > upper.low or lower[:2] == upper[:2]:
            return None
    return ordered


def alphabetical(label: str) -> tuple[bool, int, str, str]:
    """The key by which a model lists its levels. Whole numbers go by their size, and missing values come last."""
    return label == MISSING_LEVEL, len(label) if label.isdigit() else 0, label.lower(), label


@dataclass(frozen=True)
class LevelOrder:
    """A category's levels from the least to the greatest, without that of missing values."""

    feature: str
    labels: Sequence[str]
    columns: Sequence[int | None]  # None is the reference, whose coefficient is 0
    known: bool  # if not, the alphabet has stood in for the order

    @classmethod
    def of(cls, feature: str, columns: Mapping[str, int | None], declared: Sequence[str] = ()) -> "LevelOrder":
        """`columns` has every level. Any that were not `declared` must find their places by their numbers."""
        declared = [label for label in declared if label != MISSING_LEVEL]
        others = sorted(columns.keys() - {*declared, MISSING_LEVEL}, key=alphabetical)
        labels = [*declared, *others]
        known = not others or len(labels) < 2
        if not known and (numeric := in_numeric_order(labels)):
            first = set(declared)
            known = [label for label in numeric if label in first] == declared
            if known:
                labels = numeric
        return cls(feature, labels, [columns[label] for label in labels], known)

    @property
    def positions(self) -> Array:
        """Levels that are rising numbers stand at those numbers, and any others are evenly spaced."""
        with suppress(ValueError):
            numbers = np.array([float(label) for label in self.labels])
            if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all():
                return numbers
        return np.arange(len(self.labels), dtype=float)

    @property
    def warning(self) -> str | None:
        if self.known:
            return None
        return (
            f"The order of the levels of {self.feature!r} is not known, and a constraint takes it to be"
            f" {listed([repr(label) for label in self.labels])}. Give their order in levels."
        )

    def neighbours(self, label: str, extrapolate: bool) -> dict[int | None, float]:
        """The weights on two columns that put a level with none on the line between the levels on either side.

        Past the ends it has the nearest level's effect, unless it is to `extrapolate`. It is empty if it has no place.
        """
        numeric = in_numeric_order([*self.labels, label])
        if not (self.known and self.labels and numeric):
            return {}
        others = [level for level in numeric if level != label]
        if list(self.labels) not in (others, others[::-1]):
            return {}
        columns = self.columns if others == list(self.labels) else self.columns[::-1]
        if len(columns) == 1:
            return {columns[0]: 1.0}
        place = numeric.index(label)
        upper = min(max(place, 1), len(others) - 1)
        bands = [band_of(level) for level in (others[upper - 1], others[upper], label)]
        low, high, here = (band.position if band else 0.0 for band in bands)
        # Dates have an order and no distances.
        share = (here - low) / (high - low) if high > low else float(place > upper)
        if not extrapolate:
            share = min(max(share, 0.0), 1.0)
        return {columns[upper - 1]: 1 - share, columns[upper]: share}
