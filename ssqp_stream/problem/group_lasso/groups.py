"""From `group_l1` and `groups`, as users write them, to a regulariser."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.problem.group_lasso.norms import GroupNorms
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.variables import Variables


def with_group_lasso(program: Program, variables: Variables, weight: Any, groups: Any) -> Program:
    """A coefficient that is in no group is one by itself. Its norm is its absolute value, so it joins l1."""
    if not _checked(weight):
        return program
    if program.objective.wide:
        raise InputError(f"group_l1 needs a whole Hessian, so at most {WIDE:,} columns. Use fewer, or use l1.")
    norms = GroupNorms(float(weight), _labels(variables, groups))
    alone = ~norms.members
    alone[len(variables.names) :] = False
    # A category that has no level yet may gain some, so its stream needs a method that takes groups.
    is_grouped = norms.members.any() or variables.categories
    l1 = program.regulariser.l1 + norms.weight * alone
    return replace(program, regulariser=replace(program.regulariser, l1=l1, groups=norms if is_grouped else None))


def norms_across_outputs(variables: Variables, outputs: int, weight: Any, groups: Any) -> GroupNorms | None:
    """A group has its features' coefficients for all the outputs, and a feature that is in no group makes one."""
    if not _checked(weight):
        return None
    labels = _labels(variables, groups)
    alone = np.flatnonzero(labels[: len(variables.names)] == 0)
    labels[alone] = labels.max() + 1 + np.arange(len(alone))
    return GroupNorms(float(weight), np.repeat(labels, outputs))


def _checked(weight: Any) -> float:
    if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= float(weight) < math.inf:
        raise InputError(f"group_l1 is {weight!r:.60}. It must be a number of 0 or more.")
    return float(weight)


def _labels(variables: Variables, groups: Any) -> Array:
    """The listed groups, and then what is left of each category and each curve."""
    labels = np.zeros(variables.size, np.int64)
    listed = _listed(variables, groups)
    for label, columns in enumerate(listed, 1):
        for column in columns:
            if labels[column] not in (0, label):
                raise InputError(f"{variables.names[column]!r} is in two of the groups. Leave it in one.")
            labels[column] = label
    defaults = [variables.indices(name) for name in variables.categories]
    defaults += [list(curve.columns) for curve in variables.curves]
    for label, columns in enumerate(defaults, len(listed) + 1):
        labels[[column for column in columns if not labels[column]]] = label
    return labels


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | dict)


def _listed(variables: Variables, groups: Any) -> list[list[int]]:
    if groups is None:
        return []
    if not (_is_list(groups) and all(map(_is_list, groups))):
        raise InputError(f'groups is {groups!r:.60}. It must hold lists of features, such as [["a", "b"], ["c", "d"]].')
    try:
        listed = [[column for key in group for column in variables.indices(key)] for group in groups]
    except InputError as error:
        raise InputError(f"groups: {error}") from None
    if any(len(variables.names) in columns for columns in listed):
        raise InputError("The intercept is not penalised. Take it out of groups.")
    return listed
