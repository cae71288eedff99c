"""Algorithm 2 for a linear model too wide to keep its Hessian.

A sketch leaves μ unknown, so the steps are the convex schedule's, and the iterates' average is published.
"""

from dataclasses import dataclass, replace

from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.online.method import Plan
from ssqp_stream.solvers.paper.averaged_sgd import BATCH, AveragedSgd, AveragedSgdState
from ssqp_stream.solvers.paper.skip import steps_to_heads
from ssqp_stream.solvers.settings import Settings

# A round is cut at this many times its expected length, which bounds a worker's memory.
_LONGEST = 3


@dataclass
class AveragedSkipState(AveragedSgdState):
    """Its type records that coins end the rounds."""


class AveragedSkip(AveragedSgd):
    """The steps and the average of `AveragedSgd`, with a QP after each step whose coin shows heads."""

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        # With a QP after every step, y cancels out, and Algorithm 2 is Algorithm 1.
        self.name = "ssqp" if settings.method == "ssqp" else "skip"
        self.state = AveragedSkipState(self.state.point, self.state.model)

    @property
    def _step_rows(self) -> int:
        return BATCH * max(1, len(self.state.corrections))

    def qp_probability(self) -> float:
        every = self.settings.method == "ssqp" or self.state.t < self.settings.kickstart
        return 1.0 if every else min(1.0, self._step_rows / self._round_rows)

    def _steps(self) -> int:
        p = self.qp_probability()
        return min(steps_to_heads(self.settings.seed, self.state.t, p), round(_LONGEST / p))

    def plan(self) -> Plan:
        steps = self._steps()
        return replace(super().plan(), steps=steps, rows=steps * self._step_rows)

    def _expected(self, plan: Plan, rows: float) -> float:
        return rows / plan.steps / self.qp_probability()
