"""What every file format implements."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from ssqp_stream.io.base import Chunk

# A file of up to this many bytes is cut by its count of rows. Its lanes then hold the same rows in any format, and a
# stream that depends on their order gives the same model.
SMALL_FILE = 1 << 24


class Format(Protocol):
    """One open file. Offsets are in the format's own unit, bytes or rows, and 0 is the beginning."""

    def cut(self, share: float) -> int | None:
        """An offset near this share of the file where a record begins. None is the end."""

    def settled(self, known: int) -> int:
        """How many bytes of a growing file make whole records, given that the first `known` did."""

    def read(self, start: int, stop: int | None, columns: Sequence[str] | None) -> Iterator[Chunk]:
        """The records between two offsets, with these columns or all. A chunk's positions are offsets."""
