"""Standard input as a source: CSV, JSON Lines or an Arrow IPC stream."""

import io
import os
import select
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa

from ssqp_connectors.formats import recognise
from ssqp_connectors.formats.columnar import checked, numbered, readable
from ssqp_connectors.formats.compression import BLOCK, BlockStream
from ssqp_connectors.formats.decoding import as_lines
from ssqp_connectors.formats.text import Splitter, decoder_for, first_lines
from ssqp_connectors.push_queue import PushSource
from ssqp_stream.errors import InputError
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.spec import SourceSpec

_NAME = "standard input"
# A writer that is silent for this long has sent what it has for now.
_PAUSE = 0.002
# The same for its first bytes, from which the format is recognised.
_FIRST_PAUSE = 0.25


def _burst(pause: float) -> bytes:
    """Wait for bytes, then take them until there is a block or a pause. Empty at the end of the input."""
    parts = [os.read(0, BLOCK)]
    size = len(parts[0])
    # A steady trickle has no pause, so each short read also uses up some of the patience.
    for _ in range(64):
        if not parts[-1] or size >= BLOCK or not select.select([0], [], [], pause)[0]:
            break
        parts.append(os.read(0, BLOCK - size))
        size += len(parts[-1])
        pause *= 1.0 if len(parts[-1]) >= 4096 else 0.8
    return b"".join(parts)


class StdinSource(PushSource):
    """Reads standard input in a thread, in whichever format its first bytes show."""

    def __init__(self, spec: SourceSpec, folder: Path) -> None:
        super().__init__("Standard input holds no rows. Pipe a table in, or name a file as the uri.")
        self._spec = spec
        self.queue.pump(self._chunks())

    def _chunks(self) -> Iterator[Chunk]:
        head = _burst(_FIRST_PAUSE)
        kind = recognise(head, self._spec)
        if kind in ("parquet", "avro") or head.startswith(b"ARROW1"):
            raise InputError(
                "Parquet, Avro and Feather files cannot be read from a pipe. Give the file's path as the uri."
            )
        if isinstance(self._spec.table, int):
            raise InputError("[source] table needs a file, which can be read twice. Give its path as the uri.")
        if kind == "arrow":
            stream = BlockStream(chain([head], iter(lambda: os.read(0, BLOCK), b"")))
            with readable(_NAME, "Arrow IPC"):
                batches = pa.ipc.open_stream(io.BufferedReader(stream))
                yield from numbered(checked(batches, _NAME), _NAME, 0, 0, None)
            return
        blocks = as_lines(chain([head], iter(lambda: _burst(_PAUSE), b"")), self._spec, _NAME)
        # A table's layout shows only in a header and a row together.
        head, complete = first_lines(blocks, 1, 1 if head.startswith(b"{") else 2)
        if head.strip():
            decoder = decoder_for(head, complete, self._spec, _NAME)
            splitter = Splitter(decoder, _NAME, None, 0, head[: decoder.data_start].count(b"\n"))
            yield from splitter.chunks(chain([head[decoder.data_start :]], blocks))
