"""Decodes blocks of a text table. A clean block costs one call of Arrow's parser."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ssqp_connectors.formats.decoding import legacy_to_utf8
from ssqp_connectors.formats.dialect import SPACES, Dialect, decimal_mark, detect, number_pattern
from ssqp_stream.features.parsing import BLANKS, as_array
from ssqp_stream.io.base import Fault
from ssqp_stream.io.columns import UNNAMED
from ssqp_stream.io.nested import root_columns
from ssqp_stream.io.spec import SourceSpec

# Lines that a quoted cell may span, and lines that must be whole records where a file is cut.
_MOST_LINES, _SURE_LINES = 1000, 16
_NULLS = sorted({spelling for word in BLANKS for spelling in (word, word.upper())} | {"NaN"})


@lru_cache(maxsize=1)
def _dialect_of(head: bytes, spec: str, name: str) -> Dialect:
    """Each lane of a file asks again."""
    return detect(legacy_to_utf8(head).decode("utf-8-sig"), SourceSpec.model_validate_json(spec), name)


class Delimited:
    """Decodes CSV and its relatives, in the dialect that the first lines show."""

    def __init__(self, head: bytes, spec: SourceSpec, name: str) -> None:
        self._name, self._dialect = name, _dialect_of(head, spec.model_dump_json(), name)
        dialect, mark = self._dialect, re.escape(self._dialect.delimiter.encode())
        self.data_start = min(
            len(head), sum(len(line) + 1 for line in head.split(b"\n", dialect.skipped)[: dialect.skipped])
        )
        self._cell = re.compile(b'(?:"(?:[^"]|"")*+"[^"%s\n]*+|(?!")[^%s\n]*+)(?:%s|\r?\\Z)' % (mark, mark, mark))
        self._empty = re.compile(b'^(?:[ \t\r\x1a%s]|"")++$' % mark, re.MULTILINE)
        self.description = {
            "format": "text table",
            "delimiter": "spaces" if dialect.delimiter == SPACES else dialect.delimiter,
            "decimal": dialect.decimal or ".",
            "header": dialect.header,
            "skip": dialect.skipped - dialect.header,
        }

    def _count(self, record: bytes) -> int | None:
        """Its cells, or None if a quote is left open."""
        if b'"' not in record:
            return record.count(self._dialect.delimiter.encode()) + 1
        at = count = 0
        while match := self._cell.match(record, at):
            at, count = match.end(), count + 1
            if at == len(record):
                return count + match[0].endswith(self._dialect.delimiter.encode())
        return None

    def boundary(self, block: bytes) -> int:
        """A line end inside quotes is no boundary. A quote that stays open for too long is a stray one."""
        last = end = block.rfind(b"\n") + 1
        odd = b'"' in block and block.count(b'"', 0, end) % 2
        for _ in range(_MOST_LINES):
            if not odd:
                return end
            start = block.rfind(b"\n", 0, end - 1) + 1
            if block.count(b'"', start, end) % 2:
                return last if self._count(block[start : end - 1]) else start
            end = start
        return last

    def resync(self, block: bytes) -> int | None:
        lines, at, run = self._spaced(block).split(b"\n")[1:-1], 0, 0
        for index, line in enumerate(lines):
            run = run + 1 if self._count(line) == len(self._dialect.names) else 0
            if run == _SURE_LINES:
                for _ in range(index + 2 - _SURE_LINES // 2):
                    at = block.index(b"\n", at) + 1
                return at
        return None

    def _spaced(self, block: bytes) -> bytes:
        """Runs of spaces and tabs as single spaces, and none at either end of a line."""
        if self._dialect.delimiter != SPACES:
            return block
        codes = np.frombuffer(b"\n" + block.replace(b"\t", b" ").replace(b"\r", b" ") + b"\n", np.uint8)
        codes = codes[np.append(True, (codes[1:] != 32) | ((codes[:-1] != 32) & (codes[:-1] != 10)))]
        return bytes(codes).replace(b" \n", b"\n")[1:-1]

    def decode(self, block: bytes, columns: Sequence[str] | None) -> tuple[pa.Table, dict[int, Fault]]:
        names = self._dialect.names if columns is None else root_columns(columns, self._dialect.names, self._name)
        block = self._spaced(block)
        table, faults = self._typed(block, names)
        # Each line is a row, unless it is empty, is within quotes, or was swallowed by a stray quote.
        swallowed = b'"' in block and len(table) < block.rstrip().count(b"\n") + 1
        if faults or swallowed or (all(map(_has_gap, table.columns)) and self._empty.search(block)):
            table, faults = self._typed(b"\n".join(record for _, record in self._records(block)), names)
        return table, faults

    def _records(self, block: bytes) -> Iterator[tuple[int, bytes]]:
        """The careful way: each record that is not empty, with its first line and with trailing delimiters evened."""
        lines, index = self._empty.sub(b"", block).split(b"\n"), 0
        mark, names = self._dialect.delimiter.encode(), self._dialect.names
        needed = max((k for k, name in enumerate(names, 1) if not name.startswith(UNNAMED)), default=0)
        while index < len(lines):
            first, record = index, lines[index].rstrip(b"\r")
            index += 1
            if (count := self._count(record)) is None:
                closing = (k for k in range(index, min(first + _MOST_LINES, len(lines))) if lines[k].count(b'"') % 2)
                last = next((k for k in closing if self._count(b"\n".join(lines[first : k + 1])) == len(names)), None)
                if last is None:
                    record = record.replace(b'"', b"'")
                else:
                    record, index = b"\n".join(lines[first : last + 1]), last + 1
            elif count > len(names) and record.endswith(mark * (count - len(names))):
                record = record[: len(names) - count]
            elif needed <= count < len(names):
                record += mark * (len(names) - count)
            if record:
                yield first, record

    def _typed(self, block: bytes, names: list[str]) -> tuple[pa.Table, dict[int, Fault]]:
        """Numbers where the first lines had them. If that fails, text, so that a bad cell costs only its row."""
        if not block.strip():
            return pa.table({name: pa.nulls(0) for name in names}), {}
        try:
            table, faults = self._parse(
                block, {name: pa.float64() if name in self._dialect.numeric else pa.string() for name in names}
            )
        except pa.ArrowInvalid:
            table, faults = self._parse(block, dict.fromkeys(names, pa.string()))
        for index, field in enumerate(table.schema):
            if field.type == pa.string():
                table = table.set_column(index, field.name, self._plain_numbers(as_array(table[index]), field.name))
        return table, faults

    def _parse(self, block: bytes, types: dict[str, pa.DataType]) -> tuple[pa.Table, dict[int, Fault]]:
        faults, dialect = {}, self._dialect

        def skip(row: Any) -> str:
            faults[row.number - 1] = Fault(f"the row does not have {row.expected_columns} fields", row.text)
            return "skip"

        table = pa.csv.read_csv(
            # Arrow decodes a bad row's text for the handler, and cannot if it is not UTF-8.
            pa.BufferReader(legacy_to_utf8(block)),
            pa.csv.ReadOptions(column_names=dialect.names, use_threads=False, block_size=4 * len(block) + 1),
            pa.csv.ParseOptions(
                delimiter=dialect.delimiter, invalid_row_handler=skip, newlines_in_values=b'"' in block
            ),
            pa.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=_NULLS,
                decimal_point=dialect.decimal or ".",
            ),
        )
        if faults:
            gaps = np.isin(np.arange(len(table) + len(faults)), list(faults))
            table = table.take(pa.array(np.cumsum(~gaps) - 1, mask=gaps))
        return table, faults

    def _plain_numbers(self, text: pa.Array, name: str) -> pa.Array:
        """Cells that are numbers, without marks between thousands and with a decimal point."""
        text = pc.utf8_trim(pc.utf8_trim_whitespace(text), '"')
        # Patterns are slow, and a cell that begins with a letter is no number.
        worded = pc.ascii_is_alpha(pc.binary_slice(text.cast(pa.binary()), 0, 1).view(pa.string())).fill_null(False)
        if worded.true_count:
            others = pc.invert(worded)
            return pc.replace_with_mask(text, others, self._plain_numbers(text.filter(others), name))
        marked = text.filter(pc.match_substring_regex(text, r"^[-+−(]?\d*[^\w]\d"))
        if not len(marked):
            return text
        known = self._dialect.decimal or (
            name in self._dialect.numeric and decimal_mark(marked[:2000].to_pylist(), self._name)
        )
        decimal = known or "."
        plain = pc.replace_substring_regex(text, rf"[^\d{decimal}eEdD()+−-]", "")
        return pc.if_else(
            pc.match_substring_regex(text, number_pattern(decimal)), pc.replace_substring(plain, ",", "."), text
        )

    def line_of(self, block: bytes, row: int) -> int:
        return next((line for index, (line, _) in enumerate(self._records(self._spaced(block))) if index == row), 0)


def _has_gap(column: pa.ChunkedArray) -> bool:
    return bool(column.null_count or (column.type == pa.string() and pc.any(pc.equal(column, "")).as_py()))
