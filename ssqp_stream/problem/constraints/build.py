"""From the constraints that users write, ours or SciPy's, to the set that the solvers use."""

from collections.abc import Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import FunctionError, InputError, suggest
from ssqp_stream.problem.constraints.base import Block, Box, Constraints
from ssqp_stream.problem.constraints.builtin import KINDS, CoefficientBounds, ConvexConstraint, LinearBound
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.constraints.embedded import EmbeddedBlock
from ssqp_stream.problem.constraints.scoped import Scoped
from ssqp_stream.problem.custom.callbacks import UserBlock
from ssqp_stream.problem.custom.derivative_check import check_derivative
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.inference.spec import Inference, Penalty
from ssqp_stream.problem.labels import by_label
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.over_rows.rule import rules_in
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.problem.variables import Variables

# A curve that may bend only one way cannot wiggle, so a heavier penalty than this would only add bias.
_LIGHT_PENALTY = 3e-4


def as_constraints(given: Any) -> list[Constraint]:
    """Our constraints for one or a list of: ours, SciPy's classes and dicts, or functions g with g(x) ≤ 0."""
    if given is None or isinstance(given, list | tuple):
        return [constraint for item in given or () for constraint in as_constraints(item)]
    if isinstance(given, Constraint):
        return [given]
    from scipy import optimize

    if isinstance(given, optimize.Bounds):
        return [CoefficientBounds(given.lb, given.ub)]
    if isinstance(given, optimize.LinearConstraint):
        return [LinearBound(given.A, given.lb, given.ub)]
    if isinstance(given, optimize.NonlinearConstraint):
        jac, hess = (function if callable(function) else None for function in (given.jac, given.hess))
        return [ConvexConstraint(given.fun, jac, hess, given.lb, given.ub)]
    if isinstance(given, Mapping):
        return [_from_dict(given)]
    if callable(given):
        return [ConvexConstraint(given)]
    raise InputError(f"{given!r:.60} is not a constraint. Use one such as ResidualBound, or one of SciPy's.")


def _from_dict(given: Mapping[str, Any]) -> Constraint:
    keys = ("type", "fun", "jac", "args")
    for key in given.keys() - keys:
        raise InputError(f"A constraint dict has no key {key!r}. {suggest(key, keys)}")
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise InputError('A constraint dict needs "fun", and "type": "eq" for fun(x) = 0 or "ineq" for fun(x) ≥ 0.')
    fun, jac = (with_arguments(given.get(key), given.get("args", ())) for key in ("fun", "jac"))
    return ConvexConstraint(fun, jac, lower=0.0, upper=0.0 if kind == "eq" else None)


def with_arguments(function: Any, arguments: Any) -> Any:
    """SciPy's `args`: further arguments that follow a function's own."""
    if not callable(function):
        return None
    arguments = arguments if isinstance(arguments, tuple) else (arguments,)
    return wraps(function)(lambda *given: function(*given, *arguments)) if arguments else function


def named(constraints: list[Constraint]) -> list[Constraint]:
    """Each constraint with a name of its own: by default its kind and its place, from 1."""
    kinds = {kind: name for name, kind in KINDS.items()}
    result = [
        constraint
        if constraint.name
        else replace(constraint, name=f"{kinds.get(type(constraint), 'constraint')}-{place}")
        for place, constraint in enumerate(constraints, 1)
    ]
    seen = set()
    for constraint in result:
        if not isinstance(constraint.name, str) or constraint.name in seen:
            raise InputError(f"The constraint name {constraint.name!r} must be text, and used only once.")
        seen.add(constraint.name)
    return result


def assemble(given: Any, variables: Variables) -> Constraints:
    constraints = named(as_constraints(given))
    # Bounds come first, since the user's functions may be defined only within them.
    boxes = {c.name: _build(c, variables) for c in constraints if isinstance(c, CoefficientBounds)}
    bounds = Constraints(variables.size, [box for box in boxes.values() if isinstance(box, Box)])
    variables = replace(
        variables,
        start=bounds.clip(variables.start) if boxes else variables.start,
        differences=Differences(bounds.box_lower, bounds.box_upper),
    )
    return Constraints(variables.size, [boxes.get(c.name) or _build(c, variables) for c in constraints])


