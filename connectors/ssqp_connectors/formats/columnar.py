"""Parquet and Arrow IPC. Offsets are rows."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pyarrow as pa

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats.base import SMALL_FILE
from ssqp_stream.features.cells.arrow_types import as_array
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import check_width
from ssqp_stream.io.nested import root_columns
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import reading_error

# Values in a chunk: enough to amortise Arrow's and Python's cost for each column.
_CHUNK_VALUES = 3 << 20
_MOST_ROWS = 1 << 16
_CHUNK_BYTES = 1 << 26
_PROBED_ROWS = 16


@contextmanager
def readable(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise reading_error(error, name, f"{name} is not a whole {kind} file ({error}). Write it again.") from None


def checked(batches: Iterable[pa.RecordBatch], name: str) -> Iterator[pa.RecordBatch]:
    """Batches that came as Arrow IPC, whose reader takes their offsets and indices on trust."""
    for batch in batches:
        with readable(name, "Arrow IPC"):
            batch.validate()
            for column in batch.columns:
                if not pa.types.is_primitive(column.type):
                    column.validate(full=True)
        yield batch


def _rows_per_chunk(schema: pa.Schema) -> int:
    # A list column's length is not in the schema, so take it to be long.
    width = sum(getattr(field.type, "list_size", 128) if pa.types.is_nested(field.type) else 1 for field in schema)
    return int(min(_MOST_ROWS, max(64, _CHUNK_VALUES // max(width, 1))))


def _rows_that_fit(first: pa.RecordBatch) -> int:
    """A long text or list that recurs takes no room in the file, and its full length in each row."""
    varying = [column for column in first.slice(0, _PROBED_ROWS).columns if not pa.types.is_primitive(column.type)]
    size = sum(as_array(column).nbytes for column in varying) / max(min(len(first), _PROBED_ROWS), 1)
    return max(1, int(_CHUNK_BYTES / (size + 1)))


def numbered(batches: Iterable[pa.RecordBatch], name: str, first: int, start: int, stop: int | None) -> Iterator[Chunk]:
    """Rows `start` to `stop` of batches that begin at row `first`."""
    size = 0
    for batch in batches:
        table = pa.Table.from_batches([batch])
        size = size or min(_rows_per_chunk(batch.schema), _rows_that_fit(batch))
        end = first + batch.num_rows if stop is None else min(stop, first + batch.num_rows)
        for low in range(max(start, first), end, size):
            high = min(low + size, end)
            yield Chunk(table.slice(low - first, high - low), low, high, RowPlace(name, low))
        first += batch.num_rows
        if stop is not None and first >= stop:
            return


class RowPlace:
    """Names a chunk's row by its number in the file or stream."""

    def __init__(self, name: str, first: int) -> None:
        self._name = name
        self._first = first

    def __call__(self, row: int) -> str:
        return f"{self._name}, row {self._first + row + 1}"


class ParquetFile:
    """A Parquet file. Offsets are rows."""

    def __init__(self, file: File, spec: SourceSpec) -> None:
        import pyarrow.parquet as pq

        self._name = file.name
        self._size = file.size
        self._remote = file.remote
        with readable(file.name, "Parquet"):
            # A page at a time keeps memory small. From an object store that would be a request a page, so there a
            # row group is fetched whole.
            known = 0 < int.from_bytes(file.footer[-8:-4], "little") < len(file.footer) - 8
            metadata = pq.read_metadata(pa.BufferReader(file.footer)) if known else None
            self._file = pq.ParquetFile(
                file.handle, metadata=metadata, pre_buffer=file.remote, buffer_size=0 if file.remote else 1 << 13
            )
        groups = range(self._file.num_row_groups)
        self._edges = np.cumsum([0, *(self._file.metadata.row_group(group).num_rows for group in groups)])

    @property
    def names(self) -> list[str]:
        return list(self._file.schema_arrow.names)

    def settled(self, known: int) -> int:
        return self._size

    def cut(self, share: float) -> int | None:
        row = round(share * self._edges[-1])
        if self._size <= SMALL_FILE and not self._remote:
            return int(row)
        edge = self._edges[np.abs(self._edges - row).argmin()]
        # A cut inside a row group has its reader decode the rows before it, so a near edge is better.
        return int(edge if abs(edge - row) < 0.03 * self._edges[-1] else row)

    def read(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        schema = self._file.schema_arrow
        check_width(len(schema) if columns is None else 0, self._name)
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        names = [name for name in schema.names if not (name in index and name.startswith("__index_level_"))]
        names = names if columns is None else root_columns(columns, names, self._name)
        wanted = set(names)
        size = _rows_per_chunk(pa.schema([field for field in schema if field.name in wanted]))
        with readable(self._name, "Parquet"):
            varying = [field.name for field in schema if field.name in wanted and not pa.types.is_primitive(field.type)]
            # From an object store, a look at the first rows would fetch their whole group again.
            if varying and self._edges[-1] and not self._remote:
                probes = islice(self._file.iter_batches(_PROBED_ROWS, [0], varying, use_threads=False), 1)
                size = min([size, *map(_rows_that_fit, probes)])
            # One group at a time: a reader of many keeps each one's buffers until it ends.
            for group in range(int(np.searchsorted(self._edges, start, "right")) - 1, len(self._edges) - 1):
                if stop is not None and self._edges[group] >= stop:
                    return
                batches = self._file.iter_batches(size, [group], names, use_threads=False)
                yield from numbered(batches, self._name, int(self._edges[group]), start, stop)


class ArrowFile:
    """The file format (Feather) or the stream format. Batches before an offset are read and dropped."""

    def __init__(self, file: File, spec: SourceSpec) -> None:
        self._file = file

    def _batches(self) -> Iterator[pa.RecordBatch]:
        with readable(self._file.name, "Arrow IPC"):
            source = self._file.handle
            if self._file.head(6) != b"ARROW1":
                source.seek(0)
                yield from pa.ipc.open_stream(source)
                return
            reader = pa.ipc.open_file(source)
            yield from (reader.get_batch(index) for index in range(reader.num_record_batches))

    def settled(self, known: int) -> int:
        """A stream is whole once it has its end marker."""
        ending = self._file.read(max(8, self._file.size - 8), 8)
        return self._file.size if ending.endswith((b"ARROW1", b"\xff\xff\xff\xff\0\0\0\0")) else known

    def cut(self, share: float) -> int | None:
        return round(share * sum(batch.num_rows for batch in self._batches()))

    def read(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        batches = (
            batch if columns is None else batch.select(root_columns(columns, batch.schema.names, self._file.name))
            for batch in self._batches()
        )
        return numbered(checked(batches, self._file.name), self._file.name, 0, start, stop)
