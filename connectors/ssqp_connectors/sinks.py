"""Iterate logs: JSON Lines, Parquet and standard output."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from ssqp_connectors.storage import local_path
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.protocols import Sink
from ssqp_stream.jobs.saved_model import check_writable
from ssqp_stream.jobs.spec import SinkSpec
from ssqp_stream.result import Result


def _lines(records: Sequence[Result]) -> str:
    return "".join(json.dumps(record) + "\n" for record in records)


class StdoutSink:
    def __init__(self, spec: SinkSpec, folder: Path) -> None:
        if spec.format == "parquet":
            raise InputError("Standard output takes JSON Lines only. For Parquet, name a file.")

    def write(self, records: Sequence[Result]) -> None:
        sys.stdout.write(_lines(records))
        sys.stdout.flush()

    def close(self) -> None:
        pass


class JsonLinesSink:
    def __init__(self, path: Path) -> None:
        self._file = path.open("w", encoding="utf-8")

    def write(self, records: Sequence[Result]) -> None:
        self._file.write(_lines(records))
        self._file.flush()

    def close(self) -> None:
        self._file.close()


class ParquetSink(JsonLinesSink):
    """A Parquet file is unreadable until it is closed, so a crash would lose it all. Records therefore go to
    a hidden JSON Lines file beside it, and become Parquet when the job stops."""

    def __init__(self, path: Path) -> None:
        self._path, self._spool = path, path.with_name(f".{path.name}.jsonl")
        super().__init__(self._spool)

    def close(self) -> None:
        import pyarrow.parquet as pq

        super().close()
        with self._spool.open(encoding="utf-8") as spool:
            if first := spool.readline():
                spool.seek(0)
                schema, partial = _schema(json.loads(first)), self._spool.with_suffix(".partial")
                with pq.ParquetWriter(partial, schema) as writer:
                    while lines := spool.readlines(1 << 23):
                        writer.write_table(pa.Table.from_pylist([json.loads(line) for line in lines], schema))
                partial.replace(self._path)
        self._spool.unlink()


def _schema(first: Result) -> pa.Schema:
    real, whole, text = pa.float64(), pa.int64(), pa.string()
    constraint = pa.struct({"name": text, "violation": real, "multiplier": real, "slack": real, "binding": whole})
    return pa.schema(
        {
            "format": whole,
            "status": text,
            "version": whole,
            "coefficients": pa.struct(dict.fromkeys(first["coefficients"], real))
            if first["coefficients"]
            else pa.null(),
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
    )


def file_sink(spec: SinkSpec, folder: Path) -> Sink:
    path = local_path(spec.uri, folder)
    formats = {".parquet": "parquet", ".pq": "parquet", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
    kind = spec.format or formats.get(path.suffix.lower())
    if kind is None:
        raise InputError(f"[[sink]] {spec.uri}: end the name in .jsonl or .parquet, or set format.")
    check_writable(path)
    return ParquetSink(path) if kind == "parquet" else JsonLinesSink(path)
