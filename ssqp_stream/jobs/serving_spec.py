"""The checks on a job's keys for predictions and late labels."""

from collections.abc import Mapping, Sequence
from typing import Any

from ssqp_stream.errors import InputError
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.io.spec import LabelsSpec, SinkSpec, SourceSpec
from ssqp_stream.io.uri import public, scheme
from ssqp_stream.validation import Config

# The keys that [labels] takes from [source] unless it has its own. The last two only suit the same kind of source.
_INHERITED = {"id", "time", "follow"}
_INHERITED_BY_KIND = {"start", "options"}


def labels_spec(table: Any, source: SourceSpec | None) -> LabelsSpec:
    if source is None or not isinstance(table, Mapping):
        raise InputError("[labels] must be a table of keys and values, in a job that has a [source].")
    same_kind = scheme(str(table.get("uri"))) == scheme(source.uri)
    inherited = source.model_dump(include=_INHERITED | _INHERITED_BY_KIND if same_kind else _INHERITED)
    spec = LabelsSpec.parse(inherited | dict(table), "[labels]")
    for key in sorted(table.keys() & {"history", "dead_letter", "dead_letter_rotate"}):
        raise InputError(f"[labels] has no key {key!r}. Put it in [source], where it covers the labels too.")
    if source.id is None or source.time is None:
        raise InputError("[labels] are matched to events by id and time. Name those columns in [source] id and time.")
    if spec.uri == source.uri == "-":
        raise InputError("[source] and [labels] cannot both read standard input. Give one of them a file or a topic.")
    return spec


def check_serving(
    subject: Config, source: SourceSpec | None, labels: LabelsSpec | None, sinks: Sequence[SinkSpec]
) -> None:
    predictions = [sink for sink in sinks if sink.holds_predictions]
    if not isinstance(subject, ModelSpec):
        if labels or predictions or (source and source.history):
            raise InputError("[labels], [source] history and a sink of predictions need a [model]. Remove them.")
        return
    assert source is not None
    for sink in predictions:
        if sink.every or sink.holds_errors:
            raise InputError(f"[[sink]] {public(sink.uri)} takes every prediction. Give it no `every`, and no .wav.")
    if subject.delay_seconds and source.time is None:
        raise InputError(f'[model] delay = "{subject.delay}" needs each row\'s time. Name its column in [source] time.')
    if labels and subject.delay:
        raise InputError("[labels] says when each label came, so the job needs no [model] delay. Remove it.")
    if labels and not isinstance(subject.target, str):
        raise InputError("With [labels], [model] target must be the name of their column, and not its place.")
