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
from ssqp_connectors.sinks.rotation import Rotation
from ssqp_stream.io.base import Sink
from ssqp_stream.io.changes import is_large
from ssqp_stream.result import Result

_BATCH_VALUES = 1 << 18


def _spool_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.jsonl")


def _stored(path: Path) -> Iterator[Result]:
    import pyarrow.parquet as pq

    for batch in pq.ParquetFile(path).iter_batches(256):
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
            for record in islice(_stored(path), saved["count"]):
                self._append([record])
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
        last = None
        names = dict[str, float]()
        widest = 0
        for last in _spooled(self._spool):
            # A model may gain and lose coefficients as it goes.
            names |= {} if is_large(last) and "keys" not in last else last.get("coefficients") or {}
            widest = max(widest, len(last.get("changes") or last.get("models") or last.get("coefficients") or ()))
        if last:
            schema = _schema(Result(last, coefficients=names))
            partial = self._spool.with_suffix(".partial")
            records = _spooled(self._spool)
            with partial.open("wb") as file:
                with pq.ParquetWriter(file, schema) as writer:
                    while batch := list(islice(records, max(1, _BATCH_VALUES // (widest + 64)))):
                        writer.write_table(pa.Table.from_pylist(batch, schema))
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


def _schema(last: Result) -> pa.Schema:
    real = pa.float64()
    whole = pa.int64()
    text = pa.string()
    constraint = pa.struct({"name": text, "violation": real, "multiplier": real, "slack": real, "binding": whole})
    names = pa.struct(dict.fromkeys(last["coefficients"], real)) if last.get("coefficients") else pa.null()
    # A wide model has too many names for a column each.
    wide = dict.fromkeys(("coefficients", "changes", "largest"), pa.map_(text, real)) | {"since": whole}
    drift = pa.struct({"memory": real, "intercept_memory": real})
    model_fields = {
        "coefficients": names,
        "intercept": real,
        "rows": whole,
        "recent_loss": real,
        "delta": real,
        "drift": drift,
    }
    models = pa.map_(text, pa.struct(model_fields))
    keyed = {"models": models, "changes": models, "keys": whole, "since": whole}
    return pa.schema(
        {
            "format": whole,
            "status": text,
            "method": text,
            "version": whole,
            "coefficients": names,
            "intercept": real,
            "objective": real,
            "recent_loss": real,
            "feasible": pa.bool_(),
            "max_violation": real,
            "constraints": pa.list_(constraint),
            "conflict": pa.list_(text),
            "rows": pa.struct({"used": whole, "rejected": whole}),
            "sfo_calls": whole,
            "qp_solves": whole,
            "seconds": real,
            "passes": real,
            "kkt_residual": real,
        }
        | (wide if "largest" in last else {})
        | (keyed if "keys" in last else {})
        | {name: kind for name, kind in (("drift", drift), ("delta", real), ("suspect", pa.bool_())) if name in last}
    )
