"""What a user should be told about labels: spellings that were merged or taken for gaps, and strings of digits."""

from collections.abc import Iterable, Iterator, Mapping

import pyarrow as pa

from ssqp_stream.features.cells.arrow_types import as_array, composed, is_text
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import GUESSED, folded
from ssqp_stream.features.choosing.choice import is_untyped
from ssqp_stream.features.choosing.summaries import ColumnSummary, KnownRows
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.key import key_columns
from ssqp_stream.features.terms import Amount
from ssqp_stream.features.transforms import Number
from ssqp_stream.text import listed

_MOST_SHOWN = 3
_MEND = "To keep every label as it is written, set [source] exact_labels = true."


def label_notes(schema: FeatureSchema, rows: KnownRows, summaries: Mapping[str, ColumnSummary]) -> list[str]:
    """Of the columns that `summaries` has, from all that it has seen. Of any other, from the first rows."""
    groups = [grouping.column for grouping in schema.groupings if grouping.column is not None]
    first = schema.read(rows.first)
    known = {name: summary for name, summary in summaries.items() if summary.written}
    if rows.untyped:
        # A group that is taken for a gap escapes its constraint, wherever its rows are.
        unread = [name for name in groups if name not in known and name in rows.first.column_names]
        known |= rows.summaries(unread, unread, schema.cells)
    notes: list[str] = []
    for name in schema.label_columns:
        if name not in known:
            known[name] = ColumnSummary()
            known[name].add_written(first[name])
        notes += _on_spellings(schema, name, sorted(known[name].written), name in groups)
    return notes


def _on_spellings(schema: FeatureSchema, name: str, written: list[str], grouped: bool) -> Iterator[str]:
    spelling = schema.cells.spelling(name)
    hashed = schema.hash and any(name in term.columns for term in schema.terms) and name not in schema.categories
    key = folded if hashed else spelling.key
    alike: dict[str | None, list[str]] = {}
    for text, label in zip(written, composed(spelling.labels(pa.array(written, pa.string()))).to_pylist(), strict=True):
        alike.setdefault(label and key(label), []).append(text)
    # Of the usual words for a gap, only NA is also a usual name.
    gaps = [text for text in alike.pop(None, ()) if text == "NA" or (grouped and text.strip())]
    mend = f" {_MEND}" if schema.usual_spelling == GUESSED else ""
    if gaps:
        yield f"In {name!r}, {_quoted(gaps)} is read as missing{', and is in no group' if grouped else ''}.{mend}"
    if merged := [_quoted(texts) for texts in alike.values() if len(texts) > 1]:
        more = f", and {len(merged) - _MOST_SHOWN} more sets" if len(merged) > _MOST_SHOWN else ""
        mend = " A hash ignores case, so list its levels or leave out hash." if hashed else mend
        yield f"In {name!r}, these spellings are read as one: {'; '.join(merged[:_MOST_SHOWN])}{more}.{mend}"


def _quoted(texts: Iterable[str]) -> str:
    return listed([repr(text[:60]) for text in texts], most=4)


def string_notes(schema: FeatureSchema, table: pa.Table, declared: Iterable[str]) -> list[str]:
    """Of typed strings that look like numbers, and that the user has not `declared` to be a category."""
    factors = [factor.column for term in schema.terms for factor in term.parts if isinstance(factor, Amount)]
    numbers = [*(feature.column for feature in schema.features if isinstance(feature, Number)), *factors]
    present = set(table.column_names).difference(declared, [*key_columns(schema.key), schema.target])
    strings = {name for name in present if is_text(table[name].type) and not is_untyped(table, name)}
    notes = []
    if as_numbers := [repr(name) for name in dict.fromkeys(numbers) if name in strings]:
        notes.append(
            f"Fitted as numbers, though they are strings: {listed(as_numbers)}. List any codes in categorical."
        )
    labels = [name for name in schema.label_columns if name in strings and name in _features(schema)]
    if as_labels := [repr(name) for name in labels if _is_numeric(table[name])]:
        notes.append(
            f"Fitted as categories, since they are strings: {listed(as_labels)}."
            " Convert any quantity to numbers, or list them in categorical."
        )
    return notes


def _features(schema: FeatureSchema) -> set[str]:
    return {*schema.categories, *(name for term in schema.terms for name in term.columns)}


def _is_numeric(column: pa.ChunkedArray) -> bool:
    summary = ColumnSummary()
    summary.add(as_array(column[:5000]), Cells())
    return summary.numeric
