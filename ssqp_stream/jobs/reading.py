"""Reads a source from end to end, outside any engine."""

from collections.abc import Iterator
from contextlib import closing, suppress

from ssqp_stream.jobs.protocols import Chunk, Source


def chunks(source: Source, columns: list[str]) -> Iterator[Chunk]:
    """All of a finite source's records, in order."""
    for lane in source.split(1):
        with closing(lane.open(lane.origin.position, columns)) as reader, suppress(EOFError):
            while True:
                if (chunk := reader.read(1.0)) and chunk.table.num_rows:
                    yield chunk
