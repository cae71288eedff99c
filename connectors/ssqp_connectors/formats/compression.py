"""Compressed streams and zip files, as blocks of what they hold."""

import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

from ssqp_connectors.files.storage import File
from ssqp_stream.errors import InputError
from ssqp_stream.io.uri import reading_error
from ssqp_stream.text import listed

BLOCK = 1 << 21
ZIP = b"PK\3\4"
# bzip2 writes its level, and zstd may begin with a frame that readers skip.
COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\0"),
    "lz4": re.compile(rb"\x04\x22\x4d\x18"),
}
_FAILURES = (pa.ArrowException, OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError)


class BlockStream(io.RawIOBase):
    """Blocks of bytes as a file that is read once."""

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self._blocks = filter(None, blocks)
        self._current = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not (count := self._current.readinto(buffer)):
            self._current = io.BytesIO(next(self._blocks, b""))
        return count or self._current.readinto(buffer)


def compression(head: bytes) -> str | None:
    return next((name for name, magic in COMPRESSIONS.items() if magic.match(head)), None)


@contextmanager
def _whole(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except _FAILURES as error:
        raise reading_error(error, name, f"{name} is not a whole {kind} file ({error}). Copy it again.") from None


def decompressed(blocks: Iterable[bytes], kind: str, name: str) -> Iterator[bytes]:
    raw = io.BufferedReader(BlockStream(blocks))
    with _whole(name, kind), lzma.open(raw) if kind == "xz" else pa.CompressedInputStream(raw, kind) as stream:
        yield from iter(lambda: stream.read(BLOCK), b"")


def members(file: File) -> list[str]:
    """A zip file's, without folders, notes and what macOS adds."""
    with _whole(file.name, "zip or xlsx"):
        paths = [member.filename for member in zipfile.ZipFile(file.handle).infolist() if not member.is_dir()]
    return [path for path in paths if not PurePosixPath(path.lower()).name.startswith((".", "readme", "licen"))]


def unzipped(file: File) -> Iterator[bytes]:
    names = members(file)
    if len(names) != 1:
        raise InputError(
            f"{file.name} is a zip file of {listed(names, 4) or 'nothing'}, and not an xlsx workbook or one table."
            " Unpack it, or save it as xlsx or CSV."
        )
    with _whole(file.name, "zip"), zipfile.ZipFile(file.handle).open(names[0]) as stream:
        yield from iter(lambda: stream.read(BLOCK), b"")
