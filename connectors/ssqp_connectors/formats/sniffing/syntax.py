"""How lines divide into cells: the delimiter, the escapes and the comments."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ssqp_connectors.formats.sniffing.cells import is_blank, is_number

SPACES = " "  # as a delimiter: any run of spaces and tabs
MOST_QUOTED_LINES = 1000
# A spreadsheet's error values also begin with #.
COMMENT = r"[ \t]*#(?!N/A|DIV/0|VALUE|REF|NUM|NAME|NULL)"
# Prose is full of spaces and commas, so those count for less.
_WEIGHTS = {";": 1.0, "\t": 1.0, ",": 0.8, "|": 1.0, SPACES: 0.5}
_STAND_INS = b"\1\2\3"


def occurrences(block: bytes, character: bytes, end: int | None = None) -> int:
    """Several times as fast as `bytes.count` on a large block."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8)[:end] == character[0]))


class Record(NamedTuple):
    """One row, title, comment or empty line."""

    line: int  # from 0
    end: int
    cells: list[str]
    text: str
    comment: bool = False


@dataclass(frozen=True)
class Syntax:
    """A delimiter, and whether a backslash escapes it, a quote or itself."""

    delimiter: str
    escapes: bool = False

    @cached_property
    def mark(self) -> bytes:
        return self.delimiter.encode()

    @cached_property
    def stand_ins(self) -> dict[bytes, bytes]:
        """Arrow's parser would take the backslash out of \\N, so escaped characters pass it as control characters."""
        return {character: bytes([code]) for character, code in zip((b"\\", b'"', self.mark), _STAND_INS, strict=True)}

    def unescaped(self, block: bytes) -> bytes:
        if not self.escapes or b"\\" not in block:
            return block
        for character, stand_in in self.stand_ins.items():
            block = block.replace(b"\\" + character, stand_in)
        return block

    def restored(self, text: str, escape: str = "") -> str:
        for character, stand_in in self.stand_ins.items() if self.escapes else ():
            text = text.replace(stand_in.decode(), escape + character.decode())
        return text

    def standard(self, block: bytes) -> bytes:
        """The same lines, as RFC 4180 would have them."""
        block = self.unescaped(block)
        if self.delimiter == SPACES:
            codes = np.frombuffer(b"\n" + block.replace(b"\t", b" ").replace(b"\r", b" ") + b"\n", np.uint8)
            codes = codes[np.append(True, (codes[1:] != 32) | ((codes[:-1] != 32) & (codes[:-1] != 10)))]
            return bytes(codes).replace(b" \n", b"\n")[1:-1]
        if b'"' in block and self._may_pad_quotes(block):
            # A quote opens a cell only at its very start. A doubled one within a cell keeps its space.
            mark = re.escape(self.mark)
            return re.sub(rb' (?<![^%s\n] ) *(?="(?!"[^%s\r\n]))' % (mark, mark), b"", block)
        return block

    def _may_pad_quotes(self, block: bytes) -> bool:
        """A pattern would stop at every space of a long text."""
        codes = np.frombuffer(block, np.uint8)
        spaces = np.flatnonzero((codes[1:] == ord('"')) & (codes[:-1] == ord(" ")))
        before = codes[np.maximum(spaces - 1, 0)]
        follows_edge = np.isin(before, [self.mark[0], *b" \n"])
        second, third = codes[np.minimum(spaces + np.array([[2], [3]]), len(codes) - 1)]
        is_doubled = (second == ord('"')) & ~np.isin(third, [*self.mark, *b"\r\n"]) & (spaces + 3 < len(codes))
        return bool((follows_edge & ~is_doubled).any())

    @cached_property
    def _cell(self) -> re.Pattern[bytes]:
        return re.compile(b'(?:"(?:[^"]|"")*+"[^"%s\n]*+|(?!")[^%s\n]*+)(?:%s|\r?\\Z)' % (3 * (re.escape(self.mark),)))

    def split(self, record: bytes) -> list[bytes] | None:
        """The cells of a standard record, with their quotes. None if a quote is left open."""
        if b'"' not in record:
            return record.split(self.mark)
        at = 0
        cells = []
        while match := self._cell.match(record, at):
            at = match.end()
            cells.append(match[0].removesuffix(self.mark))
            if at == len(record):
                return cells + [b""] * match[0].endswith(self.mark)
        return None

    def cells(self, line: bytes) -> list[str]:
        """The text of a standard line's cells."""
        return [cell.decode(errors="replace").strip().strip('"') for cell in self.split(line) or line.split(self.mark)]

    def records(self, lines: Sequence[str], comment: re.Pattern[str] | None) -> Iterator[Record]:
        standard_lines = [f"{line}\n" for line in self.standard("\n".join(lines).encode()).decode().split("\n")]
        at = 0
        while at < len(lines):
            is_comment = bool(comment and comment.match(standard_lines[at]))
            count = 1
            cells = standard_lines[at].split(self.delimiter)
            if '"' in standard_lines[at]:
                following = (standard_lines[k] for k in range(at, len(standard_lines)))
                reader = csv.reader(
                    islice(following, 1 if is_comment else MOST_QUOTED_LINES), delimiter=self.delimiter, strict=True
                )
                try:
                    cells = next(reader)
                    count = reader.line_num
                except csv.Error:
                    # A stray quote must not swallow the lines after it.
                    cells = self.cells(standard_lines[at].rstrip().encode())
            yield Record(at, at + count, [cell.strip().strip('"') for cell in cells], lines[at], is_comment)
            at += count


