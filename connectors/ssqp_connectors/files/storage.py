"""One file, on a disk or in an object store, and what tells it from another."""

import socket
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa
from pyarrow import fs

from ssqp_stream.errors import InputError
from ssqp_stream.io.uri import reading_error

# Bytes from each end of a file that tell it from another.
FINGERPRINT_BYTES = 1024
# Bytes from the end of a remote Parquet file that are fetched as its footer.
_FOOTER_BYTES = 1 << 16


class MissingFileError(InputError):
    """There is no longer a file of this name."""


@dataclass(frozen=True)
class File:
    """A file as it was when listed: bytes added since are not part of it."""

    system: fs.FileSystem
    path: str
    name: str  # as the user would write it
    size: int
    modified: int = 0

    @cached_property
    def handle(self) -> pa.NativeFile:
        """Opened once, so that renaming the file does not change what is read."""
        try:
            return self.system.open_input_file(self.path)
        except OSError as error:
            message = f"Cannot read {self.name} on {socket.gethostname()}: {error}."
            gone = isinstance(error, FileNotFoundError)
            raise (MissingFileError(message) if gone else reading_error(error, self.name, message)) from None

    @property
    def remote(self) -> bool:
        return not isinstance(self.system, fs.LocalFileSystem)

    def cut(self, size: int) -> "File":
        """Its first bytes. It is the same file, whatever has been renamed since this one was opened."""
        if size == self.size:
            return self
        shortened = replace(self, size=size)
        vars(shortened).update(handle=self.handle, **({} if self.footer else {"_start": self._start[:size]}))
        return shortened

    def opened(self) -> "File":
        """Whatever has this name now, as long as it is now."""
        reopened = replace(self)
        whole = replace(self, size=reopened.handle.size())
        vars(whole)["handle"] = reopened.handle
        return whole

    def read(self, start: int, count: int) -> bytes:
        count = min(count, self.size - start)
        try:
            return bytes(self.handle.read_at(count, start)) if count > 0 else b""
        except OSError as error:
            raise reading_error(error, self.name, f"Cannot read {self.name}: {error}.") from None

    def head(self, count: int) -> bytes:
        return self.read(0, count)

    @cached_property
    def footer(self) -> bytes:
        """The end of a Parquet object, which stands for all of it and saves its reader a request. Otherwise empty."""
        wanted = self.remote and self.name.endswith(".parquet")
        return self.read(max(0, self.size - _FOOTER_BYTES), _FOOTER_BYTES) if wanted else b""

    @cached_property
    def _start(self) -> bytes:
        return self.footer[-FINGERPRINT_BYTES:] or self.head(FINGERPRINT_BYTES)

    def opening(self, size: int) -> int:
        """A check on the start alone of the file that was this long, which costs no further read."""
        return zlib.crc32(self._start[:size])

    def fingerprint(self) -> int:
        """Stays the same when the file is renamed or added to."""
        if self.footer:
            return zlib.crc32(self.footer)
        short = self.size <= FINGERPRINT_BYTES
        return zlib.crc32(self._start + (self._start if short else self.read(self.size - FINGERPRINT_BYTES, self.size)))

    def began_as(self, size: int, fingerprint: int) -> bool:
        """The first checkpoints gave an object the fingerprint 0, which matches any."""
        if self.remote and not fingerprint:
            return self.size >= size
        return self.size >= size and self.cut(size).fingerprint() == fingerprint
