"""Fit models under hard convex constraints, on streams and tables, with nothing to tune."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ssqp_stream.storage.legacy import install_import_hook

if TYPE_CHECKING:
    from ssqp_stream.api import run, solve
    from ssqp_stream.client import subscribe
    from ssqp_stream.errors import InfeasibleError, InputError, SsqpError
    from ssqp_stream.estimators import ConstrainedClassifier, ConstrainedRegressor
    from ssqp_stream.estimators.path import path
    from ssqp_stream.filters.beamformer import Beamformer
    from ssqp_stream.filters.set_membership import SetMembershipFilter
    from ssqp_stream.problem.constraints.builtin import (
        CoefficientBounds,
        ConvexConstraint,
        LinearBound,
        MeanLossBound,
        NormBound,
        Ordered,
        PredictionBound,
        ResidualBound,
    )
    from ssqp_stream.problem.constraints.parity import Parity
    from ssqp_stream.problem.constraints.shape import Shape
    from ssqp_stream.problem.custom.problem import Problem
    from ssqp_stream.problem.losses import Gamma, Huber, Poisson, Quantile, Squared, Tweedie
    from ssqp_stream.problem.over_rows.kinds import Cvar, SampleConstraint
    from ssqp_stream.result import Result
    from ssqp_stream.scipy_interface import minimize

# Names load on first use, so that the command starts without NumPy, Numba or scikit-learn.
_HOMES = {
    "api": ["run", "solve"],
    "client": ["subscribe"],
    "errors": ["InfeasibleError", "InputError", "SsqpError"],
    "estimators": ["ConstrainedClassifier", "ConstrainedRegressor"],
    "estimators.path": ["path"],
    "filters.beamformer": ["Beamformer"],
    "filters.set_membership": ["SetMembershipFilter"],
    "problem.constraints.builtin": [
        "CoefficientBounds",
        "ConvexConstraint",
        "LinearBound",
        "MeanLossBound",
        "NormBound",
        "Ordered",
        "PredictionBound",
        "ResidualBound",
    ],
    "problem.constraints.parity": ["Parity"],
    "problem.constraints.shape": ["Shape"],
    "problem.custom.problem": ["Problem"],
    "problem.losses": ["Gamma", "Huber", "Poisson", "Quantile", "Squared", "Tweedie"],
    "problem.over_rows.kinds": ["Cvar", "SampleConstraint"],
    "result": ["Result"],
    "scipy_interface": ["minimize"],
}
__all__ = [
    "Beamformer",
    "CoefficientBounds",
    "ConstrainedClassifier",
    "ConstrainedRegressor",
    "ConvexConstraint",
    "Cvar",
    "Gamma",
    "Huber",
    "InfeasibleError",
    "InputError",
    "LinearBound",
    "MeanLossBound",
    "NormBound",
    "Ordered",
    "Parity",
    "Poisson",
    "PredictionBound",
    "Problem",
    "Quantile",
    "ResidualBound",
    "Result",
    "SampleConstraint",
    "SetMembershipFilter",
    "Shape",
    "Squared",
    "SsqpError",
    "Tweedie",
    "minimize",
    "path",
    "run",
    "solve",
    "subscribe",
]

install_import_hook()


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
