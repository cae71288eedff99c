"""LIBSVM's format: a label, then index:value pairs. It gives the columns `label` and `features`, which is a map."""

import codecs
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_connectors.formats.decoding import legacy_to_utf8
from ssqp_connectors.formats.lines import OneRecordALine
from ssqp_stream.features.cells.arrow_types import as_numpy
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.io.base import Fault
from ssqp_stream.io.columns import find_columns

SUFFIXES = (".svm", ".libsvm", ".svmlight")
_COMMENT = re.compile(rb"#[^\n]*")
_LINE = re.compile(rb"[-+]?[\d.]+(e[-+]?\d+)?(\s+(qid|\d+):[-+]?[\d.]+(e[-+]?\d+)?)*", re.IGNORECASE)


def _lines(block: bytes) -> list[bytes]:
    """Each line, without its comment."""
    return [line.strip() for line in _COMMENT.sub(b"", block.removeprefix(codecs.BOM_UTF8)).split(b"\n")]


def looks_like_libsvm(head: bytes) -> bool:
    lines = [line for line in _lines(head[: head.rfind(b"\n", 0, 1 << 16) + 1] or head) if line][:100]
    return 10 * sum(bool(_LINE.fullmatch(line)) for line in lines) >= 9 * len(lines) and any(
        line.count(b":") > 1 for line in lines
    )


class Libsvm(OneRecordALine):
    """Decodes one row a line."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.description: dict[str, Any] = {"format": "LIBSVM"}

    def lines(self, block: bytes) -> list[bytes]:
        return _lines(block)

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]:
        lines = pa.array(list(filter(None, _lines(legacy_to_utf8(block)))), pa.binary()).cast(pa.string())
        words = pc.ascii_split_whitespace(lines)
        pairs = pc.list_slice(words, 1)
        rows = as_numpy(pc.list_parent_indices(pairs))
        parts = pc.split_pattern(pairs.flatten(), ":", max_splits=1)
        ends = as_numpy(parts.offsets)
        pieces = parts.flatten()
        keys = pieces.take(ends[:-1])
        values = Cells().numbers(pieces.take(ends[1:] - 1))
        query = as_numpy(pc.equal(keys, "qid").cast(pa.int8())) > 0
        good = (np.diff(ends) == 2) & (as_numpy(pc.ascii_is_decimal(keys).cast(pa.int8())) > 0)
        faults = {
            row: Fault("the row is not a label and index:value pairs", lines[row].as_py())
            for row in np.unique(rows[~good & ~query]).tolist()
        }
        offsets = np.append(0, np.cumsum(np.bincount(rows[good], minlength=len(lines)))).astype(np.int32)
        features = pa.MapArray.from_arrays(pa.array(offsets), keys.filter(pa.array(good)), pa.array(values[good]))
        table = pa.table({"label": pc.list_element(words, 0), "features": features})
        return table.select(find_columns(columns or table.column_names, table.column_names, self._name)), faults
