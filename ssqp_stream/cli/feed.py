"""`ssqp feed`"""

import sys
import time
from contextlib import closing
from pathlib import Path

from ssqp_stream.errors import InputError
from ssqp_stream.io.base import chunks
from ssqp_stream.io.registry import open_source, plugin
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import public, scheme
from ssqp_stream.jobs.spec import parse_overrides

# Seconds of rows in a batch, at a chosen rate.
_TICK = 0.01
# Bytes in a batch, to stay under a broker's usual 1 MB.
_BATCH_BYTES = 1 << 19


def replay(file: str, uri: str, rate: float | None, encoding: str, options: list[str]) -> None:
    if encoding not in ("json", "arrow"):
        raise InputError(f"--encoding is {encoding!r}. Choose json or arrow.")
    source = open_source(SourceSpec(uri=file), Path.cwd())
    columns = source.preview().table.column_names
    sent = 0
    unread = 0
    with closing(plugin("feeder", scheme(uri))(uri, parse_overrides(options), encoding)) as feeder:
        started = time.monotonic()
        for chunk in chunks(source, columns):
            table = chunk.table
            unread = unread + len(chunk.faults)
            if chunk.faults:
                table = table.filter([row not in chunk.faults for row in range(len(table))])
            rows_that_fit = _BATCH_BYTES * len(table) // (table.nbytes or 1)
            rows_in_tick = int(rate * _TICK) if rate else len(table)
            size = max(1, min(rows_that_fit, rows_in_tick))
            for start in range(0, len(table), size):
                time.sleep(max(0.0, started + sent / rate - time.monotonic()) if rate else 0.0)
                part = table.slice(start, size)
                feeder.send(part)
                sent += len(part)
    print(
        f"Sent {sent:,} rows to {public(uri)}." + (f" {unread:,} could not be read." if unread else ""), file=sys.stderr
    )
