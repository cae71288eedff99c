"""Constraints that a filter's weights keep at all times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.problem.constraints.base import Affine, Box, Constraints
from ssqp_stream.problem.constraints.build import as_constraints, assemble, named
from ssqp_stream.problem.constraints.builtin import LinearBound, NormBound
from ssqp_stream.problem.constraints.curved import Ball
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Squared
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.problem.variables import Variables
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.reporting import conflict_result
from ssqp_stream.solvers.sqp_line_search import Iterate, project_feasible


@dataclass(frozen=True)
class WeightConstraints:
    """ends[k, 0] ≤ Re(h·rows[k]) ≤ ends[k, 1] and ‖h‖ ≤ norm. `program` has them over h's real and imaginary parts."""

    rows: Array
    ends: Array
    norm: float
    centre: Array  # the feasible h of least norm
    program: Program
    names: list[str]
    matrix: Array  # the linear rows alone, over real and imaginary parts
    matrix_ends: Array

    @property
    def any(self) -> bool:
        return bool(len(self.rows) or self.norm < np.inf)

    def holds(self, h: Array) -> bool:
        return not self.any or self.program.constraints.is_feasible(self.over_reals(h))

    def clipped(self, h: Array) -> Array:
        """A step meets bounds to rounding error. This makes them exact."""
        return h if np.iscomplexobj(h) else self.program.constraints.clip(h)

    def nearest(self, h: Array) -> Array:
        """The feasible weights that are nearest to these."""
        clipped = self.clipped(h)
        if self.holds(clipped):
            # A step passes a bound by rounding error, and a resume must not change it.
            return h if np.abs(clipped - h).max() <= 1e-9 * np.abs(h).max() else clipped
        start = replace(Iterate.first(self.program), x=self.over_reals(h))
        x = project_feasible(self.program, Hessian.diagonal(np.ones(len(start.x))), start).x
        if not self.program.constraints.is_feasible(x):
            return self.centre
        return x[: len(h)] + 1j * x[len(h) :] if np.iscomplexobj(self.centre) else x

    def over_reals(self, h: Array) -> Array:
        return np.append(h.real, h.imag) if np.iscomplexobj(self.centre) else h


def is_complex(given: Any) -> bool:
    parts = [(c.coefficients, c.lower, c.upper) for c in as_constraints(given) if isinstance(c, LinearBound)]
    return any(
        np.iscomplexobj(list(part.values()) if isinstance(part, dict) else part) for fields in parts for part in fields
    )


def _over_reals(constraint: Constraint, names: list[str]) -> Constraint:
    """A row a bounds the response wᴴa: all of it if the ends are equal, otherwise its real part."""
    if isinstance(constraint, NormBound):
        return constraint
    if not isinstance(constraint, LinearBound) or isinstance(constraint.coefficients, dict):
        raise InputError(
            f"Constraint {constraint.name!r}: complex weights take a norm bound, or linear rows as vectors."
        )
    rows = np.atleast_2d(dense(constraint.coefficients)).astype(complex)
    if rows.shape[1] != len(names):
        raise InputError(f"Constraint {constraint.name!r}: each row needs {len(names)} entries, not {rows.shape[1]}.")
    low = np.broadcast_to(-np.inf if constraint.lower is None else constraint.lower, len(rows)).astype(complex)
    high = np.broadcast_to(np.inf if constraint.upper is None else constraint.upper, len(rows)).astype(complex)
    equal = low == high
    rows = np.vstack([rows, -1j * rows[equal]])
    low, high = (np.append(end.real, end[equal].imag) for end in (low, high))
    return replace(constraint, coefficients=np.hstack([rows.real, -rows.imag]), lower=low, upper=high)


def weight_constraints(given: Any, names: list[str], complex_weights: bool) -> WeightConstraints:
    constraints = named(as_constraints(given))
    size = len(names)
    if complex_weights:
        constraints = [_over_reals(constraint, names) for constraint in constraints]
        names = [f"{name}.{part}" for part in ("real", "imag") for name in names]
    zero = np.zeros(len(names))
    members = assemble(constraints, Variables(names, zero))
    program = Program(LinearModel(Squared(), len(names), False), Regulariser.of(len(names)), members, zero)
    verdict = find_feasible_point(program)
    if isinstance(verdict, Conflict):
        result = conflict_result(program, names, verdict)
        raise InfeasibleError(result["message"], result)
    rows = [np.empty((0, len(names)))]
    ends = [np.empty((0, 2))]
    linear = [np.empty(0, bool)]
    norm = np.inf
    for member in members.members:
        if isinstance(member, Ball) and member.members.all():
            norm = min(norm, float(member.upper[0]))
            continue
        if not isinstance(member, Affine | Box):
            raise InputError(
                f"Constraint {member.name!r}: a filter takes bounds, linear rows and the norm of all weights."
            )
        bounded = np.isfinite(member.lower) | np.isfinite(member.upper)
        matrix = np.eye(len(names)) if isinstance(member, Box) else dense(member.matrix)
        bounded &= matrix.any(axis=1)
        rows.append(matrix[bounded])
        ends.append(np.column_stack([member.lower, member.upper])[bounded])
        linear.append(np.full(len(rows[-1]), isinstance(member, Affine)))
    flat = replace(
        program, constraints=Constraints(len(names), [m for m in members.members if not isinstance(m, Ball)])
    )
    centre = project_feasible(flat, Hessian.diagonal(zero + 1), Iterate.first(flat)).x
    matrix = np.vstack(rows)
    is_linear = np.concatenate(linear)
    linear_rows = (matrix[is_linear], np.vstack(ends)[is_linear])
    if complex_weights:
        centre = centre[:size] + 1j * centre[size:]
        matrix = matrix[:, :size] - 1j * matrix[:, size:]
    return WeightConstraints(matrix, np.vstack(ends), norm, centre, program, names, *linear_rows)
