"""A worksheet as CSV, so that titles, headers and numbers typed as text are read as anywhere else.

It is read through openpyxl, a row at a time. python-calamine is faster, but it holds a whole sheet as one rectangle,
and so refuses one that has a value in a far corner.
"""

import csv
import io
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import chain, islice
from typing import Any

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats.sniffing.syntax import MOST_QUOTED_LINES
from ssqp_stream.errors import InputError, SsqpError, suggest
from ssqp_stream.io.spec import SourceSpec

_FIRST_ROWS = 200
_BATCH_BYTES = 1 << 18
# Empty columns up to this many are kept if the sheet claims them: checkpoints count the bytes of this CSV.
_CLAIMED_COLUMNS = 256

# The filters of warnings belong to the process, so one thread at a time may change them.
_SILENCING = threading.Lock()


def sheet_lines(file: File, spec: SourceSpec) -> Iterator[bytes]:
    try:
        yield from _lines(_sheet(file, spec))
    except SsqpError:
        raise
    except Exception as error:
        # What openpyxl raises depends on where the damage is.
        raise InputError(f"{file.name} is not a whole xlsx workbook ({error}). Save it again, or as CSV.") from None


def _sheet(file: File, spec: SourceSpec) -> Any:
    import openpyxl

    with _SILENCING, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file.handle, read_only=True, data_only=True, keep_links=False)
    if spec.sheet is not None:
        if spec.sheet not in book.sheetnames:
            raise InputError(f"{file.name} has no sheet {spec.sheet!r}. {suggest(spec.sheet, book.sheetnames)}")
        return book[spec.sheet]
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    tables = [sheet for sheet in shown if len(shown) == 1 or _holds_table(sheet)]
    if len(tables) > 1:
        titles = [sheet.title for sheet in tables]
        raise InputError(f"{file.name} has tables on the sheets {titles}. Set [source] sheet.")
    return (tables or shown)[0]


def _rows(sheet: Any) -> Iterator[tuple[int, Sequence[Any]]]:
    """Those that hold a value, with their numbers from 0. The size that a sheet claims may be too small, or vast."""
    unbounded = copy(sheet)
    unbounded.reset_dimensions()
    return ((k, row) for k, row in enumerate(unbounded.iter_rows(values_only=True)) if row.count(None) < len(row))


def _holds_table(sheet: Any) -> bool:
    """Notes and cover pages have few lines with several cells."""
    return sum(len(row) - row.count(None) > 1 for _, row in islice(_rows(sheet), _FIRST_ROWS)) > 3


def _cell(value: Any) -> Any:
    """Over so many lines, a cell's quote would count as a stray one."""
    return value.replace("\n", " ") if isinstance(value, str) and value.count("\n") >= MOST_QUOTED_LINES - 1 else value


def _lines(sheet: Any) -> Iterator[bytes]:
    rows = _rows(sheet)
    first = list(islice(rows, _FIRST_ROWS))
    counts = Counter(j for _, row in first for j, value in enumerate(row, 1) if value is not None)
    # A lone value far from the table is no column of it.
    claimed = sheet.max_column if (sheet.max_column or 0) <= _CLAIMED_COLUMNS else 0
    width = max(
        [claimed or 1, *(j for j, count in counts.items() if count > 1 or j <= _CLAIMED_COLUMNS or j - 1 in counts)]
    )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    written = 0
    for number, row in chain(first, rows):
        empty_rows = number - written
        commas = "," * (width - 1) if empty_rows < _FIRST_ROWS else ""
        text.write((commas + "\n") * empty_rows)
        writer.writerow([*map(_cell, row[:width]), *[None] * (width - len(row))])
        written = number + 1
        if text.tell() > _BATCH_BYTES:
            yield text.getvalue().encode(errors="replace")
            text.truncate(text.seek(0))
    yield text.getvalue().encode(errors="replace")
