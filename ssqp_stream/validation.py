"""Tables of settings, with errors that name the key and the nearest right one."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from ssqp_stream.errors import InputError, suggest

_SECONDS = {"ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "w": 604800.0}
UNITS = ", ".join(_SECONDS)


def duration_seconds(text: str) -> float | None:
    """Of a duration such as "6h". None if the text is not one, or is 0."""
    found = re.fullmatch(r"\s*(\d{1,12}\.?\d*)\s*([a-z]+)\s*", text)
    return float(found[1]) * _SECONDS[found[2]] or None if found and found[2] in _SECONDS else None


def _as_seconds(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    if seconds := duration_seconds(value):
        return seconds
    raise ValueError(f'{info.field_name} cannot be {value!r:.40}; give a duration such as "12h" (in {UNITS})')


# A duration such as "6h", or a number of seconds.
Seconds = Annotated[float, BeforeValidator(_as_seconds), Field(gt=0)]


class Config(BaseModel):
    """A frozen table of settings that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, values: Any, place: str) -> Self:
        """Validate `values`; `place` is what the user calls this table."""
        if not isinstance(values, Mapping):
            raise InputError(f"{place} must be a table of keys and values.")
        try:
            return cls.model_validate(values)._without_stray_truths(values, place)
        except ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is the better clue.
            first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = str(first["loc"][0]) if first["loc"] else ""
        if first["type"] == "extra_forbidden":
            raise InputError(f"{place} has no key {key!r}. {suggest(key, cls.model_fields)}")
        if first["type"] == "missing":
            raise InputError(f"{place} needs the key {key!r}.")
        if first["type"] == "value_error":
            raise InputError(f"{place}: {first['ctx']['error']}.")
        raise InputError(f"{place}: {key} cannot be {first['input']!r:.80}. {first['msg']}.")

    def _without_stray_truths(self, given: Mapping[str, Any], place: str) -> Self:
        """Pydantic would take true for the number 1."""
        for key, value in given.items():
            if _truths(value) > _truths(getattr(self, key)):
                raise InputError(f"{place}: {key} cannot be {value!r:.80}. It takes no true or false.")
        return self


def _truths(value: Any) -> int:
    if isinstance(value, Mapping | list | tuple):
        return sum(map(_truths, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, bool | np.bool_)
