"""Chooses how the step's QP is solved, by the form of the Hessian."""

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.implicit import ImplicitHessian
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.program import Program
from ssqp_stream.qp.conjugate_gradients import ConjugateGradientStepQp
from ssqp_stream.qp.group_lasso import GroupLassoStepQp
from ssqp_stream.qp.low_rank import LowRankStepQp
from ssqp_stream.qp.subproblem import StepQp, proximal_weight

AnyStepQp = StepQp | LowRankStepQp | ConjugateGradientStepQp

# Up to this many variables, the sketch of a user's own objective is written out as a matrix. The dense back ends are
# then faster than the dual method, which also stalls where nearly as many rows bind as there are variables.
_WRITTEN_OUT = 128


def step_qp(
    program: Program, curvature: Hessian, centre: Array, gamma: float, damping: float, proximal: Array | None = None
) -> AnyStepQp:
    if isinstance(curvature, ImplicitHessian):
        return ConjugateGradientStepQp(program, curvature, centre, gamma, damping)
    if program.free_shifts and not isinstance(curvature, LowRankHessian):
        curvature = program.free_shifts.fixed_in(curvature)
    if program.regulariser.groups:
        return GroupLassoStepQp(program, curvature, centre, gamma, damping)
    if not isinstance(curvature, LowRankHessian):
        return StepQp(program, curvature, centre, gamma, damping, proximal)
    if program.constraints.units is not None and len(centre) <= _WRITTEN_OUT:
        whole = Hessian(curvature.matrix.T @ curvature.matrix + np.diag(curvature.rest))
        return StepQp(program, whole, centre, gamma, damping, proximal)
    held = curvature if proximal is None else curvature + Hessian.diagonal(proximal * proximal_weight(damping))
    return LowRankStepQp(program, held, centre, gamma, damping)
