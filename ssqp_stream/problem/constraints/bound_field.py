"""Which of a constraint's numbers a path varies."""

from collections.abc import Mapping, Sequence
from typing import Any

from ssqp_stream.errors import InputError, suggest


def place_of(name: str | None, names: Sequence[str]) -> int:
    """Of the constraint that is named. The only one needs no name."""
    if name is None and len(names) == 1:
        return 0
    if not names:
        raise InputError("A path of bounds needs a constraint, and the model has none.")
    if name not in names:
        fault = "Name the constraint whose bound is to vary." if name is None else f"There is no constraint {name!r}."
        raise InputError(f"{fault} {suggest(name or '', names)}")
    return names.index(name)


def bound_field(name: str, fields: Mapping[str, Any]) -> str:
    """The one of `bound`, `lower` and `upper` that a constraint has."""
    given = [key for key in ("bound", "lower", "upper") if fields.get(key) is not None]
    if len(given) != 1:
        raise InputError(f"{name!r} must have just one of bound, lower and upper for a path to vary. Split it in two.")
    return given[0]


def with_value(bound: Any, value: float) -> Any:
    """A bound by name stays on the same coefficients."""
    return dict.fromkeys(bound, value) if isinstance(bound, Mapping) else value
