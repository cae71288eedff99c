"""What a job that predicts before it learns must find out about its sources."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.features.cells.arrow_types import as_array, columns_of
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import GUESSED
from ssqp_stream.features.cells.times import seconds
from ssqp_stream.features.choosing.classes import check_offset, has_many_classes, many_classes, two_classes
from ssqp_stream.features.choosing.schema_inference import Inferred, infer_schema
from ssqp_stream.features.choosing.summaries import KnownRows, is_scanned
from ssqp_stream.features.schema import ANY_OTHER_CLASS, FeatureSchema
from ssqp_stream.features.selection.source import SelectedSource
from ssqp_stream.features.serving.converters import EventColumns, LabelConverter
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.io.base import Chunk, Source
from ssqp_stream.io.columns import Column, find_column, present_columns
from ssqp_stream.io.records import inline
from ssqp_stream.jobs.spec import Job
from ssqp_stream.text import as_text


def joining_columns(job: Job) -> list[Column]:
    """Those that name a row or say when its label came, and so are no features. A history need not have them."""
    assert job.source is not None
    optional = [job.labels.time if job.labels else None, job.source.time if job.history else None]
    return [name for name in (job.source.id, *optional) if name is not None]


def open_labels(job: Job) -> SelectedSource | None:
    if (spec := job.labels) is None:
        return None
    assert isinstance(job.subject, ModelSpec)
    assert spec.id is not None
    names = [name for name in (spec.id, spec.time, job.subject.target) if isinstance(name, str)]
    return SelectedSource(spec.source.with_verbatim([spec.id]), job.folder, names)


def infer_served_schema(job: Job, spec: ModelSpec, source: SelectedSource, first: Chunk) -> Inferred:
    """As `infer_schema`, from rows of which some or all may have no target."""
    table = first.table
    joined = job.labels is not None and job.history is None
    target = str(spec.target) if joined else find_column(spec.target, table.column_names)
    # The classes are found apart, so a target of zeros stands in.
    table = table.drop_columns(list(present_columns([target], table.column_names)))
    place = first.table.column_names.index(target) if target in first.table.column_names else table.num_columns
    table = table.add_column(place, target, pa.array(np.zeros(len(table))))
    loss = "logistic" if spec.loss == "softmax" else spec.loss
    model = spec.model_copy(update={"target": target, "positive": None, "loss": loss})
    shown = replace(first, table=table)
    inferred = infer_schema(
        model, source.spec, source, shown, source.beside_target, job.wants_references, joining_columns(job)
    )
    spellings = {**inferred.schema.spellings, target: GUESSED}
    classes = None
    if spec.loss in ("logistic", "softmax"):
        classes = _joined_classes(job, spec) if joined else _classes(job, spec, KnownRows(first.table, source), target)
    loss = "softmax" if classes and len(classes) > 2 else spec.loss
    check_offset(loss, spec)
    return inferred._replace(schema=replace(inferred.schema, loss=loss, classes=classes, spellings=spellings))


def _joined_classes(job: Job, spec: ModelSpec) -> list[str] | None:
    """Live labels may be hours away, so they are not waited for."""
    labels = open_labels(job)
    assert labels is not None
    with closing(labels):
        if not is_scanned(labels):
            return _classes(job, spec, KnownRows(pa.table({spec.target: pa.nulls(0)})), str(spec.target))
        table = labels.preview().table
        return _classes(job, spec, KnownRows(table, labels), find_column(spec.target, table.column_names, "[labels]"))


def _classes(job: Job, spec: ModelSpec, rows: KnownRows, target: str) -> list[str] | None:
    """None if they are 0 and 1, or false and true."""
    cells = Cells(rows.source.spec.missing if isinstance(rows.source, SelectedSource) else (), usual_spelling=GUESSED)
    summary = rows.summaries([target], [target], cells)[target]
    if job.labels and job.labels.default is not None:
        most = max((count for _, count in summary.labels.values()), default=1)
        summary.add_labels(pa.array([as_text(job.labels.default)] * most), target, cells)
    seen = dict(summary.labels.values())
    if spec.loss == "softmax":
        return many_classes(target, summary, spec)
    is_binary = np.isin(cells.numbers(pa.array(list(seen), pa.string())), (0, 1, -1))
    if spec.positive is None and is_binary @ list(seen.values()) >= 0.9 * sum(seen.values()):
        return None
    if spec.positive is not None and len(seen) < 2:
        return [ANY_OTHER_CLASS, str(as_text(spec.positive))]
    if len(seen) < 2:
        raise InputError(f"So far the target {target!r} has only {[*seen]}. Name the class of 1 in [model] positive.")
    if spec.positive is None and has_many_classes(summary):
        return many_classes(target, summary, spec)
    return two_classes(target, summary, spec.positive)


def _name(column: Column | None, source: Source, place: str) -> str | None:
    """A live source is not waited for, unless its column is given by its place."""
    if isinstance(column, int):
        return find_column(column, source.preview().table.column_names, place)
    return column


def event_columns(job: Job, source: Source, schema: FeatureSchema, has_target: bool) -> EventColumns:
    """Of [source]. Its time matters only where labels come by time."""
    assert job.source is not None
    assert isinstance(job.subject, ModelSpec)
    timed = job.labels or job.subject.delay_seconds
    time = _name(job.source.time, source, "The source") if timed else None
    return EventColumns(job.source.id, time, schema.target if has_target else None, joins=job.labels is not None)


def has_target(job: Job, source: Source, schema: FeatureSchema) -> bool:
    """Whether the events bring their own labels. After a history, a file may be given only for its predictions."""
    if job.labels or not job.history or not is_scanned(source):
        return not job.labels
    return bool(present_columns([str(schema.target)], source.preview().table.column_names))


def history_columns(job: Job, history: Source, events: EventColumns, schema: FeatureSchema) -> EventColumns:
    """It is replayed by the times that it has."""
    names = history.preview().table.column_names
    time = next(iter(present_columns([events.time] if events.time else [], names)), None)
    known = [job.labels.time] if time and job.labels and isinstance(job.labels.time, str) else []
    return EventColumns(None, time, schema.target, next(iter(present_columns(known, names)), None))


def label_converter(job: Job, labels: Source, schema: FeatureSchema) -> LabelConverter:
    assert job.labels is not None
    assert job.labels.id is not None
    time = _name(job.labels.time, labels, "[labels]")
    assert time is not None
    return LabelConverter(replace(schema, missing=job.labels.missing), job.labels.id, time)


def default_label(job: Job, converter: LabelConverter) -> tuple[float, int]:
    """[labels] default as a target, or NaN, and the conditions that it meets as `Labels.conditions` has them."""
    assert job.labels is not None
    if job.labels.default is None:
        return np.nan, 0
    record = dict(zip(converter.columns, ("an id", 0, job.labels.default), strict=True))
    converted = converter.convert(inline([record], converter.columns))
    if converted.rejects:
        raise InputError(f"[labels] default cannot be {job.labels.default!r}: {converted.rejects[0]}.")
    return float(converted.records.target[0]), int(converted.records.conditions[0])


def _rows_late(times: Array, delay: float) -> int:
    """The most by which a label is late, among rows of these sorted times."""
    known = np.searchsorted(times, times - delay, "right")
    return int((np.arange(len(times)) + 1 - known).max(initial=1))


def check_lags(job: Job, schema: FeatureSchema, source: Source | None, time: str | None) -> None:
    """Refuse a lag of the target that would not be known in time. A duration is judged on the source's first rows."""
    assert isinstance(job.subject, ModelSpec)
    delay = job.subject.delay
    lags = schema.lags.get(str(schema.target))
    if not lags:
        return
    if job.labels:
        raise InputError("[model] lags cannot name the target when it comes from [labels]. Put it in the events.")
    least = delay if isinstance(delay, int) else 1
    if job.subject.delay_seconds and source and time:
        table = source.preview().table
        times = seconds(as_array(table[find_column(time, table.column_names)]), schema.cells)
        reader = schema.key_reader
        keys = reader.read(columns_of(table, [*reader.columns])).codes if reader else np.zeros(len(table), np.int64)
        order = np.lexsort((times, keys))
        each_key = np.split(times[order], np.flatnonzero(np.diff(keys[order])) + 1)
        least = max(_rows_late(own[np.isfinite(own)], job.subject.delay_seconds) for own in each_key)
    if min(lags) < least:
        raise InputError(
            f"[model] lags has {schema.target!r} from {min(lags)} rows before, which under delay = {delay!r} is not yet"
            f" known. That would leak. List lags of {least} or more, such as [{least}, {least + 1}, {2 * least}]."
        )
