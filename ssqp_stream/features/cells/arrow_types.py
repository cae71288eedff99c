"""Arrow's many types of column, reduced to the few that the features read."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.io.columns import find_columns
from ssqp_stream.io.nested import with_fields

_DOUBLE = pa.float64()
# Extension types whose stored values mean what they seem to.
_AS_STORED = ("arrow.fixed_shape_tensor", "arrow.bool8", "arrow.json")


def is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_number(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_number(kind.value_type)
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def is_map(kind: pa.DataType) -> bool:
    return bool(pa.types.is_map(kind) or pa.types.is_struct(kind))


def as_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One plain array."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    kind = column.type
    if kind == _DOUBLE:
        return column
    if pa.types.is_run_end_encoded(kind):
        return as_array(
            column.values.take(np.searchsorted(column.run_ends, column.offset + np.arange(len(column)), "right"))
        )
    if pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        ends = np.append(0, np.cumsum(as_numpy(pc.list_value_length(column).fill_null(0))))
        return pa.LargeListArray.from_arrays(ends, column.flatten(), mask=column.is_null())
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name in _AS_STORED:
        return as_array(column.storage)
    if not pa.types.is_dictionary(kind):
        return column.cast(pa.binary()) if pa.types.is_binary_view(kind) else column
    # Arrow cannot take from string views, which Polars' categories are.
    values = column.dictionary
    return as_array((values.cast(pa.string()) if pa.types.is_string_view(values.type) else values).take(column.indices))


def as_strings(column: pa.Array) -> pa.Array:
    """Of any type that is not nested. Bytes that are not UTF-8 are spelt in hexadecimal."""
    if not isinstance(column.type, pa.BaseExtensionType):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return column.cast(pa.string())
    return pa.array([None if value is None else _spelt(value) for value in column.to_pylist()], pa.string())


def encodable(column: pa.Array) -> pa.Array:
    """As a type whose distinct values Arrow can find."""
    kind = column.type
    if pa.types.is_float16(kind):
        return column.cast(pa.float32())
    if pa.types.is_decimal(kind):
        return column.cast(pa.decimal256(76, kind.scale))
    plain = pa.types.is_primitive(kind) and not pa.types.is_interval(kind)
    return column if plain else as_strings(column)


def _spelt(value: object) -> str:
    try:
        return value.decode() if isinstance(value, bytes) else str(value)
    except UnicodeDecodeError as error:
        return error.object.hex()


def composed(text: pa.Array) -> pa.Array:
    """In Unicode's form NFC, so that an accent is the same however it was typed."""
    return text if pc.all(pc.string_is_ascii(text), min_count=0).as_py() else pc.utf8_normalize(text, "NFC")


def as_numpy(integers: pa.Array) -> Array:
    """Of signed integers with no nulls. `to_numpy` would import pandas, which takes longer than a small job does."""
    size = integers.type.bit_width // 8
    return np.frombuffer(integers.buffers()[1] or b"", f"i{size}", len(integers), size * integers.offset)


def as_indices(integers: Array) -> pa.Array:
    """The reverse of `as_numpy`, which also spares the import."""
    return pa.Array.from_buffers(pa.int64(), len(integers), [None, pa.py_buffer(np.array(integers, np.int64))])


def columns_of(table: pa.Table, wanted: list[str]) -> dict[str, pa.Array]:
    """These columns or nested fields, by name."""
    table = with_fields(table, wanted)
    names = table.column_names
    columns = table.columns if names == wanted else map(table.column, find_columns(wanted, names))
    return dict(zip(wanted, map(as_array, columns), strict=True))
