"""Rows that come one at a time, as dicts from a feature's name to its value."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ssqp_stream.errors import InputError


def number(value: Any, place: str) -> float:
    """None is a missing value."""
    try:
        return math.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        if type(value).__name__ == "NAType":
            return math.nan
        raise InputError(f"{place} is {value!r:.60}, which is not a number.") from None


def checked(x: Any) -> Mapping[Any, Any]:
    if not isinstance(x, Mapping):
        if not hasattr(x, "to_dict"):
            raise InputError(f"x is {x!r:.60}. It must be a dict from each feature's name to its value.")
        return dict(x.to_dict())
    return x


def values(x: Mapping[Any, Any], names: Sequence[str]) -> list[float]:
    """In the order of `names`. A feature that x leaves out is 0."""
    by_name = {str(name): value for name, value in x.items()}
    try:
        return [number(by_name.get(name, 0.0), f"x[{name!r}]") for name in names]
    except InputError as error:
        raise InputError(f"{error} If it is a category, list it in the estimator's categorical.") from None
