"""The sniffing step: how a text table is written, as its first lines show. Each finding yields to a key of [source]."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from ssqp_connectors.formats.sniffing.breaks import breaks, folded
from ssqp_connectors.formats.sniffing.cells import are_data, is_number
from ssqp_connectors.formats.sniffing.layout import Layout, LayoutFinder
from ssqp_connectors.formats.sniffing.syntax import COMMENT, SPACES, Record, Syntax, is_list_of_texts, ranked
from ssqp_connectors.formats.sniffing.totals import Totals, find_totals
from ssqp_stream.errors import InputError
from ssqp_stream.io.findings import TEXT_TABLE, Findings
from ssqp_stream.io.numbers import decimal_mark, magnitude
from ssqp_stream.io.spec import SourceSpec

# A remark after a row's last number.
REMARK = r"(?<=\d)[ \t]+#[ \t][^\n]*"
# A line that is only ruled across sets things apart, as an empty one does.
_RULE = re.compile(r"-{4,}(?:[,;\t|]-{4,})+\s*")
_LINES = 300
_MOST_LINES = 20_000
_NEAR = 8
# Evidence for a syntax that is enough to read no further.
_CLEAR = 0.6
# Evidence for a syntax that is too much for a list of sentences.
_TABULAR = 0.3


@dataclass(frozen=True)
class Dialect:
    """How a text table is written."""

    syntax: Syntax
    names: list[str]
    skipped: int  # lines before the first row, the header included
    numeric: list[bool]
    typed: frozenset[str]  # the columns that are parsed as floats
    least: int  # cells that a row must have
    decimal: str | None  # None until a number shows it
    totals: Totals | None
    findings: Findings


def _comment(lines: Sequence[str], spec: SourceSpec) -> re.Pattern[str] | None:
    """Where all rows begin with #, as colours do, a comment needs a space after it."""
    if spec.comments is False:
        return None
    pattern = re.compile(COMMENT)
    plain = [k for k, line in enumerate(lines) if line.strip() and not pattern.match(line)]
    tight = [k for k, line in enumerate(lines) if re.match(r"#[^\s#]", line)]
    rows = len(plain) < 3 and len(tight) > len(plain) and tight[-1] > max(plain, default=0)
    return re.compile(r"[ \t]*#(\s|#|$)") if rows and not spec.comments else pattern


def _syntax(
    lines: list[str], comment: re.Pattern[str] | None, spec: SourceSpec
) -> tuple[Syntax, list[int], Syntax | None]:
    """The best one, the lines that it took to see that, and another that is nearly as good."""
    found = (k for k, line in enumerate(lines) if line.strip() and not (comment and comment.match(line)))
    filled = list(islice(found, _MOST_LINES))
    for count in (_LINES, _MOST_LINES):
        sample = [lines[k] for k in filled[:count]]
        (evidence, best), *others = ranked(sample, spec.delimiter, spec.escapes)
        if evidence >= _CLEAR or len(filled) <= count:
            break
    # Of many comments or empty lines in a row, only those beside the table tell anything.
    used = sorted({near for k in filled[:count] or [0] for near in range(max(0, k - _NEAR), k + 1)})
    if not spec.delimiter and evidence < _TABULAR and len(sample) > 1 and is_list_of_texts(sample, best):
        return Syntax("\t"), used, None
    # Spaces also split what tabs do. Against a comma, which may stand within a number, they count in full.
    factors = {SPACES: 1.6 * (best.delimiter == "," and ", " not in sample[-1]) if sample else 0.0, best.delimiter: 0.0}
    rivals = (rival for score, rival in others if score * factors.get(rival.delimiter, 1.0) > 0.9 * evidence)
    return best, used, next(rivals, None)


def _first_table(records: list[Record], syntax: Syntax, spec: SourceSpec) -> tuple[list[Record], bool]:
    """Without what follows it, or a list of keys and values before it. Also whether another table follows."""
    lines = syntax.standard("\n".join(record.text for record in records).encode()).split(b"\n")
    start = 0
    single = [record.end - record.line == 1 for record in records]
    for found in breaks([line if alone else b"0" for line, alone in zip(lines, single, strict=True)], syntax):
        above = [record.cells for record in records[start : found.line] if not record.comment]
        least = [max(2, len(row) / 2) if syntax.delimiter == SPACES else 2 for row in above]
        rows = sum(sum(map(is_number, row[:200])) >= min(needed, 100) for row, needed in zip(above, least, strict=True))
        named = any(2 * len({*folded(row)} & {*folded(found.header)}) > len(found.header) for row in above)
        if (
            rows > 2
            or named
            or spec.skip is not None
            or len(above) > _LINES / 3 > sum(len(cells) < 2 for cells in above)
        ):
            return records[start : found.line], True
        start = found.line if found.header else start
    return records[start:], False


def _decimal(layout: Layout, syntax: Syntax, lines: list[str], name: str) -> str | None:
    places = [j for j, numeric in enumerate(layout.numeric) if numeric]
    try:
        return decimal_mark([layout.columns[j] for j in places], syntax.delimiter, name)
    except InputError:
        filled = list(islice(filter(None, islice(lines, layout.skipped, None)), _MOST_LINES))
        rows = [record.cells for record in syntax.records(filled, re.compile(COMMENT)) if not record.comment]
        return decimal_mark([[row[j] for row in rows if j < len(row)] for j in places], syntax.delimiter, name)