def usual_width(rows: Sequence[list[str]]) -> tuple[int, float]:
    """The number of cells that looks most like a table's, and the evidence, from 0 to 1.3.

    A table's rows stand together and hold numbers. How many they are counts for little, since titles may be more.
    """
    places = defaultdict(list)
    for place, row in enumerate(rows):
        places[len(row)].append(place)
    best = (0.0, 0, 0)
    for width, row_numbers in places.items():
        cells = [cell for place in row_numbers[-20:] for cell in rows[place][:200] if not is_blank(cell)]
        numbers = sum(map(is_number, cells)) / max(len(cells), 1)
        density = len(row_numbers) / (row_numbers[-1] - row_numbers[0] + 1)
        size = len(row_numbers) / (len(row_numbers) + 2) * (len(row_numbers) / len(rows)) ** 0.1
        # Later rows win a tie, since titles come first.
        best = max(best, ((0.3 + numbers) * density * size, row_numbers[-1], width))
    return best[2], best[0]


def _rows(syntax: Syntax, lines: Sequence[str]) -> list[list[str]]:
    return [record.cells for record in syntax.records(lines, None) if any(record.cells)]


def ranked(lines: Sequence[str], delimiter: str | None, escapes: bool | None) -> list[tuple[float, Syntax]]:
    """Each possible syntax of these lines, which hold no comments, with its evidence. The best comes first."""
    text = "\n".join(lines)
    found = []
    # Numbers that are aligned with spaces are cells, whatever tabs stand among them.
    aligned = 2 * sum(bool(re.search(r"\d  +-?\d", line)) for line in lines) > len(lines)
    weights = _WEIGHTS | ({"\t": _WEIGHTS[SPACES] / 2} if aligned else {})
    for separator in [delimiter] if delimiter else [mark for mark in _WEIGHTS if mark in text] or ";":
        mark = re.escape(separator)
        choices = [False, True] if '\\"' in text or f"\\{separator}" in text else [False]
        # In "C:\" the quote closes its cell. One in the midst of a cell must be escaped, and that settles a tie.
        choices = choices[::-1] if re.search(rf'[^\\]\\"[^"{mark}\r\n]', text) else choices
        for syntax in (Syntax(separator, choice) for choice in (choices if escapes is None else [escapes])):
            width, evidence = usual_width(_rows(syntax, lines))
            found.append(((width > 1) * evidence * weights.get(separator, 1.0), syntax))
    return sorted(found, key=lambda entry: -round(entry[0], 6))


def is_list_of_texts(lines: Sequence[str], syntax: Syntax) -> bool:
    """Whether this is one heading over sentences, whose spaces and commas are their own."""
    rows = _rows(syntax, lines)
    spaces = syntax.delimiter == SPACES
    width = usual_width(rows[1:])[0]
    cells = [cell for row in rows[1:] for cell in row[:200]]
    numbers = sum(is_number(cell) or is_blank(cell) for cell in cells)
    if 10 * numbers >= 3 * len(cells) or not (len(rows[0]) == 1 or (spaces and len(rows[0]) != width)):
        return False
    # A table of words under a title has rows of one length.
    even = sum(len(row) == width for row in rows[1:]) >= 0.8 * (len(rows) - 1)
    return not (width > 1 and len(rows) > 3 and even and (not spaces or numbers >= len(rows) - 2))
