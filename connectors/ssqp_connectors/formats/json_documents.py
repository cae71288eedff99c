"""The records within one JSON document, as JSON Lines."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from ssqp_connectors.formats.lines import LONGEST_LINE
from ssqp_stream.errors import InputError, suggest
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.text import listed

ARRAY = re.compile(rb"(\xef\xbb\xbf)?\s*\[\s*(\{|\[\s*[-\d\"{n])")
OBJECT = re.compile(rb"(\xef\xbb\xbf)?\s*\{")
_RECORDS = re.compile(r"\[\s*\{")
_KEY = re.compile(r'[\s,]*("(?:[^"\\]|\\.)*+")\s*:\s*')
_USUAL_KEYS = ("data", "records", "rows", "results", "items", "features", "value", "observations")
_DEEPEST = 8
Table = list[Any]


def _is_object(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except RecursionError:
        return True
    except ValueError:
        return False


def may_wrap_records(line: bytes) -> bool:
    return bool(re.search(rb':\s*\[\s*[\[{]|:\s*\[[^\]]{200}|:\s*\{\s*"0"', line))


def is_document(head: bytes, spec: SourceSpec, name: str) -> bool:
    """As opposed to JSON Lines. `head` holds the first two lines, if there are two and they are not too long."""
    if ARRAY.match(head):
        return True
    if not OBJECT.match(head) or name.lower().endswith((".jsonl", ".ndjson")):
        return False
    first, _, rest = head.removeprefix(codecs.BOM_UTF8).strip().partition(b"\n")
    if not rest:
        return not spec.follow and spec.format is None and bool(re.search(rb":\s*[\[{]", first))
    first = first.strip()
    second = rest.lstrip().partition(b"\n")[0]
    broken = second.startswith(b"{") and second.rstrip().endswith(b"}") and not first.endswith(b"[")
    return not (broken or _is_object(first.rstrip(b",")))


def document_lines(blocks: Iterable[bytes], spec: SourceSpec, name: str) -> Iterator[bytes]:
    """An array of objects is streamed, wherever it stands. Any other form must fit in one line's limit."""
    texts = codecs.iterdecode(blocks, "utf-8-sig", errors="replace")
    head = ""
    while len(head) <= LONGEST_LINE and not _RECORDS.match(head.lstrip()) and (text := next(texts, None)) is not None:
        head += text
    head = head.lstrip()
    wanted = spec.table if isinstance(spec.table, str) else None
    if _RECORDS.match(head):
        yield from _elements(chain([_without_preface(head)], texts), name, r"[\s,\[\]]*")
        return
    try:
        document, end = json.JSONDecoder().raw_decode(head)
    except (ValueError, RecursionError) as error:
        if len(head) <= LONGEST_LINE:
            raise InputError(f"{name} is not valid JSON ({error}). Correct it there.") from None
        start = _open_array(head, wanted, name)
        yield from _elements(chain([head[start + 1 :]], texts), name, r"[\s,]*")
        return
    if head[end:].strip():
        # Objects one after another, each over several lines.
        yield from _elements(chain([head], texts), name, r"[\s,]*")
        return
    records = _chosen(dict(_tables(document, "")), wanted, name) or [document]
    for start in range(0, len(records), 4096):
        yield "".join(f"{json.dumps(record)}\n" for record in records[start : start + 4096]).encode()


def _without_preface(head: str) -> str:
    """In [{"page": 1}, [{…}, …]] the first object is no record."""
    return re.sub(r"\A\[\s*\{[^{}\[\]]*\}\s*,(?=\s*\[\s*\{)", "[", head)


def _elements(texts: Iterable[str], name: str, between: str) -> Iterator[bytes]:
    """Values one a line, up to a closing bracket that is not `between` them."""
    decoder = json.JSONDecoder()
    gap = re.compile(between)
    rest = ""
    for text in texts:
        text = rest + text
        lines = []
        at = 0
        try:
            while (at := gap.match(text, at).end()) < len(text):  # type: ignore[union-attr]
                start = at
                at = decoder.raw_decode(text, at)[1]
                lines.append(text[start:at].replace("\n", " ").replace("\r", " ") + "\n")
        except ValueError:
            pass
        except RecursionError:
            raise InputError(f"{name} nests too deeply at {text[at : at + 60]!r}. Flatten that record.") from None
        yield "".join(lines).encode()
        rest = text[at:]
        if rest.startswith("]"):
            return
        if len(rest) > LONGEST_LINE:
            raise InputError(
                f"{name}: the record at {rest[:60]!r} is longer than {LONGEST_LINE >> 20} MiB, or is not valid JSON."
                " Correct it there."
            )
    if rest:
        raise InputError(f"{name} stops being valid JSON at {rest[:60]!r}. Correct it there.")


