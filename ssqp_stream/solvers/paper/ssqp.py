"""SSQP, the paper's Algorithm 1: a QP for every minibatch.

    for t = 0, 1, …
        draw a minibatch                                                        `Ssqp._next_steps`
        x = argmin ⟨∇f(x), u⟩ + h(u) + (1/2η)·‖u − x‖²_H
                   + γ·max[g(x) + ⟨∇g(x), u − x⟩]₊                              `Ssqp._take_steps`
    output x̄ = Σ η_t·x_t / Σ η_t, or the last x if f is strongly convex         `Ssqp._take_steps`

With H = I this is Algorithm 1 as printed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import PassResult
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.base import PaperMethod, PaperState
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate


@dataclass
class SsqpState(PaperState):
    """Also the average of the iterates."""

    average: Array | None = None  # x̄ = Σ η_t·x_t / Σ η_t
    step_sum: float = 0.0

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        return replace(super().moved(change, model), average=if_any(change.vector, self.average))


class Ssqp(PaperMethod[SsqpState]):
    """Algorithm 1."""

    name = "ssqp"

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = SsqpState(Iterate.first(program), Iterate.first(program))

    def qp_probability(self) -> float:
        return 1.0

    def _next_steps(self) -> Plan:
        return Plan(self.state.point.x, 1, int(self.schedule.batch_sizes(np.array([self.state.t]))[0]))

    def _step_size(self, sweep: PassResult) -> float:
        return float(self.schedule.ssqp_steps(np.array([self.state.t]))[0])

    def _take_steps(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        eta = self._step_size(sweep)
        # The minibatch's share in H is at least η, so that η·H⁻¹ never overshoots the minibatch's own minimum.
        self._learn_metric(sweep, max(self._share(sweep), min(eta, 1.0)))
        gradient = sweep.expansion.mean().gradient
        state.point = self._step(state.point, state.point.x, gradient, self._metric() * (1 / eta))

        state.step_sum += eta
        previous = state.point.x if state.average is None else state.average
        state.average = previous + eta / state.step_sum * (state.point.x - previous)
        # Theorem 1 bounds the average if the problem is merely convex, and the last iterate if strongly so.
        self._publish(replace(state.point, x=state.average) if self.schedule.convexity == 0 else state.point)
