"""What Algorithms 1 and 2 share when they run step by step: the metric, the proximal QP and the published copy."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import SsqpError
from ssqp_stream.problem.curvature import Curvature
from ssqp_stream.problem.kernels import HUGE
from ssqp_stream.problem.objective import Sweep
from ssqp_stream.qp.metric import FLOOR
from ssqp_stream.qp.step import StepQp
from ssqp_stream.solvers.sqp import Point, restore
from ssqp_stream.solvers.stream import Progress, StreamMethod


@dataclass
class PrintedState(Progress):
    curvature: Curvature | None = None


State = TypeVar("State", bound=PrintedState)


class PrintedMethod(StreamMethod[State]):
    def _share(self, sweep: Sweep) -> float:
        """The new rows' share in a mean whose weights grow with time, as they do under the paper's η = 2/t."""
        rows = sweep.tally.used
        horizon = min(0.5 * self.state.tally.used, self.settings.memory or np.inf)
        return rows / (rows + horizon)

    def _learn_metric(self, sweep: Sweep, share: float) -> None:
        if self.settings.precondition:
            old, new = self.state.curvature, sweep.expansion.mean().curvature
            if not self.program.objective.quadratic:
                # Where the loss is flat its curvature says nothing of how far to go. The gradient's size does.
                slope = sweep.expansion.mean().gradient
                new = new + Curvature(np.outer(slope, slope) / max(abs(sweep.expansion.mean().value), 1 / HUGE))
            self.state.curvature = new if old is None else (old * (1 - share) + new * share).centred()

    def _metric(self) -> Curvature:
        return self.state.curvature or Curvature.diagonal(np.ones(self.program.objective.size))

    def _prox(self, centre: Array, gradient: Array, weight: float) -> Point:
        """argmin ⟨gradient, u⟩ + h(u) + (weight/2)·‖centre − u‖²_H + γ·max[g(centre) + ⟨∇g(centre), u − centre⟩]₊"""
        if not (np.abs(centre) < HUGE).all():
            raise SsqpError("The iterates diverged. Raise L, or leave out L, mu and precondition.")
        constraints, point = self.program.constraints, self.state.point
        curvature, damping = self._metric() * weight, 0.0
        if self.settings.precondition:
            curvature = constraints.add_curvature(curvature, centre, point.multipliers)
            # A metric from few rows is nearly singular in the directions that they missed.
            damping = max(FLOOR, (len(centre) / (len(centre) + self.state.tally.used)) ** 4)
        qp = StepQp(self.program, curvature, centre, self.settings.penalty, damping)
        return point.after(qp.solve(gradient, constraints.linearise(centre), point.multipliers))

    def _publish(self, point: Point) -> None:
        """An iterate violates curved constraints by a second-order amount, so publish a corrected copy."""
        self.state.model = restore(self.program, self._metric(), point)
        self.state.point = replace(self.state.point, qp_solves=self.state.model.qp_solves)
