"""What a user should be told about a table's columns: those left out, and those that may not be what they seem."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssqp_stream.arrays import Array
from ssqp_stream.features.cells.arrow_types import as_array, is_number, is_text
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.transforms import Number
from ssqp_stream.io.columns import UNNAMED
from ssqp_stream.io.numbers import CURRENCY
from ssqp_stream.problem.losses import LOSSES, Huber
from ssqp_stream.text import listed

_POSTAL = {"zip", "zipcode", "zcta", "postcode", "postal", "postalcode", "plz", "fips", "pincode"}
_IDENTIFYING = {"id", "uid", "uuid", "guid", "idx", "rowid", "rownames", "pk", "sku", "isbn", "ean", "phone", "iban"}
# A count may be called so too, so these need values that all differ.
_NUMBERING = {"no", "nr", "num", "number", "key", "code", "index", "row", "serial", "#"}
_PANDAS_INDEX = re.compile(r"__index_level_\d+__|index|level_0")
_ROWS = 5000
_COLUMNS = 2000
# Values that people and programs write for "no reading".
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(1, 10) for part in range(5) if whole + part > 1]
_OTHERS = [-1, -9, -200, -888, -7777, -8888, -6999, -32768, -32767, 32767, 65535, -2147483648, 2147483647, 4294967295]
_VAST = [1e20, 1e30, 1e31, 1e34, 1e35, 1e36, 1e38, 9.9e37, 9.91e37, 9.96921e36, 3.4028235e38]
_MARKS = [*_OTHERS, *(sign * size for size in (*_NINES, *_VAST) for sign in (1, -1))]
# Each as it is written, by its value in double and in single precision.
GAP_MARKS = {float(np.float32(mark)): mark for mark in _MARKS} | {float(mark): mark for mark in _MARKS}


def may_mark_gaps(values: Array) -> Array:
    return np.asarray(np.isin(values, list(GAP_MARKS)))


def gap_marks(counts: dict[float, int], low: float, high: float) -> list[float]:
    """A gap mark recurs, and lies well outside the other values or has the other sign. A lone one must lie far out."""
    found = []
    span = high - low
    for value, count in counts.items():
        room = span * (0.25 if count > 1 else 2.0)
        outside = value < low - room or value > high + room or (count > 1 and value < 0 <= low)
        if span > 0 and outside and (count > 1 or abs(value) > 9):
            found.append(GAP_MARKS[value])
    return found


def _whole_numbers(column: pa.Array) -> Array:
    """Its values if they are all whole, and otherwise none."""
    values = Cells().numbers(column[:_ROWS])
    values = values[np.isfinite(values)]
    return values if np.array_equal(values, np.floor(values)) else values[:0]


def index_columns(table: pa.Table) -> list[str]:
    """Those with no heading, and those in which pandas has saved its index."""
    saved = []
    with suppress(ValueError, AttributeError):
        saved = (table.schema.pandas_metadata or {}).get("index_columns", [])

    def counts_rows(name: str) -> bool:
        values = np.sort(_whole_numbers(as_array(table[name])))
        return name.startswith("_") or (len(values) > 2 and values[0] <= 1 and bool((np.diff(values) == 1).all()))

    names = table.column_names
    return [n for n in names if n.startswith(UNNAMED) or n in saved or (_PANDAS_INDEX.fullmatch(n) and counts_rows(n))]


def likeness(name: str, column: pa.Array) -> tuple[str, bool] | None:
    """What a column of numbers looks like, if not a quantity, and whether its name or spelling says so too."""
    values = _whole_numbers(column)
    if not len(values) or pa.types.is_boolean(column.type):
        return None
    words = set(re.findall(r"[^\W\d_]+|#", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()))
    distinct = len(values) > 5 and len(np.unique(values)) == len(values)
    counting = distinct and bool((np.diff(values) == 1).all())
    padded = is_text(column.type) and pc.any(pc.match_substring_regex(column[:_ROWS].cast(pa.string()), r"^0\d{3}"))
    if words & _POSTAL or (padded and padded.as_py()):
        return "a postal or other code", True
    if counting:
        return "an index", bool(words & (_IDENTIFYING | _NUMBERING))
    if words & _IDENTIFYING or (distinct and words & _NUMBERING and values.min() > 999):
        return "an identifier", bool(words & _IDENTIFYING)
    return ("an identifier or a time", False) if distinct and 1e8 < values.min() > 0.1 * values.max() else None


def _on_values(name: str, column: pa.Array, cells: Cells) -> Iterator[str]:
    values = cells.numbers(column)
    values = values[np.isfinite(values)]
    marks = may_mark_gaps(values)
    others = values[~marks]
    distinct, frequencies = np.unique(values[marks], return_counts=True)
    counts = dict(zip(distinct.tolist(), frequencies.tolist(), strict=True))
    for mark in gap_marks(counts, others.min(initial=np.inf), others.max(initial=-np.inf)):
        yield f"In {name!r}, {mark:.12g} may mean no value. If it does, list it in [source] missing."
    if is_text(column.type):
        text = "\n".join(filter(None, column[:1000].to_pylist()))
        currencies = sorted(set(re.findall(CURRENCY, text)))
        if len(currencies) > 1:
            yield f"{name!r} has amounts in {listed(currencies)}, and they are read as one currency."
        if re.search(r"\d\s?%", text):
            yield f"{name!r} holds percentages, and 12% is read as 0.12."


def _cause(name: str, column: pa.Array, is_index: bool, left_out: list[str]) -> str | None:
    if column.null_count == len(column) or (is_text(column.type) and Cells().blank(column).all()):
        return None if name.startswith(UNNAMED) else "empty"
    if is_index:
        return "an index or unnamed"
    return "not numeric" if name in left_out else "not listed in features"


def remarks(schema: FeatureSchema, table: pa.Table, left_out: list[str]) -> list[str]:
    """Sentences, from the source's first rows."""
    used = set(schema.columns)
    indexes = set(index_columns(table))
    used |= {name[:dot] for name in used for dot, character in enumerate(name) if character == "."}
    unused: dict[str | None, list[str]] = {}
    for name in (name for name in table.column_names if name not in used):
        unused.setdefault(_cause(name, as_array(table[name][:_ROWS]), name in indexes, left_out), []).append(name)
    found = []
    for cause, names in unused.items():
        if cause:
            advice = " To use text as categories, list it in features." if cause == "not numeric" else ""
            found.append(f"Left out, as {cause}: {listed(names)}.{advice}")
    present = set(table.column_names)
    numbers = [
        feature.column
        for feature in schema.features[:_COLUMNS]
        if isinstance(feature, Number) and feature.column in present
    ]
    alike: dict[str, list[str]] = {}
    for name in [*numbers, *filter(None, [None if schema.classes else schema.target])]:
        column = as_array(table[name][:_ROWS])
        if is_number(column.type) or is_text(column.type):
            found += _on_values(name, column, schema.cells)
            if name != schema.target and (like := likeness(name, column)):
                alike.setdefault(like[0], []).append(name)
    return found[:20] + [
        f"Fitted as a number, but like {kind}: {listed(names)}. If so, leave it out, or make it categorical."
        for kind, names in alike.items()
    ]


def ignored_by_model(loss: str, delta: float | None, bits: int | None, used_bits: int | None) -> list[str]:
    """A sentence for each of a model's keys that was given and has no effect."""
    found = []
    if delta is not None and not issubclass(LOSSES.get(loss, Huber), Huber):
        found.append(f"delta has no effect here, since {loss} loss has no threshold.")
    if bits is not None and used_bits is None:
        found.append("hash has no effect here, since the model has no text, maps, interactions or unlisted levels.")
    return found
