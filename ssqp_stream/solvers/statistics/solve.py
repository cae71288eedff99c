"""What a solve changes in its own problem as it goes: found penalties, and the linearisation of a bound on rates."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.constraints.parity import RateGaps
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.statistics.moments import Moments, measure
from ssqp_stream.solvers.statistics.reml import found_l2

# Penalties are found again until the fit is within this residual and they change by less than this factor.
_NEAR = 0.03
_SETTLED = 1.3
_MOST_TUNINGS = 12
# Rates are linearised at least the first number of times once they are near their bound, and at most the second.
_SETTLING = 4
_MOST_LINEARISATIONS = 100
# In rates: the most that one linearisation asks, and an excess that counts as far.
_LONGEST_STEP = 0.1
_FAR = 0.02
_MARGIN = 0.02
_MARGIN_GROWTH = 1.2


def table_moments(program: Program, table: Dataset, x: Array, with_matrices: bool, count: int) -> Moments:
    assert isinstance(program.objective, LinearModel)
    found: Moments = table.summed(partial(measure, program.objective, x, with_matrices, count))
    return found


class Revisions:
    """Is asked after each epoch. The solve is optimal only once it has no other program to offer."""

    def __init__(self, table: Dataset) -> None:
        self._table = table
        self._tunings = 0
        self._linearisations = 0
        self._near = 0

    def revised(
        self, program: Program, summed: QuadraticModel, x: Array, rows: int, residual: float, optimal: bool
    ) -> Program | None:
        if program.inference.penalties and self._tunings < _MOST_TUNINGS:
            if (tuned := self._tuned(program, summed, x, rows, residual <= _NEAR)) is not None:
                return tuned
            if self._tunings < _MOST_TUNINGS:
                return None
        return self._relinearised(program, x) if optimal or residual <= 0.1 * _NEAR else None

    def _tuned(self, program: Program, summed: QuadraticModel, x: Array, rows: int, near: bool) -> Program | None:
        exact = program.objective.quadratic
        if self._tunings and not near:
            return None
        dispersion = None
        if not exact or summed.weight != rows:
            # Rows of weight 0 do not count.
            moments = table_moments(program, self._table, x, False, rows)
            rows = int(moments.rows)
            dispersion = None if exact else moments.dispersion
        l2 = found_l2(program, summed, x, rows, dispersion)
        before = program.regulariser.l2
        if np.all((l2 <= _SETTLED * before) & (before <= _SETTLED * l2)):
            self._tunings = _MOST_TUNINGS
            return None
        self._tunings += 1
        return replace(program, regulariser=replace(program.regulariser, l2=l2))

    def _relinearised(self, program: Program, x: Array) -> Program | None:
        blocks = [own for own in program.constraints.blocks if isinstance(own, RateGaps)]
        gaps = {own: own.gap(x) for own in blocks}
        count = self._linearisations
        within = all(gap <= own.bound for own, gap in gaps.items())
        if (within and not (count and self._near < _SETTLING)) or count >= _MOST_LINEARISATIONS:
            return None
        near = all(gap <= own.bound + max(own.bound, _FAR) for own, gap in gaps.items())
        self._linearisations = count + 1
        self._near = self._near + near
        # Slopes that change no more let the steps converge. Each miss then leaves more room to spare.
        late = max(0, self._near - _SETTLING)
        share = 1.0 if not count else 0.0 if near and late % 8 else 0.5
        margin = min(1.0, _MARGIN * _MARGIN_GROWTH**late)
        members = [
            # A linearisation holds only so far.
            own.linearised(x, max((1 - margin) * own.bound, gaps[own] - _LONGEST_STEP), share)
            if isinstance(own, RateGaps)
            else own
            for own in program.constraints.members
        ]
        return replace(program, constraints=Constraints(len(x), members))
