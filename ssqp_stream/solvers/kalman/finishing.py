"""A Kalman model under l1 or a bound on its norm, found by a kernel. That takes microseconds, and SQP milliseconds."""

import math

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.finishing.ball import finish
from ssqp_stream.kernels.tracking.forgetting import SCARCE
from ssqp_stream.kernels.tracking.layout import ROWS, WEIGHT, Bank
from ssqp_stream.problem.constraints.curved import Ball
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.kalman.banks import intercept_first
from ssqp_stream.solvers.kalman.tracker import FEATURES, Tracker
from ssqp_stream.solvers.settings import Settings


def sole_ball(program: Program) -> Ball | None:
    """A bound on the coefficients' norm, if it is the only curved constraint."""
    assert isinstance(program.objective, LinearModel)
    curved = [block for block in program.constraints.blocks if not block.affine]
    if len(curved) != 1 or not isinstance(curved[0], Ball):
        return None
    return None if program.objective.intercept and curved[0].members[-1] else curved[0]


class Finisher:
    """For the one model in these banks. It reads them as they are at each call."""

    def __init__(self, program: Program, settings: Settings, banks: Bank) -> None:
        assert isinstance(program.objective, LinearModel)
        intercept = program.objective.intercept
        ball = sole_ball(program)
        self._able = not program.regulariser.groups and (ball is not None or program.constraints.affine)
        self._l1 = intercept_first(program.regulariser.l1, intercept)
        self._members = intercept_first(ball.members, intercept) if ball else np.zeros(len(self._l1))
        self._bound = float(ball.upper[0]) if ball else math.inf
        # It has no tangents, and room of its own to work in.
        self._tracker = Tracker.of(program, settings, None)
        self._banks = banks
        self._no_row = np.zeros((1, FEATURES + self._tracker.size - 1))
        self._owner = np.zeros(1, np.int64)
        self._addresses = self._tracker.addresses(banks, self._no_row, self._owner)
        self._found = np.zeros((1, self._tracker.size))

    def model(self) -> Array | None:
        """With its intercept first, or None if it takes SQP. The next call overwrites it."""
        scalars = self._banks.scalars
        # While rows are scarce the kernels add a ridge, which the published model does not have.
        if not (self._able and scalars[0, ROWS] >= SCARCE * len(self._l1) and scalars[0, WEIGHT]):
            return None
        failures = finish(self._addresses, self._members, self._bound, self._l1, self._found)
        return None if failures else self._found[0]
