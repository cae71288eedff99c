"""The answer to a request for predictions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.io.records import inline
from ssqp_stream.jobs.saved_model import as_json, saved_model
from ssqp_stream.result import Result

# A request is converted so many values at a time.
_PREDICTED_VALUES = 1 << 21
_PLURALS = {"prediction": "predictions", "class": "classes"}


class RequestPredictor:
    """Serves all the requests that come while one iterate is the latest. `description` says how to read raw rows."""

    def __init__(self, iterate: Result, description: Mapping[str, Any]) -> None:
        self._iterate = iterate
        self._description = description
        self._model = saved_model({**iterate, "model": description})

    def is_of(self, iterate: Result, description: Mapping[str, Any]) -> bool:
        return iterate is self._iterate and description is self._description

    def predict(self, rows: Any) -> dict[str, list[Any]]:
        is_single = isinstance(rows, list) and len(rows) == 1
        fields = (self._model.fields_of_one(rows[0]) if is_single else None) or self._fields_of_table(rows)
        outputs = self._iterate.get("outputs")
        return {_PLURALS.get(name, name): as_json(values, outputs) for name, values in fields.items()}

    def _fields_of_table(self, rows: Any) -> dict[str, Array]:
        schema = self._model.schema
        chunk = inline(rows, schema.columns)
        step = max(1, _PREDICTED_VALUES // (len(schema.fixed_names) + 64))
        parts = (replace(chunk, table=chunk.table.slice(start, step)) for start in range(0, len(chunk.table), step))
        found = [self._model.fields(part) for part in parts]
        return {name: np.concatenate([part[name] for part in found]) for name in found[0]}
