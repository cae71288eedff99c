"""The problem of some keys. Most keys have the same, and those that constraints name have others."""

import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.finishing.ball import finish
from ssqp_stream.kernels.tracking.layout import INFEASIBLE, MODEL, QPS, ROWS, Bank
from ssqp_stream.problem.constraints.curved import Ball
from ssqp_stream.problem.constraints.scoped import by_keys
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.kalman import banks
from ssqp_stream.solvers.kalman.finishing import sole_ball
from ssqp_stream.solvers.kalman.method import finished_model, is_compiled
from ssqp_stream.solvers.kalman.tracker import Tracker
from ssqp_stream.solvers.keys.entries import Entries, constraint_excess
from ssqp_stream.solvers.keys.prior import Prior
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

# Held while constraints are evaluated. Workers may be threads, and a user's function need not be safe on several.
_EVALUATING = threading.RLock()


class Variant:
    """It brings its keys' models within its constraints."""

    def __init__(self, program: Program, settings: Settings) -> None:
        assert isinstance(program.objective, LinearModel)
        self._program = program
        self._intercept = program.objective.intercept
        self._prior: Prior | None = None
        self.start = banks.intercept_first(Iterate.first(program).x, self._intercept)
        with _EVALUATING:
            self.tracker = Tracker.of(program, settings, None, keyed=True)

    def use_prior(self, prior: Prior | None) -> None:
        self._prior = prior
        self.tracker = self.tracker.with_prior(prior.table if prior else None)

    @property
    def _ball(self) -> Ball | None:
        """A bound on the norm, if it is all that the kernels' QP leaves out."""
        return None if self._program.regulariser.has_kinks else sole_ball(self._program)

    def solve(self, bank: Bank, places: Array) -> None:
        """Again, after a change to the problem or to the prior. With neither rows nor a prior a model is the start."""
        bank.columns[places, MODEL, :-1] = self.start
        self.tracker.solve(bank, places if self._prior else places[bank.scalars[places, ROWS] > 0])

    def finished(self, bank: Bank, places: Array) -> Array:
        """These keys' blends, under what the kernels' QP leaves out."""
        constraints = self._program.constraints
        models = constraints.clip(banks.intercept_last(bank.columns[places, MODEL, :-1], self._intercept))
        if ball := self._ball:
            outside = np.flatnonzero(ball.values_at_each(models)[:, 0] > ball.upper[0])
            models[outside] = constraints.clip(self._within(ball, bank, places[outside]))
        if self._program.regulariser.has_kinks:
            unfinished = np.arange(len(places))
        elif is_compiled(self._program):
            unfinished = np.flatnonzero(bank.scalars[places, INFEASIBLE] > 0)
            unfinished = unfinished[self.infeasible(models[unfinished])]
        else:
            unfinished = self.infeasible(models)
        for index in unfinished.tolist():
            models[index] = self._by_sqp(bank, int(places[index]))
        return models

    def _within(self, ball: Ball, bank: Bank, places: Array) -> Array:
        found = np.empty((len(places), self.tracker.size))
        if len(places):
            members = banks.intercept_first(ball.members, self._intercept)
            no_l1 = np.zeros(len(members))
            self.tracker.visit(finish, bank, places, members, float(ball.upper[0]), no_l1, found)
        return banks.intercept_last(found, self._intercept)

    def _by_sqp(self, bank: Bank, place: int) -> Array:
        if self._prior:
            bank = self._prior.taken_in(bank, place)
            place = 0
        with _EVALUATING:
            point = finished_model(self._program, bank, place)
        self.tracker.scratch.sums[QPS] += point.qp_solves
        return point.x

    def infeasible(self, models: Array) -> Array:
        """The places of such among these."""
        constraints = self._program.constraints
        with _EVALUATING:
            excess, _ = constraint_excess(constraints, models)
            doubtful = np.flatnonzero(~(excess <= 0).all(axis=1)).tolist()
            return np.array([place for place in doubtful if not constraints.is_feasible(models[place])], np.int64)

    def entries(self, bank: Bank, places: Array, models: Array) -> Entries:
        with _EVALUATING:
            linked = self.tracker.loss.linked
            return Entries.of(
                self._program.constraints, models, bank.scalars[places], bank.columns[places, :, -1], linked
            )


def named_programs(program: Program) -> list[tuple[Sequence[str], Program, Conflict | None]]:
    """Each group of the keys that constraints name, with its program. That has a feasible start, or else a conflict."""
    found = []
    for keys, constraints in by_keys(program.constraints):
        own = replace(program, constraints=constraints)
        with _EVALUATING:
            start = find_feasible_point(own, None)
        conflict = start if isinstance(start, Conflict) else None
        found.append((keys, own if isinstance(start, Conflict) else replace(own, start=start), conflict))
    return found
