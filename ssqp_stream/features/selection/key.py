"""The columns whose values each have a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.keys import joined_keys, key_parts, model_keys
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.io.columns import object_column
from ssqp_stream.problem.linear.row_keys import RowKeys


def key_columns(key: Any) -> list[Any]:
    """Of a key that is None, one column or several."""
    return [] if key is None else list(key) if isinstance(key, list | tuple) else [key]


@dataclass(frozen=True)
class KeyReader:
    """It spells a key alike, whether that is in a row, a constraint or a request."""

    columns: Sequence[str]
    cells: Cells

    def read(self, columns: Mapping[str, pa.Array]) -> RowKeys:
        return joined_keys([model_keys(columns[name], name, self.cells) for name in self.columns])

    def spelt(self, given: Any) -> str:
        """A value for each column, as a list or joined by |."""
        parts = key_parts(given) if isinstance(given, str) and len(self.columns) > 1 else key_columns(given)
        if len(parts) == len(self.columns):
            keys = self.read({name: object_column([part]) for name, part in zip(self.columns, parts, strict=True)})
            if label := keys.labels[keys.codes[0]]:
                return str(label)
        raise InputError(f"{given!r:.60} is not a key. It needs a value for each of {list(self.columns)}.")
