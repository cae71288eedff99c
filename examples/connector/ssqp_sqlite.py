"""SQLite tables as a source and a sink: sqlite://FILE/TABLE. docs/connectors.md explains each part.

The source's table must only ever grow, because a reader's position is the last rowid that it read.
"""

import json
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from ssqp_stream import InputError, Result
from ssqp_stream.jobs.protocols import Chunk, Cursor, Fault, Lane, Reader, Sink, Source
from ssqp_stream.jobs.spec import SinkSpec, SourceSpec

CHUNK_ROWS = 1000
POLL_SECONDS = 0.05


def locate(uri: str, folder: Path) -> tuple[Path, str]:
    """The database's file, and the table's name quoted for SQL."""
    file, _, table = uri.partition("://")[2].rpartition("/")
    if not file or not table.isidentifier():
        raise InputError(f"Cannot use {uri}. Write it as sqlite://FILE/TABLE.")
    return (folder / file).absolute(), f'"{table}"'


class SqliteSource(Source):
    """A table, shared among the lanes by rowid."""

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self.path, self.table = locate(spec.uri, folder)
        self.live, self.finite = spec.follow, not spec.follow

    def preview(self) -> Chunk:
        try:
            with closing(SqliteReader(self.split(1)[0], 0)) as reader:
                return reader.fetch()
        except sqlite3.Error as error:
            raise InputError(f"Cannot read {self.table} in {self.path}: {error}. Check [source] uri.") from None

    def split(self, count: int, cursors: Sequence[Cursor] | None = None) -> list["SqliteLane"]:
        # A resumed job keeps its number of lanes, since each cursor belongs to one remainder.
        origins = cursors or [Cursor(0)] * count
        return [
            SqliteLane(self.path, self.table, index, len(origins), self.live, origin)
            for index, origin in enumerate(origins)
        ]


@dataclass
class SqliteLane(Lane):
    """The rows whose rowid leaves the remainder `index` when divided by `count`."""

    path: Path
    table: str
    index: int
    count: int
    follow: bool
    origin: Cursor

    def open(self, position: int, columns: Sequence[str]) -> Reader:
        return SqliteReader(self, position)


class SqliteReader(Reader):
    """Reads a lane's rows in the order of their rowids."""

    def __init__(self, lane: SqliteLane, position: int) -> None:
        self.lane, self.position = lane, position
        self.database = sqlite3.connect(f"{lane.path.as_uri()}?mode=ro", uri=True, timeout=1, check_same_thread=False)

    def read(self, timeout: float) -> Chunk | None:
        try:
            chunk, self.trouble = self.fetch(), None
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            self.trouble = f"{self.lane.path.name} is locked by a writer."
            return None
        if chunk.table.num_rows:
            return chunk
        if not self.lane.follow:
            raise EOFError
        time.sleep(min(timeout, POLL_SECONDS))
        return None

    def fetch(self) -> Chunk:
        lane, start = self.lane, self.position
        found = self.database.execute(
            f"SELECT rowid, * FROM {lane.table} WHERE rowid > ? AND rowid % ? = ? ORDER BY rowid LIMIT ?",
            (start, lane.count, lane.index, CHUNK_ROWS),
        )
        columns = {column[0]: [] for column in found.description[1:]}
        rowids, faults = [], {}
        for row, (rowid, *cells) in enumerate(found):
            rowids.append(rowid)
            if any(isinstance(cell, bytes) for cell in cells):
                faults[row] = Fault("a cell holds binary data", repr(cells))
            # A column in SQLite may mix types. Text can hold them all, and the job parses the numbers.
            for values, cell in zip(columns.values(), cells, strict=True):
                values.append(None if cell is None or row in faults else str(cell))
        self.position = rowids[-1] if rowids else start
        table = pa.table({name: pa.array(values, pa.string()) for name, values in columns.items()})
        return Chunk(table, start, self.position, lambda row: f"{lane.path.name}, rowid {rowids[row]}", faults)

    def close(self) -> None:
        self.database.close()


class SqliteSink(Sink):
    """Stores each record as JSON. Its mark is the number of records stored."""

    def __init__(self, spec: SinkSpec, folder: Path, mark: int | None) -> None:
        path, self.table = locate(spec.uri, folder)
        self.database = sqlite3.connect(path)
        with self.database:
            self.database.execute(f"CREATE TABLE IF NOT EXISTS {self.table} (number INTEGER PRIMARY KEY, record TEXT)")
            if mark is not None:
                # Records written after the checkpoint are about to be written again.
                self.database.execute(f"DELETE FROM {self.table} WHERE number > ?", (mark,))
            (self.count,) = self.database.execute(f"SELECT count(*) FROM {self.table}").fetchone()

    def write(self, records: Sequence[Result]) -> None:
        rows = list(enumerate(map(json.dumps, records), self.count + 1))
        with self.database:
            self.database.executemany(f"INSERT INTO {self.table} (number, record) VALUES (?, ?)", rows)
        self.count += len(rows)

    def flush(self) -> int:
        return self.count

    def close(self) -> None:
        self.database.close()
