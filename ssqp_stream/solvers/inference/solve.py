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
from ssqp_stream.solvers.inference.moments import Moments, measure
from ssqp_stream.solvers.inference.penalties import found_l2

# Penalties are found again until the fit is within this residual and they change by less than this factor.
_NEAR, _SETTLED, _MOST_TUNINGS = 0.03, 1.3, 12
# Rates are linearised this often, and then only re-centred, each time with more room to spare.
_NEW_SLOPES, _MOST_LINEARISATIONS, _FIRST_MARGIN, _MARGIN_GROWTH = 6, 40, 0.02, 1.25


def table_moments(program: Program, table: Dataset, x: Array, with_matrices: bool, count: int) -> Moments:
    assert isinstance(program.objective, LinearModel)
    found: Moments = table.summed(partial(measure, program.objective, x, with_matrices, count))
    return found


class Revisions:
    """Is asked after each epoch. The solve is optimal only once it has no other program to offer."""

    def __init__(self, table: Dataset) -> None:
        self._table, self._tunings, self._linearisations = table, 0, 0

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
        dispersion = None if exact else table_moments(program, self._table, x, False, rows).dispersion
        l2, before = found_l2(program, summed, x, rows, dispersion), program.regulariser.l2
        if np.all((l2 <= _SETTLED * before) & (before <= _SETTLED * l2)):
            self._tunings = _MOST_TUNINGS
            return None
        # Found again at its own optimum, a quadratic's weights lose no digits to a far start.
        self._tunings += 1
        return replace(program, regulariser=replace(program.regulariser, l2=l2))

    def _relinearised(self, program: Program, x: Array) -> Program | None:
        blocks, count = [own for own in program.constraints.blocks if isinstance(own, RateGaps)], self._linearisations
        within = all(own.gap(x) <= own.bound for own in blocks)
        if (within and not 0 < count < _NEW_SLOPES) or count >= _MOST_LINEARISATIONS:
            return None
        margin = min(1.0, _FIRST_MARGIN * _MARGIN_GROWTH ** max(0, count - _NEW_SLOPES))
        self._linearisations += 1
        share = (1.0 if count == 0 else 0.5) * (count < _NEW_SLOPES)
        members = [
            own.linearised(x, (1 - margin) * own.bound, share) if isinstance(own, RateGaps) else own
            for own in program.constraints.members
        ]
        return replace(program, constraints=Constraints(len(x), members))
