"""Tables of settings, with errors that name the key and the nearest right one."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from ssqp_stream.errors import InputError, suggest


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
