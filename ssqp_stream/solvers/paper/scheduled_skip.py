"""SSQP-Skip, the paper's Algorithm 2, on the consensus form of the problem.

Each worker i takes the steps between two QPs on its own rows, with its own correction y_i. With one
worker this is Algorithm 2 itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.objective import Objective, PassResult
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import Metric
from ssqp_stream.solvers.online.method import Plan, Report
from ssqp_stream.solvers.paper.base import PaperMethod, PaperState
from ssqp_stream.solvers.paper.step_length import local_step
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate


@dataclass(frozen=True, kw_only=True)
class LocalSteps(Plan):
    """A round of Algorithm 2: the steps whose coins showed tails, and the gradient step of the one after."""

    step_sizes: Array
    corrections: dict[int, Array]
    inverse: Array | None  # H⁻¹

    divisible = False

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        given = Rows.join(list(blocks))
        sweep = objective.sweep(self.x, given, self.sampling)
        rows = objective.finite_rows(given)
        if sweep.tally.weight == 0:
            return Report(worker, sweep)
        # However many rows a worker has, it splits them into the round's minibatches.
        ends = np.linspace(0, len(rows), self.steps + 1)[1:].round().astype(np.int64)
        y = self.corrections.get(worker, sweep.expansion.mean().gradient)
        x = self.x
        precondition = None if self.inverse is None else self.inverse.__matmul__
        for (start, end), eta in zip(pairwise([0, *ends]), self.step_sizes, strict=True):
            x = local_step(objective, x, y, objective.minibatch(x, rows[start:end]), eta, precondition)
        return Report(worker, sweep, x, y)


def averaged(reports: Sequence[Report]) -> tuple[Array, Array]:
    """x̃ and y: the workers' own, weighted by their rows."""
    stepped = [report for report in reports if report.x is not None]
    weights = [report.sweep.tally.weight for report in stepped]
    x_tilde, y = np.average(np.array([(report.x, report.y) for report in stepped]), axis=0, weights=weights)
    return x_tilde, y


def corrected(reports: Sequence[Report], weighted: Hessian, x_hat: Array) -> dict[int, Array]:
    """y_i + (p/2η)·H(x̂ − x_i), given (p/η)·H."""
    return {
        report.worker: report.y + 0.5 * (weighted @ (x_hat - report.x))
        for report in reports
        if report.x is not None and report.y is not None
    }


@dataclass
class SkipState(PaperState):
    """Also each worker's correction y."""

    corrections: dict[int, Array] = field(default_factory=dict)


class SsqpSkip(PaperMethod[SkipState]):
    """Algorithm 2."""

    name = "skip"

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.state = SkipState(Iterate.first(program), Iterate.first(program))

    def qp_probability(self) -> float:
        return float(self.schedule.probabilities(np.array([self.state.t]))[0])

    def _next_steps(self) -> Plan:
        state = self.state
        if not state.corrections:
            # y₀ = ∇f(x₀) takes a minibatch of its own.
            return Plan(state.point.x, 1, int(self.schedule.batch_sizes(np.zeros(1))[0]))
        t = self.schedule.steps_to_next_qp(state.t)
        root = dense(Metric(self._metric()).root) if self.settings.precondition else None
        return LocalSteps(
            state.point.x, len(t), int(self.schedule.batch_sizes(t).sum()), step_sizes=self.schedule.skip_steps(t),
            corrections=state.corrections, inverse=None if root is None else root @ root.T,
        )  # fmt: skip

    def _take_steps(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        state = self.state
        reports = [report for report in reports if report.sweep.tally.weight > 0]
        self._learn_metric(sweep, self._share(sweep))
        if not isinstance(plan, LocalSteps):
            state.corrections = {report.worker: report.sweep.expansion.mean().gradient for report in reports}
            state.t -= 1
            self._publish(state.point)
            return
        p = float(self.schedule.probabilities(np.array([state.t + plan.steps - 1]))[0])
        self._synchronise(reports, *averaged(reports), plan.step_sizes[-1], p)

    def _synchronise(self, reports: Sequence[Report], x_tilde: Array, y: Array, eta: float, p: float) -> None:
        """The step whose coin showed heads."""
        state = self.state
        state.point = self._prox(x_tilde, y, p / eta)
        state.corrections = state.corrections | corrected(reports, self._metric() * (p / eta), state.point.x)
        self._publish(state.point)
