"""A column of keys, as text that is the same whichever format held them."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.problem.linear.row_keys import RowKeys

_EXACT = 2.0**53


def model_keys(column: pa.Array, name: str, cells: Cells) -> RowKeys:
    """Empty where there is no key, or where it is a float so large that two identifiers may have become one."""
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
        column = pc.if_else(pc.less(pc.abs(column), _EXACT), column, None)
        # Arrow would spell a long whole number with an exponent.
        whole = pc.equal(pc.floor(column), column)
        column = pc.if_else(whole, column.cast(pa.int64(), safe=False).cast(pa.string()), column.cast(pa.string()))
    return _encoded(column, name, cells)


def row_labels(column: pa.Array, name: str, cells: Cells) -> Array:
    """Each row's key as a string."""
    keys = _encoded(column, name, cells)
    return np.asarray(keys.labels[keys.codes])


def _encoded(column: pa.Array, name: str, cells: Cells) -> RowKeys:
    """Empty where there is none. Models are stored under their keys, so an accent keeps its spelling."""
    distinct, codes = cells.labels_as_typed(column, name)
    return RowKeys(np.array(["", *distinct.to_pylist()], object), codes + 1)


def joined_keys(parts: Sequence[RowKeys]) -> RowKeys:
    """The key of several columns is theirs with | between. A | or a backslash within one has a backslash before it."""
    joined = parts[0]
    if len(parts) == 1:
        return joined
    escaped = [[re.sub(r"([|\\])", r"\\\1", label) for label in part.labels.tolist()] for part in parts]
    labels = escaped[0]
    codes = joined.codes
    for part, own in zip(parts[1:], escaped[1:], strict=True):
        pairs, codes = np.unique(codes.astype(np.int64) * len(own) + part.codes, return_inverse=True)
        both = ((labels[pair // len(own)], own[pair % len(own)]) for pair in pairs.tolist())
        labels = [f"{first}|{second}" if first and second else "" for first, second in both]
    return RowKeys(np.array(labels, object), codes)


def key_parts(key: str) -> list[str]:
    """What `joined_keys` made it of."""
    return [re.sub(r"\\(.)", r"\1", part) for part in re.findall(r"(?:\\.|[^|\\])+", key)]
