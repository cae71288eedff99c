"""The general form of a problem, as users write it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, cast

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import DomainError, InputError
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.constraints.build import assemble, check_jacobians, penalties
from ssqp_stream.problem.constraints.builtin import CoefficientBounds
from ssqp_stream.problem.custom.callbacks import Checked, ConfinedBlock, UserBlock
from ssqp_stream.problem.custom.derivative_check import check_derivative
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.custom.objective import SampledObjective, SampleForm
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.over_rows.epigraph import epigraph_program
from ssqp_stream.problem.over_rows.kinds import Cvar
from ssqp_stream.problem.over_rows.rule import rules_in
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.units import typical_sizes
from ssqp_stream.problem.variables import Variables, numbers
from ssqp_stream.storage.pickles import Versioned

_CHECK_ROWS = 16


@dataclass(frozen=True, eq=False)
class Problem(Versioned):
    """Your own problem: minimise objective(x) + l1·‖x‖₁ + ½·l2·‖x‖² under constraints. All must be smooth and convex.

    Parameters
    ----------
    objective : callable or Cvar
        With `samples`, or a job's [source], it is called as `objective(x, rows)` and returns the mean over the rows.
        Otherwise it is called as `objective(x)`.
    x0 : array_like
        The start. It need not satisfy the constraints.
    jac, hess : callable, optional
        The gradient and the Hessian, called as the objective is. The Hessian may be sparse. By default each comes from
        finite differences.
    hessp : callable, optional
        The Hessian times a vector, as `hessp(x, rows, v)` or `hessp(x, v)`. It is used if `hess` is not given.
    samples : array_like or DataFrame, optional
        One sample a row.
    bounds : scipy.optimize.Bounds or list of pairs, optional
        A (lower, upper) pair for each variable, with None for no bound. Your functions are never called outside them.
    constraints : list, optional
        Any of this package's constraints that need no linear model, or SciPy's.
    l1, l2 : float or array_like, default 0
        The weights of the penalties.
    names : list of str, optional
        The variables' names, which are x0, x1, … by default.
    check_derivatives : bool, default True
        Whether to compare the given gradients with finite differences before solving.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> problem = ssqp.Problem(lambda x, rows: ((rows - x) ** 2).mean(), [0.0], samples=[[1], [5]], bounds=[(0, 2)])
    >>> ssqp.solve(problem).x
    array([2.])
    """

    objective: Callable[..., Any] | Cvar
    x0: Any
    _: KW_ONLY
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    hessp: Callable[..., Any] | None = None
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


def problem_variables(problem: Problem, form: SampleForm | None = None) -> Variables:
    start = np.atleast_1d(numbers(problem.x0, "x0"))
    if start.ndim != 1 or not len(start) or not np.isfinite(start).all():
        raise InputError(f"x0 must be a vector of finite numbers; it has shape {start.shape}.")
    names = [f"x{j}" for j in range(len(start))] if problem.names is None else list(problem.names)
    if len(set(names)) != len(names) or len(names) != len(start):
        raise InputError(f"names must be {len(start)} different names, one for each entry of x0.")
    return Variables(names, start, samples=form)


def general_program(problem: Problem, form: SampleForm | None, preview: Rows, more: Any = ()) -> Program:
    """`more` are constraints besides the problem's own."""
    variables = problem_variables(problem, form)
    size = variables.size
    constraints = _confined(assemble([problem.constraints, more, _bounds(problem.bounds, size)], variables))
    box = Differences(constraints.box_lower, constraints.box_upper)
    start = constraints.clip(variables.start)
    rows = preview[:4096].finite_rows()[:_CHECK_ROWS]
    if not len(rows):
        raise InputError("Each of the first samples has a missing or infinite value.")
    if isinstance(tail := problem.objective, Cvar):
        if tail.bound is not None:
            raise InputError("A Cvar with a bound is a constraint. As the objective it takes none.")
        rule = tail._rule(replace(variables, differences=box))
        regulariser = penalties(variables, problem.l1, problem.l2)
        return epigraph_program(rule, constraints, regulariser, start, preview[:4096].finite_rows())
    objective = _objective(problem, form, box)
    rows = rows.reweighted(1 / len(rows))
    if (box.lower > box.upper).any():
        # There is no point at which the objective may be called, and the search for one will name the conflict.
        constraints.units = typical_sizes(constraints, start, 0.0, np.zeros(size))
        return Program(objective, penalties(variables, problem.l1, problem.l2), constraints, start)
    try:
        value = objective.value(start, rows)
        gradient = objective.gradient(start, rows)
    except DomainError:
        # The search for a feasible point may yet lead into the objective's domain.
        value = 0.0
        gradient = np.zeros(size)
    constraints.units = typical_sizes(constraints, start, value, gradient)
    objective.choose_curvature(constraints.clip(start + 1e-3 * constraints.units), rows, constraints.units)
    if problem.check_derivatives:
        if objective.jac:
            check_derivative(
                objective.jac.role,
                lambda x: np.array([objective.value(x, rows)]),
                lambda x: objective.gradient(x, rows)[None, :],
                start,
                box,
            )
        check_jacobians(constraints, start)
    inference = Inference(rules=rules_in(constraints))
    return Program(objective, penalties(variables, problem.l1, problem.l2), constraints, start, inference)


def _confined(constraints: Constraints) -> Constraints:
    """With the user's own functions kept within the bounds, if there are any."""
    if not constraints.boxes:
        return constraints
    members = [ConfinedBlock(member) if isinstance(member, UserBlock) else member for member in constraints.members]
    return Constraints(constraints.size, members)


def _objective(problem: Problem, form: SampleForm | None, box: Differences) -> SampledObjective:
    size = len(box.lower)
    return SampledObjective(
        Checked(cast(Any, problem.objective), "The objective", (), box),
        Checked(problem.jac, "The objective's gradient", (size,), box) if problem.jac else None,
        Checked(problem.hess, "The objective's Hessian", (size, size), box) if problem.hess else None,
        form,
        box,
        Checked(problem.hessp, "The objective's Hessian product", (size,), box) if problem.hessp else None,
    )


def gradient_at(problem: Problem, x: Array) -> Array:
    """Of the objective alone. It is NaN outside the bounds, and outside the objective's domain."""
    form, rows = sample_rows(problem)
    box = assemble(_bounds(problem.bounds, len(x)), problem_variables(problem))
    rows = rows.finite_rows()
    objective = _objective(problem, form, Differences(box.box_lower, box.box_upper))
    if objective.probe.holds(x):
        with suppress(DomainError):
            return objective.gradient(x, rows) / len(rows)
    return np.full(len(x), np.nan)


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
