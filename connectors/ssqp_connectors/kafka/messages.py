"""Messages as chunks: JSON, Arrow IPC or a schema registry's framing, told apart by their first bytes."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_connectors.formats.json_lines import parse_block, parse_each
from ssqp_connectors.kafka.client import kafka
from ssqp_connectors.kafka.identity import witness
from ssqp_connectors.kafka.registry import Registry
from ssqp_connectors.kafka.registry.framing import is_framed, prefix_of, with_prefixes
from ssqp_stream.arrays import Array
from ssqp_stream.io.base import Chunk, Cursor, Fault
from ssqp_stream.io.records import conform

LARGEST_MESSAGE = 1 << 24
_SHORT = 1 << 16
_ARROW = (b"\xff\xff\xff\xff", b"ARROW1")
# For each partition: the next offset, and the rows of that message that have been read. Once a message has been read,
# the `witness` of the first and that of the last follow.
Offsets = dict[int, list[int]]


@dataclass
class Batch(Chunk):
    """Partitions interleave differently each time they are read, so a cursor within a batch names offsets."""

    messages: Sequence[Any] = ()
    edges: Array = field(default_factory=lambda: np.zeros(1, int))  # rows before each message

    def cursor(self, taken: int) -> Cursor:
        done = int(np.searchsorted(self.edges, taken, "right")) - 1
        offsets = after(self.start, self.messages[:done])
        if within := taken - int(self.edges[done]):
            message = self.messages[done]
            offsets[message.partition()] = [
                message.offset(),
                _already(self.start, message) + within,
                *_witnesses(offsets, message, message),
            ]
        return Cursor(offsets)


def _witnesses(offsets: Offsets, first: Any, last: Any) -> list[int]:
    return [*(offsets.get(first.partition(), [])[2:4] or witness(first)), *witness(last)]


def after(offsets: Offsets, messages: Sequence[Any]) -> Offsets:
    partitions = list(map(kafka.Message.partition, messages))
    return offsets | {
        partition: [last.offset() + 1, 0, *_witnesses(offsets, messages[partitions.index(partition)], last)]
        for partition, last in dict(zip(partitions, messages, strict=True)).items()
    }


def _already(offsets: Offsets, message: Any) -> int:
    offset, rows, *_ = offsets.get(message.partition(), (-1, 0))
    return rows if offset == message.offset() else 0


def batches(
    messages: Sequence[Any], offsets: Offsets, columns: Sequence[str] | None, registry: Registry
) -> Iterator[Batch]:
    """Raises StorageError if the registry is away, and does so before the first batch."""
    values = list(map(kafka.Message.value, messages))
    if registry.is_named or not (values[0] or b"").startswith((b"{", *_ARROW)):
        values = with_prefixes(messages, values)
    if all(values) and (table := registry.table(values, columns)) is not None:
        yield _batch(table, {}, messages, np.ones(len(values), int), offsets)
        return
    values = _unframed(values, registry, columns)
    kinds = set(map(type, values))
    whole = not any(at[1] for at in offsets.values())
    if whole and kinds == {bytes} and all(values) and (longest := max(map(len, values))) <= LARGEST_MESSAGE:
        # The usual case: each message is one sound JSON row.
        table = parse_block(b"\n".join(values), columns, longest < _SHORT) if values[0].startswith(b"{") else None
        if table is not None and len(table) == len(values):
            yield _batch(table, {}, messages, np.ones(len(values), int), offsets)
            return
    parts = [
        _decoded(value, _already(offsets, message), columns) for message, value in zip(messages, values, strict=True)
    ]
    start = 0
    for _, group in groupby(parts, lambda part: None if isinstance(part, list) else part.schema):
        run = list(group)
        if isinstance(run[0], list):
            table, faults = parse_each([record for records in run for record in records], columns)
        else:
            table = pa.concat_tables(run)
            faults = {}
        yield (
            batch := _batch(table, faults, messages[start : start + len(run)], np.array([len(p) for p in run]), offsets)
        )
        start = start + len(run)
        offsets = batch.end


def _unframed(values: list[Any], registry: Registry, columns: Sequence[str] | None) -> list[Any]:
    """With a record, JSON or a fault in place of each value that is in a registry's framing."""
    # The framing's first bytes sort before any other.
    if min(filter(None, values), default=b"{")[0] > 1:
        return values
    places: dict[bytes, list[int]] = {}
    for place, value in enumerate(values):
        if value and is_framed(value) and len(value) <= LARGEST_MESSAGE:
            places.setdefault(prefix_of(value), []).append(place)
    registry.fetch(places)
    for group in places.values():
        for place, record in zip(group, registry.decode([values[place] for place in group], columns), strict=True):
            values[place] = record
    return values


def _batch(
    table: pa.Table, faults: dict[int, Fault], messages: Sequence[Any], counts: Array, offsets: Offsets
) -> Batch:
    edges = np.append(0, np.cumsum(counts))

    def place(row: int) -> str:
        index = int(np.searchsorted(edges, row, "right")) - 1
        message = messages[index]
        within = row - edges[index] + _already(offsets, messages[index])
        where = f"{message.topic()}, partition {message.partition()}, offset {message.offset()}"
        return where if counts[index] == 1 and not within else f"{where}, row {within + 1}"

    return Batch(table, offsets, after(offsets, messages), place, faults, messages, edges)


def _decoded(value: bytes | dict[str, Any] | Fault | None, skip: int, columns: Sequence[str] | None) -> Any:
    """A table, or a list of records. A tombstone has no records; what cannot be read is one bad record."""
    if value is None:
        return []
    if not isinstance(value, bytes):
        return [value]
    if len(value) > LARGEST_MESSAGE:
        return [f"(a message of {len(value)} bytes, over the limit of {LARGEST_MESSAGE})".encode()]
    if value.startswith(_ARROW):
        try:
            table = (pa.ipc.open_file if value.startswith(b"ARROW1") else pa.ipc.open_stream)(value).read_all()
            table.validate(full=True)
            return conform(table, columns).slice(skip)
        except (pa.ArrowException, OSError, ValueError):
            return [value]
    try:
        parsed = json.loads(value)
        return [json.dumps(item).encode() for item in parsed][skip:] if isinstance(parsed, list) else [value]
    except (ValueError, RecursionError):
        lines = value.strip().split(b"\n")
        return lines[skip:] if all(line.startswith(b"{") for line in lines) else [value]
