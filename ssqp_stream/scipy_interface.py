"""`minimize`, with SciPy's signature."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ssqp_stream.api import solve
from ssqp_stream.problem.constraints.build import with_arguments
from ssqp_stream.problem.custom.problem import Problem, gradient_at
from ssqp_stream.result import Result
from ssqp_stream.solvers.settings import METHODS

_CODES = {"optimal": 0, "limit": 1, "infeasible": 2, "unbounded": 3}
_STOPPED = 99
# SciPy's options under our names. None means that it has no counterpart and changes no answer.
_OPTIONS = {"maxiter": "max_passes", "ftol": None, "gtol": None, "xtol": None, "disp": None, "verbose": None}
# The objective's error is the square of our residual, so a smaller `tol` asks for more digits than a float has.
_LEAST_TOLERANCE = 1e-9


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    samples: Any = None,
) -> OptimizeResult:
    """Minimise a smooth convex function, as `scipy.optimize.minimize` does.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback : as in SciPy
        `constraints` may also be this package's.
    method : str, optional
        As `method` in a job's [solver] table. The name of one of SciPy's methods means the default.
    options : dict, optional
        `maxiter`, `check_derivatives`, and the settings of `solve`.
    samples : array_like or DataFrame, optional
        With these, `fun(x, rows, *args)` is the mean over the rows.

    Returns
    -------
    scipy.optimize.OptimizeResult
        It has SciPy's fields and those of a `Result`. `status` is 0 for optimal, 1 for a limit, 2 for infeasible, 3 for
        unbounded and 99 if the callback stopped the solve.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> result = ssqp.minimize(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0, 0], bounds=[(None, 1), (None, None)])
    >>> result.success, round(result.fun, 6)
    (True, 1.0)
    """
    calls = {"nfev": 0, "njev": 0}
    value = with_arguments(fun, args)
    gradient = with_arguments(jac, args)
    if jac is True:
        both = value
        value = lambda *given: both(*given)[0]  # noqa: E731
        gradient = lambda *given: both(*given)[1]  # noqa: E731

    def counted(function: Any, key: str) -> Any:
        @wraps(function)
        def call(*given: Any) -> Any:
            calls[key] += 1
            return function(*given)

        return function and call

    settings = {name: setting for key, setting in (options or {}).items() if (name := _OPTIONS.get(key, key))}
    if tol is not None:
        settings["tolerance"] = max(tol, _LEAST_TOLERANCE)
    problem = Problem(
        counted(value, "nfev"),
        x0,
        jac=counted(gradient, "njev"),
        hess=with_arguments(hess, args),
        samples=samples,
        hessp=with_arguments(hessp, args),
        bounds=bounds,
        constraints=constraints,
        check_derivatives=settings.pop("check_derivatives", True),
    )
    ours = method.lower() if method and method.lower() in METHODS else None
    try:
        result = _as_scipy(solve(problem, ours, callback=callback and _adapted(callback), **settings))
    except _StoppedError as stop:
        result = _as_scipy(stop.args[0])
        result.update(status=_STOPPED, message="The callback stopped the solve.")
    return OptimizeResult(result, jac=gradient_at(problem, result.x), **calls)


class _StoppedError(Exception):
    """Carries the iterate at which a callback asked to stop."""


def _as_scipy(result: Result) -> OptimizeResult:
    return OptimizeResult(
        result,
        x=result.x,
        fun=np.nan if result["objective"] is None else result["objective"],
        success=result["status"] == "optimal",
        status=_CODES.get(result["status"], 1),
        message=result.get("message", "The KKT conditions hold to the tolerance."),
        nit=result["version"],
        maxcv=result["max_violation"],
        constr_violation=result["max_violation"],
    )


def _adapted(callback: Callable[..., object]) -> Callable[[Result], object]:
    """SciPy's three forms: callback(x), callback(intermediate_result) and trust-constr's callback(x, state)."""
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:
        parameters = []
    needed = [p for p in parameters if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]

    def call(result: Result) -> None:
        stop = False
        try:
            if [parameter.name for parameter in parameters] == ["intermediate_result"]:
                callback(intermediate_result=_as_scipy(result))
            elif len(needed) == 2:
                stop = bool(callback(result.x, _as_scipy(result)))
            else:
                callback(result.x)
        except StopIteration:
            stop = True
        if stop and result["status"] == "running":
            raise _StoppedError(result)

    return call
