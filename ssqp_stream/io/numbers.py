"""Numbers as people write them: with a decimal comma, grouped digits, a currency or a percent sign.

The patterns suit both Python's `re` and Arrow's RE2.
"""

import re
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.errors import InputError

CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿￥円元]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR"
    r"|kr\.?|zł|Kč)"
)
_ENOUGH_VOTES = 500
_SPACE = " \xa0\u202f\u2009"
# These currencies are written with a decimal point.
_WITH_POINT = re.compile(r"[-+−(]*[$£¥₹]")


def _grouping(decimal: str) -> str:
    return f"[{',' if decimal == '.' else '.'}'’{_SPACE}]"


def number_pattern(decimal: str) -> str:
    """Digits are grouped in threes or, as in India, in twos before the last three."""
    point = re.escape(decimal)
    group = _grouping(decimal)
    or_indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+{or_indian})"
    number = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eEdD][-+]?\d+)?"
    sign = r"\(?[-+−]?"
    return rf"^{sign}(?:{CURRENCY}[{_SPACE}]*{sign})?{number}\)?(?:[{_SPACE}]?(?:%|{CURRENCY}))?[-)]?$"


_POINT = re.compile(number_pattern("."))
_COMMA = re.compile(number_pattern(","))
_PLAIN = re.compile(r"[-+]?\d+")
_ORDINARY = re.compile(r"-?\d+\.?\d*")


def is_written_number(cell: str) -> bool:
    return bool(_POINT.match(cell) or _COMMA.match(cell))


def magnitude(cell: str, decimal: str) -> float:
    """Of a cell that `is_written_number`, with its sign but without its unit. Any other gives 0."""
    if decimal == "." and _ORDINARY.fullmatch(cell):
        return float(cell)
    digits = re.search(r"\d*\.?\d+(?:[eE][-+]?\d+)?", re.sub(_grouping(decimal), "", cell).replace(",", "."))
    if not (digits and is_written_number(cell)):
        return 0.0
    return float(digits[0]) * (-1 if re.search(r"^\D*[-−(]|-$", cell) else 1)


def _may_be_thousands(column: Sequence[str], either: Sequence[str], delimiter: str) -> bool:
    """A program writes 900 beside 1.2, or 900.000 beside 1.200. Semicolons come with decimal commas."""
    mixed = any(map(_PLAIN.fullmatch, column))
    padded = any(re.search(r"\.\d\d0", cell) for cell in either)
    return delimiter == ";" or (mixed and (padded or delimiter != ",")) or any("€" in cell for cell in either)


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str, name: str) -> str | None:
    """The mark that most of these cells need, or None if none has one. Raises InputError if either would do."""
    votes: Counter[str] = Counter()
    undecided = []
    for column in columns:
        either = []
        for cell in (cell for cell in column if "." in cell or "," in cell):
            point = bool(_POINT.match(cell))
            comma = bool(_COMMA.match(cell))
            if point != comma:
                votes["." if point else ","] += 1
            elif point and re.search(r"\d[.,]\d", cell):
                either.append(cell)
        if either:
            undecided.append((column, either))
        if len(votes) == 1 and votes.total() > _ENOUGH_VOTES:
            break
    if votes:
        return votes.most_common(1)[0][0]
    for column, either in undecided:
        mark = "," if "," in either[0] else "."
        if _WITH_POINT.match(either[0]):
            return "."
        # Beside 1200, the mark in 1.200 does not group digits.
        if any(_PLAIN.fullmatch(cell) and len(cell.lstrip("+-0")) > 3 for cell in column):
            return mark
    for column, either in undecided:
        commas = [cell for cell in either if "," in cell]
        if commas or _may_be_thousands(column, either, delimiter):
            raise InputError(
                f"{name}: in {(commas or either)[0]!r} the {'comma' if commas else 'point'} may mark decimals or"
                ' thousands. Set [source] decimal to "," or ".".'
            )
    return "." if undecided else None


def with_decimal_point(text: pa.Array, decimal: str) -> pa.Array:
    """Cells that are numbers get a decimal point and lose the marks between their digits. Others stay as they are."""
    plain = pc.replace_substring(pc.replace_substring_regex(text, rf"(\d){_grouping(decimal)}(\d)", r"\1\2"), ",", ".")
    return pc.if_else(pc.match_substring_regex(text, number_pattern(decimal)), plain, text)


def amounts(text: pa.Array) -> pa.Array:
    """Floats for trimmed cells that have a decimal point, and null for others. 12% is 0.12, and 1,200 is ambiguous."""
    ambiguous = pc.match_substring_regex(text, r"^[^\d.,$£¥₹]*\d{1,3},\d{3}[^\d.,]*$")
    readable = pc.match_substring_regex(text, number_pattern("."))
    plain = pc.and_not(readable, ambiguous)
    # Another cell, such as 1,200,000, may show that the comma groups thousands.
    with_comma = pc.and_not(pc.match_substring(text, ","), ambiguous)
    settled = pc.all(plain.filter(with_comma)).as_py()
    text = pc.if_else(readable if settled else plain, text, None)
    # An accountant writes −5 as (5) or 5-, and Fortran writes 1e5 as 1d5.
    negative = pc.match_substring_regex(text, r"^\D*[-−]|^\D*\(.*\)|-$")
    digits = pc.replace_substring_regex(pc.replace_substring_regex(text, CURRENCY, ""), "[dD]", "e")
    digits = pc.replace_substring_regex(digits, rf"^[^\d.]+|[^\d.]+$|{_grouping('.')}", "")
    values = pc.multiply(digits.cast(pa.float64()), pc.if_else(negative, -1.0, 1.0))
    return pc.divide(values, pc.if_else(pc.match_substring(text, "%"), 100.0, 1.0))
