"""Text as other systems save it."""

import codecs
import json
import unicodedata
from collections.abc import Sequence
from typing import Any

# The level that a category's missing values are given, if the job asks for one.
MISSING_LEVEL = "(missing)"


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by its byte-order mark or by the zero bytes that ASCII has in it."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (part.count(0) / max(len(part), 1) for part in (head[:512:2], head[1:512:2]))
    return "utf-16-le" if odd > 0.5 and not even else "utf-16-be" if even > 0.5 and not odd else None


def decoded(data: bytes) -> str:
    try:
        text = data.decode(wide_encoding(data) or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def inert(cell: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def printable(text: str, kept: str = "") -> str:
    """With control characters spelt out, apart from those `kept`, so that a terminal obeys none."""
    return "".join(
        character if character.isprintable() or character in kept else ascii(character)[1:-1] for character in text
    )


def listed(items: Sequence[object], most: int = 12) -> str:
    """a, b and c"""
    words = [str(item) for item in items[:most]] + ([f"{len(items) - most} more"] if len(items) > most else [])
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def normalise_name(name: str) -> str:
    """A name without the differences of case and spacing that people do not mean."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("\u200b", "").split())


def as_text(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return str(int(value))
    if isinstance(value, int | float | list | dict):
        return json.dumps(value, default=str)
    return value.hex() if isinstance(value, bytes) else str(value).encode(errors="replace").decode()
