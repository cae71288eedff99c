"""Many Avro messages of one schema as columns, a field at a time.

fastavro makes a Python object of every value, which takes most of a job's time. This covers records of plain and
optional fields, and leaves any other schema, and any batch with a damaged message, to fastavro.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_connectors.formats.typed.avro_schema import MEANING
from ssqp_stream.arrays import Array
from ssqp_stream.text import normalise_name

_FLOATS = {"double": "<f8", "float": "<f4"}
_UNITS = {"timestamp-millis": "ms", "timestamp-micros": "us"}
_DEEPEST = 8
# The first and last seconds of Python's times. Any other is missing, as it is to the general decoder.
_FIRST_SECOND = -62_135_596_800
_LAST_SECOND = 253_402_300_799


class _UnusualError(Exception):
    """These messages need the general decoder."""


def _times(ticks: Array, unit: str) -> pa.Array:
    seconds = ticks // (1000 if unit == "ms" else 1_000_000)
    return pa.array(ticks, pa.timestamp(unit, "UTC"), mask=(seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND))


class _Columns:
    """`at` is how far each message has been read. A field is read for those `rows` that have it."""

    def __init__(self, values: Sequence[bytes], skip: int, named: Mapping[str, Any], wanted: set[str]) -> None:
        self._data = np.frombuffer(b"".join(values), np.uint8)
        self._named = named
        self._wanted = wanted
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        self.ends = np.cumsum(lengths)
        self.at = self.ends - lengths + skip
        self.found: dict[str, pa.Array] = {}

    def _advance(self, rows: Array, sizes: Array | int) -> Array:
        starts = self.at[rows]
        if np.any(sizes < 0) or np.any(sizes > self.ends[rows] - starts):
            raise _UnusualError
        self.at[rows] = starts + sizes
        return np.asarray(starts)

    def _longs(self, rows: Array) -> Array:
        """Zigzag varints."""
        values = np.zeros(len(rows), np.uint64)
        unread = np.arange(len(rows))
        for shift in range(0, 70, 7):
            codes = self._data[self._advance(rows[unread], 1)]
            values[unread] |= (codes & 0x7F).astype(np.uint64) << shift
            unread = unread[codes >= 0x80]
            if not len(unread):
                return np.asarray((values >> 1).astype(np.int64) ^ -(values & 1).astype(np.int64))
        raise _UnusualError

    def _choices(self, rows: Array, count: int) -> Array:
        chosen = self._longs(rows)
        if ((chosen < 0) | (chosen >= count)).any():
            raise _UnusualError
        return chosen

    def read(self, schema: Any, rows: Array, path: tuple[str, ...] = ()) -> None:
        schema = self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
        if isinstance(schema, list):
            if sum(branch != "null" for branch in schema) > 1:
                raise _UnusualError
            chosen = self._choices(rows, len(schema))
            for index, branch in enumerate(schema):
                self.read(branch, rows[chosen == index], path)
        elif schema["type"] == "record" and len(path) < _DEEPEST:
            for field in schema["fields"]:
                self.read(field["type"], rows, (*path, field["name"]))
        elif schema["type"] != "null":
            name = normalise_name(".".join(path))
            if (column := self._leaf(schema, rows, name in self._wanted)) is not None:
                if name in self.found:
                    raise _UnusualError
                places = np.full(len(self.at), -1)
                places[rows] = np.arange(len(rows))
                self.found[name] = (
                    column if len(rows) == len(places) else column.take(pa.array(places, mask=places < 0))
                )

    def _leaf(self, schema: Mapping[str, Any], rows: Array, wanted: bool) -> pa.Array | None:
        kind = schema["type"]
        logical = schema.get(MEANING)
        if wanted and ((logical and logical not in _UNITS) or kind in ("bytes", "fixed")):
            raise _UnusualError
        if kind in ("long", "int"):
            values = self._longs(rows)
            if not wanted:
                return None
            return _times(values, _UNITS[logical]) if logical else pa.array(values)
        if kind == "enum":
            chosen = self._choices(rows, len(schema["symbols"]))
            return pa.array(schema["symbols"]).take(chosen) if wanted else None
        if kind in ("string", "bytes", "fixed"):
            sizes = np.full(len(rows), schema["size"]) if kind == "fixed" else self._longs(rows)
            starts = self._advance(rows, sizes)
            return self._texts(starts, sizes) if wanted else None
        if kind not in ("boolean", *_FLOATS):
            raise _UnusualError
        dtype = np.dtype(_FLOATS.get(kind, "u1"))
        starts = self._advance(rows, dtype.itemsize)
        if not wanted:
            return None
        # A view with an element at every byte.
        values = np.ndarray(max(0, len(self._data) - dtype.itemsize + 1), dtype, self._data, strides=1)[starts]
        return pa.array(values != 0 if kind == "boolean" else values.astype(float))

    def _texts(self, starts: Array, sizes: Array) -> pa.Array:
        """Every other element of an array over all the bytes."""
        edges = np.append(0, np.column_stack([starts, starts + sizes]))
        whole = pa.Array.from_buffers(
            pa.large_binary(), len(edges) - 1, [None, pa.py_buffer(edges), pa.py_buffer(self._data)]
        )
        return whole.take(np.arange(1, len(whole), 2)).cast(pa.string())


def avro_columns(
    schema: Any, named: Mapping[str, Any], values: Sequence[bytes], skip: int, columns: Sequence[str]
) -> pa.Table | None:
    """Of a parsed schema, and of messages that begin after `skip` bytes. None if they need the general decoder."""
    wanted = list(map(normalise_name, columns))
    decoder = _Columns(values, skip, named, set(wanted))
    try:
        decoder.read(schema, np.arange(len(values)))
    except (_UnusualError, pa.ArrowInvalid):
        return None
    if (decoder.at != decoder.ends).any() or decoder.found.keys() != set(wanted):
        return None
    return pa.table([decoder.found[name] for name in wanted], list(columns))