def _build(constraint: Constraint, variables: Variables) -> Block | Box:
    try:
        if constraint.output is not None:
            raise InputError(
                "It names an output, and the model has only one. Remove output. For one of two classes, use where."
            )
        member = constraint._build(variables)
        member.name = str(constraint.name)
        if constraint.keys is not None:
            member = Scoped(member, variables.spelt_keys(constraint.keys), variables.size)
    except FunctionError:
        raise
    except InputError as error:
        raise InputError(f"Constraint {constraint.name!r}: {error}") from None
    member.name = str(constraint.name)
    return member


def check_jacobians(constraints: Constraints, start: Array) -> None:
    for block in constraints.blocks:
        if isinstance(block, EmbeddedBlock):
            check_jacobians(Constraints(len(block.columns), [block.inner]), start[block.columns])
        if isinstance(block, UserBlock) and block.jac and (block.probe.lower <= block.probe.upper).all():
            check_derivative(block.jac.role, block.fun, block.jac, start, block.probe)


def penalties(variables: Variables, l1: Any, l2: Any) -> Regulariser:
    """Each weight is a number, a vector, or a Series or mapping by name."""
    weights = [
        variables.vector(given, name, 0.0)[: len(variables.names)] if isinstance(by_label(given), Mapping) else given
        for name, given in (("l1", l1), ("l2", l2))
    ]
    return Regulariser.of(variables.size, weights[0], weights[1], variables.intercept)


def model_program(variables: Variables, constraints: Any, l1: Any, l2: Any, standard_errors: bool = False) -> Program:
    """The problem of fitting the variables's linear model. A curve has its own penalty in place of l1 and l2."""
    model = variables.linear_model()
    automatic = isinstance(l2, str) and l2 == "auto"
    listed = named(as_constraints(constraints))
    if isinstance(l2, str) and not automatic:
        raise InputError(f'l2 is {l2!r}; it must be a number of 0 or more, or "auto".')
    regulariser = penalties(variables, l1, 0.0 if automatic else l2)
    assembled = assemble(listed, variables)
    check_jacobians(assembled, variables.start)
    for curve in variables.curves:
        regulariser.l1[curve.columns] = regulariser.l2[curve.columns] = 0.0
    inference = Inference(
        bool(standard_errors),
        automatic,
        variables.curves,
        (),
        variables.groupings,
        [c for c in listed if (grouping := c._grouping()) and grouping.needs != "marks"],
        rules=rules_in(assembled),
    )
    if inference.needs_hessian and model.wide:
        raise InputError(
            f"{inference.needs_hessian} needs a whole Hessian, so at most {WIDE:,} columns. Use fewer, or leave it out."
        )
    inference = replace(inference, penalties=found_penalties(variables, listed, automatic))
    return Program(model, regulariser, assembled, variables.start, inference)


def found_penalties(variables: Variables, constraints: list[Constraint], automatic: bool) -> list[Penalty]:
    """One for each curve. An automatic l2 has one for numbers, whatever their units, and one for levels."""
    bent = {j for constraint in constraints for j in constraint._bends_one_way(variables)}
    found = [
        Penalty(curve.columns[1:], curve.roughness, _LIGHT_PENALTY if curve.first in bent else np.inf)
        for curve in variables.curves
        if len(curve.knots) > 1
    ]
    if automatic:
        plain = np.ones(len(variables.names), bool)
        levels = np.zeros(len(variables.names), bool)
        levels[list(variables.indicators)] = levels[len(getattr(variables.names, "fixed", plain)) :] = True
        for curve in variables.curves:
            plain[curve.columns] = False
        found += [
            Penalty(np.flatnonzero(plain & ~levels), None),
            Penalty(np.flatnonzero(levels), np.ones(levels.sum())),
        ]
    return [penalty for penalty in found if len(penalty.columns)]
