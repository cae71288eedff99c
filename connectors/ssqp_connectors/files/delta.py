"""A Delta table, whose log says which of the folder's files hold its rows."""

import glob
import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ssqp_connectors.files.location import Location, glob_matches
from ssqp_connectors.files.storage import File, MissingFileError
from ssqp_connectors.files.tail import Known, Piece, Tail
from ssqp_connectors.formats.columnar import ParquetFile
from ssqp_stream.errors import InputError, StorageError
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.nested import root_columns
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import scheme
from ssqp_stream.text import normalise_name

_VERSION = "\0version"
# With these, the Parquet files still hold the table's rows under the table's names.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_CHECKED = {"deletionVectors", "columnMapping"}


def _as_declared(table: pa.Table, name: str | None, kind: pa.DataType) -> Any:
    """A record also gets the fields that were added after its file was written."""
    if name is None:
        return pa.nulls(len(table), kind)
    return table[name].cast(kind) if pa.types.is_struct(kind) else table[name]


class DeltaLocation(Location):
    """The files of the version that was current when it was first listed. deltalake replays the log."""

    evolves = True

    def __init__(self, spec: SourceSpec, folder: Path, table: Path) -> None:
        """The source is the folder `table`, or a partition or a glob within it."""
        super().__init__(spec, folder)
        within = self._path.relative_to(table).parts
        self._within = (*map(glob.escape, within), "**") if self.is_folder() else within
        self._address = str(table) if self._local else f"{scheme(spec.uri)}://{table}" if within else self.uri
        self._path = table
        self.version = -1
        self._current: list[tuple[str, int]] = []
        self._schema: pa.Schema | None = None

    @property
    def _root(self) -> str:
        return str(self._path)

    def nearby(self, names: Sequence[str], deep: bool) -> list[File]:
        """A table's files never move."""
        return []

    def is_wanted(self, path: str) -> bool:
        """Whether the source covers the file that the log calls so."""
        path = unquote(path)
        is_within = "://" in path or glob_matches(path.split("/"), self._within)
        return is_within and not self.is_ruled_out(self.file(str(self._path / path), 0))

    def forget_schema(self) -> None:
        self._schema = None

    def _stored_schema(self, table: Any = None) -> pa.Schema:
        """The table's columns, but for those that partition it."""
        if self._schema is None or table:
            table = table or self._table()
            partitions = table.metadata().partition_columns
            self._schema = pa.schema(
                field for field in pa.schema(table.schema().to_arrow()) if field.name not in partitions
            )
        return self._schema

    def read(self, file: File, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        """With the log's columns. A file may have hidden ones, and one that it lacks is null."""
        schema = self._stored_schema()
        names = schema.names if columns is None else root_columns(columns, schema.names, self.uri)
        parquet = ParquetFile(file, self.spec)
        stored = {normalise_name(name): name for name in parquet.names} | {name: name for name in parquet.names}
        found = {name: stored.get(name) or stored.get(normalise_name(name)) for name in names}
        for chunk in parquet.read(start, stop, list(filter(None, found.values())) or parquet.names[:1]):
            arrays = [_as_declared(chunk.table, found[name], schema.field(name).type) for name in names]
            yield replace(chunk, table=pa.table(arrays, names))

    def _table(self) -> Any:
        try:
            import deltalake
        except ImportError:
            raise InputError(f"{self.uri} is a Delta table. Install ssqp-stream with its delta extra.") from None
        plain = {"allow_http": "true"} if os.environ.get("AWS_ENDPOINT_URL", "").startswith("http:") else {}
        try:
            return deltalake.DeltaTable(self._address, storage_options=plain)
        except (deltalake.exceptions.DeltaError, OSError) as error:
            kind = StorageError if isinstance(error, OSError) else InputError
            raise kind(f"Cannot read the log of the Delta table {self.uri}: {error}") from None

    def files(self) -> list[File]:
        if self.version < 0:
            table = self._table()
            features = set(table.protocol().reader_features or ())
            for feature in sorted(features - _HARMLESS - _CHECKED):
                raise self.unsupported(feature)
            self.check_metadata(table.metadata().configuration)
            if "deletionVectors" in features and any(batch.num_rows for batch in table.deletion_vectors()):
                raise self.unsupported("deletion vectors")
            added = pa.table(table.get_add_actions(flatten=True)).sort_by(
                [("modification_time", "ascending"), ("path", "ascending")]
            )
            self._current = [
                (self.name_of(path, table.metadata().partition_columns), size)
                for path, size in zip(added["path"].to_pylist(), added["size_bytes"].to_pylist(), strict=True)
                if self.is_wanted(path)
            ]
            self._stored_schema(table)
            self.version = table.version()
        return [self.file(name, size) for name, size in self._current]

    def unsupported(self, feature: str) -> InputError:
        return InputError(f"The Delta table {self.uri} uses {feature}, which is not read here. Export it to Parquet.")

    def check_metadata(self, configuration: dict[str, str]) -> None:
        if configuration.get("delta.columnMapping.mode", "none") != "none":
            raise self.unsupported("column mapping")

    def name_of(self, path: str, partitioned_by: Any) -> str:
        if "://" in path or not self.partitions(path := unquote(path)).keys() >= set(partitioned_by):
            raise self.unsupported("files outside their partitions' folders")
        return str(self._path / path).removeprefix(f"{self._folder}/")

    def commit(self, version: int) -> list[dict[str, Any]] | None:
        """The actions of one version, or None if it is yet to come."""
        with suppress(MissingFileError):
            file = self.file(str(self._path / f"_delta_log/{version:020}.json"), 0).opened()
            return [json.loads(line) for line in file.head(file.size).splitlines() if line.strip()]
        if not self.has(f"_delta_log/{version - 1:020}.json") and self._table().version() != version - 1:
            raise InputError(
                f"The Delta table {self.uri} no longer has version {version - 1}, which was the last one read."
                " It was replaced, or its log has expired. Empty [run] state to start again."
            )
        return None

    def stamp(self, version: int) -> int:
        """Tells a version from that of another table in the same place, or is 0 if its commit has expired."""
        with suppress(MissingFileError):
            return self.file(str(self._path / f"_delta_log/{version:020}.json"), 0).opened().fingerprint()
        return 0


class DeltaTail(Tail):
    """Follows the log, so that compacting the table repeats no row. All that is known is the last version read."""

    _location: DeltaLocation

    def baseline(self, known: Known) -> Known:
        return {_VERSION: [self._location.version, self._location.stamp(self._location.version)]}

    def changes(self, known: Known) -> tuple[Known, list[Piece]]:
        table = self._location
        if _VERSION not in known:
            table.version = -1
            files = [file for file in table.files() if file.name not in known]
            return self.baseline(known), self._pieces(files)
        version, stamp = known[_VERSION]
        pieces = list[Piece]()
        if stamp and table.stamp(version) not in (0, stamp):
            raise InputError(f"The Delta table {table.uri} was replaced by another. Empty [run] state to start again.")
        while not pieces and (actions := table.commit(version + 1)) is not None:
            version += 1
            pieces = self._appended(actions, version)
        return known if version == known[_VERSION][0] else {_VERSION: [version, table.stamp(version)]}, pieces

    def _pieces(self, files: list[File]) -> list[Piece]:
        pieces = []
        for file in files:
            try:
                pieces.append(Piece(file.name, file.size, replace(file).fingerprint(), 0, None))
            except MissingFileError:
                fault = f"{file.name} was vacuumed from the Delta table before its rows were read."
                if not self._spec.skip_lost:
                    raise MissingFileError(f"{fault} To go on without them, set [source] skip_lost = true.") from None
                logging.getLogger("ssqp").warning("%s They are skipped.", fault)
        return pieces

    def _appended(self, actions: list[dict[str, Any]], version: int) -> list[Piece]:
        table = self._location
        for metadata in (action["metaData"] for action in actions if "metaData" in action):
            table.check_metadata(metadata.get("configuration") or {})
            table.forget_schema()
        removed, added = (
            [
                action[kind]
                for action in actions
                if action.get(kind, {}).get("dataChange") and table.is_wanted(action[kind]["path"])
            ]
            for kind in ("remove", "add")
        )
        if removed:
            fault = f"Version {version} of the Delta table {table.uri} deletes or updates rows."
            if not self._spec.skip_lost:
                raise InputError(
                    f"{fault} A stream cannot unlearn them. Solve, or set [source] skip_lost = true to go on past it."
                )
            logging.getLogger("ssqp").warning("%s It is passed over.", fault)
            return []
        return self._pieces(
            [table.file(table.name_of(add["path"], add.get("partitionValues") or ()), add["size"]) for add in added]
        )
