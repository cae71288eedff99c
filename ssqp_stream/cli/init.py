"""`ssqp init`"""

import json
import os
import re
from collections import Counter
from contextlib import closing
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.arrow_types import as_array, as_numpy, is_list, is_map
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.choosing.profile import Profile, describe_columns
from ssqp_stream.features.choosing.remarks import index_columns, likeness
from ssqp_stream.features.selection.source import mentioned
from ssqp_stream.io.columns import find_column
from ssqp_stream.io.findings import doubts, explained
from ssqp_stream.io.uri import scheme
from ssqp_stream.jobs.prepare import prepare
from ssqp_stream.jobs.saved_model import check_writable
from ssqp_stream.jobs.spec import Job, overridden, parse_overrides
from ssqp_stream.text import listed, printable

_MOST_REJECTED = 0.5
_TEMPLATE = """\
# `ssqp check` shows how this is read, `ssqp solve` fits it exactly, and `ssqp run` streams it.

[source]
{source}
# Further spellings of "no value".{sentinel_note}
# missing = {sentinels}

[model]
# The loss may be "squared", "huber", "quantile", "logistic", "poisson", "gamma" or "tweedie".
# Text columns become categories if they are listed in features: {text}
{model}
{others}
# Any number of constraints. Other kinds: residual, prediction, linear, ordered, norm, mean_loss, python.
# [[constraint]]
# kind = "bounds"
# lower = {{ {example} = 0 }}

# To follow drift over about so many rows:
# [solver]
# memory = 5000

# To survive restarts, and to watch in a browser:
# [run]
# state = "state"
# listen = "127.0.0.1:8080"
"""


def _toml(value: Any) -> str:
    """JSON's strings are also TOML's, once what cannot be printed is escaped."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, date | time):
        return value.isoformat()
    text = json.dumps(value, ensure_ascii=False)
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"{value!r} is not valid Unicode, so a job cannot hold it. Rename it.")
    return "".join(character if character.isprintable() else f"\\U{ord(character):08X}" for character in text)


def _pairs(table: dict[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch('[a-z_0-9]+', key) else _toml(key)} = {_toml(value)}" for key, value in table.items()
    ]


def _first_rows(tables: dict[str, Any], target: str) -> tuple[pa.Table, str, list[str]]:
    """With the target's own name, and what is only a guess. There is no job yet in which to set a key."""
    try:
        first = Job(tables, Path.cwd()).open_source().preview()
        by_place = target not in first.table.column_names and target.lstrip("-").isdecimal()
        with explained(first.detected):
            target = find_column(int(target) if by_place else target, first.table.column_names)
    except InputError as error:
        key = re.search(r"(?:[Ss]et|Check) \[(\w+)\] (?!uri)(\w+)", str(error))
        raise InputError(f"{error} Here, pass --set {key[1]}.{key[2]}=VALUE." if key else str(error)) from None
    return first.table, target, list(doubts(first.detected).values())


def _features(table: pa.Table, numeric: list[str], indexes: list[str]) -> tuple[list[str], list[str]]:
    """The numeric columns that are quantities, and what to say of the others."""
    alike = {name: like for name in numeric if (like := likeness(name, as_array(table[name])))}
    alike |= {name: ("an index", True) for name in indexes if name in numeric}
    said = [
        f"{name!r} looks like {kind}, {'so it is left out' if named else 'but it is listed in features'}."
        for name, (kind, named) in alike.items()
    ]
    return [name for name in numeric if not alike.get(name, ("", False))[1]], said


def _sparsely_filled(table: pa.Table, features: list[str], target: str, cells: Cells) -> dict[str, float]:
    """The features to leave out so that most rows are usable, each with the share of the rows that lack it."""

    def gaps(name: str) -> Array:
        column = as_array(table[name])
        return (
            as_numpy(column.is_null().cast(pa.int8())) > 0 if is_list(column.type) else np.isnan(cells.numbers(column))
        )

    labelled = cells.labels(as_array(table[target]), target).codes >= 0
    if not labelled.any():
        return {}
    lacking = {name: rows for name in features if (rows := gaps(name)[labelled]).any()}
    counts = sum(lacking.values(), np.zeros(np.count_nonzero(labelled), np.int64))
    dropped: dict[str, float] = {}
    for name in sorted(lacking, key=lambda name: -lacking[name].sum()):
        if np.count_nonzero(counts) <= _MOST_REJECTED * len(counts) or len(dropped) == len(features) - 1:
            break
        dropped[name] = float(lacking[name].mean())
        counts -= lacking[name]
    return dropped


