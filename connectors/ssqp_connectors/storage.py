"""Where files are: paths, globs and folders."""

import glob
import re
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from pyarrow import fs

from ssqp_stream.errors import InputError, suggest


@dataclass(frozen=True)
class File:
    """A file as it was when listed: bytes added since are not part of it."""

    system: fs.FileSystem
    path: str
    name: str  # as the user would write it
    size: int

    def open(self) -> pa.NativeFile:
        try:
            return self.system.open_input_file(self.path)
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error}") from None

    def head(self, count: int) -> bytes:
        with self.open() as file:
            return bytes(file.read(min(count, self.size)))


def local_path(uri: str, folder: Path) -> Path:
    return folder / Path(uri.removeprefix("file://")).expanduser()


def _natural(name: str) -> list[str]:
    """An order in which part-2 comes before part-10."""
    return [part.zfill(24) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


class Location:
    def __init__(self, uri: str, folder: Path, suffixes: frozenset[str]) -> None:
        self.uri, self._folder, self._suffixes = uri, folder, suffixes
        self._system, self._path = fs.LocalFileSystem(), local_path(uri, folder)

    def file(self, name: str, size: int) -> File:
        return File(self._system, str(self._folder / name), name, size)

    def list(self) -> list[File]:
        if self._path.is_dir():
            paths = [path for path in self._path.rglob("*") if self._is_data(path.relative_to(self._path))]
        elif self._path.exists():
            paths = [self._path]
        else:
            pattern = local_path(self.uri, Path(glob.escape(str(self._folder))))
            paths = [Path(path) for path in glob.glob(str(pattern), recursive=True)]
        infos = self._system.get_file_info([str(path) for path in paths])
        files = [self.file(self._name(info.path), info.size) for info in infos if info.is_file]
        return sorted(files, key=lambda file: _natural(file.name))

    def _name(self, path: str) -> str:
        return path.removeprefix(f"{self._folder}/")

    def _is_data(self, relative: Path) -> bool:
        """Hidden files, markers such as _SUCCESS and a folder's README are not data."""
        hidden = any(part.startswith((".", "_", "~$")) for part in relative.parts)
        known = self._suffixes.intersection(suffix.lower() for suffix in relative.suffixes[-1:])
        return bool(known) and not hidden and not relative.name.lower().startswith(("readme", "licen"))

    def not_found(self) -> InputError:
        if self._path.is_dir():
            return InputError(f"The folder {self._path} holds no data file ({', '.join(sorted(self._suffixes))}).")
        parent = self._path.parent
        names = [path.name for path in parent.iterdir()] if parent.is_dir() else []
        hint = suggest(self._path.name, names) if names else "Paths are relative to the job file."
        return InputError(f"No file matches {self._path}. {hint}")
