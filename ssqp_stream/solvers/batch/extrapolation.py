"""Follows a slope on which Newton's steps are short, and notices when it has no end."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array, largest
from ssqp_stream.errors import DomainError
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.program import Program

# Iterates have run away if they are this many times their typical sizes on a straight slope.
_RUNAWAY = 1e9
# This far out, the slope need not be straight.
_FAR_RUNAWAY = 1e40
# This far out, they count as `far`: the objective may have no minimum.
_SUSPECT = 1e5
# Steps are creeping if this many in a row are each at least half as long as the one before.
_STEADY_STEPS = 4
_MOST_TRIES = 6


class _Visit(NamedTuple):
    """A point that an epoch reached, and its objective."""

    x: Array
    objective: float


class Trail:
    """The feasible iterates of a user's own problem. `value` is its objective, which costs a pass."""

    def __init__(self, program: Program, value: Callable[[Array], float]) -> None:
        self._program = program
        self._value = value
        self._marked = 0.0
        self.far = False
        self._steady: list[_Visit] = []  # the latest, since a step was less than half the one before
        self._marks: list[_Visit] = []  # the best at each distance from the start, in steps of three

    def _distance(self, a: Array, b: Array) -> float:
        """‖(a − b) / s‖₂, where s holds the variables' typical sizes."""
        return float(np.linalg.norm((a - b) / self._program.sizes(self._program.start)))

    def add(self, x: Array, objective: float) -> None:
        steady = self._steady
        marks = self._marks
        start = self._program.start
        visit = _Visit(x, objective)
        if len(steady) > 1:
            step = self._distance(x, steady[-1].x)
            step_before = self._distance(steady[-1].x, steady[-2].x)
            if step < 0.5 * step_before:
                del steady[:-1]
        steady.append(visit)
        growth = self._distance(x, start)
        if growth >= 3 * self._marked:
            self._marks = [*marks[-2:], visit]
            self._marked = growth
        elif objective < marks[-1].objective:
            marks[-1] = visit
        self.far = growth > _SUSPECT

    def extrapolated(self) -> Array | None:
        """A better feasible point further along the way that the last steps have crept, if there is one."""
        if len(self._steady) <= _STEADY_STEPS:
            return None
        x, least = self._steady[-1]
        constraints = self._program.constraints
        found = None
        move = x - self._steady[0].x
        self._steady = []
        # A valley's direction is known best from a long way back.
        moves = [move, *(x - mark for mark, _ in self._marks[:1] if self._distance(x, mark) > 1e3)]
        for way in reversed(moves):
            with suppress(DomainError), np.errstate(all="ignore"):
                for factor in 4.0 ** np.arange(_MOST_TRIES):
                    trial = constraints.clip(x + factor * way)
                    if not constraints.is_feasible(trial):
                        break
                    reached = self._value(trial)
                    if not reached < least:
                        break
                    found = trial
                    least = reached
            if found is not None:
                break
        return found

    def runs_away(self, curvature: Hessian) -> bool:
        """Whether the newest iterate is far out on a slope that has not eased, and that nothing ahead ends."""
        if len(self._marks) < 3 or not self._steady or self._marks[-1].x is not self._steady[-1].x:
            return False
        (a, first), (b, second), (x, last) = self._marks
        growth = self._distance(x, self._program.start)
        falls = (first - second, second - last)
        if growth < _RUNAWAY or not min(falls) > 0:
            return False
        if growth > _FAR_RUNAWAY:
            # A logarithm falls without end too, by the same amount for each doubling.
            spans = np.diff(np.log([self._distance(u, self._program.start) or 1.0 for u in (a, b, x)]))
            return bool(falls[1] / spans[1] > 0.9999 * falls[0] / spans[0])
        steady = falls[1] / self._distance(x, b) > 0.999 * falls[0] / self._distance(b, a)
        return steady and self._is_open(x, x - b, last, curvature)

    def _is_open(self, x: Array, ray: Array, objective: float, curvature: Hessian) -> bool:
        """Whether the ray is a direction of recession: it stays feasible, and the objective does not turn up on it."""
        constraints = self._program.constraints
        scaled = ray / self._program.sizes(self._program.start)
        ray = np.where(np.abs(scaled) > 1e-7 * largest(scaled), ray, 0.0)
        diagonal_curvature = curvature.entries @ ray**2
        with suppress(DomainError), np.errstate(all="ignore"):
            far = x + 1e12 * ray
            rows = constraints.linearise(far)
            inside = (constraints.excess(rows.values) <= 1e-11 * (abs(rows.jacobian) @ np.abs(far))).all()
            if inside and np.array_equal(constraints.clip(far), far):
                if diagonal_curvature > 0:
                    # So far away, rounding would leave a valley's floor. There the curvature along it must do.
                    return bool(ray @ (curvature @ ray) <= 1e-4 * diagonal_curvature)
                return bool(self._value(far) < objective)
        return False
