"""Fit models under hard convex constraints, on streams and tables, with nothing to tune."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ssqp_stream.errors import InfeasibleError, InputError, SsqpError
    from ssqp_stream.estimators import ConstrainedClassifier, ConstrainedRegressor
    from ssqp_stream.filters.set_membership import SetMembershipFilter
    from ssqp_stream.jobs.runner import run
    from ssqp_stream.jobs.solving import solve
    from ssqp_stream.problem.general import Problem
    from ssqp_stream.problem.kinds import (
        CoefficientBounds,
        ConvexConstraint,
        LinearBound,
        MeanLossBound,
        NormBound,
        Ordered,
        PredictionBound,
        ResidualBound,
    )
    from ssqp_stream.result import Result
    from ssqp_stream.scipy_style import minimize
    from ssqp_stream.subscriber import subscribe

# Names load on first use, so that the command starts without NumPy, Numba or scikit-learn.
_HOMES = {
    "errors": ["InfeasibleError", "InputError", "SsqpError"],
    "estimators": ["ConstrainedClassifier", "ConstrainedRegressor"],
    "jobs.runner": ["run"],
    "problem.kinds": [
        "CoefficientBounds",
        "ConvexConstraint",
        "LinearBound",
        "MeanLossBound",
        "NormBound",
        "Ordered",
        "PredictionBound",
        "ResidualBound",
    ],
    "jobs.solving": ["solve"],
    "problem.general": ["Problem"],
    "scipy_style": ["minimize"],
    "subscriber": ["subscribe"],
    "filters.set_membership": ["SetMembershipFilter"],
    "result": ["Result"],
}
__all__ = [
    "CoefficientBounds",
    "ConstrainedClassifier",
    "ConstrainedRegressor",
    "ConvexConstraint",
    "InfeasibleError",
    "InputError",
    "LinearBound",
    "MeanLossBound",
    "NormBound",
    "Ordered",
    "PredictionBound",
    "Problem",
    "ResidualBound",
    "Result",
    "SetMembershipFilter",
    "SsqpError",
    "minimize",
    "run",
    "solve",
    "subscribe",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
