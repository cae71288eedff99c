"""A solve's epochs for a linear model too wide to keep its Hessian: truncated Newton steps."""

import numpy as np

from ssqp_stream.problem.objective import PassResult, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.batch.strategy import PATIENCE, sketch_sampling
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal


class NewtonCg:
    """Each epoch is the step that the last pass proposed, whose QP took the exact Hessian by conjugate gradients."""

    name = "newton_cg"
    monotone = True
    patience = PATIENCE
    gradients = 0

    def __init__(self, program: Program, seed: int) -> None:
        self._objective = program.objective
        self._epoch = 0
        self._rng = np.random.default_rng(seed)

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        self._epoch += 1
        if self._objective.sparse and not self._objective.quadratic:
            return Sampling(shift=proposal.qp.metric.shift)
        return sketch_sampling(self._objective, self._epoch, sweep, proposal, self._rng)

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate | None:
        return None

    def on_result(self, accepted: bool) -> None:
        pass
