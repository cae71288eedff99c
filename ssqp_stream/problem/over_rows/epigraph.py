"""A tail's mean as an objective: minimise one more variable, which is at least that mean."""

import numpy as np

from ssqp_stream.arrays import Array, Matrix, beside, dense
from ssqp_stream.problem.constraints.base import Affine, Block, Box, Constraints
from ssqp_stream.problem.custom.callbacks import Checked
from ssqp_stream.problem.custom.finite_differences import Differences
from ssqp_stream.problem.custom.objective import SampledObjective
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.over_rows.row_functions import WithoutLast
from ssqp_stream.problem.over_rows.rule import Unmeasured, rules_in
from ssqp_stream.problem.over_rows.tail import TailMean
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.units import typical_sizes

NAME = "cvar"


def _last(x: Array) -> float:
    return float(x[-1])


def _last_axis(x: Array) -> Array:
    return np.append(np.zeros(len(x) - 1), 1.0)


def _flat(x: Array) -> Array:
    return np.zeros((len(x), len(x)))


class _OnOthers(Block):
    """A curved block, which the last variable is no part of."""

    def __init__(self, inner: Block) -> None:
        super().__init__(inner.lower, inner.upper)
        self._inner = inner

    def values(self, x: Array) -> Array:
        return self._inner.values(x[:-1])

    def jacobian(self, x: Array) -> Matrix:
        return beside(self._inner.jacobian(x[:-1]), np.zeros(len(self.lower)))

    def curvature(self, x: Array, multipliers: Array) -> Hessian | None:
        inner = self._inner.curvature(x[:-1], multipliers)
        return inner and Hessian(np.pad(dense(inner.matrix), (0, 1)))


def _widened(member: Block | Box, size: int) -> Block | Box:
    wider: Block | Box
    if isinstance(member, Box):
        wider = Box(np.append(member.lower, -np.inf), np.append(member.upper, np.inf))
    elif isinstance(member, Unmeasured):
        member.rule.function = WithoutLast(member.rule.function)  # type: ignore[attr-defined]
        wider = Unmeasured(member.rule, size)
    elif isinstance(member, Affine):
        wider = Affine(beside(member.matrix, np.zeros(len(member.lower))), member.lower, member.upper)
    else:
        wider = _OnOthers(member)
    wider.name = member.name
    return wider


def epigraph_program(rule: TailMean, given: Constraints, regulariser: Regulariser, start: Array, rows: Rows) -> Program:
    """`rows` are the first samples."""
    size = len(start) + 1
    own = Unmeasured(rule, size - 1)
    own.name = NAME
    constraints = Constraints(size, [_widened(member, size) for member in (*given.members, own)])
    box = Differences(constraints.box_lower, constraints.box_upper)
    shapes = (), (size,), (size, size)
    functions = [
        Checked(each, "The objective", shape) for each, shape in zip((_last, _last_axis, _flat), shapes, strict=True)
    ]
    objective = SampledObjective(functions[0], functions[1], functions[2], None, box)
    x = np.append(start, 0.0)
    losses = rule.function.values(objective, x, rows)
    slopes = np.abs(rule.function.jacobian(objective, x, rows)).mean(axis=0)[:-1]
    units = typical_sizes(given, start, float(np.abs(losses).mean()), slopes)
    constraints.units = np.append(units, float(slopes @ units) / len(units) or 1.0)
    x[-1] = losses.max()
    regulariser = Regulariser(np.append(regulariser.l1, 0.0), np.append(regulariser.l2, 0.0))
    return Program(objective, regulariser, constraints, x, Inference(rules=rules_in(constraints)))
