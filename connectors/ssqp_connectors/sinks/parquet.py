"""A log in Parquet."""

import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from ssqp_connectors.sinks.json_lines import JsonLinesSink, LineFile
from ssqp_connectors.sinks.layouts import iterate_layout, prediction_layout
from ssqp_connectors.sinks.rotation import Rotation
from ssqp_stream.io.base import Sink
from ssqp_stream.result import Result

_BATCH_VALUES = 1 << 18
_STORED_ROWS = 256


def _spool_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.jsonl")


def _stored(path: Path) -> Iterator[Result]:
    import pyarrow.parquet as pq

    for batch in pq.ParquetFile(path).iter_batches(_STORED_ROWS):
        yield from map(Result, batch.to_pylist(maps_as_pydicts="lossy"))


def _spooled(spool: Path) -> Iterator[Result]:
    """A crash may have torn the last line."""
    with spool.open("rb") as lines:
        yield from (json.loads(line) for line in lines if line.endswith(b"\n"))


def _signature(record: dict[str, Any] | None) -> list[Any] | None:
    return None if record is None else [record.get("version"), record.get("seconds")]


class ParquetSink(Sink):
    """A Parquet file is unreadable until it is closed, so a crash would lose it all. Records therefore go to a hidden
    JSON Lines file beside it, and become Parquet when that is full or the job stops.

    Its mark counts the records, and tells the file by its first one. A mark that is a number is a count alone.
    """

    rewinds = True

    def __init__(self, path: Path, mark: dict[str, Any] | int | None, most_bytes: float) -> None:
        saved = {"number": 0, "count": mark} if isinstance(mark, int) else mark or {}
        self._path = path
        self._spool = _spool_of(path)
        self._most_bytes = most_bytes
        self._convert()
        self._rotation = Rotation(
            path,
            saved.get("number"),
            lambda other: saved.get("first", True) in (True, _signature(self.first_record(other)) or []),
        )
        self._count = 0
        self._first: list[Any] | None = None
        partial = self._spool.with_suffix(".partial")
        partial.unlink(missing_ok=True)
        self._file = LineFile(partial)
        if self._rotation.resumed:
            records = islice(_stored(path), saved["count"])
            while batch := list(islice(records, _STORED_ROWS)):
                self._append(batch)
        self._file.sync()
        partial.replace(self._spool)

    @staticmethod
    def first_record(path: Path) -> dict[str, Any] | None:
        with suppress(OSError, pa.ArrowException):
            return JsonLinesSink.first_record(_spool_of(path)) or next(_stored(path), None)
        return None

    def _append(self, records: Sequence[Result]) -> None:
        self._file.append(records)
        self._first = self._first or _signature(records[0])
        self._count += len(records)

    def write(self, records: Sequence[Result]) -> None:
        if self._file.length >= self._most_bytes:
            self._convert()
            self._rotation.rotate()
            full = self._file
            self._file = LineFile(self._spool)
            self._count = 0
            self._first = None
            full.close()
        self._append(records)

    def flush(self) -> dict[str, Any]:
        self._file.sync()
        return {"count": self._count, "first": self._first, "number": self._rotation.number}

    def _convert(self) -> None:
        """The hidden file, if there is one, holds all that the Parquet file does."""
        import pyarrow.parquet as pq

        if not self._spool.exists():
            return
        if first := next(_spooled(self._spool), None):
            layout = (prediction_layout if "prediction" in first else iterate_layout)(_spooled(self._spool))
            partial = self._spool.with_suffix(".partial")
            records = map(layout.adapt, _spooled(self._spool))
            with partial.open("wb") as file:
                with pq.ParquetWriter(file, layout.schema) as writer:
                    while batch := list(islice(records, max(1, _BATCH_VALUES // layout.width))):
                        writer.write_table(pa.Table.from_pylist(batch, layout.schema))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        self._spool.unlink()

    def close(self) -> None:
        self._file.close()
        try:
            self._convert()
        except OSError as error:
            logging.getLogger("ssqp").warning("Cannot write %s: %s. The next run will.", self._path, error)
