"""Decodes blocks of a text table. A clean block costs one call of Arrow's parser."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ssqp_connectors.formats.decoding import legacy_to_utf8
from ssqp_connectors.formats.sniffing.breaks import breaks, folded
from ssqp_connectors.formats.sniffing.cells import are_a_scale
from ssqp_connectors.formats.sniffing.dialect import Dialect, sniff
from ssqp_connectors.formats.sniffing.rows import RowFinder
from ssqp_connectors.formats.sniffing.syntax import Syntax, occurrences
from ssqp_stream.features.cells.arrow_types import as_array
from ssqp_stream.features.cells.spellings import BLANKS
from ssqp_stream.io.base import Fault
from ssqp_stream.io.columns import UNNAMED, present_columns
from ssqp_stream.io.nested import root_columns
from ssqp_stream.io.numbers import decimal_mark, with_decimal_point
from ssqp_stream.io.spec import SourceSpec

_NULLS = sorted({spelling for word in BLANKS for spelling in (word, word.upper())} | {"NaN"})
_TOTAL = "the row is a total (if it is data, set [source] totals = false)"
Decoded = tuple[pa.Table, dict[int, Fault]]


@lru_cache(maxsize=1)
def _dialect_of(head: bytes, spec: str, name: str) -> Dialect:
    """Each lane of a file asks again."""
    return sniff(legacy_to_utf8(head).decode("utf-8-sig"), SourceSpec.model_validate_json(spec), name)


class Delimited:
    """Decodes CSV and its relatives, in the dialect that the first lines show."""

    def __init__(self, head: bytes, spec: SourceSpec, name: str) -> None:
        self._name = name
        self._spec = spec
        dialect = _dialect_of(head, spec.model_dump_json(), name)
        self._dialect = dialect
        self.data_start = min(
            len(head), sum(len(line) + 1 for line in head.split(b"\n", dialect.skipped)[: dialect.skipped])
        )
        self.description = dialect.findings
        self._rows = RowFinder(dialect, spec)
        self.boundary = self._rows.boundary
        self.resync = self._rows.resync
        self._named_by_numbers = are_a_scale(dialect.names)
        self._verbatim = present_columns(spec._verbatim, dialect.names)
        self._numeric = dialect.typed - self._verbatim

    def decode(self, block: bytes, columns: Sequence[str] | None) -> Decoded:
        syntax = self._dialect.syntax
        all_names = self._dialect.names
        names = all_names if columns is None else root_columns(columns, all_names, self._name)
        table, faults = self._decoded(block, names, self._rows)
        if faults and self._spec.escapes is None and not syntax.escapes and b'\\"' in block:
            # The first lines had nothing to escape.
            escaped = RowFinder(replace(self._dialect, syntax=replace(syntax, escapes=True)), self._spec)
            return min((table, faults), self._decoded(block, names, escaped), key=lambda parsed: len(parsed[1]))
        return table, faults

    def _decoded(self, block: bytes, names: list[str], rows: RowFinder) -> Decoded:
        block = rows.syntax.standard(block)
        if not rows.need_care(block):
            table, faults = self._typed(block, names, rows.syntax)
            # Each line is a row, unless it is empty, is within quotes, or was swallowed by a stray quote.
            swallowed = b'"' in block and len(table) < occurrences(block, b"\n", -1) + 1
            if not (faults or swallowed or (all(map(_has_gap, table.columns)) and rows.empty.search(block))):
                return table, faults
        found = list(rows.records(block))
        # With too many cells, a total becomes a row of nulls.
        misfit = rows.syntax.mark * len(self._dialect.names)
        table, faults = self._typed(
            b"\n".join(misfit if misfitting.total else misfitting.text for misfitting in found), names, rows.syntax
        )
        faults |= {
            row: Fault(_TOTAL, legacy_to_utf8(misfitting.text).decode())
            for row, misfitting in enumerate(found)
            if misfitting.total
        }
        return table, {
            row: replace(fault, text=rows.syntax.restored(fault.text, "\\")) for row, fault in faults.items()
        }

    def _typed(self, block: bytes, names: list[str], syntax: Syntax) -> Decoded:
        """Numbers where the first lines had them. If that fails, text, so that a bad cell costs only its row."""
        if not re.search(rb"[^\r\n]", block):
            return pa.table({name: pa.nulls(0) for name in names}), {}
        typed = () if self._dialect.decimal is None and _has_only_three_decimals(block) else self._numeric
        try:
            table, faults = self._parse(block, {name: pa.float64() if name in typed else pa.string() for name in names})
        except pa.ArrowInvalid:
            table, faults = self._parse(block, dict.fromkeys(names, pa.string()))
        if pa.string() not in table.schema.types:
            return table, faults
        texts = {
            name: as_array(column)
            for name, column in zip(names, table.columns, strict=True)
            if column.type == pa.string()
        }
        return pa.table(dict(zip(names, table.columns, strict=True)) | self._tidied(texts, syntax)), faults

    def _parse(self, block: bytes, types: dict[str, pa.DataType]) -> Decoded:
        faults = {}
        dialect = self._dialect

        def skip(row: Any) -> str:
            faults[row.number - 1] = Fault(f"the row does not have {row.expected_columns} fields", row.text)
            return "skip"

        table = pa.csv.read_csv(
            # Arrow decodes a bad row's text for the handler, and cannot if it is not UTF-8.
            pa.BufferReader(legacy_to_utf8(block)),
            pa.csv.ReadOptions(column_names=dialect.names, use_threads=False, block_size=4 * len(block) + 1),
            pa.csv.ParseOptions(
                delimiter=dialect.syntax.delimiter, invalid_row_handler=skip, newlines_in_values=b'"' in block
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

    def _tidied(self, texts: dict[str, pa.Array], syntax: Syntax) -> dict[str, pa.Array]:
        """Trimmed and unescaped, and with each number in its plain form."""
        dialect = self._dialect
        marked = {}
        for name, text in texts.items():
            text = pc.utf8_trim(pc.utf8_trim_whitespace(text), '"')
            for character, stand_in in syntax.stand_ins.items() if syntax.escapes else ():
                text = pc.replace_substring(text, stand_in.decode(), character.decode())
            texts[name] = text
            if name not in self._verbatim:
                marked[name] = _marked(text, name in self._numeric)
        marked = {name: marks for name, marks in marked.items() if marks.true_count}
        numbers = (texts[name] for name in marked if name in self._numeric)
        decimal = dialect.decimal or decimal_mark(
            [_some_cells(column) for column in numbers], dialect.syntax.delimiter, self._name
        )
        for name, marks in marked.items():
            plain = with_decimal_point(texts[name].filter(marks), decimal or ".")
            texts[name] = pc.replace_with_mask(texts[name], marks, plain)
        return texts

    def first_lines(self, block: bytes) -> list[int]:
        return [row.line for row in self._rows.records(self._dialect.syntax.standard(block))]

    def rows_among(self, block: bytes, records: int) -> int:
        """How many of the block's first records are rows, where a comment counts as a record."""
        with_comments = RowFinder(self._dialect, self._spec.model_copy(update={"comments": False}))
        after = next(islice(with_comments.records(self._dialect.syntax.standard(block)), records, None), None)
        return sum(after is None or line < after.line for line in self.first_lines(block))

    def is_irregular(self, table: pa.Table, faults: dict[int, Fault]) -> bool:
        """A header among the rows has another length, or puts words among the numbers, unless it is one of numbers."""
        if self._spec.table == "all" or not any(self._dialect.numeric):
            return False
        worded = (field.type == pa.string() and field.name in self._dialect.typed for field in table.schema)
        return bool(faults) or self._named_by_numbers or any(worded)

    def second_table(self, block: bytes) -> int | None:
        """The line at which it begins. A followed log may begin anew under the same header."""
        syntax = self._dialect.syntax
        names = [name for name in self._dialect.names if not name.startswith(UNNAMED)]
        found = breaks(syntax.standard(legacy_to_utf8(block)).split(b"\n"), syntax, names)
        for found_break in found:
            if not (self._spec.follow and folded(found_break.header) in ([], folded(names))):
                return found_break.line
        return None


