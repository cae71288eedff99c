"""How a job reads its source: as its first rows show, or as its checkpoint says."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.spellings import FORMER, GUESSED, VERBATIM
from ssqp_stream.features.choosing.label_notes import label_notes, string_notes
from ssqp_stream.features.choosing.references import Block, with_sound_references, with_treatment_coding
from ssqp_stream.features.choosing.remarks import ignored_by_model, remarks
from ssqp_stream.features.choosing.schema_inference import Inferred, infer_schema
from ssqp_stream.features.choosing.summaries import KnownRows, is_scanned
from ssqp_stream.features.lags import with_lags
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.selection.source import SelectedSource
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.io.base import Chunk, Source, chunks
from ssqp_stream.io.columns import present_columns
from ssqp_stream.io.findings import doubts, explained, is_text_table
from ssqp_stream.io.nested import with_named
from ssqp_stream.jobs.revision import revised
from ssqp_stream.jobs.serving import infer_served_schema, joining_columns
from ssqp_stream.jobs.spec import LAYOUT_KEYS, Job
from ssqp_stream.problem.losses import LOSSES
from ssqp_stream.problem.program import preview
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.text import listed, normalise_name


@dataclass(frozen=True)
class Columns:
    """A job's schema, and the sources that it reads."""

    source: Source
    history: Source | None
    schema: FeatureSchema
    sample: Rows
    left_out: list[str]
    # Sentences on how the columns were read, given the schema with its groups.
    notes: Callable[[FeatureSchema], list[str]]
    change: ColumnChange | None = None


def sample_of(schema: FeatureSchema, first: Chunk) -> Rows:
    converted = schema.convert(first)
    return Rows.join([converted.usable.with_weight()[: len(preview(converted.rows))]])


def _usable_blocks(schema: FeatureSchema, source: Source, first: Chunk) -> Iterator[Block]:
    """Of all the rows, if the source can be scanned. The first rows come first, since they are usually enough."""
    # Only the fixed features, so that no term is learnt.
    fixed = replace(schema, terms=(), term_columns=None, unknown="ignore")
    for chunk in chain([first], chunks(source, fixed.columns) if is_scanned(source) else ()):
        converted = fixed.convert(chunk)
        weights = converted.rows.weights.copy()
        weights[list(converted.rejects)] = 0.0
        yield fixed.read(chunk.table), converted.rows.target, weights


def _open_history(job: Job, keeps_labels: bool = True) -> SelectedSource | None:
    if job.history is None:
        return None
    history = job.open_source(keeps_labels, job.history)
    if not is_scanned(history):
        raise InputError("[source] history must be a source that ends, such as files. Correct it, or remove it.")
    return history


def _inferred(job: Job, spec: ModelSpec, selected: SelectedSource, shown: Chunk, serves: bool) -> Inferred:
    with explained(shown.detected):
        if serves:
            return infer_served_schema(job, spec, selected, shown)
        beside = selected.beside_target
        return infer_schema(spec, selected.spec, selected, shown, beside, job.wants_references, joining_columns(job))


def _unused_partitions(first: Chunk, schema: FeatureSchema) -> list[str]:
    used = set(map(normalise_name, schema.columns))
    unused = [name for name in first.constants if normalise_name(name) not in used]
    if not unused:
        return []
    return [f"Left out, since they only name the files' folders: {listed(unused)}. To use them, list the features."]


def fresh_columns(job: Job, spec: ModelSpec, streaming: bool) -> Columns:
    """A stream's history shows its columns, so that it need not wait for live rows."""
    serves = streaming and job.serves
    past = _open_history(job) if streaming else None
    selected = past or job.open_source()
    shown = selected.preview()
    schema, left_out, summaries = _inferred(job, spec, selected, shown, serves)
    target = schema.target
    lagged = with_lags(selected, schema)
    first = lagged.preview() if schema.lags else shown
    if serves:
        # No choice that a prediction depends on may look at a label.
        schema = replace(schema, target=None)
    loss = LOSSES[schema.loss]() if job.wants_references and not serves else None
    schema = with_sound_references(schema, _usable_blocks(schema, lagged, first), is_scanned(lagged), loss)
    schema = with_treatment_coding(schema, schema.read(first.table))
    if schema.terms or past or (streaming and not is_scanned(lagged)):
        schema = replace(schema, unknown="learn")
    schema.keep_examples(first.table)
    source = with_lags(job.open_source(), schema, after=lagged) if past else lagged

    def notes(grouped: FeatureSchema) -> list[str]:
        names = shown.table.column_names
        if serves and target not in names:
            grouped = replace(grouped, target=None, groupings=[each for each in grouped.groupings if not each.where])
        # A column that a constraint names and the source lacks is refused here.
        table = with_named(first, grouped.columns).table
        rows = KnownRows(table, lagged, is_text_table(shown.detected))
        declared = present_columns([*spec.categorical, *spec.levels], table.column_names)
        joining = present_columns(joining_columns(job), names).difference(grouped.columns)
        found = [
            *doubts(shown.detected).values(),
            *ignored_by_model(spec.loss, spec.delta, spec.hash, grouped.hash),
            *remarks(grouped, shown.table.drop_columns(list(joining)), left_out),
            *([] if spec.features else _unused_partitions(shown, grouped)),
            *label_notes(grouped, rows, summaries),
            *([] if rows.untyped else string_notes(grouped, shown.table, declared)),
        ]
        if not source.finite:
            # Its summary may be months away.
            for note in found:
                logging.getLogger("ssqp").info("%s", note)
        return found

    sample = replace(sample_of(schema, first), keys=None)
    return Columns(source, lagged if past else None, replace(schema, target=target), sample, left_out, notes)


def resumed_columns(job: Job, spec: ModelSpec, saved: dict[str, Any]) -> Columns:
    assert job.source is not None
    described = saved["model"]
    schema = replace(FeatureSchema.from_json(described), missing=job.source.missing, term_columns=None)
    schema = schema.with_vocabulary(saved.get("vocabulary"))
    if saved.get("learning"):
        schema = replace(schema, unknown="learn")
    if schema.usual_spelling in (GUESSED, VERBATIM) and job.source.exact_labels != (schema.usual_spelling == VERBATIM):
        raise InputError(
            "[run] state read its labels under another [source] exact_labels."
            " Change it back, or give this job another state folder."
        )
    keeps_labels = schema.usual_spelling != FORMER
    selected = job.open_source(keeps_labels)
    past = _open_history(job, keeps_labels) if saved.get("in_history") else None
    history = past and with_lags(past, schema)
    source = with_lags(selected, schema)
    layout = spec.model_dump(include={*LAYOUT_KEYS})
    if all(saved["job"].get(key, value) == value for key, value in layout.items()):
        notes = described.get("notes", [])
        return Columns(source, history, schema, saved["sample"], described["left_out"], lambda _: notes)
    schema, sample, change = revised(schema, saved["sample"], spec, saved["job"], selected, saved["cursors"])
    left_out = [name for name in described["left_out"] if name not in schema.columns]
    return Columns(source, history, schema, sample, left_out, lambda _: [], change)
