"""File formats: how to find, cut and decode the records of one file."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import PurePosixPath

from ssqp_connectors.files.storage import File
from ssqp_connectors.formats import libsvm
from ssqp_connectors.formats.avro import MAGIC, AvroFile
from ssqp_connectors.formats.base import Format
from ssqp_connectors.formats.columnar import ArrowFile, ParquetFile
from ssqp_connectors.formats.decoding import wrapping
from ssqp_connectors.formats.sound import SoundFormat
from ssqp_connectors.formats.text import TextFile
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.io.spec import SourceSpec

# What a folder is searched for. A file's own first bytes decide how it is read.
SUFFIXES = frozenset(
    [
        ".csv",
        ".tsv",
        ".txt",
        ".dat",
        ".data",
        ".jsonl",
        ".ndjson",
        ".json",
        ".parquet",
        ".pq",
        ".arrow",
        ".arrows",
        ".feather",
        ".ipc",
        ".avro",
        ".xlsx",
        ".gz",
        ".zst",
        ".bz2",
        ".xz",
        ".lz4",
        ".wav",
        *libsvm.SUFFIXES,
    ]
)
_NUMBERS = re.compile(rb"[-+.eE\d\s]+")
_FORMATS: dict[str, Callable[[File, SourceSpec], Format]] = {
    "csv": TextFile,
    "jsonl": TextFile,
    "libsvm": TextFile,
    "parquet": ParquetFile,
    "arrow": ArrowFile,
    "avro": AvroFile,
    "sound": SoundFormat,
}


def recognise(head: bytes, spec: SourceSpec) -> str | None:
    """The format that the job names, or the binary one that these first bytes mark."""
    if spec.format is not None:
        if spec.format not in _FORMATS:
            raise InputError(f"[source] has no format {spec.format!r}. {suggest(spec.format, _FORMATS)}")
        return spec.format
    if head.startswith((b"RIFF", b"RF64", b"fLaC")) and b"\0" in head:
        return "sound"
    if head.startswith(MAGIC):
        return "avro"
    if head.startswith(b"PAR1"):
        return "parquet"
    return "arrow" if head.startswith((b"ARROW1", b"\xff\xff\xff\xff")) else None


def is_data(file: File, spec: SourceSpec) -> bool:
    """Whether a file with no suffix begins as a table does, and not as notes or a program do."""
    head = file.head(1 << 16)
    if (
        recognise(head, spec)
        or wrapping(file, spec)
        or head.lstrip().startswith(b"{")
        or libsvm.looks_like_libsvm(head)
    ):
        return True
    lines = head.strip().split(b"\n")[:20]
    if len(lines) < 2 or b"\0" in head:
        return False
    widths = (Counter(line.count(mark) for line in lines).most_common(1)[0] for mark in (b",", b";", b"\t", b"|"))
    return any(marks and count > max(1, len(lines) / 2) for marks, count in widths) or bool(
        _NUMBERS.fullmatch(lines[1])
    )


def open_format(file: File, spec: SourceSpec) -> Format:
    by_name = {".parquet": "parquet", ".arrow": "arrow", ".avro": "avro"}.get(PurePosixPath(file.name).suffix, "csv")
    return _FORMATS[recognise(b"PAR1" if file.footer.endswith(b"PAR1") else file.head(32), spec) or by_name](file, spec)
