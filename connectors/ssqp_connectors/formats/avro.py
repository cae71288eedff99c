"""Avro's container files, through fastavro. Offsets are rows."""

import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats.columnar import RowPlace
from ssqp_stream.errors import InputError, SsqpError
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import check_width
from ssqp_stream.io.nested import root_columns
from ssqp_stream.io.records import from_typed_objects
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import reading_error

MAGIC = b"Obj\x01"
_CHUNK_VALUES = 1 << 17
_SYNC_BYTES = 16
_LONGEST_HEADER = 1 << 20


def library() -> Any:
    try:
        import fastavro
    except ImportError:
        raise InputError("Avro needs fastavro. Install ssqp-stream with its avro extra.") from None
    return fastavro


def as_record(value: Any) -> dict[str, Any]:
    """A schema need not be a record's."""
    return value if isinstance(value, dict) else {"value": value}


class AvroFile:
    """It is not cut, and rows before an offset are read and dropped."""

    def __init__(self, file: File, spec: SourceSpec) -> None:
        self._file = file
        self._avro = library()

    def _records(self) -> Iterator[dict[str, Any]]:
        name = self._file.name
        try:
            stream = io.BufferedReader(self._file.handle.get_stream(0, self._file.size), 1 << 20)
            yield from map(as_record, self._avro.reader(stream))
        except SsqpError:
            raise
        except Exception as error:
            # What fastavro raises depends on the codec and on where the damage is.
            raise reading_error(error, name, f"{name} is not a whole Avro file ({error}). Write it again.") from None

    def cut(self, share: float) -> None:
        return None

    def settled(self, known: int) -> int:
        """The header and each block end with the same marker."""
        try:
            stream = io.BytesIO(self._file.head(_LONGEST_HEADER))
            self._avro.reader(stream)
        except (ValueError, EOFError, LookupError):
            return known
        marker = self._file.read(stream.tell() - _SYNC_BYTES, _SYNC_BYTES)
        return self._file.size if self._file.read(self._file.size - _SYNC_BYTES, _SYNC_BYTES) == marker else known

    def read(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        records = islice(self._records(), start, stop)
        while batch := list(islice(records, 1)):
            check_width(len(batch[0]), self._file.name)
            batch += islice(records, _CHUNK_VALUES // max(len(batch[0]), 16))
            root_columns(columns or (), list(batch[0]), self._file.name)
            yield Chunk(from_typed_objects(batch, columns), start, start + len(batch), RowPlace(self._file.name, start))
            start += len(batch)
