"""JSON records that one program wrote: the same keys in the same order, each with a number or a plain string.

A compiled loop only cuts such records into their values, and Arrow converts those. That is several times as fast as
parsing them. Any record of another shape leaves the whole block to the parser.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from ssqp_stream.kernels.text import cut_records

_VALUE = re.compile(rb'"[^"\\]*"\s*:\s*(-?\d[-+.\deE]*|"[^"\\]*")')
# A smaller block is not worth the loop's compilation.
_LEAST_BYTES = 1 << 17
_MOST_FIELDS = 4096


def uniform_table(block: bytes, columns: Sequence[str]) -> pa.Table | None:
    """None unless every line has the shape of the first."""
    if len(block) < _LEAST_BYTES:
        return None
    block = block if block.endswith(b"\n") else block + b"\n"
    with suppress(ValueError, LookupError, RecursionError, pa.ArrowException):
        return _cut(block, block[: block.index(b"\n") + 1], columns)
    return None


def _cut(block: bytes, line: bytes, columns: Sequence[str]) -> pa.Table | None:
    first = json.loads(line)
    spans = [found.span(1) for found in _VALUE.finditer(line)]
    plain = isinstance(first, dict) and all(type(value) in (int, float, str) for value in first.values())
    if not (plain and b"\\" not in line and len(spans) == len(first) <= _MOST_FIELDS):
        return None
    # Each value's text, without its quotes, and the literal text before it. The last literal ends the line.
    quoted = np.array([isinstance(value, str) for value in first.values()], np.int64)
    inner = np.array(spans) + quoted[:, None] * [1, -1]
    literals = np.concatenate([[0], inner.ravel(), [len(line)]]).reshape(-1, 2)
    places = {name: place for place, name in enumerate(first)}
    data = np.frombuffer(block, np.uint8)
    slots = np.full(len(first), -1)
    count = int(np.count_nonzero(data == ord("\n")))
    slots[[places[name] for name in columns]] = np.arange(len(columns))
    if count * len(columns) > len(block):
        return None
    values = np.empty(len(block), np.uint8)
    offsets = np.empty(len(columns) * count + 1, np.int64)
    if not cut_records(data, literals.ravel(), quoted, slots, count, values, offsets):
        return None
    texts = pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, [None, *map(pa.py_buffer, (offsets, values))])
    return pa.table([_typed(texts.slice(k * count, count), first[name]) for k, name in enumerate(columns)], columns)


def _typed(text: pa.Array, like: object) -> pa.Array:
    if isinstance(like, str):
        text.validate(full=True)
        return text.cast(pa.string())
    if isinstance(like, int):
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.int64())
    return text.cast(pa.float64())
