"""One JSON object a line."""

import codecs
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ssqp_connectors.formats.decoding import legacy_to_utf8
from ssqp_connectors.formats.lines import OneRecordALine
from ssqp_stream.io.base import Fault
from ssqp_stream.io.records import conform, from_objects
from ssqp_stream.text import normalise_name

DEEPEST = 64
_KEY, _MOST_CELLS = re.compile(rb'"([^"]*+)"\s*+:'), 1 << 20
_THREAD_BYTES = 1 << 18


class JsonLines(OneRecordALine):
    """Decodes one JSON object a line."""

    def __init__(self) -> None:
        self.description: dict[str, Any] = {"format": "JSON Lines"}

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]:
        block = legacy_to_utf8(block).removeprefix(codecs.BOM_UTF8)
        table = parse_block(block, columns)
        return (
            (table, {})
            if table is not None
            else parse_each([r.strip().rstrip(b",") for r in block.split(b"\n") if r.strip()], columns)
        )


def _too_deep(block: bytes) -> bool:
    if len(block) <= DEEPEST or (len(block) < 1 << 12 and block.count(b"[") + block.count(b"{") <= DEEPEST):
        return False
    # Clearing one bit turns braces into square brackets.
    codes = np.frombuffer(block, np.uint8) & 0xDF
    brackets = codes[np.flatnonzero((codes == ord("[")) | (codes == ord("]")))]
    return bool(np.cumsum(ord("\\") - brackets.astype(np.int32)).max(initial=0) > DEEPEST)


def _has_sparse_maps(block: bytes) -> bool:
    """Arrow would give every row a cell for every key that any row has."""
    lines = block.count(b"\n") + 1
    if block.count(b"{") <= lines:
        return False
    # Records of a fixed shape soon show all their keys.
    first, later = (set(_KEY.findall(part)) for part in (block[: 1 << 14], block[-1 << 14 :]))
    if first == later:
        return False
    return len(set(_KEY.findall(block))) * lines > _MOST_CELLS + 4 * block.count(b":")


def parse_block(block: bytes, columns: Sequence[str] | None, threads: bool = False) -> pa.Table | None:
    """The fast way, if every line is valid and each key keeps its type and its spelling.

    With `threads` it uses every core, and lines must be short.
    """
    options = pa.json.ReadOptions(use_threads=threads, block_size=_THREAD_BYTES if threads else len(block) + 1)
    # Arrow 26 crashes on a block that begins with anything but an object, and on deep nesting.
    if not block.lstrip().startswith(b"{") or _too_deep(block) or _has_sparse_maps(block):
        return None
    try:
        table = pa.json.read_json(pa.BufferReader(block), options)
        table.validate(full=True)
        if len({normalise_name(name) for name in table.column_names}) < table.num_columns:
            return None
        own = conform(table, columns)
        if any(_as_written(field.type) != field.type for field in own.schema):
            schema = pa.schema([field.with_type(_as_written(field.type)) for field in table.schema])
            own = conform(pa.json.read_json(pa.BufferReader(block), options, pa.json.ParseOptions(schema)), columns)
    except (pa.ArrowException, UnicodeDecodeError):
        return None
    return own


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
            value, faults[row] = None, Fault(f"the record nests deeper than {DEEPEST}", record.decode(errors="replace"))
        elif not isinstance(value, dict):
            faults[row] = Fault("the record is not a JSON object", record.decode(errors="replace"))
        objects.append(value if isinstance(value, dict) else {})
    return from_objects(objects, columns), faults
