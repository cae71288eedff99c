"""Which lines of a block are a table's rows, once its dialect is known."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ssqp_connectors.formats.sniffing.cells import are_data, is_number, is_word
from ssqp_connectors.formats.sniffing.dialect import REMARK, Dialect
from ssqp_connectors.formats.sniffing.syntax import COMMENT, MOST_QUOTED_LINES, occurrences
from ssqp_connectors.formats.sniffing.totals import MOST_TOTALS, total_label
from ssqp_stream.io.spec import SourceSpec

# Lines that must be whole rows where a file is cut.
_SURE_LINES = 16
# Lines of notes that may follow a total.
_MOST_NOTES = 100
_COMMENT = re.compile(COMMENT.encode())
_REMARK = re.compile(REMARK.encode())


class Row(NamedTuple):
    """A record, and the block's line on which it begins."""

    line: int
    text: bytes
    total: bool


class RowFinder:
    """Apart from `boundary` and `resync`, its methods take blocks in the standard syntax."""

    def __init__(self, dialect: Dialect, spec: SourceSpec) -> None:
        self.syntax = dialect.syntax
        self._dialect = dialect
        self._spec = spec
        self._width = len(dialect.names)
        self.empty = re.compile(b'^(?:[ \t\r\x1a%s]|"")++$' % re.escape(self.syntax.mark), re.MULTILINE)
        self._comments = spec.comments is not False
        self._anywhere = bool(dialect.totals and dialect.totals.anywhere)

    def _count(self, record: bytes) -> int | None:
        """Its cells, or None if a quote is left open."""
        if b'"' not in record:
            return record.count(self.syntax.mark) + 1
        return ((cells := self.syntax.split(record)) and len(cells)) or None

    def boundary(self, block: bytes) -> int:
        """A row that looks like a total is kept back, since only the table's end shows whether it is one."""
        end = self._last_record_end(block)
        return min([end, *self._closing_totals(block, end, standard=False)])

    def _last_record_end(self, block: bytes) -> int:
        """A line end inside quotes is no boundary. A quote that stays open for too long is a stray one."""
        if self.syntax.escapes:
            block = block.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        last = end = block.rfind(b"\n") + 1
        odd = b'"' in block and occurrences(block, b'"', end) % 2
        for _ in range(MOST_QUOTED_LINES):
            if not odd:
                return end
            start = block.rfind(b"\n", 0, end - 1) + 1
            if block.count(b'"', start, end) % 2:
                line = self.syntax.standard(block[start : end - 1])
                return last if self._count(line) or self._is_comment(line) else start
            end = start
        return last

    def _closing_totals(self, block: bytes, end: int, standard: bool = True) -> list[int]:
        """Where the totals begin that no row of data follows before `end`."""
        found = []
        for _ in range(_MOST_NOTES if self._dialect.totals else 0):
            start = block.rfind(b"\n", 0, max(0, end - 1)) + 1
            line = (block[start:end] if standard else self.syntax.standard(block[start:end])).rstrip(b"\r\n")
            if not end or line.count(b'"') % 2:
                break
            cells = [] if self._is_comment(line) else self.syntax.cells(line)
            if self._dialect.totals and any(map(is_number, cells)) and self._dialect.totals.includes(cells):
                found.append(start)
            elif len(cells) >= self._dialect.least and are_data(cells[:50], self._dialect.numeric[:50]):
                break
            end = start
        return found if len(found) <= MOST_TOTALS else []

    def resync(self, block: bytes) -> int | None:
        """Amid rows, so that no lane begins or ends at a total or between two tables."""
        lines = self.syntax.standard(block).split(b"\n")[1:-1]
        at = 0
        run = 0
        for index, line in enumerate(lines):
            whole = self._dialect.least <= (self._count(line) or -1) <= self._width
            plain = not any(self._dialect.numeric) or (
                re.search(rb"\d", line) and not self._closing_totals(line, len(line))
            )
            run = run + 1 if whole and plain else 0
            if run == _SURE_LINES:
                for _ in range(index + 2 - _SURE_LINES // 2):
                    at = block.index(b"\n", at) + 1
                return at
        return None

    def need_care(self, block: bytes) -> bool:
        """Whether the block has lines that the parser would take for rows."""
        if self._comments and b"#" in block and re.search(rb"#(?<![^\s]#)(?:\s|(?<![^\n]#))", block):
            return True
        return bool(self._anywhere or self._closing_totals(block, len(block)))

    def _is_comment(self, line: bytes) -> bool:
        """In a first column of text, #ff0000 or #12 is a label."""
        if not (self._comments and _COMMENT.match(line)):
            return False
        numeric = self._dialect.numeric
        if self._spec.comments or numeric[0] or line.lstrip()[1:2] in (b" ", b"\t", b""):
            return True
        cells = self.syntax.split(line)
        return cells is not None and (
            not self._dialect.least <= len(cells) <= self._width
            or any(wanted and is_word(cell) for cell, wanted in zip(self.syntax.cells(line), numeric, strict=False))
        )

    def _evened(self, record: bytes, count: int) -> bytes:
        """With the optional cells that it lacks, and without empty cells or a note beyond the last column."""
        mark = self.syntax.mark
        if count < self._width:
            return record + mark * (self._width - count) if count >= self._dialect.least else record
        if record.endswith(mark * (count - self._width)):
            return record[: self._width - count]
        last, beyond = self.syntax.cells(record)[self._width - 1 : self._width + 1]
        noted = self._dialect.numeric[-1] and is_number(last) and is_word(beyond) and not re.search(r"\d", beyond[:1])
        cells = self.syntax.split(record) or []
        if (noted and count == self._width + 1) or not any(cell.strip(b' "') for cell in cells[self._width :]):
            return mark.join(cells[: self._width])
        return record

    def records(self, block: bytes) -> Iterator[Row]:
        """The careful way: each record that is not empty or a comment."""
        totals = {block.count(b"\n", 0, start) for start in self._closing_totals(block, len(block))}
        lines = self.empty.sub(b"", block).split(b"\n")
        index = 0
        while index < len(lines):
            first = index
            record = lines[index].rstrip(b"\r")
            index += 1
            if not record or (b"#" in record and self._is_comment(record)):
                continue
            if b"#" in record and self._comments and self._dialect.numeric[-1]:
                bare = _REMARK.sub(b"", record)
                record = bare if self._count(bare) == self._width else record
            if (count := self._count(record)) is None:
                later = range(index, min(first + MOST_QUOTED_LINES, len(lines)))
                joined = (b"\n".join(lines[first : k + 1]).rstrip(b"\r") for k in later if lines[k].count(b'"') % 2)
                whole = (
                    candidate
                    for candidate in joined
                    if self._dialect.least <= (self._count(candidate) or -1) <= self._width
                )
                record = next(whole, None) or record.replace(b'"', b"'")
                index = index + record.count(b"\n")
                count = self._count(record) or 0
            total = first in totals or bool(
                self._anywhere and "total" in (total_label(self.syntax.cells(record)) or "")
            )
            yield Row(first, record if count == self._width else self._evened(record, count), total)
