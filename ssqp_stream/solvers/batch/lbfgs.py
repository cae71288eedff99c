"""A solve's epochs for a smooth model with many outputs and no constraints: L-BFGS in the last Hessian's metric.

Such a Hessian costs as much as many gradients. So it is taken from a sample, and an epoch makes many passes with it.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array, Matrix
from ssqp_stream.problem.objective import NO_ROW, PassResult, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.batch.strategy import PATIENCE
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal

_ROWS_A_VARIABLE = 8
_LEAST_SAMPLE = 4096
_REMEMBERED = 30
_SUFFICIENT = 1e-4
_NOISE = 1e-14
# An epoch aims this far below the squared tolerance, so that the next pass can certify its point.
_MARGIN = 0.1
# An epoch makes between these numbers of passes.
_FEWEST_PASSES = 6
_MOST_PASSES = 40


def _direction(gradient: Array, root: Matrix, pairs: deque[tuple[Array, Array]]) -> Array:
    """Nocedal's two-loop recursion, from a multiple of root·rootᵀ. Each pair is a step and the gradient's change."""
    rest = gradient.copy()
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ rest / (step @ change))
        rest -= shares[-1] * change
    direction = root @ (rest @ root)
    if pairs:
        step, change = pairs[-1]
        direction *= step @ change / np.sum((change @ root) ** 2)
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - change @ direction / (step @ change)) * step
    return np.asarray(direction)


class PreconditionedLbfgs:
    """It is a Newton method whose Hessian is updated, in between, from the gradients."""

    name = "newton"
    monotone = True
    patience = PATIENCE

    def __init__(self, program: Program, table: Dataset, settings: Settings) -> None:
        self._program = program
        self._table = table
        self._settings = settings
        self.gradients = 0
        self._sample = max(_LEAST_SAMPLE, _ROWS_A_VARIABLE * program.objective.size)
        self._rng = np.random.default_rng(settings.seed)

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        metric = proposal.qp.metric
        rate = self._sample / sweep.tally.used
        if rate > 0.5 or self._program.objective.sparse:
            return Sampling(shift=metric.shift)
        return Sampling(rate, self._rng.random(), metric.shift, metric.probes(self._rng))

    def _passes(self, rows: int) -> int:
        """About as many as a Hessian and its factor cost, within what is left of `max_passes`."""
        size = self._program.objective.size
        worth = size / 20 * min(1.0, (self._sample + size) / rows) + size / 50
        left = self._settings.max_passes - self.gradients / rows
        return int(min(np.clip(worth, _FEWEST_PASSES, _MOST_PASSES), left / 2))

    def _evaluated(self, x: Array) -> tuple[float, Array]:
        sweep = self._table.sweep(x, NO_ROW)
        self.gradients += sweep.tally.used
        summed = sweep.expansion
        regulariser = self._program.regulariser
        return summed.value / summed.weight + regulariser.value(x), summed.gradient / summed.weight + regulariser.l2 * x

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate | None:
        x = sqp.point.x
        value = proposal.merit
        gradient = proposal.here.gradient + self._program.regulariser.l2 * x
        pairs: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED)
        length = 1.0
        for _ in range(self._passes(sweep.tally.used)):
            direction = _direction(gradient, proposal.qp.metric.root, pairs)
            decrease = float(gradient @ direction)
            if decrease <= _MARGIN * self._settings.tolerance**2 * abs(value):
                break
            step = -length * direction
            reached, next_gradient = self._evaluated(x + step)
            if not reached <= value - _SUFFICIENT * length * decrease + _NOISE * abs(value):
                length /= 4
                continue
            if step @ (next_gradient - gradient) > 0:
                pairs.append((step, next_gradient - gradient))
            x = x + step
            value = reached
            gradient = next_gradient
            length = 1.0
        return None if x is sqp.point.x else replace(sqp.point, x=x)

    def on_result(self, accepted: bool) -> None:
        self._sample *= 2
