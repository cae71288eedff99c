"""From a source's columns to a filter's signals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.arrow_types import as_array, is_list
from ssqp_stream.features.cells.keys import row_labels
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.times import seconds
from ssqp_stream.features.schema import Converted
from ssqp_stream.features.spec import BeamformerSpec, FilterSpec, Signal
from ssqp_stream.io.base import Chunk
from ssqp_stream.io.columns import find_column, find_columns
from ssqp_stream.problem.rows import Rows


@dataclass(frozen=True)
class SignalSchema:
    """No row is rejected: a gap keeps its place in time, as NaN. A row's target is its key."""

    channels: Sequence[Sequence[str]]  # the inputs, then the desired signal: each a column, I and Q, or none
    key: str | None
    missing: Sequence[str | float]
    rate: int | None  # samples a second, if the source says
    time: str | None = None  # the column by which an alarm is dated

    @classmethod
    def infer(cls, spec: FilterSpec, missing: Sequence[str | float], table: pa.Table) -> "SignalSchema":
        names = table.column_names

        def channel(signal: Signal) -> list[str]:
            if isinstance(signal, dict) and set(signal) != {"i", "q"}:
                raise InputError('[filter]: write a complex signal as {i = "column", q = "column"}.')
            return [
                find_column(part, names)
                for part in ([signal["i"], signal["q"]] if isinstance(signal, dict) else [signal])
            ]

        if spec.names_files:
            channels = [[name] for name in names]
        else:
            channels = [
                *map(channel, spec.input if isinstance(spec.input, list) else [spec.input]),
                [] if isinstance(spec, BeamformerSpec) else channel(spec.desired),
            ]
        for name in (name for channel in channels for name in channel if is_list(table[name].type)):
            raise InputError(f"[filter]: the column {name!r} holds lists. Give one column for each channel.")
        rate = (table.schema.metadata or {}).get(b"sample_rate")
        return cls(channels, find_column(spec.key, names) if spec.key else None, list(missing), rate and int(rate))

    @property
    def names(self) -> list[str]:
        return [name for channel in self.channels for name in channel]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.names, *filter(None, [self.key, self.time])]))

    @property
    def cells(self) -> Cells:
        return Cells(self.missing)

    def convert(self, chunk: Chunk) -> Converted:
        table = chunk.table
        cells = self.cells
        values = np.column_stack(
            [cells.numbers(as_array(table[name])) for name in find_columns(self.names, table.column_names)]
        )
        rows = Rows.of(values)
        if self.key is not None:
            keys = as_array(table[find_column(self.key, table.column_names)])
            rows = Rows.of(values, row_labels(keys, self.key, cells))
        if self.time is not None:
            rows = replace(rows, times=seconds(as_array(table[find_column(self.time, table.column_names)]), cells))
        return Converted(rows, {})

    def signals(self, values: Array) -> tuple[Array, Array]:
        """The input, as (n, channels), and the desired signal, which is 0 if it has no column."""
        columns = iter(values.T)
        signals = [
            next(columns) if len(channel) == 1 else next(columns) + 1j * next(columns)
            for channel in self.channels
            if channel
        ]
        if not self.channels[-1]:
            signals.append(np.zeros(len(values)))
        return np.column_stack(signals[:-1]), signals[-1]
