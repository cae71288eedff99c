"""Avro's container files, through fastavro. Offsets are rows."""

import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats.columnar import RowPlace
from ssqp_connectors.formats.typed.avro_schema import AvroSchema, library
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


class _Forward(io.RawIOBase):
    """A file's bytes in order. Unlike Arrow's stream it knows its place, which fastavro asks for."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._place = 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._place

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(self._place, len(buffer))
        buffer[: len(data)] = data
        self._place += len(data)
        return len(data)


class AvroFile:
    """It is not cut, and rows before an offset are read and dropped."""

    def __init__(self, file: File, spec: SourceSpec) -> None:
        self._file = file
        self._avro = library()

    def _records(self, columns: Sequence[str]) -> Iterator[dict[str, Any]]:
        name = self._file.name
        try:
            stream = io.BufferedReader(_Forward(self._file), 1 << 20)
            blocks = self._avro.block_reader(stream)
            schema = AvroSchema(blocks.metadata["avro.schema"])
            resolution = schema.resolution(columns)
            for block in blocks:
                if block.num_records:
                    yield from map(resolution.applied, schema.read_block(block.bytes_.getvalue(), block.num_records))
        except SsqpError:
            raise
        except Exception as error:
            if "codec" in str(error):
                raise InputError(f"{name} cannot be decompressed: {error}. Install the avro extra.") from None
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
        records = islice(self._records(columns or ()), start, stop)
        while batch := list(islice(records, 1)):
            check_width(len(batch[0]), self._file.name)
            batch += islice(records, _CHUNK_VALUES // max(len(batch[0]), 16))
            root_columns(columns or (), list(batch[0]), self._file.name)
            yield Chunk(from_typed_objects(batch, columns), start, start + len(batch), RowPlace(self._file.name, start))
            start += len(batch)
