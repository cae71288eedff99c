"""The job file: its tables and keys."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from ssqp_stream.errors import InputError, suggest
from ssqp_stream.features.cells.spellings import might_be_respelt
from ssqp_stream.features.choosing.references import needs_references
from ssqp_stream.features.selection.key import key_columns
from ssqp_stream.features.selection.source import SelectedSource, mentioned
from ssqp_stream.features.spec import BeamformerSpec, FilterSpec, ModelSpec
from ssqp_stream.io.columns import Column
from ssqp_stream.io.spec import SinkSpec, SourceSpec
from ssqp_stream.io.uri import local_path, public, scheme
from ssqp_stream.jobs.serving_spec import check_serving, labels_spec
from ssqp_stream.problem.constraints.builtin import KINDS
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.text import decoded, listed
from ssqp_stream.validation import Config, Seconds


class ProblemSpec(Config):
    """A job's [problem] table."""

    factory: str
    features: list[Column] | None = None


class RunSpec(Config):
    """A job's [run] table."""

    workers: int = Field(1, ge=1, le=4096)
    engine: str = "auto"
    address: str | None = None
    name: str | None = None
    state: str | None = None
    checkpoint_every: float = Field(5.0, gt=0)
    listen: str | None = None
    worker_memory: float | None = Field(None, ge=0)  # MiB
    spill: str | None = None
    max_delay: float = Field(0.05, gt=0)
    max_waiting: int = Field(5_000_000, ge=1)
    keep: Seconds | None = None


# Connectors outside this project import SourceSpec and SinkSpec from here.
__all__ = ["Job", "ProblemSpec", "RunSpec", "SinkSpec", "SourceSpec", "overridden", "parse_overrides"]

_SUBJECTS: dict[str, type[Config]] = {
    "model": ModelSpec,
    "problem": ProblemSpec,
    "filter": FilterSpec,
    "beamformer": BeamformerSpec,
}
# The keys of [model] that may change between the runs of a stream, which then carries its state over.
LAYOUT_KEYS = ("features", "categorical", "levels")


