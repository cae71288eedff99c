"""A column of keys, as text that is the same whichever format held them."""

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
