"""Which rows sum up the others."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ssqp_connectors.formats.sniffing.cells import are_data, is_number, is_word
from ssqp_stream.io.numbers import magnitude

_TOTAL = (
    "(?:(?:grand|sub)[ -]?)?totals?|totaal|total[et]|totaux|gesamt(?:summe)?|insgesamt|razem|итого|всего|[合总總][计計]"
)
_EXACT = re.compile(rf"(?i)\W*(?:{_TOTAL}|sum|summe|somme|suma|average|avg|mean|median|overall|all)\W*")
_AMONG_WORDS = re.compile(rf"(?i)\W*(?:{_TOTAL})\W.*|.*\s(?:{_TOTAL})\W*")
# A table may close with a total, a mean and the like. More such rows are data.
MOST_TOTALS = 5
_COLUMNS = 5


def total_label(cells: Sequence[str]) -> str | None:
    label = next((cell for cell in cells[:50] if is_word(cell)), "")
    return (
        label.lower() if len(label.split()) < 6 and (_EXACT.fullmatch(label) or _AMONG_WORDS.fullmatch(label)) else None
    )


@dataclass(frozen=True)
class Totals:
    """What a table's first rows show of how a total would look."""

    levels: frozenset[str] = frozenset()  # labels that look like a total's, and that rows of data have
    summed: list[str] | None = None  # a row that was seen to be the sum of those above it
    peaks: dict[int, float] = field(default_factory=dict)  # by column, if every row has its first cell
    decimal: str = "."
    anywhere: bool = False  # whether totals also stand among the rows

    def includes(self, cells: list[str]) -> bool:
        """For a row at the table's end."""
        if (label := total_label(cells)) is not None:
            return label not in self.levels and (len(self.levels) < 2 or bool(_EXACT.fullmatch(label)))
        far = (abs(magnitude(cells[j], self.decimal)) > 5 * peak for j, peak in self.peaks.items() if j < len(cells))
        return cells == self.summed or (not cells[0] and any(far))


def _is_sum(last: list[str], rows: Sequence[list[str]], columns: list[int], decimal: str) -> bool:
    """In two columns at least, or in the only one if the row has no label, and to the rounding of its cells."""
    filled = [j for j in columns if j < len(last) and is_number(last[j])]
    hits = 0
    for j in filled:
        values = [magnitude(row[j], decimal) for row in rows if j < len(row)]
        total = magnitude(last[j], decimal)
        digits = re.search(rf"\{decimal}(\d+)", last[j])
        rounding = 10.0 ** -len(digits[1]) * math.sqrt(len(values)) / 2 if digits else 0.0
        close = abs(total - sum(values)) <= min(rounding, 0.002 * abs(total)) + 1e-9 * abs(total)
        hits += close and sum(map(bool, values)) > (1 if total_label(last) else 3) and total != 0
    return 2 * hits > len(filled) and hits >= (2 if last[0] else 1)


def _has_inner_totals(rows: list[list[str]], columns: list[int], decimal: str) -> bool:
    """A grand total above the rows, or a subtotal below some. A plain Total that recurs may be a category's level."""
    labels = {k: label for k, row in enumerate(rows) if "total" in (label := total_label(row) or "")}
    place, label = next(iter(labels.items()), (0, "total"))
    if place or len(labels) != 1:
        return label != "total" and _is_sum(rows[place], rows[:place], columns, decimal)
    sizes = [[magnitude(row[j], decimal) for row in rows if j < len(row)] for j in columns]
    return _is_sum(rows[0], rows[1:], columns, decimal) or all(
        amounts[0] > sum(map(abs, amounts[1:])) > 0 for amounts in sizes
    )


def find_totals(
    rows: Sequence[list[str]], numeric: Sequence[bool], decimal: str, whole: Callable[[], Sequence[list[str]]]
) -> Totals:
    """`rows` are the table's first, and `whole` gives all that are at hand."""
    columns = [j for j, wanted in enumerate(numeric) if wanted][:_COLUMNS]
    seen = columns[-1] + 1

    def with_numbers(given: Sequence[list[str]]) -> list[list[str]]:
        return [row for row in given if are_data(row[:seen], numeric[:seen])]

    body = with_numbers(rows)
    for _ in range(MOST_TOTALS):
        body = body[:-1] if body and total_label(body[-1]) else body
    levels = frozenset(filter(None, map(total_label, body))) if not all(numeric) else frozenset()
    sizes = {j: [abs(magnitude(row[j], decimal)) for row in body[-100:-1] if j < len(row)] for j in columns}
    labelled = len(body) > 5 and all(row[0] for row in body[:-1])
    peaks = {j: peak for j, amounts in sizes.items() if labelled and (peak := max(amounts, default=0))}
    every = with_numbers(whole())
    summed = every[-1] if every and _is_sum(every[-1], every[:-1], columns, decimal) else None
    return Totals(levels, summed, peaks, decimal, bool(levels) and _has_inner_totals(body, columns, decimal))