def _has_gap(column: pa.ChunkedArray) -> bool:
    return bool(column.null_count or (column.type == pa.string() and pc.any(pc.equal(column, "")).as_py()))


def _has_only_three_decimals(block: bytes) -> bool:
    """Then its points may group thousands. Fifty of them are enough to tell."""
    return b"." in block and {len(fraction[0]) for fraction in islice(re.finditer(rb"\.\d+", block), 50)} == {4}


def _marked(text: pa.Array, numeric: bool) -> pa.Array:
    """Which cells have a mark before a digit. Patterns are slow, so among words only those that begin otherwise."""
    pattern = r"\d[^\w]\d|^\W*,\d"
    if numeric:
        return pc.match_substring_regex(text, pattern).fill_null(False)
    first = pc.binary_slice(text.cast(pa.binary()), 0, 1).view(pa.string())
    others = pc.invert(pc.ascii_is_alpha(first)).fill_null(False)
    return pc.replace_with_mask(others, others, pc.match_substring_regex(text.filter(others), pattern))


def _some_cells(text: pa.Array) -> list[str]:
    """The first, and the first that have a mark."""
    marked = text.filter(pc.match_substring_regex(text, "[.,]"))
    return [*text[:1000].drop_null().to_pylist(), *marked[:2000].to_pylist()]
