"""Whatever a text file is wrapped in, as UTF-8 bytes with lines that end in a line feed."""

import codecs
import csv
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from ssqp_connectors.files.storage import File
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.io.uri import reading_error
from ssqp_stream.text import wide_encoding

BLOCK = 1 << 21
LONGEST_LINE = 1 << 24
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh91AY": "bz2"}
# Wrappings that fail to open if their end is missing.
SELF_DELIMITING = (*_COMPRESSIONS.values(), "xlsx")
_JSON_ARRAY = re.compile(rb"(\xef\xbb\xbf)?\s*\[\s*\{")


def legacy_to_utf8(block: bytes) -> bytes:
    """Text that is not UTF-8 is taken as Windows-1252. Only names and labels can differ in another code page."""
    if not block.isascii():
        try:
            block.decode()
        except UnicodeDecodeError:
            return block.decode("cp1252", errors="replace").encode()
    return block


def wrapping(head: bytes, spec: SourceSpec) -> str | None:
    """What stands between these first bytes and plain lines."""
    if head.startswith(b"PK\3\4"):
        return "xlsx"
    compression = next((name for magic, name in _COMPRESSIONS.items() if head.startswith(magic)), None)
    return (
        compression
        or _encoding(head, spec)
        or ("CR line ends" if _old_mac(head) else "a JSON array" if _JSON_ARRAY.match(head) else None)
    )


def _encoding(head: bytes, spec: SourceSpec) -> str | None:
    try:
        given = spec.encoding and codecs.lookup(spec.encoding).name
    except LookupError:
        raise InputError(
            f'[source] has no encoding {spec.encoding!r}. Use a name such as "cp1250" or "utf-16".'
        ) from None
    return None if given in ("utf-8", "utf-8-sig") else given or wide_encoding(head)


def _old_mac(head: bytes) -> bool:
    return head.count(b"\r") > 2 * head.count(b"\n") + 1


def unwrapped(file: File, spec: SourceSpec) -> Iterator[bytes]:
    kind = wrapping(file.head(1 << 16), spec)
    if kind == "xlsx":
        return _sheet(file, spec)
    if kind in _COMPRESSIONS.values():
        return as_lines(_decompressed(file, str(kind)), spec, file.name)
    return as_lines((file.read(start, BLOCK) for start in range(0, file.size, BLOCK)), spec, file.name)


def _decompressed(file: File, kind: str) -> Iterator[bytes]:
    try:
        stream = pa.CompressedInputStream(file.handle.get_stream(0, file.size), kind)
        while data := stream.read(BLOCK):
            yield data
    except (pa.ArrowException, OSError) as error:
        raise reading_error(
            error, file.name, f"{file.name} is not a whole {kind} file ({error}). Copy it again."
        ) from None


def _peeked(blocks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    rest = iter(blocks)
    first = next(rest, b"")
    return first, chain([first], rest)


def as_lines(blocks: Iterable[bytes], spec: SourceSpec, name: str) -> Iterator[bytes]:
    first, blocks = _peeked(blocks)
    if encoding := _encoding(first, spec):
        first, blocks = _peeked(text.encode() for text in codecs.iterdecode(blocks, encoding, errors="replace"))
    if _JSON_ARRAY.match(first):
        return _elements(blocks, name)
    return (block.replace(b"\r", b"\n") for block in blocks) if _old_mac(first) else blocks


def _elements(blocks: Iterable[bytes], name: str) -> Iterator[bytes]:
    """A JSON array's elements, one a line."""
    decoder, between, rest = json.JSONDecoder(), re.compile(r"[\s,\[\]]*"), ""
    for text in codecs.iterdecode(blocks, "utf-8-sig", errors="replace"):
        text, lines, at = rest + text, [], 0
        try:
            while (at := between.match(text, at).end()) < len(text):  # type: ignore[union-attr]
                start, at = at, decoder.raw_decode(text, at)[1]
                lines.append(text[start:at].replace("\n", " ").replace("\r", " ") + "\n")
        except (ValueError, RecursionError):
            pass
        yield "".join(lines).encode()
        if len(rest := text[at:]) > LONGEST_LINE:
            break
    if rest:
        raise InputError(f"{name} stops being valid JSON at {rest[:60]!r}. Correct it there.")


def _sheet(file: File, spec: SourceSpec) -> Iterator[bytes]:
    """A worksheet as CSV, so that titles, headers and numbers typed as text are read as anywhere else."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(file.handle, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError):
        raise InputError(
            f"{file.name} is a zip file but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
        ) from None
    if spec.sheet is not None and spec.sheet not in book.sheetnames:
        raise InputError(f"{file.name} has no sheet {spec.sheet!r}. {suggest(spec.sheet, book.sheetnames)}")
    tables = (
        [book[spec.sheet]]
        if spec.sheet
        else [s for s in book.worksheets if s.sheet_state == "visible" and _holds_table(s)]
    )
    if len(tables) > 1:
        raise InputError(
            f"{file.name} has tables on the sheets {[sheet.title for sheet in tables]}. Set [source] sheet."
        )
    rows = (tables or book.worksheets)[0].iter_rows(values_only=True)
    while batch := list(islice(rows, 4096)):
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(batch)
        yield text.getvalue().encode()


def _holds_table(sheet: Any) -> bool:
    """Notes and cover pages have few lines with several cells."""
    rows = islice(sheet.iter_rows(values_only=True), 200)
    return sum(sum(cell is not None for cell in row) > 1 for row in rows) > 3
