"""What a line's cells look like: numbers, names, units or years."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ssqp_stream.features.cells.spellings import BLANKS
from ssqp_stream.io.numbers import is_written_number

_WORDS_FOR_NUMBERS = ("inf", "infinity", "true", "false")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%#$€£]|.*°.*|\w+/\w+.*|[kMGmµucdhn]?(?:m|s|g|Pa|W|Wh|V|A|N|J|Hz|L|l|bar|mol)(?:\^?[23²³]|-1)?"
    r"|[KCFh]|deg.*|pp[mb]|rpm|psi|dB|min|sec|hr|days?|yr|mo|dy|ft|in|lbs?|mph|pct|USD|EUR|float\d*|int\d*|\d+[sdn]"
)
_YEAR = re.compile(r"(?:1[7-9]|2[01])\d\d")
# So many evenly spaced numbers in a row are wavelengths, ages or places, and not readings.
_LEAST_SCALE = 6


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS


def is_number(cell: str) -> bool:
    return (
        cell.removeprefix("-").replace(".", "", 1).isdecimal()
        or is_written_number(cell)
        or cell.lower().lstrip("+-") in _WORDS_FOR_NUMBERS
    )


def is_word(cell: str) -> bool:
    return not (is_blank(cell) or is_number(cell))


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)]


def are_data(cells: Sequence[str], numeric: Sequence[bool]) -> bool:
    """Whether most of the numeric columns have a number here, and none has a word."""
    filled = [cell for cell, wanted in zip(cells, numeric, strict=False) if wanted and not is_blank(cell)]
    return 2 * len(filled) > sum(numeric) and all(map(is_number, filled))


def are_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:200] if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def is_year(cell: str) -> bool:
    return bool(_YEAR.fullmatch(cell.removesuffix(".0")))


def are_a_scale(cells: Sequence[str]) -> bool:
    """Whether the numbers are headings: years in order, the places 0, 1, 2, …, or a long and even scale."""
    numbers = [cell for cell in cells if is_number(cell)]
    if len(numbers) < 2 or not all(re.fullmatch(r"\d{1,15}(\.\d+)?", cell) for cell in numbers):
        return False
    steps = {round(float(after) - float(before), 6) for before, after in pairwise(numbers)}
    if not (min(steps) > 0 or max(steps) < 0):
        return False
    if all(map(is_year, numbers)):
        return max(map(abs, steps)) <= (10 if len(numbers) < 4 else 50)
    counting = (
        len(numbers) > 2 and numbers[:2] == ["0", "1"] and len(numbers) >= len(trimmed([*cells])) - (not cells[0])
    )
    return len(steps) == 1 and (counting or len(numbers) >= _LEAST_SCALE)
