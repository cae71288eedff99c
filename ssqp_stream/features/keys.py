"""A column of keys, as text that is the same whichever format held them."""

import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.features.parsing import Cells, as_strings

_EXACT = 2.0**53


def model_keys(column: pa.Array, cells: Cells) -> Array:
    """Empty where there is no key, or where it is a float so large that two identifiers may have become one."""
    kind = column.type
    if pa.types.is_floating(kind):
        column = column.cast(pa.float64())
        column = pc.if_else(pc.less(pc.abs(column), _EXACT), column, None)
        # Arrow would spell a long whole number with an exponent.
        whole = pc.equal(pc.floor(column), column)
        column = pc.if_else(whole, column.cast(pa.int64(), safe=False).cast(pa.string()), column.cast(pa.string()))
    elif isinstance(kind, pa.BaseExtensionType):
        column = as_strings(column)
    return cells.keys(column)
