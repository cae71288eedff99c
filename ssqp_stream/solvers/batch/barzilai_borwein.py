"""A solve's epochs for a model too wide for its exact curvature: one step each, with a spectral length.

The sketch is only a preconditioner, so plain steps would zigzag. Barzilai and Borwein's two lengths, chosen
between by the rule of Frassoldati, Zanni and Zanghirati, come close to conjugate gradients, and each iterate is
still the answer of a QP.
"""

from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.objective import PassResult, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.qp.select import step_qp
from ssqp_stream.solvers.batch.strategy import sketch_sampling
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal

# A step may raise the merit, but not above the worst of this many before it.
_TOLERATED = 10
# The long length is taken when the short is at least this share of it.
_AGREEMENT = 0.7
# Otherwise, the length is the least of this many recent short ones.
_SHORT_ONES = 5
_MAX_SHORTENINGS = 30


class BarzilaiBorwein:
    """Projected gradient steps of spectral length, with a non-monotone line search."""

    name = "barzilai_borwein"
    monotone = False
    patience = 10.0 * _TOLERATED

    def __init__(self, program: Program, seed: int) -> None:
        # The l2 term is scaled along with the loss, so it moves from the regulariser into the gradient.
        self._l2 = program.regulariser.l2
        self.gradients = 0
        self._program = replace(program, regulariser=replace(program.regulariser, l2=0 * self._l2))
        self._epoch = 0
        self._length = 1.0
        self._rng = np.random.default_rng(seed)
        self._before: Proposal | None = None
        self._visited: list[tuple[float, Array]] = []
        self._short: list[float] = []

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        self._epoch += 1
        return sketch_sampling(self._program.objective, self._epoch, sweep, proposal, self._rng)

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate | None:
        x = sqp.point.x
        here = proposal.here
        rows = proposal.rows
        objective = here.value + sqp.program.regulariser.value(x)
        self._visited = [*self._visited[1 - _TOLERATED :], (objective, rows.values)]
        worst = max(value + sqp.penalty(values) for value, values in self._visited)
        self._choose_length(proposal)
        for _ in range(_MAX_SHORTENINGS):
            curvature = proposal.qp.metric.curvature * (1 / self._length)
            qp = step_qp(self._program, curvature, x, sqp.gamma, sqp.damping)
            sqp.point = replace(sqp.point, qp_solves=sqp.point.qp_solves + 1)
            end = qp.solve(here.gradient + self._l2 * x, rows, sqp.point.multipliers).x
            if sqp.merit(end) <= worst + sqp.noise:
                return replace(sqp.point, x=end)
            self._length /= 4
        return None

    def _choose_length(self, now: Proposal) -> None:
        """The adaptive Barzilai–Borwein rule ABBmin, with inner products in the QP's metric.

        A QP's step is minus the gradient, in the metric and along the constraints. With s the change in x and y the
        change in that gradient,

            long = ⟨s, s⟩ / ⟨s, y⟩,    short = ⟨s, y⟩ / ⟨y, y⟩.

        Neither is used unless ⟨s, y⟩ > 0.
        """
        before = self._before
        self._before = now
        renewed = not self._program.objective.quadratic and (self._epoch - 1).bit_count() == 1
        if before is None or renewed:
            self._length = min(self._length, 1.0)
            return
        square = now.qp.metric.squared_length
        s = now.qp.centre - before.qp.centre
        y = s - (now.step.x - before.step.x)
        # ⟨s, y⟩, by the polarisation identity.
        s_dot_y = (square(s + y) - square(s - y)) / 4
        if s_dot_y > 0:
            long = square(s) / s_dot_y
            short = s_dot_y / square(y)
            self._short = [*self._short[1 - _SHORT_ONES :], short]
            self._length = long if short >= _AGREEMENT * long else min(self._short)

    def on_result(self, accepted: bool) -> None:
        pass