def _trial(output: Path) -> list[str]:
    """What goes wrong with the job on its source's first rows."""
    try:
        prepared = prepare(Job.load(output))
        with closing(prepared.source):
            first = prepared.source.preview()
            reasons = Counter(prepared.schema.convert(first).rejects.values())
    except InputError as error:
        return [f"The job does not run as it stands: {error}"]
    if reasons.total() <= _MOST_REJECTED * len(first.table):
        return []
    return [f"The job rejects most of the first rows, chiefly because {reasons.most_common(1)[0][0]}."]


def write_job(file: str, target: str, output: Path, overrides: list[str]) -> None:
    if output.exists():
        raise InputError(f"{output} exists already. Remove it, or choose another name with --output.")
    tables = overridden({"source": {"uri": file}, "model": {"target": target}}, parse_overrides(overrides))
    table, target, said = _first_rows(tables, target)
    cells = Cells(tables["source"].get("missing", ()))
    profiles = {name: Profile() for name in table.column_names}
    for name, profile in profiles.items():
        profile.add(as_array(table[name]), cells)
    columns = describe_columns(profiles)
    indexes = index_columns(table)
    roles = [tables["model"].get(key) for key in ("weight", "offset", "exposure", "key")]
    reserved = {target, *mentioned([*roles, tables["source"].get("time")])}
    # The record that holds a nested target would give the target away.
    free = [name for name in columns if name not in reserved and not target.startswith(f"{name}.")]
    features, remarks = _features(table, [name for name in free if columns[name]["kind"] == "number"], indexes)
    for name, share in _sparsely_filled(table, features, target, cells).items():
        features.remove(name)
        remarks.append(f"{name!r} is missing in {share:.0%} of the rows, so it is left out.")
    maps = [] if features else [name for name in free if is_map(table[name].type)]
    text = [name for name in free if columns[name]["kind"] != "number" and name not in (*indexes, *maps)]
    sentinels = sorted({f"{value:.12g}" for column in columns.values() for value in column.get("sentinels", ())})
    binary = len(cells.labels(as_array(table[target]), target).distinct.unique()) == 2
    chosen = {"target": target, "loss": "logistic" if binary else "squared", "features": features or maps}
    if "key" in tables["model"]:
        tables["model"].setdefault("pool", True)
    uri = os.path.relpath(file, output.absolute().parent) if scheme(file) == "file" else file
    written = _TEMPLATE.format(
        source="\n".join(_pairs(tables.pop("source") | {"uri": uri})),
        model="\n".join(_pairs(chosen | tables.pop("model") | {"target": target})),
        others="".join("\n".join(["", _heading(name), *_pairs(keys), ""]) for name, keys in tables.items()),
        text=_toml([name for name in text if columns[name]["kind"] == "text"]),
        example=_toml(next(iter(features), "intercept")),
        sentinels=_toml(sentinels or ["-999"]),
        sentinel_note=" These look like such:" if sentinels else "",
    )
    check_writable(output)
    output.write_text(written, encoding="utf-8")
    if text:
        remarks.append(f"Left out, as not numeric: {listed(text)}.")
    # A pipe cannot be read twice, and a second reader of any other live source would have to wait for new rows.
    failures = _trial(output) if scheme(file) in ("file", "s3", "gs") else []
    for line in (*said, *remarks[:20], *failures, f"Wrote {output}. Next: ssqp check {output}"):
        print(printable(line))


def _heading(name: str) -> str:
    return f"[[{name}]]" if name in ("constraint", "sink") else f"[{name}]"
