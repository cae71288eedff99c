"""One JSON object a line."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.json

from ssqp_stream.jobs.protocols import Fault
from ssqp_stream.problem.space import fold


class JsonLines:
    data_start = 0

    def boundary(self, block: bytes) -> int:
        return block.rfind(b"\n") + 1

    def resync(self, block: bytes) -> int | None:
        return block.find(b"\n") + 1 or None

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]:
        table = parse_block(block, columns)
        return (table, {}) if table is not None else parse_each([r for r in block.split(b"\n") if r.strip()], columns)

    def line_of(self, block: bytes, row: int) -> int:
        filled = [number for number, line in enumerate(block.split(b"\n")) if line.strip()]
        return filled[min(row, len(filled) - 1)]


def parse_block(block: bytes, columns: Sequence[str] | None) -> pa.Table | None:
    """The fast way, if every line is sound and each key keeps its type and its spelling."""
    options = pa.json.ReadOptions(use_threads=False, block_size=len(block) + 1)
    # Arrow 26 crashes on a block that begins with anything but an object.
    if not block.lstrip().startswith(b"{"):
        return None
    try:
        table = pa.json.read_json(pa.BufferReader(block), options)
        table.validate(full=True)
        names = {fold(name): name for name in table.column_names}
    except (pa.ArrowException, UnicodeDecodeError):
        return None
    if columns is None or len(names) < table.num_columns:
        return table if columns is None else None
    return pa.table({c: table[names[fold(c)]] if fold(c) in names else pa.nulls(len(table)) for c in columns})


def parse_each(records: Sequence[bytes], columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]:
    """The careful way: a row for every record, so that a bad one costs only itself."""
    objects: list[dict[str, Any]] = []
    faults = {}
    for row, record in enumerate(records):
        try:
            value = json.loads(record)
        except (ValueError, RecursionError):
            value = None
        if not isinstance(value, dict):
            faults[row] = Fault("the record is not a JSON object", record.decode(errors="replace"))
        objects.append(value if isinstance(value, dict) else {})
    spellings: dict[str, list[str]] = {}
    for key in dict.fromkeys(key for value in objects for key in value):
        spellings.setdefault(fold(key), []).append(key)
    table = {}
    for name in [keys[0] for keys in spellings.values()] if columns is None else columns:
        keys = [name, *spellings.get(fold(name), ())]
        table[name] = _column([next((value[key] for key in keys if key in value), None) for value in objects])
    return pa.table(table or {"": pa.nulls(len(records))}), faults


def _column(values: list[Any]) -> pa.Array:
    """Text, which holds any mix of types, or lists of text if that is what most of the values are."""
    if 2 * sum(isinstance(value, list) for value in values) > sum(value is not None for value in values):
        lists = [[_text(item) for item in value] if isinstance(value, list) else None for value in values]
        return pa.array(lists, pa.list_(pa.string()))
    return pa.array([_text(value) for value in values], pa.string())


def _text(value: Any) -> str | None:
    if value is None:
        return None
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)