def _is_code(cell: str) -> bool:
    """As a float, an identifier would lose its last digits, and a postal code its first."""
    long = 16 <= len(cell) <= 40 and cell.isdecimal() and int(cell) >= 2**53
    return long or (len(cell) > 3 and cell.isdecimal() and cell.startswith("0"))


def _totals(layout: Layout, syntax: Syntax, rest: list[str], decimal: str) -> Totals:
    """`rest` are the table's lines that the layout has not seen."""
    rows = [record.cells for record in layout.rows]
    comment = re.compile(COMMENT)

    def whole() -> list[list[str]]:
        # Only a last row that is far beyond the first ones is worth adding up the others for.
        last = [record.cells for record in syntax.records(rest[-9:], comment)]
        peaks = [
            max((abs(magnitude(cell, decimal)) for cell in column[-50:]), default=0) for column in layout.columns[:8]
        ]
        far = (
            abs(magnitude(row[j], decimal)) > 3 * peak for j, peak in enumerate(peaks) for row in last if j < len(row)
        )
        if not last:
            return rows
        return (
            rows + [record.cells for record in syntax.records(rest, comment) if not record.comment] if any(far) else []
        )

    return find_totals(rows, layout.numeric, decimal, whole)


def _doubts(
    layout: Layout, records: list[Record], totals: Totals | None, spec: SourceSpec, name: str
) -> dict[str, str]:
    found = {}
    rows = (record for record in records if record.comment and record.line >= layout.skipped and not layout.numeric[0])
    hidden = next(
        (record for record in rows if record.cells[0][:2] == "# " and are_data(record.cells, layout.numeric)), None
    )
    if hidden and spec.comments is None:
        found["comments"] = (
            f"Line {hidden.line + 1} of {name} is left out as a comment. If it is a row, set [source] comments = false."
        )
    if (
        totals
        and not totals.anywhere
        and spec.totals is None
        and (label := next((level for level in sorted(totals.levels) if level.endswith("total")), ""))
    ):
        found["totals"] = (
            f"Rows such as {label!r} within {name} are read as data. If they are totals, set [source] totals = true."
        )
    return found


def sniff(text: str, spec: SourceSpec, name: str) -> Dialect:
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    spec = spec.model_copy(update={"delimiter": spec.delimiter or declared[1]}) if declared else spec
    skip = min(spec.skip or bool(declared), len(lines))
    lines[:skip] = [""] * skip
    rules = [k for k, line in enumerate(lines[:_LINES]) if _RULE.fullmatch(line)]
    for k in rules:
        lines[k] = ""
    comment = _comment(lines[:_MOST_LINES], spec)
    if comment and " # " in text.replace("\t", " "):
        lines = [line if comment.match(line) or '"' in line else re.sub(REMARK, "", line) for line in lines]
    syntax, used, rival = _syntax(lines, comment, spec)
    found = syntax.records([lines[k] for k in used], comment)
    records, followed = _first_table(
        [record._replace(line=used[record.line], end=used[record.end - 1] + 1) for record in found], syntax, spec
    )
    layout = (finder := LayoutFinder(records, syntax, spec, name)).layout()
    decimal = spec.decimal or _decimal(layout, syntax, lines, name)
    rest = [] if followed else [line for line in lines[records[-1].end :] if line.strip()]
    totals = _totals(layout, syntax, rest, decimal or ".") if any(layout.numeric) and spec.totals is not False else None
    totals = totals and replace(totals, anywhere=totals.anywhere or bool(spec.totals))
    doubts = finder.doubts | _doubts(layout, records, totals, spec, name)
    if spec.skip is None and layout.header and sum(k < layout.header.line for k in rules) > 1:
        above = layout.header.line
        doubts["skip"] = f"The ruled block atop {name} is taken as settings. To say so, set [source] skip = {above}."
    if rival:
        doubts["delimiter"] = (
            f"{name} is split at {syntax.delimiter!r}, but {rival.delimiter!r} fits nearly as well."
            " If that is its delimiter, set [source] delimiter."
        )
    skipped = max(layout.skipped, skip, records[0].line * (layout.header is None))
    findings = {
        "format": TEXT_TABLE,
        "delimiter": "spaces" if syntax.delimiter == SPACES else syntax.delimiter,
        "escapes": syntax.escapes,
        "decimal": decimal or ".",
        "comments": comment is not None,
        "header": layout.header is not None,
        "skip": layout.header.line if layout.header else skipped,
        "row_names": layout.row_names,
        "least cells": layout.least,
        "totals": "none" if totals is None else "anywhere" if totals.anywhere else "at the end",
    }
    # An empty column is tried as numbers too.
    kinds = zip(layout.names, layout.numeric, layout.columns, strict=True)
    typed = frozenset(
        name for name, numeric, cells in kinds if (numeric and not any(map(_is_code, cells))) or not cells
    )
    return Dialect(
        syntax, layout.names, skipped, layout.numeric, typed, layout.least, decimal, totals, Findings(findings, doubts)
    )
