"""Logs of iterates and dead letters: JSON Lines, Parquet and standard output."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ssqp_connectors.sinks.json_lines import JsonLinesSink, as_lines
from ssqp_connectors.sinks.parquet import ParquetSink
from ssqp_connectors.sinks.wav import WavSink
from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Sink
from ssqp_stream.io.spec import SinkSpec, SolveSinkSpec
from ssqp_stream.io.uri import local_path
from ssqp_stream.jobs.saved_model import check_writable
from ssqp_stream.result import Result

_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_LOGS: dict[str, type[JsonLinesSink | ParquetSink]] = {"jsonl": JsonLinesSink, "parquet": ParquetSink}


class StdoutSink(Sink):
    """Prints each record as a line of JSON."""

    def __init__(self, spec: SinkSpec, folder: Path, mark: None) -> None:
        if spec.format == "parquet":
            raise InputError("Standard output takes JSON Lines only. For Parquet, name a file.")

    def write(self, records: Sequence[Result]) -> None:
        # The command points sys.stdout at standard error while a job runs.
        print(as_lines(records), end="", file=sys.__stdout__, flush=True)


def file_sink(spec: SinkSpec, folder: Path, mark: Any) -> Sink:
    given = local_path(spec.uri, folder)
    kind = spec.format or _FORMATS.get(given.suffix.lower())
    path = given.resolve() if given.is_file() else given
    if given.suffix.lower() == ".wav":
        check_writable(path)
        return WavSink(path, mark)
    if kind == "parquet" and spec.holds_errors:
        raise InputError(f"[[sink]] {spec.uri}: a filter's error goes to .wav, .jsonl or Kafka.")
    if kind is None:
        raise InputError(f"[[sink]] {spec.uri}: end the name in .jsonl or .parquet, or set format.")
    check_writable(path)
    first = _LOGS[kind].first_record(path) if isinstance(spec, SolveSinkSpec) else None
    if first and "rows" in first and first.get("passes") is None:
        # The log is a run's, which may be live or may resume.
        path = path.with_name(f"{path.stem}.solve{path.suffix}")
        logging.getLogger("ssqp").info("%s holds a run's iterates, so the solve's go to %s.", spec.uri, path.name)
    return _LOGS[kind](path, mark, spec.rotate * (1 << 20))
