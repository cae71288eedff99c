"""A filter's error as sound."""

import os
import struct
from collections.abc import Sequence
from io import FileIO
from pathlib import Path

import numpy as np

from ssqp_connectors.sinks.json_lines import write_all
from ssqp_connectors.sinks.rotation import set_aside
from ssqp_stream.errors import SsqpError
from ssqp_stream.io.base import Sink
from ssqp_stream.result import Result

_DEFAULT_RATE = 16_000
_HEADER = struct.Struct("<4sI4s4sIHHIIHH4sI")


class WavSink(Sink):
    """32-bit floats, so nothing clips; a complex error is two channels. Its mark is the file's length.

    The header is written here, because libsndfile cannot reopen a file that a crash left unfinished.
    """

    def __init__(self, path: Path, mark: int | None) -> None:
        if mark is None:
            set_aside(path)
        self._file = FileIO(path, "r+b" if mark and path.exists() else "w+b")
        self._file.truncate(min(mark or 0, self._file.seek(0, 2)))
        self._describe()

    def write(self, records: Sequence[Result]) -> None:
        before = self._file.seek(0, 2)
        try:
            self._write(records)
        except OSError:
            self._file.truncate(before)
            raise

    def _write(self, records: Sequence[Result]) -> None:
        for record in records:
            parts = [record[key] for key in ("error", "error_imag", "output", "output_imag") if key in record]
            samples = np.column_stack(parts).astype("<f4")
            if not self._file.seek(0, 2):
                width = samples.shape[1]
                rate = record["rate"] or _DEFAULT_RATE
                form = (3, width, rate, 4 * width * rate, 4 * width, 32)
                write_all(self._file, _HEADER.pack(b"RIFF", 0, b"WAVE", b"fmt ", 16, *form, b"data", 0))
            if self._file.tell() + samples.nbytes >= 1 << 32:
                raise SsqpError(
                    f"{self._file.name} has reached the 4 GiB that WAV allows. Move it away, and run again."
                )
            write_all(self._file, samples.tobytes())

    def _describe(self) -> int:
        if length := self._file.seek(0, 2):
            for offset in (4, _HEADER.size - 4):
                self._file.seek(offset)
                self._file.write((length - offset - 4).to_bytes(4, "little"))
        self._file.flush()
        return length

    def flush(self) -> int:
        length = self._describe()
        os.fsync(self._file.fileno())
        return length

    def close(self) -> None:
        self._describe()
        self._file.close()
