"""Finds connectors and engines through entry points, and the user's own code by name."""

import sys
from functools import cache
from importlib import import_module, invalidate_caches
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from ssqp_stream.errors import InputError, suggest
from ssqp_stream.jobs.locations import scheme
from ssqp_stream.jobs.protocols import Engine, Sink, Source
from ssqp_stream.jobs.spec import Job, SinkSpec, SourceSpec


@cache
def _entry_points() -> Any:
    return entry_points()


def plugin(kind: str, name: str) -> Any:
    found = {entry.name: entry for entry in _entry_points().select(group=f"ssqp_stream.{kind}s")}
    if name not in found:
        raise InputError(f"There is no {kind} {name!r}. {suggest(name, found)}")
    return found[name].load()


def open_source(spec: SourceSpec, folder: Path) -> Source:
    source: Source = plugin("source", scheme(spec.uri))(spec, folder)
    return source


def open_sink(spec: SinkSpec, folder: Path, mark: Any = None) -> Sink:
    sink: Sink = plugin("sink", scheme(spec.uri))(spec, folder, mark)
    return sink


def choose_engine(job: Job) -> Engine:
    name = job.run.engine
    if name == "auto":
        name = "ray" if job.run.workers > 1 or job.run.address else "local"
    engine: Engine = plugin("engine", name)(job)
    return engine


def load_factory(reference: Any, folder: Path) -> Any:
    """The object that "module:name" names. The module is looked for beside the job first."""
    module_name, _, name = str(reference).partition(":")
    if not module_name or not name:
        raise InputError(f'factory is {reference!r}; write it as "module:name".')
    module_name = module_name.removesuffix(".py")
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    invalidate_caches()
    # Another job in this process may have had a module of the same name beside it.
    beside = folder / f"{module_name}.py"
    if beside.exists() and getattr(sys.modules.get(module_name), "__file__", None) != str(beside):
        sys.modules.pop(module_name, None)
    try:
        module = import_module(module_name)
    except Exception as error:
        raise InputError(f"Cannot import {module_name!r} from {folder} or Python's path: {error!r}.") from error
    if not hasattr(module, name):
        raise InputError(f"{module_name} has no {name!r}. {suggest(name, [n for n in dir(module) if n[0] != '_'])}")
    return getattr(module, name)