class Job:
    """A validated job. Paths in it are relative to `folder`."""

    _TABLES = ("source", "labels", "model", "problem", "filter", "beamformer", "constraint", "solver", "run", "sink")
    # Whether this is a backtest, which predicts for each event whatever the job asks for.
    replayed = False

    def __init__(self, tables: Mapping[str, Any], folder: Path) -> None:
        for key in tables:
            if key not in self._TABLES:
                raise InputError(f"A job has no table [{key}]. {suggest(key, self._TABLES)}")
        self.folder = folder
        kinds = [kind for kind in _SUBJECTS if kind in tables] or ["model"]
        if len(kinds) > 1:
            raise InputError(f"A job has one of [{kinds[0]}] and [{kinds[1]}], not both.")
        self.subject = _SUBJECTS[kinds[0]].parse(tables.get(kinds[0], {}), f"[{kinds[0]}]")
        self.source: SourceSpec | None = None
        if isinstance(self.subject, FilterSpec) and self.subject.names_files:
            if "source" in tables:
                raise InputError("[filter] input and desired name files, so the job needs no [source]. Remove it.")
            self.source = SourceSpec(uri="sound://", options=self.subject.model_dump(include={"input", "desired"}))
        elif "source" in tables or kinds != ["problem"]:
            self.source = SourceSpec.parse(tables.get("source", {}), "[source]")
        self.constraints = _repeated(tables, "constraint")
        self.solver = Settings.parse(tables.get("solver", {}), "[solver]")
        if self.solver.memory_seconds and (self.source is None or self.source.time is None):
            raise InputError(
                f'[solver] memory = "{self.solver.memory}" needs each row\'s time. Name its column in [source] time.'
            )
        if isinstance(self.subject, ModelSpec):
            _check_keys(self.subject, self.source)
            if self.subject.classes and self.subject.loss != "softmax":
                raise InputError('[model] classes belongs to loss = "softmax". Set that loss, or remove classes.')
        self.run = RunSpec.parse(tables.get("run", {}), "[run]")
        self.sinks = [SinkSpec.parse(sink, "[[sink]]") for sink in _repeated(tables, "sink")]
        for sink in self.sinks:
            if sink.holds_errors and not isinstance(self.subject, FilterSpec):
                raise InputError(f"[[sink]] {public(sink.uri)} takes a filter's error, and this job has no [filter].")
            if sink.records in ("error", "output") and (sink.records == "output") != (kinds == ["beamformer"]):
                raise InputError('[[sink]] records is "error" for a [filter], and "output" for a [beamformer].')
        self.labels = labels_spec(tables["labels"], self.source) if "labels" in tables else None
        check_serving(self.subject, self.source, self.labels, self.sinks)
        if self.run.keep and not self.run.state:
            raise InputError("[run] keep keeps checkpoints, so it needs a folder for them. Set [run] state.")
        self.check_outputs()

    @property
    def serves(self) -> bool:
        """Whether a run predicts for each event before it learns it."""
        model = self.subject
        if not isinstance(model, ModelSpec):
            return False
        writes = any(sink.holds_predictions for sink in self.sinks)
        return bool(self.labels or model.delay or model.interval or writes or self.replayed)

    def ignored(self, solving: bool) -> list[str]:
        """A sentence for each key that the job sets and that has no effect in a solve, or in a run."""
        subject = self.subject
        if isinstance(subject, FilterSpec):
            keys = listed(sorted(self.solver.model_fields_set))
            return [f"[solver] {keys} has no effect here, since a filter's settings are in [filter]."] if keys else []
        found = [f"[solver] {text}" for text in self.solver.ignored(solving)]
        if isinstance(subject, ModelSpec) and subject.positive is not None and subject.loss != "logistic":
            found.append("[model] positive has no effect here, since only logistic loss has a positive class.")
        if isinstance(subject, ModelSpec) and subject.groups and not subject.group_l1:
            found.append("[model] groups has no effect here, since group_l1 is 0.")
        if solving and self.source and self.source.dead_letter:
            found.append("[source] dead_letter has no effect here, since only a run writes dead letters.")
        if isinstance(subject, ModelSpec) and not solving:
            found += self._idle_workers(subject)
        if solving and (self.serves or (self.source and self.source.history)):
            found.append("history, delay, interval and sinks of predictions have no effect here. Only a run has them.")
        if not solving:
            keys = listed(sorted(self.run.model_fields_set & {"worker_memory", "spill"}))
            found += [f"[run] {keys} has no effect here, since only a solve keeps its rows."] if keys else []
        return found

    def _idle_workers(self, model: ModelSpec) -> list[str]:
        if self.run.workers == 1 or model.key or not (model.lags or self.solver.memory == "auto"):
            return []
        in_order = "lags" if model.lags else 'memory = "auto"'
        return [
            f"[run] workers will not speed up the learning, since one model with {in_order} takes its rows in order."
            " Use one worker."
        ]

    def check_outputs(self, *others: str) -> None:
        """An output, the job's own or one of these, must not overwrite another or the source, or be read as data."""
        uris = [*(sink.uri for sink in self.sinks), self.source and self.source.dead_letter, *others]
        paths = [local_path(uri, self.folder).resolve() for uri in uris if uri and scheme(uri) == "file"]
        if self.source and self.source.uri == "sound://":
            paths += {(self.folder / str(name)).resolve() for name in self.source.options.values()}
        if len({(path.stat().st_dev, path.stat().st_ino) if path.is_file() else path for path in paths}) < len(paths):
            raise InputError("One of the job's outputs is the same file as another, or as an input. Give each its own.")
        inputs = {
            "[source] uri": self.source and self.source.uri,
            "[source] history": self.source and self.source.history,
            "[labels] uri": self.labels and self.labels.uri,
        }
        for key, uri in inputs.items():
            if uri and scheme(uri) == "file":
                source = local_path(uri, self.folder).resolve()
                for path in paths:
                    if path == source or source in path.parents or path.match(str(source)):
                        raise InputError(f"The output {path} is within {key} {uri}. Put it elsewhere.")

    @property
    def dead_letter(self) -> SinkSpec | None:
        """A dead-letter topic shares the source's security settings."""
        if not (source := self.source) or not source.dead_letter:
            return None
        options = dict(source.options) if scheme(source.dead_letter) == scheme(source.uri) else {}
        return SinkSpec(uri=source.dead_letter, format="jsonl", rotate=source.dead_letter_rotate, options=options)

    @property
    def _groups(self) -> list[str]:
        return [table["group"] for table in self.constraints if isinstance(table.get("group"), str)]

    @property
    def _labels(self) -> list[Column]:
        """The columns that the job says hold labels."""
        model = self.subject
        if not isinstance(model, ModelSpec):
            return []
        return [*model.levels, *model.categorical, *key_columns(model.key), *self._groups]

    @property
    def _verbatim(self) -> list[Column]:
        """The columns whose cells a text table must hand over as they are written."""
        model = self.subject
        if not isinstance(model, ModelSpec) or self.source is None:
            return []
        if self.source.exact_labels:
            return [*model.text, *self._labels]
        delicate = [name for name, levels in model.listed_levels.items() if any(map(might_be_respelt, levels))]
        return [*model.text, *delicate]

    @property
    def wants_references(self) -> bool:
        """As `needs_references`."""
        model = self.subject
        if not isinstance(model, ModelSpec):
            return False
        kinds = [(KINDS[table["kind"]], table) for table in self.constraints if str(table.get("kind")) in KINDS]
        return needs_references(model.standard_errors, (model.l1, model.l2, model.group_l1), kinds)

    def open_source(self, keeps_labels: bool = True, spec: SourceSpec | None = None) -> SelectedSource:
        """Its [source], or another `spec` of such rows.

        A model that has the former rule for labels must have them read as they were, without `keeps_labels`.
        """
        spec = spec or self.source
        assert spec is not None
        subject = self.subject.model_dump(exclude={"loss", "positive", "classes", "factory", "delay"})
        names = [*mentioned([*(subject | {"levels": list(subject.get("levels", ()))}).values(), spec.time, spec.id])]
        names += self._groups
        target = subject.get("target")
        ids = [spec.id] if spec.id else []
        spec = spec.with_verbatim([*self._verbatim, *ids], self._labels) if keeps_labels else spec.with_verbatim(ids)
        return SelectedSource(spec, self.folder, names, target if isinstance(target, str) else None)

    @property
    def history(self) -> SourceSpec | None:
        """[source] history, as a source. Its form is its own, and the meaning of its rows is the source's."""
        if self.source is None or self.source.history is None:
            return None
        shared = self.source.model_dump(include={"missing", "exact_labels", "time", "id", "where"})
        return SourceSpec(uri=self.source.history, **shared)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint's meaning depends on. Constraints, penalties and workers may change between runs."""
        free = {"l1", "l2", "standard_errors", "bound", "gate", "gamma", "guarantee", "drift", "delay", "interval"}
        free |= {"outliers", "outlier_window", "angles", "spacing", "steering", "response", "max_norm"}
        subject = self.subject.model_dump(exclude=free | {"pool", "expire", "group_l1", "groups", "non_crossing"})
        if isinstance(self.subject, FilterSpec):
            # Only an input with a column for each tap is changed by it.
            columns = len(self.subject.input) if isinstance(self.subject.input, list) else 1
            subject["lags"] = True if self.subject.lags and columns == self.subject.taps > 1 else None
        uri = self.source and _without_host(self.source.uri)
        labels = {"labels": _without_host(self.labels.uri)} if self.labels else {}
        steps = (
            {"method": self.solver.method.replace("auto", "skip"), "precondition": self.solver.precondition}
            if self.solver.scheduled
            else None
        )
        return {"uri": uri, "steps": steps, **labels, **subject}

    def check_resumes(self, earlier: Mapping[str, Any]) -> None:
        # A checkpoint that is older than these keys had none of them.
        unset = dict.fromkeys(("hash", "key", "weight", "offset", "exposure", "power", "quantile"))
        earlier = {"text": [], "interactions": [], "splines": {}, "missing_level": False, **unset, **earlier}
        if isinstance(self.subject, FilterSpec):
            earlier = {"intercept": False, "lags": None} | earlier
        for key, value in ({"labels": None} | self.identity()).items():
            is_path = key in ("uri", "labels") and value and earlier.get(key)
            if is_path and os.path.normpath(str(value)) == os.path.normpath(str(earlier[key])):
                continue
            if (
                key in earlier
                and earlier[key] != value
                and not (key in LAYOUT_KEYS and isinstance(self.subject, ModelSpec))
            ):
                state = public(self.run.state or "")
                raise InputError(
                    f"[run] state {state} is from a job whose {key} was {earlier[key]!r}, and now it is"
                    f" {value!r}. Change it back, or give this job another state folder."
                )

    @classmethod
    def load(cls, job: str | Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> "Job":
        if isinstance(job, Mapping):
            tables = _copied(job)
            folder = Path.cwd()
        else:
            tables = _read(Path(job))
            folder = Path(job).absolute().parent
        return cls(overridden(tables, overrides or {}), folder)


def _check_keys(model: ModelSpec, source: SourceSpec | None) -> None:
    if (model.pool or model.expire) and model.key is None:
        raise InputError("[model] pool and expire are for a model for each key. Name that column in [model] key.")
    if model.expire and (source is None or source.time is None):
        raise InputError("[model] expire needs each row's time. Name its column in [source] time.")


def _without_host(uri: str) -> str:
    """A broker or a server may move; its topic stays what it is."""
    return re.sub(r"^(kafka|grpc[^:]*)://[^/]*", "", public(uri))


def overridden(tables: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in overrides.items():
        _override(tables, key, value)
    return tables


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    return [_copied(item) for item in value] if isinstance(value, list) else value


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decoded(path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read the job {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "Text needs straight quotes, and a path with backslashes needs single ones."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def _repeated(tables: Mapping[str, Any], name: str) -> list[dict[str, Any]]:
    given = tables.get(name, [])
    items = [given] if isinstance(given, dict) else given
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError(f"Write each {name} as a table under [[{name}]].")
    return items


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """`table.key=value` pairs. A value is read as TOML, or else as text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} needs a value, as in --set solver.seed=1.")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key.strip()] = text
    return overrides


def _override(tables: dict[str, Any], key: str, value: Any) -> None:
    *path, last = key.split(".")
    if not path:
        raise InputError(f"Cannot set {key!r}: name its table too, as in solver.seed.")
    table: Any = tables
    for step in path:
        if isinstance(table, list):
            # A repeated table goes by its name, or by its place from 1.
            names = [str(item.get("name") or place) for place, item in enumerate(table, 1)]
            if step not in names and not (re.fullmatch(r"[1-9]\d*", step) and int(step) <= len(table)):
                raise InputError(f"Cannot set {key!r}: there is no {path[0]} {step!r}. {suggest(step, names)}")
            table = table[names.index(step) if step in names else int(step) - 1]
        elif isinstance(table, dict):
            table = table.setdefault(step, {})
    if isinstance(table, list) and len(table) == 1:
        table = table[0]
    if not isinstance(table, dict):
        raise InputError(f"Cannot set {key!r}. For a repeated table give its name or place, as in constraint.1.bound.")
    table[last] = value
