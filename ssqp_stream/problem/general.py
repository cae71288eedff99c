"""The general form of a problem, as users write it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ssqp_stream.errors import InputError
from ssqp_stream.problem.assembly import assemble, check_jacobians
from ssqp_stream.problem.derivative_check import check_derivative
from ssqp_stream.problem.differences import Differences
from ssqp_stream.problem.functions import Checked
from ssqp_stream.problem.kinds import CoefficientBounds
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sampled import SampledObjective, SampleForm
from ssqp_stream.problem.space import Space, numbers

_CHECK_ROWS = 16


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise objective + l1·‖x‖₁ + ½·l2·‖x‖² under `bounds` and `constraints`. All must be convex.

    With `samples` (an array or DataFrame, one sample a row) or a job's [source], the objective and its
    derivatives are called as f(x, rows) and return the mean over the rows. Otherwise they are called as f(x).
    `jac` and `hess` fall back to differences, which find a banded Hessian in a few calls.
    `bounds` is SciPy's Bounds or a (lower, upper) pair for each variable. `constraints` may be ours or SciPy's.
    Given derivatives are compared with differences before solving, unless `check_derivatives` is false.
    """

    objective: Callable[..., Any]
    x0: Any
    _: KW_ONLY
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    samples: Any = None
    bounds: Any = None
    constraints: Any = ()
    l1: Any = 0.0
    l2: Any = 0.0
    names: Sequence[str] | None = None
    check_derivatives: bool = True


def sample_rows(problem: Problem) -> tuple[SampleForm | None, Rows]:
    if problem.samples is None:
        return None, Rows.of(np.zeros((1, 1)))
    form, features = SampleForm.flatten(problem.samples)
    return form, Rows.of(features)


def variables(problem: Problem) -> Space:
    start = np.atleast_1d(numbers(problem.x0, "x0"))
    if start.ndim != 1 or not len(start) or not np.isfinite(start).all():
        raise InputError(f"x0 must be a vector of finite numbers; it has shape {start.shape}.")
    names = [f"x{j}" for j in range(len(start))] if problem.names is None else list(problem.names)
    if len(set(names)) != len(names) or len(names) != len(start):
        raise InputError(f"names must be {len(start)} different names, one for each entry of x0.")
    return Space(names, start)


def general_program(problem: Problem, form: SampleForm | None, preview: Rows, more: Any = ()) -> Program:
    """`more` are constraints besides the problem's own."""
    space = variables(problem)
    size = space.size
    constraints = assemble([problem.constraints, more, _bounds(problem.bounds, size)], space)
    box = Differences(constraints.box_lower, constraints.box_upper)
    objective = SampledObjective(
        Checked(problem.objective, "The objective", ()),
        Checked(problem.jac, "The objective's gradient", (size,)) if problem.jac else None,
        Checked(problem.hess, "The objective's Hessian", (size, size)) if problem.hess else None,
        form, box,
    )  # fmt: skip
    start, rows = constraints.clip(space.start), preview[:4096].sound()[:_CHECK_ROWS]
    if not len(rows):
        raise InputError("Each of the first samples has a missing or infinite value.")
    if problem.check_derivatives and (box.lower <= box.upper).all():
        rows = rows.reweighted(1 / len(rows))
        if objective.jac:
            check_derivative(
                objective.jac.role, lambda x: np.array([objective.value(x, rows)]),
                lambda x: objective.gradient(x, rows)[None, :], start, box,
            )  # fmt: skip
        check_jacobians(constraints, start)
    return Program(objective, Regulariser.of(size, problem.l1, problem.l2), constraints, start)


def _bounds(bounds: Any, size: int) -> list[CoefficientBounds]:
    if bounds is None:
        return []
    if hasattr(bounds, "lb"):
        return [CoefficientBounds(bounds.lb, bounds.ub, name="bounds")]
    try:
        pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) not in (1, size):
        raise InputError(f"bounds must be SciPy's Bounds, or {size} pairs (lower, upper) with None for no end.")
    return [CoefficientBounds(*zip(*pairs, strict=True), name="bounds")]
