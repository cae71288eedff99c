"""`ssqp check`"""

import json
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console

from ssqp_stream.cli.display import plain, table
from ssqp_stream.features.cells.arrow_types import as_array
from ssqp_stream.features.choosing.profile import Profile, describe_columns, first_chunks
from ssqp_stream.features.choosing.remarks import likeness
from ssqp_stream.features.schema import Converter, FeatureSchema
from ssqp_stream.features.selection.key import key_columns
from ssqp_stream.features.serving.converters import EventConverter
from ssqp_stream.features.spec import FilterSpec
from ssqp_stream.features.transforms import Number
from ssqp_stream.io.base import Source
from ssqp_stream.io.columns import find_columns
from ssqp_stream.io.findings import certainties, doubts
from ssqp_stream.io.nested import with_named
from ssqp_stream.jobs import serving
from ssqp_stream.jobs.prepare import prepare, with_feasible_start
from ssqp_stream.jobs.spec import Job, parse_overrides
from ssqp_stream.result import EXIT_CODES
from ssqp_stream.runtime.tasks.filter.task import FilterTask


def _converter(job: Job, subject: Any) -> tuple[Source, Converter]:
    """The source to show, which is the history if there is one, and how a run would read it."""
    source = getattr(subject, "history", None) or subject.source
    if not job.serves:
        return source, subject.schema
    has_target = bool(job.history) or not job.labels
    named = serving.event_columns(job, source, subject.schema, has_target)
    if job.history:
        named = serving.history_columns(job, source, named, subject.schema)
    serving.check_lags(job, subject.schema, source, named.time)
    return source, EventConverter(subject.schema, named)


def _examine_labels(job: Job, schema: FeatureSchema) -> dict[str, Any]:
    """Of the first that are there. A live source of them is not waited for."""
    labels = serving.open_labels(job)
    if labels is None:
        return {}
    with closing(labels):
        converter = serving.label_converter(job, labels, schema)
        serving.default_label(job, converter)
        if labels.live:
            return {}
        first = labels.preview()
        reasons = Counter(converter.convert(with_named(first, converter.columns)).rejects.values())
    return {"labels": {"used": len(first.table) - reasons.total(), "reasons": dict(reasons.most_common())}}


def _examine(job: Job) -> dict[str, Any]:
    subject: Any = FilterTask(job, None) if isinstance(job.subject, FilterSpec) else with_feasible_start(prepare(job))
    schema = subject.schema
    rows = 0
    reasons = Counter[str]()
    examples = list[str]()
    with closing(subject.source):
        source, converter = _converter(job, subject)
        preview = source.preview()
        profiles = {name: Profile() for name in preview.table.column_names}
        for chunk in first_chunks(source, preview):
            rejects = converter.convert(chunk).rejects
            rows = rows + len(chunk.table)
            reasons.update(rejects.values())
            examples += [f"{chunk.place(row)}: {rejects[row]}" for row in sorted(rejects)[: 5 - len(examples)]]
            for profile, name in zip(
                profiles.values(), find_columns(list(profiles), chunk.table.column_names), strict=True
            ):
                profile.add(as_array(chunk.table[name]), schema.cells)
    columns = describe_columns(profiles)
    used = (replace(schema, groupings=()) if isinstance(schema, FeatureSchema) else schema).columns
    amounts = {feature.column for feature in getattr(schema, "features", ()) if isinstance(feature, Number)}
    for name, column in columns.items():
        roles = {role: getattr(schema, role, None) for role in ("target", "key", "time")}
        roles |= vars(schema.roles) if isinstance(schema, FeatureSchema) else {}
        roles |= {"id": job.source.id, "time": job.source.time} if job.serves and job.source else {}
        role = next((candidate for candidate, given in roles.items() if name in key_columns(given)), None)
        if name in amounts and (like := likeness(name, as_array(preview.table[name]))):
            column["looks_like"] = like[0]
        column["role"] = role or ("feature" if name in used else "group" if name in schema.columns else "left out")
    verdict = (
        {key: subject.infeasible[key] for key in ("conflict", "max_violation", "message")} if subject.infeasible else {}
    )
    return {
        "status": "infeasible" if verdict else "ok",
        "detected": dict(preview.detected),
        "certainty": certainties(preview.detected, job.source),
        "doubts": list(doubts(preview.detected).values()),
        "rows": {"used": rows - reasons.total(), "rejected": reasons.total()},
        "rejections": {"reasons": dict(reasons.most_common()), "first": examples},
        "columns": columns,
        **_examine_labels(job, schema),
        **verdict,
    }


def _notes(column: dict[str, Any]) -> str:
    notes = [f"{value:.12g} may mean no value: see [source] missing" for value in column.get("sentinels", ())]
    notes += [f"looks like {column['looks_like']}"] if "looks_like" in column else []
    notes += ["constant"] * column.get("constant", False)
    return "; ".join(notes + ([f"same as {column['duplicate_of']}"] if column.get("duplicate_of") else []))


def report(path: Path, overrides: list[str], as_json: bool) -> int:
    found = _examine(Job.load(path, parse_overrides(overrides)))
    console = Console()
    if as_json:
        print(json.dumps(found))
        return EXIT_CODES.get(found["status"], 0)
    rows = [[key, repr(value), found["certainty"][key]] for key, value in found["detected"].items()]
    console.print(table(["finding", "value", "certainty"], rows, left=(0, 1, 2)) if rows else "Typed columns")
    for doubt in found["doubts"]:
        console.print(plain(doubt, "yellow"))
    rows = [
        [n, c["role"], c["kind"], c.get("min"), c.get("max"), f"{c['missing']:,}", _notes(c)]
        for n, c in found["columns"].items()
    ]
    console.print(
        "", table(["column", "role", "kind", "min", "max", "missing", ""], rows, left=(0, 1, 2, 6), most=len(rows)), ""
    )
    console.print(
        plain(f"Of the rows read, {found['rows']['used']:,} are usable and {found['rows']['rejected']:,} are not.")
    )
    for line in (
        *(f"{count:,}: {reason}" for reason, count in found["rejections"]["reasons"].items()),
        *found["rejections"]["first"],
    ):
        console.print(plain(f"  {line}", "dim"))
    if labels := found.get("labels"):
        console.print(plain(f"Of the first labels, {labels['used']:,} are usable."))
        for reason, count in labels["reasons"].items():
            console.print(plain(f"  {count:,}: {reason}", "dim"))
    console.print(
        plain(found.get("message", "The constraints can all hold."), "red" if "message" in found else "green")
    )
    return EXIT_CODES.get(found["status"], 0)
