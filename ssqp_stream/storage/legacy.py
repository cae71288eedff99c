"""Lets unversioned pickles find the private modules and classes that they name.

A class that holds state resolves to today's class. Any other becomes a `Placeholder`, from which a migration reads
what it needs; the object itself is built again from the user's parameters.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ssqp_stream.storage.names import STATE_CLASSES, stored_class

_PUBLIC = "CoefficientBounds ConvexConstraint LinearBound MeanLossBound NormBound Ordered PredictionBound ResidualBound"
# Modules that no longer exist, and their classes.
_MODULES = {
    "filters.loop": "Memory",
    "filters.shape": "Shape",
    "filters.standing": "Standing",
    "problem.blocks": "Ball MeanLoss",
    "problem.curvature": "Curvature Expansion",
    "problem.differences": "Differences",
    "problem.functions": "Checked UserBlock",
    "problem.general": "Problem",
    "problem.kinds": _PUBLIC,
    "problem.sketch": "Sketch",
    "solvers.learner": "Learner",
    "solvers.pooled": "PooledSkip PooledState",
    "solvers.schedules": "Schedule",
    "solvers.skip": "LocalSteps Skip SkipState",
    "solvers.sqp": "Point",
    "solvers.ssqp": "Ssqp SsqpState",
    "solvers.stream": "Plan Report",
    "solvers.wide": "WideSkip WideState WideSteps",
}


class Placeholder:
    """The attributes of an object whose class is gone. Those of a named tuple are in `items`."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "Placeholder":
        made = super().__new__(cls)
        made.items = items
        return made


def former_classes(names: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for these classes that it used to hold."""

    def find(name: str) -> Any:
        if name not in names.split():
            raise AttributeError(name)
        if name in STATE_CLASSES:
            return stored_class(name)
        return getattr(import_module("ssqp_stream"), name, Placeholder)

    return find


class _FormerModules:
    """Finds and loads the modules above. It comes last, so it is asked only about a module that does not exist."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == "ssqp_stream" and module in _MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_classes(_MODULES[module.__name__.partition(".")[2]])


def install_import_hook() -> None:
    sys.meta_path.append(_FormerModules())
