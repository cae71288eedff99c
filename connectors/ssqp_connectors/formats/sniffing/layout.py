"""Which line is the header, and which cell each name belongs to."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ssqp_connectors.formats.sniffing.cells import (
    are_a_scale,
    are_data,
    are_units,
    is_blank,
    is_number,
    is_word,
    is_year,
    trimmed,
)
from ssqp_connectors.formats.sniffing.syntax import SPACES, Record, Syntax, usual_width
from ssqp_stream.errors import InputError
from ssqp_stream.io.columns import UNNAMED, check_width
from ssqp_stream.io.spec import SourceSpec

_CELLS = 20_000
# The heading of a column of labels. Rows that begin with their labels under it have no further names.
_LABEL = re.compile(r"(?i)(.*[ _.])?(id|name|label|key|code|date|time|country|region|state|city|area|entity|sample)")


@dataclass(frozen=True)
class Layout:
    """A table's columns and its first rows."""

    names: list[str]
    header: Record | None
    skipped: int  # lines before the first row, the header included
    rows: list[Record]
    columns: list[list[str]]  # some of each one's filled cells
    numeric: list[bool]
    least: int  # cells that a row must have, since the last may be optional
    row_names: bool = False


def _columns(rows: Sequence[list[str]], width: int) -> list[list[str]]:
    rows = rows[-max(3, _CELLS // max(width, 1)) :]
    return [[row[j] for row in rows if j < len(row) and not is_blank(row[j])] for j in range(width)]


def _numeric(columns: list[list[str]]) -> list[bool]:
    return [
        all(map(is_number, column[:: len(column) // 20 + 1] or [""])) or 2 * sum(map(is_number, column)) > len(column)
        for column in columns
    ]


class LayoutFinder:
    """Reads one table's records, titles and comments among them. Each guess leaves a sentence in `doubts`."""

    def __init__(self, records: Sequence[Record], syntax: Syntax, spec: SourceSpec, name: str) -> None:
        self._all = records
        self._syntax = syntax
        self._spec = spec
        self._name = name
        self._records = [record for record in records if any(record.cells) and not record.comment]
        self._spaces = syntax.delimiter == SPACES
        self._width = usual_width([record.cells for record in self._records])[0]
        check_width(self._width, name, "Check [source] delimiter.")
        body = [record.cells for record in self._records if len(record.cells) == self._width]
        columns = _columns(body[len(body) > 1 :], self._width)
        self._numeric = _numeric(columns)
        self._filled = max((j for j, column in enumerate(columns, 1) if column), default=self._width)
        self.doubts: dict[str, str] = {}

    @cached_property
    def _first(self) -> int:
        """The first record that is surely a row. In a table of words, none is."""
        found = (
            k
            for k, record in enumerate(self._records)
            if are_data(record.cells, self._numeric) and not self._is_scale(k)
        )
        return next(found, len(self._records))

    def _is_scale(self, place: int) -> bool:
        """Whether a line of numbers is a header, as in country,2019,2020."""
        cells = self._records[place].cells
        below = [record.cells for record in self._records[place + 1 : place + 21]]
        numbers = [j for j, cell in enumerate(cells) if is_number(cell)]
        lone_year = len(numbers) == 1 and is_year(cells[numbers[0]]) and bool(_LABEL.fullmatch(cells[0]))
        if self._spec.header is False or not (lone_year or are_a_scale(cells)):
            return False
        alike = sum(are_a_scale(row) or all(is_year(row[j]) for j in numbers if j < len(row)) for row in below)
        above = self._records[place - 1] if place else None
        headed = above and len(trimmed(above.cells)) == len(trimmed(cells)) and all(map(is_word, above.cells[1:]))
        adjoins = above and above.end == self._records[place].line and not self._is_prose(above, self._records[place])
        return 2 * alike <= len(below) and not (headed and adjoins and not (self._spaces and len(numbers) > 2))

    def _is_prose(self, record: Record, row: Record) -> bool:
        spaced = f"{self._syntax.delimiter} "
        return not self._spaces and spaced in record.text and spaced not in row.text

    @cached_property
    def _lengths(self) -> set[int]:
        rows = self._records[self._first :] or self._records[1:]
        return {self._width, *(len(record.cells) for record in rows), *(len(trimmed(record.cells)) for record in rows)}

    def _headings(self, record: Record) -> list[str]:
        """NumPy writes its header as a comment. Between aligned columns, a heading may have a space of its own."""
        cells = trimmed(record.cells)
        if record.comment and cells[0] == "#" and (self._spaces or len(cells) > self._width):
            cells = cells[1:]
        elif record.comment:
            cells = [cells[0].removeprefix("# "), *cells[1:]]
        if self._spaces and len(cells) > self._width:
            aligned = re.split(r"\s\s+|\t", record.text.strip().removeprefix("#").strip())
            return aligned if len(aligned) == self._width else cells
        return cells

    def _merit(self, record: Record) -> tuple[int, bool, bool]:
        """Titles are shorter than a header, or are prose. A line of units may be as long."""
        cells = self._headings(record)
        exact = len(cells) in self._lengths
        if not cells or (not exact and (record.comment or (self._spaces and len(cells) != self._width - 1))):
            return 0, False, False
        filled = sum(map(bool, cells)) + (not cells[0] and all(cells[1:]))
        prose = self._first < len(self._records) and self._is_prose(record, self._records[self._first])
        return min(filled, self._filled), exact, not (prose or are_units(cells))

    def _may_name(self, place: int) -> bool:
        """A row with gaps or a bad cell may come before the first sure one."""
        cells = self._records[place].cells
        if self._first == len(self._records):
            return len(cells) >= self._width - 1
        numeric_cells = [cell for cell, wanted in zip(cells, self._numeric, strict=False) if wanted]
        words = sum(map(is_word, numeric_cells))
        numbers = sum(map(is_number, numeric_cells))
        return words > numbers or (not place and words == numbers) or self._is_scale(place)

    def _header(self) -> Record | None:
        spec = self._spec
        records = self._records
        if spec.header is False or not records:
            return None
        if spec.header and spec.skip is not None:
            return next(record for record in self._all if any(record.cells))
        worded = self._first == len(records)
        end = records[min(self._first, len(records) - 1)].line + worded
        above = [record for k, record in enumerate(records[: self._first]) if self._may_name(k)]
        comments = [
            record for record in self._all if record.comment and record.line < (records[0].line if worded else end)
        ][-3:]
        comments = [record for record in comments if not any(map(is_number, record.cells))]
        best = max(map(self._merit, above), default=(0, False, False))
        commented = max(map(self._merit, comments), default=(0, False, False))
        # Above words, #name<tab>name is a header, though the line below it would also do.
        tight = worded and bool(comments) and self._merit(comments[-1])[1] and comments[-1].text[1:2].isalpha()
        if commented[0] >= self._filled and (commented[:2] > best[:2] or tight):
            above = comments[::-1] if commented[2] else comments
            best = commented
        elif worded and above:
            # Among words, nothing tells a header from a row but its place.
            return next(
                record for record in above if self._merit(record)[:2] >= (min(best[0], self._filled - 1), best[1])
            )
        if 2 * best[0] <= sum(self._numeric) or not best[0]:
            return records[max(0, self._first - 1)] if spec.header else None
        return self._chosen([record for record in above if self._merit(record) == best], best[2])

    def _chosen(self, equals: list[Record], plain: bool) -> Record:
        """A table begins anew after an empty line. Any title may split into as many words, but seldom as many cells."""
        gap = max(
            (record.line for record in self._all if record.line < equals[-1].line and not any(record.cells)), default=-1
        )
        equals = [record for record in equals if gap < record.line]
        chosen = equals[-1 if self._spaces and plain and not equals[0].comment else 0]
        if not chosen.comment and (other := next((record for record in equals if record != chosen), None)):
            self.doubts["skip"] = (
                f"Line {chosen.line + 1} of {self._name} is taken as the header, but line {other.line + 1} could be."
                f" If it is, set [source] skip = {other.line} and header = true."
            )
        return chosen

    def _checked(self, header: Record, given: list[str], rows: list[Record]) -> list[str]:
        """The names, less an empty first one that no row has a cell for."""
        place = f"line {header.line + 1} of {self._name}"
        longest = max(len(record.cells) for record in rows)
        if self._spec.header is None and all(map(is_number, given)) and given[0] != "0":
            self.doubts["header"] = f"The numbers on {place} are taken as names. If not, set [source] header = false."
        if len(given) == longest + 1 and not given[0]:
            return given[1:]
        if len(given) > longest:
            self.doubts["least cells"] = (
                f"The header on {place} has more names than any row has cells, so {given[-1]!r} is taken to be empty."
                " If another name is the spare one, remove it."
            )
        return given

    def _has_row_names(self, header: Record, given: list[str], rows: list[Record]) -> bool:
        """Raises InputError if most rows have cells without a name, and nothing shows which cells those are."""
        longer = [record for record in rows if len(record.cells) > len(header.cells) - (header.cells[0] == "#")]
        longer = [record for record in longer if len(trimmed(record.cells)) > len(given)]
        if self._spec.row_names is not None or 2 * len(longer) <= len(rows):
            return bool(self._spec.row_names)
        shorter = [
            record for record in rows if len(record.cells) == len(given) and are_data(record.cells, self._numeric)
        ]
        if shorter and all(is_word(record.cells[len(given)]) for record in longer):
            return False
        # R gives its column of row names no heading, and quotes both or leaves room above them. Numbered
        # headings show the same.
        quoted = all(record.text.lstrip().startswith('"') for record in (header, *longer)) and not _LABEL.fullmatch(
            given[0]
        )
        numbered = len(given) > 2 and len({heading.rstrip("0123456789") for heading in given}) == 1
        distinct = len({record.cells[0] for record in longer}) == len(longer)
        indented = self._spaces and header.text[:1].isspace() and not longer[0].text[:1].isspace()
        labelled = quoted or indented or (numbered and all(is_word(record.cells[0]) for record in longer))
        if labelled and distinct and not shorter and self._filled == len(given) + 1:
            return True
        raise InputError(
            f"{self._name}: the header on line {header.line + 1} has {len(given)} names, and line"
            f" {longer[0].line + 1} has {len(trimmed(longer[0].cells))} cells. Set [source] row_names to true if the"
            " first cell has no name, or to false if the last has none. If that line is a title, set header = false."
        )

    def _headless_start(self) -> int:
        """Rows that are mostly gaps may come before the first sure one."""
        records = self._records
        first = self._first % max(len(self._records), 1)
        while first and len(cells := records[first - 1].cells) == self._width:
            if any(wanted and is_word(cell) for cell, wanted in zip(cells, self._numeric, strict=True)):
                break
            first -= 1
        if first and self._spec.header is None and sum(map(is_word, records[first - 1].cells)) > self._spaces + 1:
            above = records[first - 1]
            self.doubts["header"] = (
                f"{self._name} is taken to have no header, since line {above.line + 1} has {len(trimmed(above.cells))}"
                f" names for rows of {self._width} cells. Mend that line, or set [source] header = false."
            )
        return records[first - 1].end if first else 0

    def _least(self, names: list[str], numeric: list[bool], rows: list[Record]) -> int:
        """Closing columns of text may be left off. Those of numbers may if many rows do, and a delimiter is no gap."""
        named = max((j for j, name in enumerate(names, 1) if not name.startswith(UNNAMED)), default=0)
        least = max((j for j, is_numeric in enumerate(numeric[:named], 1) if is_numeric), default=named)
        short = [
            len(record.cells)
            for record in rows
            if 1 < len(record.cells) < least and not any(map(is_word, record.cells[1:]))
        ]
        if self._spaces or len(short) < max(2, 0.1 * len(rows)):
            return least
        self.doubts["least cells"] = (
            f"Some rows of {self._name} are short, and are taken to lack {names[least - 1]!r} at their end."
        )
        return min(short)

    def layout(self) -> Layout:
        header = self._header()
        skipped = header.end if header else self._headless_start()
        rows = [record for record in self._records if record.line >= skipped]
        given = [self._syntax.restored(heading) for heading in self._headings(header)] if header else []
        given = self._checked(header, given, rows) if header and given and rows else given
        row_names = bool(header and given and self._has_row_names(header, given, rows))
        width = max(self._width, len(given) + row_names)
        if self._spec.row_names is False:
            width = max([width, *(len(record.cells) for record in rows if are_data(record.cells, self._numeric))])
        check_width(width := max(width, 1), self._name, "Check [source] delimiter.")
        names = _names([""] * row_names + given, width) if header else [f"column_{j}" for j in range(1, width + 1)]
        columns = _columns([record.cells for record in rows if min(2, width) <= len(record.cells) <= width + 1], width)
        # Titles and notes below the table are not to decide what its columns hold.
        numeric = [
            seems_numeric or sure
            for seems_numeric, sure in zip(_numeric(columns), self._numeric + [False] * width, strict=False)
        ]
        least = self._least(names, numeric, rows) if header else width
        return Layout(names, header, skipped, rows, columns, numeric, least, row_names)


def _names(given: list[str], width: int) -> list[str]:
    names = []
    seen = Counter[str]()
    for place, name in enumerate([*given, *[""] * (width - len(given))], 1):
        name = " ".join(name.split()) or f"{UNNAMED}{place}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
