"""Text tables."""

import csv
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ssqp_stream.jobs.columns import find_columns
from ssqp_stream.jobs.protocols import Fault
from ssqp_stream.jobs.spec import SourceSpec


class Delimited:
    def __init__(self, head: bytes, spec: SourceSpec, name: str) -> None:
        first = head.split(b"\n", 1)[0]
        line = first.decode("utf-8-sig", errors="replace").strip("\r")
        self._name, self._delimiter = (
            name,
            spec.delimiter or max(",\t; ", key=lambda d: line.count(d) / (1 + 99 * (d == " "))),
        )
        cells = next(csv.reader([line], delimiter=self._delimiter), [])
        header = any(re.search(r"[^\d\s.eE+-]|^[eE]$", cell) for cell in cells) if spec.header is None else spec.header
        self._names = cells if header else [f"column_{place}" for place in range(1, len(cells) + 1)]
        self.data_start = len(first) + 1 if header else 0

    def boundary(self, block: bytes) -> int:
        return block.rfind(b"\n") + 1

    def resync(self, block: bytes) -> int | None:
        return block.find(b"\n") + 1 or None

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]:
        names = self._names if columns is None else find_columns(columns, self._names, self._name)
        try:
            return self._parse(block, names, pa.float64())
        except pa.ArrowInvalid:
            return self._parse(block, names, pa.string())

    def _parse(self, block: bytes, names: list[str], kind: pa.DataType) -> tuple[pa.Table, dict[int, Fault]]:
        faults = {}

        def skip(row: Any) -> str:
            faults[row.number - 1] = Fault(f"the row does not have {row.expected_columns} fields", row.text)
            return "skip"

        table = pa.csv.read_csv(
            pa.BufferReader(block),
            pa.csv.ReadOptions(column_names=self._names, use_threads=False, block_size=len(block) + 1),
            pa.csv.ParseOptions(delimiter=self._delimiter, invalid_row_handler=skip),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, kind), include_columns=names),
        )
        if faults:
            gaps = np.isin(np.arange(len(table) + len(faults)), list(faults))
            table = table.take(pa.array(np.cumsum(~gaps) - 1, mask=gaps))
        return table, faults

    def line_of(self, block: bytes, row: int) -> int:
        filled = [number for number, line in enumerate(block.split(b"\n")) if line.strip(b"\r")]
        return filled[min(row, len(filled) - 1)]
