"""The schema of a stream whose job now has other features or levels than its checkpoint."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError, MissingColumnError
from ssqp_stream.features.cells.spellings import TEXT_LABELS, folded
from ssqp_stream.features.choosing.schema_inference import infer_schema, table_schema
from ssqp_stream.features.choosing.summaries import KnownRows
from ssqp_stream.features.lags import lag_name, with_lags
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.key import key_columns
from ssqp_stream.features.selection.source import SelectedSource
from ssqp_stream.features.spec import FeatureSpec, ModelSpec
from ssqp_stream.features.terms import Entries, Levels
from ssqp_stream.features.transforms import Category, Feature, Number
from ssqp_stream.io.base import Chunk, Cursor, Source
from ssqp_stream.io.columns import Column, find_column
from ssqp_stream.io.records import conform
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.text import MISSING_LEVEL, listed, normalise_name

# Seconds for which the next rows are awaited, to see what a new column holds.
_PATIENCE = 5.0
_AFRESH = "Change it back, or give this job another state folder."


def revised(
    old: FeatureSchema,
    sample: Rows,
    spec: ModelSpec,
    earlier: Mapping[str, Any],
    source: SelectedSource,
    cursors: Sequence[Cursor],
) -> tuple[FeatureSchema, Rows, ColumnChange]:
    """Also returns the checkpoint's `sample` in the new columns, and how those follow from the old."""
    lagged = {lag_name(name, lag) for name, column_lags in old.lags.items() for lag in column_lags}
    had = [f.column for f in old.features if f.column not in lagged]
    had += [term.column for term in old.terms if isinstance(term, Levels | Entries)]

    def found(name: Column) -> str:
        if isinstance(name, int):
            return find_column(name, source.preview().table.column_names)
        for candidate in (name, *had):
            if candidate in had and normalise_name(candidate) == normalise_name(name):
                return candidate
        return name

    levels = {found(name): labels for name, labels in spec.listed_levels.items()}
    missing_level = [MISSING_LEVEL] if old.missing_level else []
    levels = {name: [*dict.fromkeys([*labels, *missing_level])] for name, labels in levels.items()}
    categorical = [*map(found, spec.categorical), *levels]
    wanted = [found(name) for name in _listed_features(spec, earlier, old, had, source)]
    wanted = [
        name
        for name in dict.fromkeys([*wanted, *categorical, *map(found, spec.splines)])
        if name not in map(found, spec.text)
    ]
    for name in {old.target, *key_columns(old.key)}.intersection(wanted):
        raise InputError(f"[model] features cannot name {name!r}, which is the target or the key.")
    kept = {f.column: _with_levels(f, levels.get(f.column), f.column in categorical) for f in old.features}
    for name in levels.keys() & {*had} - kept.keys():
        raise InputError(f"[run] state learnt the levels of {name!r} as terms, so they cannot be listed. {_AFRESH}")
    fresh = [name for name in wanted if name not in had]
    table = _examples(with_lags(source, old), cursors, fresh)
    fresh_spec = FeatureSpec(
        features=[*fresh],
        categorical=[name for name in categorical if name in fresh and name not in levels],
        levels={name: [*levels[name]] for name in fresh if name in levels},
        hash=None,
        missing_level=old.missing_level,
    )
    rows = KnownRows(table, untyped=old.usual_spelling != TEXT_LABELS)
    added = table_schema(fresh_spec, rows, old.usual_spelling) if fresh else FeatureSchema([], None)
    kept |= {feature.column: feature for feature in added.features}
    features = [
        kept[name] for name in (*wanted, *(f.column for f in old.features if f.column in lagged)) if name in kept
    ]
    terms = [term for term in old.terms if term.column not in had or term.column in wanted]
    if (old.hash and len(terms) < len(old.terms)) or bool(old.terms) != bool(terms or added.terms):
        raise InputError(f"[run] state cannot gain its first terms, or lose its last or hashed ones. {_AFRESH}")
    spellings = {**old.spellings, **added.spellings}
    schema = replace(old, features=features, terms=[*terms, *added.terms], spellings=spellings, term_columns=None)
    if added.vocabulary is not None:
        schema = replace(schema, unknown="learn")
    origins = _origins(old, schema)
    change = ColumnChange(
        origins, len(old.names), _mean(sample, len(old.names)), _means(schema, added, table), bool(fresh)
    )
    dropped = [name for name in had if name not in wanted]
    notes = [
        f" It {verb} {listed([repr(n) for n in names])}."
        for verb, names in (("gains", fresh), ("drops", dropped))
        if names
    ]
    logging.getLogger("ssqp").info("The model keeps what it has learnt under the job's new features.%s", "".join(notes))
    return schema, change.rows(sample), change


