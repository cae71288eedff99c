"""Whatever a text file is wrapped in, as UTF-8 bytes with lines that end in a line feed."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats.compression import BLOCK, COMPRESSIONS, ZIP, compression, decompressed, members, unzipped
from ssqp_connectors.formats.json_documents import OBJECT, document_lines, is_document, may_wrap_records
from ssqp_connectors.formats.lines import LONGEST_LINE
from ssqp_stream.errors import InputError
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.text import wide_encoding

# Wrappings that fail to open if their end is missing.
SELF_DELIMITING = (*COMPRESSIONS, "xlsx", "zip")
# A browser may compress a download again. An archive that holds itself has no end.
_MOST_LAYERS = 3
# These are read by seeking, which a compressed stream or a pipe does not allow.
_SEEKING = {ZIP: "an xlsx or zip", b"PAR1": "a Parquet", b"ARROW1": "an Arrow", b"Obj\1": "an Avro"}


def legacy_to_utf8(block: bytes) -> bytes:
    """Text that is not UTF-8 is taken as Windows-1252. Only names and labels can differ in another code page."""
    if not block.isascii():
        try:
            block.decode()
        except UnicodeDecodeError:
            return block.decode("cp1252", errors="replace").encode()
    return block


def wrapping(file: File, spec: SourceSpec) -> str | None:
    """What stands between the file's bytes and plain lines."""
    head = file.head(1 << 16)
    if head.startswith(ZIP):
        return "xlsx" if "[Content_Types].xml" in members(file) else "zip"
    if found := compression(head) or _encoding(head, spec) or ("CR line ends" if _old_mac(head) else None):
        return found
    while OBJECT.match(head) and head.strip().count(b"\n") < 2 and len(head) < min(file.size, LONGEST_LINE):
        head = file.head(4 * len(head))
    return "a JSON document" if is_document(head, spec, file.name) else None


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


def unwrapped(file: File, spec: SourceSpec, kind: str) -> Iterator[bytes]:
    if kind == "xlsx":
        from ssqp_connectors.formats.workbook import sheet_lines

        return sheet_lines(file, spec)
    blocks = unzipped(file) if kind == "zip" else (file.read(start, BLOCK) for start in range(0, file.size, BLOCK))
    return as_lines(blocks, spec, file.name)


def _peeked(blocks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    rest = iter(blocks)
    first = next(rest, b"")
    return first, chain([first], rest)


def as_lines(blocks: Iterable[bytes], spec: SourceSpec, name: str) -> Iterator[bytes]:
    first, blocks = _peeked(blocks)
    for _ in range(_MOST_LAYERS):
        if kind := compression(first):
            first, blocks = _peeked(decompressed(blocks, kind, name))
    inner = next(
        (format_name for magic, format_name in _SEEKING.items() if first.startswith(magic) and b"\0" in first), None
    )
    if inner or first[257:262] == b"ustar":
        raise InputError(f"{name} holds {inner or 'a tar'} file. Unpack it, and give its path as the uri.")
    if encoding := _encoding(first, spec):
        first, blocks = _peeked(text.encode() for text in codecs.iterdecode(blocks, encoding, errors="replace"))
    if _old_mac(first):
        first, blocks = _peeked(block.replace(b"\r", b"\n") for block in blocks)
    head = next(blocks)
    more = True
    # Only its end shows that a line is the only one. On a pipe, a plain record must not wait for the next.
    while more and OBJECT.match(head) and b"\n" not in head.strip() and len(head) <= LONGEST_LINE:
        if head.endswith(b"\n") and head.rstrip().endswith(b"}") and not may_wrap_records(head):
            return chain([head], blocks)
        data = next(blocks, b"")
        head = head + data
        more = bool(data)
    blocks = chain([head], blocks)
    return document_lines(blocks, spec, name) if is_document(head, spec, name) else blocks
