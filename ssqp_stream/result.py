"""A result or a published iterate: one JSON object, in the user's units."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ssqp_stream.arrays import Array

# The version of this object's layout, wherever it is stored: iterate logs and saved models.
FORMAT = 1
EXIT_CODES = {"infeasible": 3, "limit": 4, "unbounded": 4}


class Result(dict[str, Any]):
    """A dict, ready for `json.dumps`, whose keys can also be read as attributes."""

    def __getattr__(self, key: str) -> Any:
        try:
            return self[key]
        except KeyError:
            raise AttributeError(f"This result has no {key!r}; it has {', '.join(self)}.") from None

    @property
    def x(self) -> "Array":
        """The coefficients, in order, as an array."""
        import numpy as np

        return np.array(list(self["coefficients"].values()))


def finite(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def listed(items: Sequence[object], most: int = 12) -> str:
    """a, b and c"""
    words = [str(item) for item in items[:most]] + ([f"{len(items) - most} more"] if len(items) > most else [])
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
