"""Where files are: paths, globs and folders."""

import glob
import logging
import re
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from pyarrow import fs

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats import SUFFIXES, is_data, open_format
from ssqp_stream.errors import InputError, StorageError, suggest
from ssqp_stream.features.selection.where import Where
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import file_system, local_path, public, scheme, storage_error
from ssqp_stream.text import listed

# Where Spark and Hadoop keep unfinished copies and their own records.
_SCRATCH = {"_temporary", "_delta_log", "_spark_metadata"}
# What follows the last dot of a name such as part-0.c000 or events-10.0.3.7-4f2a is no suffix. That of log.csv.1 is.
_HAS_NO_SUFFIX = re.compile(r"|\.c\d{3}|\..*-.*")
_MOST_REPORTED = 1000


def _natural(name: str) -> list[str]:
    """An order in which part-2 comes before part-10."""
    return [part.zfill(24) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _must_see(paths: Sequence[str], every: bool) -> None:
    unseen = [path for path in paths if not Path(path).exists()]
    if unseen and (every or len(unseen) == len(paths)):
        raise InputError(
            f"The node {socket.gethostname()} cannot see {unseen[0]}. Put the source on s3://, or on storage that"
            " every node mounts at the same path."
        )


def glob_matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """As on a disk: only ** crosses folders, and no wildcard matches a leading dot."""
    if not parts or not pattern:
        return not parts and not pattern
    hidden = parts[0].startswith(".") and not pattern[0].startswith(".")
    if pattern[0] == "**":
        deeper = not hidden and (len(parts) == len(pattern) == 1 or glob_matches(parts[1:], pattern))
        return deeper or glob_matches(parts, pattern[1:])
    return not hidden and fnmatchcase(parts[0], pattern[0]) and glob_matches(parts[1:], pattern[1:])


class Location:
    """A path, glob or folder, and the files that it now matches."""

    # Whether a file that lacks a column is to be expected, and costs only its own rows.
    evolves = False

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        self.uri = public(spec.uri)
        self.spec = spec
        self._system, path = file_system(spec.uri, folder)
        self._local = scheme(spec.uri) == "file"
        self._path = Path(path)
        self._folder = folder if self._local else Path()
        self._pattern = str(local_path(spec.uri, Path(glob.escape(str(folder))))) if self._local else path
        # For files with no suffix: their size when they were judged, and whether they hold data.
        self._judged: dict[str, tuple[int, bool]] = {}
        self._reported: set[str] = set()
        self._was_folder: str | None = None
        self._where = None if spec.where is None else Where(spec.where, "[source] where")
        self._left_out: dict[str, bool] = {}  # by folder: whether the condition rules out all its rows

    @property
    def is_remote(self) -> bool:
        return not self._local

    def read(self, file: File, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        return open_format(file, self.spec).read(start, stop, columns)

    def is_ruled_out(self, file: File) -> bool:
        """By `where`, from the names of the partitions' folders below the source's own."""
        if self._where is None or "=" not in file.path:
            return False
        folder = file.path.rpartition("/")[0]
        if folder not in self._left_out:
            values = self.partitions(file.path.removeprefix(self._root))
            self._left_out[folder] = self._where.rules_out(values, self.spec.missing)
        return self._left_out[folder]

    def enclosing_folders(self) -> Iterator[Path]:
        """Those that may be a table's, if this is a folder, a partition, or a glob of Parquet files."""
        if self.is_folder():
            folder = self._path
        elif glob.has_magic(self._path.name) and self._path.suffix in ("", ".parquet", ".*"):
            folder = Path(self._root)
        else:
            return
        yield folder
        while "=" in folder.name:
            folder = folder.parent
            yield folder

    def file(self, name: str, size: int, modified: int = 0) -> File:
        return File(self._system, str(self._folder / name), name, size, modified)

    def is_folder(self) -> bool:
        return bool(self._info(self._path).type == fs.FileType.Directory)

    def children(self, path: Path) -> list[str]:
        folder = self._info(path)
        if folder.type != fs.FileType.Directory:
            return []
        return [info.base_name for info in self._below(folder.path, False)]

    def has(self, child: str) -> bool:
        return bool(self._info(self._path / child).type != fs.FileType.NotFound)

    def _info(self, wanted: Any) -> Any:
        try:
            return self._system.get_file_info(str(wanted) if isinstance(wanted, Path) else wanted)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and isinstance(wanted, fs.FileSelector):
                # A folder within it went while it was being listed.
                return []
            message = f"Cannot list {self.uri}: {error}"
            # Credentials that have lapsed may be renewed.
            raise (StorageError(message) if self.spec.follow else storage_error(error, message)) from None

    def _below(self, folder: str, recursive: bool = True) -> Any:
        return self._info(fs.FileSelector(folder, allow_not_found=True, recursive=recursive))

    def files(self) -> list[File]:
        return [file for file in self._listed() if not self.is_ruled_out(file)]

    def _listed(self) -> list[File]:
        root = self._info(self._path)
        if root.type == fs.FileType.Directory:
            self._was_folder = root.path
            return self._data(root.path, self._files(self._below(root.path)))
        return self._files([root] if root.is_file else self._matches())

    @property
    def _root(self) -> str:
        """The deepest folder that all of its files are in."""
        fixed = re.split(r"[*?[]", self._pattern)[0]
        if self._local:
            whole = (self._path, *self._path.parents)
            return str(
                next(path for path in whole if path.is_dir() or (not glob.has_magic(str(path)) and path != self._path))
            )
        return fixed.rpartition("/")[0] if fixed != self._pattern else fixed

    def check_present(self) -> None:
        """A disk that is not mounted would otherwise look as if every file had been deleted."""
        if self._local and not Path(root := self._was_folder or self._root).is_dir():
            raise StorageError(f"The folder {root} is gone.")

    def probe(self, every: bool) -> Callable[[], None] | None:
        """A check that another machine sees `every` one of the files that this one does, or at least one of them."""
        paths = [file.path for file in self.files()] if self._local else []
        return partial(_must_see, paths, every) if paths else None

    def nearby(self, names: Sequence[str], deep: bool) -> list[File]:
        """Where these files may have gone: beside where they were or, if `deep`, anywhere in the source's folder."""
        folders = {str((self._folder / name).parent) for name in names} if self._local and not deep else ()
        found = [info for folder in folders for info in self._below(folder, recursive=False)]
        return self._files(self._below(self._root) if deep else found)

    def partitions(self, name: str) -> dict[str, str | None]:
        """The values in a file's path, as Hive writes them: year=2026/site=north/part-0.parquet."""
        pairs = (part.partition("=") for part in PurePosixPath(name).parent.parts)
        return {
            unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }

    def _files(self, infos: Sequence[fs.FileInfo]) -> list[File]:
        files = [
            self.file(info.path.removeprefix(f"{self._folder}/"), info.size, info.mtime_ns or 0)
            for info in infos
            if info.is_file
        ]
        return sorted(files, key=lambda file: _natural(file.name))

    def _matches(self) -> Any:
        pattern = self._pattern.split("/")
        if self._local:
            infos = self._info(glob.glob(self._pattern, recursive=True))
        else:
            below = self._below(self._root) if glob.has_magic(self._pattern) else []
            infos = [info for info in below if glob_matches(info.path.split("/"), pattern)]
        return [info for info in infos if _SCRATCH.difference(pattern).isdisjoint(info.path.split("/"))]

    def _data(self, folder: str, files: list[File]) -> list[File]:
        """Hidden files, markers such as _SUCCESS and a folder's README are not data. Any other is read or reported."""
        data = []
        passed = []
        for file in files:
            relative = PurePosixPath(file.path.removeprefix(f"{folder.rstrip('/')}/"))
            hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in relative.parts)
            if hidden or relative.name.lower().startswith(("readme", "licen")):
                continue
            if relative.suffix.lower() in SUFFIXES or (
                _HAS_NO_SUFFIX.fullmatch(relative.suffix) and self._holds_data(file)
            ):
                data.append(file)
            elif file.size and file.name not in self._reported:
                passed.append(file.name)
        if passed and len(self._reported) < _MOST_REPORTED:
            self._reported.update(passed)
            logging.getLogger("ssqp").warning(
                "Not read, as no known kind of data: %s. A glob reads any file.", listed(passed, 5)
            )
        return data

    def _holds_data(self, file: File) -> bool:
        size, verdict = self._judged.get(file.name, (0, False))
        if size != file.size and not verdict:
            with suppress(InputError):
                verdict = is_data(replace(file), self.spec)
                self._judged[file.name] = file.size, verdict
        return verdict

    def not_found(self) -> InputError:
        if self._where and any(self._left_out.values()):
            return self._where.matches_nothing()
        if not self._local:
            return InputError(f"No object matches {self.uri}. Check the bucket and the key.")
        if self._path.is_dir():
            return InputError(f"The folder {self._path} holds no data file ({', '.join(sorted(SUFFIXES))}).")
        parent = self._path.parent
        names = [path.name for path in parent.iterdir()] if parent.is_dir() else []
        hint = suggest(self._path.name, names) if names else "Paths are relative to the job file."
        return InputError(f"No file matches {self._path}. {hint}")