def _listed_features(
    spec: ModelSpec, earlier: Mapping[str, Any], old: FeatureSchema, had: list[str], source: SelectedSource
) -> Sequence[Column]:
    """Or those that are features by default."""
    if spec.features is not None:
        return spec.features
    if earlier["features"] is None:
        # A column of text was a feature only for being listed as a category.
        numbers = {feature.column for feature in old.features if not isinstance(feature, Category)}
        return [
            name
            for name in had
            if name in numbers or any(isinstance(t, Entries) and t.column == name for t in old.terms)
        ]
    plain = spec.model_copy(update={"lags": {}})
    schema = infer_schema(plain, source.spec, source, source.preview(), source.beside_target).schema
    return [feature.column for feature in schema.features]


def _with_levels(feature: Feature, levels: list[str] | None, categorical: bool) -> Feature:
    if not isinstance(feature, Category):
        if categorical:
            raise InputError(f"[run] state learnt {feature.column!r} as a number, and now it is a category. {_AFRESH}")
        return feature
    if levels is None:
        return replace(feature, open=True)
    if len(set(levels)) < len(levels):
        raise InputError(f"[model] levels lists a level of {feature.column!r} twice. Remove one.")
    if feature.reference is None:
        return replace(feature, levels=levels, open=False)
    # One that was chosen from the rows may stand anywhere.
    allowed = levels if feature.order else levels[:1]
    alike = [level for level in allowed if folded(level) == folded(feature.reference)]
    if not alike:
        raise InputError(
            f"[run] state measures {feature.column!r} against {feature.reference!r}. Keep that first in its levels."
        )
    reference = feature.reference if feature.reference in alike else alike[0]
    return replace(feature, order=levels, open=False).with_reference(reference)


def _examples(source: Source, cursors: Sequence[Cursor], columns: list[str]) -> pa.Table:
    """New columns are often absent from a source's first rows, so these come from where the job will go on."""
    if not columns:
        return pa.table({})
    deadline = time.monotonic() + _PATIENCE
    for lane in () if source.local else source.split(1, cursors):
        with closing(lane.open(lane.origin.position, columns)) as reader, suppress(EOFError, MissingColumnError):
            while (left := deadline - time.monotonic()) > 0:
                chunk = reader.read(left)
                if chunk and all(column.null_count < len(column) for column in conform(chunk.table, columns)):
                    return conform(chunk.table, columns)
    if source.local or not source.live:
        first = source.preview().table
        return pa.table([first[find_column(name, first.column_names)] for name in columns], columns)
    logging.getLogger("ssqp").warning("No new row has %s yet. Rows without it will be rejected.", listed(columns))
    return conform(pa.table({"": pa.nulls(1)}), columns)


def _origins(old: FeatureSchema, new: FeatureSchema) -> Array:
    """For each new column, the old one of the same name or −1. `new` also learns the old terms that it has use for."""
    fixed = len(old.fixed_names)
    late = np.arange(len(old.fixed_names), len(old.names))
    categories = {f.column for f in old.features if isinstance(f, Category)}
    names, owners = old.vocabulary.entries(late) if old.vocabulary is not None else ([], late[:0])
    sources = [] if old.term_columns is None else old.term_columns.sources
    earlier = [*old.fixed_names, *names]
    places = {name: j for j, name in enumerate(earlier)}
    # A level may be listed in another case than it was learnt in, unless it is listed in that case too.
    kept = set(new.fixed_names)
    respelt = {folded(name): j for j, name in enumerate(earlier) if name not in kept and old.usual_spelling.folds}
    origins = [places[name] if name in places else respelt.pop(folded(name), -1) for name in new.fixed_names]
    if old.hash:
        return np.append(origins, late).astype(np.int64)
    if new.vocabulary is not None:
        numbers = {source.column: k for k, source in enumerate(new.vocabulary.sources)}
        listed_now = set(origins)
        staying = [
            k for k, owner in enumerate(owners) if sources[owner].column in numbers and fixed + k not in listed_now
        ]
        source_numbers = np.array([numbers[sources[owners[k]].column] for k in staying], np.int64)
        columns = new.vocabulary.adopt([names[k] for k in staying], source_numbers) if staying else source_numbers
        origins += [fixed + staying[k] for k in np.argsort(columns)]
    belongs = [*(f.column for f in old.features for _ in f.names), *(sources[owner].column for owner in owners)]
    for j in sorted(set(range(len(belongs))).difference(origins)):
        if belongs[j] in categories and belongs[j] in new.columns:
            raise InputError(f"[run] state has learnt {old.names[j]!r}, so that level must stay in [model] levels.")
    return np.array(origins, np.int64)


def _mean(rows: Rows, width: int) -> Array:
    mean = np.zeros(width)
    if len(rows):
        mean[: rows.features.shape[1]] = np.asarray(rows.features.mean(axis=0)).ravel()[:width]
    return mean


def _means(schema: FeatureSchema, added: FeatureSchema, table: pa.Table) -> Array:
    """Of each new column of numbers, as far as the examples show, and 0 for any other column."""
    means = np.zeros(len(schema.fixed_names))
    for feature in added.features:
        if not isinstance(feature, Number):
            continue
        converted = FeatureSchema([feature], None, missing=schema.missing).convert(Chunk(table, None, None, str))
        means[schema.groups[feature.column]] = _mean(converted.rows.finite_rows(), 1)
    return means
