"""Where one table ends and another begins: at lines without numbers, among which is a header or a title."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_connectors.formats.sniffing.cells import are_a_scale, is_blank, is_number, is_word, trimmed
from ssqp_connectors.formats.sniffing.syntax import COMMENT, MOST_QUOTED_LINES, SPACES, Syntax
from ssqp_stream.features.cells.arrow_types import as_numpy
from ssqp_stream.text import normalise_name

_COMMENT = re.compile(COMMENT.encode())
# A header stands this near its rows, and so many of those are looked at.
_NEAR = 5


class Break(NamedTuple):
    """The first line after a table's last row, and the next table's header, which may be empty."""

    line: int
    header: list[str]


def folded(cells: Sequence[str]) -> list[str]:
    return [normalise_name(cell) for cell in cells if cell]


def _have_numbers(lines: list[bytes], syntax: Syntax) -> np.ndarray:
    """Which lines have a cell with a digit and no letter. Beyond ASCII, only €, £, ¥ and spaces are not letters."""
    # `pa.array` would import pandas, which takes longer than a small job does.
    buffers = [None, pa.py_buffer(np.cumsum([0, *map(len, lines)], dtype=np.int64)), pa.py_buffer(b"".join(lines))]
    mark = f"\\x{ord(syntax.delimiter):02x}"
    text = pa.Array.from_buffers(pa.large_binary(), len(lines), buffers)
    other = rf"(?:[^A-Za-z#\x80-\xff{mark}]|\xe2[\x80\x82\x88].|\xc2[\xa0\xa3\xa5])*"
    found = pc.match_substring_regex(text, rf"(?:^|{mark}){other}\d{other}(?:[eE][-+]?\d+\s*)?(?:{mark}|$)")
    return np.asarray(as_numpy(pc.and_not(found, pc.match_substring_regex(text, r"^\s*#\s")).cast(pa.int8())))


def _heads(cells: list[str], row: list[str]) -> bool:
    """Whether these could be the names of that row's cells. The first column may have none."""
    names = cells[not cells[0] :] if cells else []
    distinct = len(set(names)) == len(names) > 0 and not any(map(is_blank, names))
    return distinct and len(cells) > 1 and len(row) <= len(cells) + 1 <= 2 * len(row)


def _is_quoted(lines: list[bytes], line: int, syntax: Syntax) -> bool:
    earlier = (lines[k] for k in range(line - 1, max(-1, line - MOST_QUOTED_LINES), -1))
    return syntax.split(next((line for line in earlier if line.count(b'"') % 2), b"").rstrip()) is None


def _header(run: list[list[str]], before: list[str], row: list[str], known: list[str]) -> list[str] | None:
    """Of lines without numbers between two rows. The `known` names with no gap before them head a page, not a table."""
    if not (headers := [cells for cells in run if _heads(cells, row)]):
        return None
    header = next((cells for cells in headers if folded(cells) == known), headers[0])
    if any(2 * sum(map(bool, line)) <= len(header) for line in run):
        return header
    if (names := folded(header)) == known:
        # A title may hold a number, and then it stands before the run.
        return header if any(is_number(b) and is_word(a) for a, b in zip(before, row, strict=False)) else None
    return header if len(before) != len(row) == len(header) or 2 * len({*names} & {*known}) >= len(names) else None


def breaks(lines: list[bytes], syntax: Syntax, names: Sequence[str] = ()) -> Iterator[Break]:
    """In standard lines, which begin within a table that has these `names`."""

    def cells(line: int) -> list[str]:
        return [] if _COMMENT.match(lines[line]) else trimmed(syntax.cells(lines[line].rstrip()))

    numbered = _have_numbers(lines, syntax)
    known = folded(names)
    edges = np.flatnonzero(np.diff(numbered)) + 1
    edges = edges[0 if numbered[0] else 1 :].tolist()
    for start, stop in zip(edges[::2], edges[1::2], strict=False):
        if stop + 1 < len(lines) and are_a_scale(cells(stop)) and not are_a_scale(cells(stop + 1)):
            stop += 1
        run = [cells(k) for k in range(max(start, stop - _NEAR), stop)]
        after = [k for k in range(stop, min(stop + _NEAR, len(lines))) if lines[k].strip()]
        if not any(run) or 2 * numbered[after].sum() <= len(after):
            continue
        row = cells(stop)
        second = cells(after[1]) if len(after) > 1 else []
        # Notes below a table have numbers too, but not in columns.
        aligned = any(is_number(one) and is_number(two) for one, two in zip(row, second, strict=False))
        header = _header(run, cells(start - 1), row, known)
        if header is None:
            # A title below an empty line begins a table that has no header.
            titles = (len(cells) == 1 or (syntax.delimiter == SPACES and len(cells) > 1) for cells in run[1:])
            found = aligned and not lines[start].strip(b' \t\r"' + syntax.mark) and any(titles)
        else:
            found = aligned or {*folded(header)} >= {*known} > set() or 2 * sum(map(is_number, row)) > len(header)
        if found and not _is_quoted(lines, start, syntax):
            yield Break(start, header or [])
