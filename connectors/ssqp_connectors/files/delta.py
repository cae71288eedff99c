"""A Delta table, whose log says which of the folder's files hold its rows."""

import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ssqp_connectors.files.location import Location
from ssqp_connectors.files.storage import File, MissingFileError
from ssqp_connectors.files.tail import Known, Piece, Tail
from ssqp_stream.errors import InputError, StorageError
from ssqp_stream.io.spec import SourceSpec

_VERSION = "\0version"
# With these, the Parquet files still hold the table's rows under the table's names.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_CHECKED = {"deletionVectors", "columnMapping"}


class DeltaLocation(Location):
    """The files of the version that was current when it was first listed. deltalake replays the log."""

    evolves = True

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        super().__init__(spec, folder)
        self.version = -1
        self._current: list[tuple[str, int]] = []

    def _table(self) -> Any:
        try:
            import deltalake
        except ImportError:
            raise InputError(f"{self.uri} is a Delta table. Install ssqp-stream with its delta extra.") from None
        plain = {"allow_http": "true"} if os.environ.get("AWS_ENDPOINT_URL", "").startswith("http:") else {}
        try:
            return deltalake.DeltaTable(str(self._path) if self._local else self.uri, storage_options=plain)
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
            ]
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
            return self.baseline(known), [self._piece(file) for file in files]
        version, stamp = known[_VERSION]
        pieces = list[Piece]()
        if stamp and table.stamp(version) not in (0, stamp):
            raise InputError(f"The Delta table {table.uri} was replaced by another. Empty [run] state to start again.")
        while not pieces and (actions := table.commit(version + 1)) is not None:
            version += 1
            pieces = self._appended(actions, version)
        return known if version == known[_VERSION][0] else {_VERSION: [version, table.stamp(version)]}, pieces

    def _piece(self, file: File) -> Piece:
        return Piece(file.name, file.size, self._location.file(file.name, file.size).fingerprint(), 0, None)

    def _appended(self, actions: list[dict[str, Any]], version: int) -> list[Piece]:
        table = self._location
        for action in actions:
            table.check_metadata(action.get("metaData", {}).get("configuration") or {})
        if any(action.get("remove", {}).get("dataChange") for action in actions):
            fault = f"Version {version} of the Delta table {table.uri} deletes or updates rows."
            if not self._spec.skip_lost:
                raise InputError(
                    f"{fault} A stream cannot unlearn them. Solve, or set [source] skip_lost = true to go on past it."
                )
            logging.getLogger("ssqp").warning("%s It is passed over.", fault)
            return []
        added = [action["add"] for action in actions if action.get("add", {}).get("dataChange")]
        return [
            self._piece(table.file(table.name_of(action["path"], action.get("partitionValues") or ()), action["size"]))
            for action in added
        ]