def _open_array(head: str, wanted: str | None, name: str) -> int:
    """In the start of a long document, where the wanted array of objects begins, or the one that has not ended."""
    decoder = json.JSONDecoder()
    at = 1
    path = list[str]()
    while len(path) < _DEEPEST and (key := _KEY.match(head, at)):
        at = key.end()
        here = ".".join([*path, key[1][1:-1]])
        try:
            end = None if wanted and f"{wanted}.".startswith(f"{here}.") else decoder.raw_decode(head, at)[1]
        except (ValueError, RecursionError):
            end = None
        if end is None and _RECORDS.match(head, at) and wanted in (None, here):
            return at
        if end is None and not head.startswith("{", at):
            break
        at, path = (at + 1, [*path, key[1][1:-1]]) if end is None else (end, path)
    raise InputError(
        f"{name}: a record is longer than {LONGEST_LINE >> 20} MiB, and no array of objects was found in it."
        " Save it as JSON Lines."
    )


def _is_flat(values: Iterable[Any]) -> bool:
    return not any(isinstance(value, dict | list) for value in values)


def _from_lists(rows: list[list[Any]], parent: Any) -> Table:
    """The names stand beside the rows, or are the first of them."""
    beside = (parent.get(key) for key in ("columns", "fields", "header", "headers")) if isinstance(parent, dict) else ()
    names = next((sibling for sibling in beside if isinstance(sibling, list) and len(sibling) == len(rows[0])), None)
    if names is None and all(isinstance(cell, str) and not re.fullmatch(r"[-\d.]+", cell) for cell in rows[0]):
        names = rows[0]
        rows = rows[1:]
    names = names or [f"column_{j}" for j in range(1, len(rows[0]) + 1)]
    names = [str(heading.get("name", heading.get("id")) if isinstance(heading, dict) else heading) for heading in names]
    return [dict(zip(names, row, strict=True)) if len(row) == len(names) else row for row in rows]


def _from_columns(value: dict[str, Any]) -> Table:
    """Lists of one length, or pandas' objects by column and index, or by index and column."""
    lists = {
        key: member
        for key, member in value.items()
        if isinstance(member, list) and len(member) > 1 and _is_flat(member)
    }
    if len(lists) > 1 and len(set(map(len, lists.values()))) == 1 and "data" not in value.keys() - lists.keys():
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    inner = list(value.values())
    if len(inner) < 2 or not all(isinstance(member, dict) and member.keys() == inner[0].keys() for member in inner):
        return []
    if not all(_is_flat(member.values()) for member in inner):
        return []
    by_column = (all(map(str.isdecimal, inner[0])), len(inner[0])) > (all(map(str.isdecimal, value)), len(value))
    return [{key: column[row] for key, column in value.items()} for row in inner[0]] if by_column else inner


def _tables(value: Any, path: str, parent: Any = None) -> Iterator[tuple[str, Table]]:
    """Each list of records within the value, by its dotted key."""
    if isinstance(value, list) and value:
        if 2 * sum(isinstance(item, dict) for item in value) > len(value):
            yield path, value
        elif all(isinstance(item, list) for item in value) and value[0]:
            yield path, list(chain(*value)) if isinstance(value[0][0], dict) else _from_lists(value, parent)
    elif isinstance(value, dict) and path.count(".") < _DEEPEST:
        if records := _from_columns(value):
            yield path, records
        for key, member in value.items():
            yield from _tables(member, f"{path}.{key}" if path else key, value)


def _chosen(tables: dict[str, Table], wanted: str | None, name: str) -> Table:
    """The one that is plainly the data: the others are notes on it, with other keys and fewer records."""
    if wanted is not None:
        if wanted not in tables:
            raise InputError(f"{name} has no array of records under {wanted!r}. {suggest(wanted, tables)}")
        return tables[wanted]
    if not tables:
        return []
    usual = [key for key in tables if key.rpartition(".")[2].lower() in _USUAL_KEYS]
    best = max(usual or tables, key=lambda key: len(tables[key]))

    def keys(table: Table) -> set[str]:
        return {key for record in table[:1] if isinstance(record, dict) for key in record}

    size = len(tables[best]) * (4 if [best] == usual else 0.5)
    rivals = [
        key for key, table in tables.items() if len(table) >= size or keys(table) >= keys(tables[best]) or key == best
    ]
    if len(rivals) > 1:
        raise InputError(
            f"{name} has arrays of records under {listed([repr(key) for key in rivals])}. Set [source] table to one."
        )
    return tables[best]
