"""One JSON object a line."""

import codecs
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ssqp_connectors.formats.decoding import legacy_to_utf8
from ssqp_connectors.formats.lines import OneRecordALine
from ssqp_connectors.formats.typed.connect_json import may_be_wrapped, unwrapped
from ssqp_connectors.formats.uniform_json import uniform_table
from ssqp_stream.io.base import Fault
from ssqp_stream.io.columns import MOST_COLUMNS, check_width
from ssqp_stream.io.records import conform, from_objects
from ssqp_stream.text import normalise_name

DEEPEST = 64
_KEY = re.compile(rb'"([^"]*+)"\s*+:')
_MOST_CELLS = 1 << 20
_THREAD_BYTES = 1 << 18
_STRETCH = 1 << 10
_FEW_KEYS = 200
_KINDS = {int: pa.int64(), float: pa.float64(), str: pa.string(), bool: pa.bool_()}


class JsonLines(OneRecordALine):
    """Decodes one JSON object a line."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.description: dict[str, Any] = {"format": "JSON Lines"}

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]:
        block = legacy_to_utf8(block).removeprefix(codecs.BOM_UTF8)
        table = parse_block(block, columns)
        faults = dict[int, Fault]()
        if table is None:
            table, faults = parse_each(
                [line.strip().rstrip(b",") for line in block.split(b"\n") if line.strip()], columns
            )
        check_width(table.num_columns, self._name)
        return table, faults


def _too_deep(block: bytes) -> bool:
    if len(block) <= DEEPEST or (len(block) < 1 << 12 and block.count(b"[") + block.count(b"{") <= DEEPEST):
        return False
    # Clearing one bit turns braces into square brackets.
    codes = np.frombuffer(block, np.uint8) & 0xDF
    brackets = codes[np.flatnonzero((codes == ord("[")) | (codes == ord("]")))]
    return bool(np.cumsum(ord("\\") - brackets.astype(np.int32)).max(initial=0) > DEEPEST)


def _has_varying_keys(block: bytes) -> bool:
    """Arrow would give every row a cell for every key that any row has."""
    # Records of a fixed shape show all their keys in any stretch.
    step = max(2 * _STRETCH, len(block) // 64)
    seen = [set(_KEY.findall(block, at, at + _STRETCH)) for at in range(0, len(block), step)]
    lines = block.count(b"\n") + 1
    keys = len(set().union(*seen))
    if keys <= min(2 * len(seen[0]), _FEW_KEYS) or len(block) * lines < _MOST_CELLS:
        return False
    keys = len(set(_KEY.findall(block)))
    return keys > MOST_COLUMNS or keys * lines > _MOST_CELLS + 4 * block.count(b":")


def _only_wanted(block: bytes, columns: Sequence[str], options: pa.json.ReadOptions) -> pa.Table | None:
    """If every record has these fields as the first has them, the parser can pass over all others."""
    with suppress(ValueError, LookupError, pa.ArrowException):
        first = json.loads(block[: block.find(b"\n") + 1 or None])
        schema = pa.schema([(name, _KINDS[type(first[name])]) for name in columns])
        table = pa.json.read_json(pa.BufferReader(block), options, pa.json.ParseOptions(schema, False, "ignore"))
        table.validate(full=True)
        # A field that is null may be there under another spelling.
        return None if any(column.null_count for column in table.columns) else table
    return None


def parse_block(block: bytes, columns: Sequence[str] | None, threads: bool = False) -> pa.Table | None:
    """The fast way, if every line is valid and each key keeps its type and its spelling.

    With `threads` it uses every core, and lines must be short.
    """
    if columns and (table := uniform_table(block, columns)) is not None:
        return table
    options = pa.json.ReadOptions(use_threads=threads, block_size=_THREAD_BYTES if threads else len(block) + 1)
    # Arrow 26 crashes on a block that begins with anything but an object, and on deep nesting.
    if not block.lstrip().startswith(b"{") or may_be_wrapped(block) or _too_deep(block):
        return None
    if columns and (table := _only_wanted(block, columns, options)) is not None:
        return table
    if _has_varying_keys(block):
        return None
    try:
        table = pa.json.read_json(pa.BufferReader(block), options)
        table.validate(full=True)
        if len({normalise_name(name) for name in table.column_names}) < table.num_columns:
            return None
        conformed = conform(table, columns)
        if any(_as_written(field.type) != field.type for field in conformed.schema):
            schema = pa.schema([field.with_type(_as_written(field.type)) for field in table.schema])
            conformed = conform(
                pa.json.read_json(pa.BufferReader(block), options, pa.json.ParseOptions(schema)), columns
            )
    except (pa.ArrowException, UnicodeDecodeError):
        return None
    return conformed


def _as_written(kind: pa.DataType) -> pa.DataType:
    """Arrow takes text for times if all of a block's looks like one, which would respell it in that block alone."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_as_written(field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(_as_written(kind.value_type))
    return pa.string() if pa.types.is_timestamp(kind) else kind


def parse_each(
    records: Sequence[bytes | dict[str, Any] | Fault], columns: Sequence[str] | None
) -> tuple[pa.Table, dict[int, Fault]]:
    """The careful way: a row for every record, so that a bad one costs only itself. Some may be decoded already."""
    objects: list[dict[str, Any]] = []
    faults: dict[int, Fault] = {}
    for row, record in enumerate(records):
        if not isinstance(record, bytes):
            objects.append(record if isinstance(record, dict) else {})
            faults |= {} if isinstance(record, dict) else {row: record}
            continue
        try:
            value = json.loads(record)
        except (ValueError, RecursionError):
            value = None
        if _too_deep(record):
            value = None
            faults[row] = Fault(f"the record nests deeper than {DEEPEST}", record.decode(errors="replace"))
        elif not isinstance(value, dict):
            faults[row] = Fault("the record is not a JSON object", record.decode(errors="replace"))
        objects.append(unwrapped(value) if isinstance(value, dict) else {})
    return from_objects(objects, columns), faults
