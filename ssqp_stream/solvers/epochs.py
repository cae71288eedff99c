"""What each method does between two full passes. Each offers a point, which the next pass then judges."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import DomainError, SsqpError, StepFailedError
from ssqp_stream.problem.curvature import Curvature, Expansion
from ssqp_stream.problem.objective import Sampling, Sweep
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import HUGE, Rows
from ssqp_stream.qp.metric import FLOOR
from ssqp_stream.solvers.learner import Learner
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.spectral import Spectral
from ssqp_stream.solvers.sqp import Point, Proposal, Smooth, Sqp
from ssqp_stream.solvers.table import Table
from ssqp_stream.solvers.varas import Epoch, run_epoch

# The most rows fetched from the workers at once.
_BULK = 1 << 16
# An automatic epoch draws this many rows a variable, which leaves about a tenth of the error each pass.
_ROWS_A_VARIABLE, _LEAST_DRAW = 200, 8192
_INNER_STEPS, _PATIENCE = 4, 12.0


class Epochs(Protocol):
    # Whether an offer must lower the merit. If it does not, the solve falls back on a line search.
    guarded: bool
    # Epochs that may pass without a better objective or residual, before rounding error is blamed.
    patience: float
    # Sample gradients taken outside the full passes.
    gradients: int

    def sampling(self, sweep: Sweep, proposal: Proposal) -> Sampling:
        """What the next pass should collect."""

    def offer(self, sqp: Sqp, sweep: Sweep, proposal: Proposal) -> Point | None: ...

    def judged(self, accepted: bool) -> None: ...


def choose_epochs(program: Program, table: Table, settings: Settings) -> Epochs:
    if settings.method in ("ssqp", "skip"):
        return Streamed(program, table, settings)
    if settings.scheduled:
        return Scheduled(program, table, settings)
    return Spectral(program, settings.seed) if program.objective.wide else Automatic(program, settings)


class Automatic:
    """VARAS in the metric of the Lagrangian, on rows that the pass itself drew by leverage.

    The epoch ends with SQP steps on the variance-reduced loss of all its rows. VARAS's own iterates are
    averages, which reach a bound or a zero only in the limit; these steps land on them.

    A quadratic loss is known exactly after one pass, so only those last steps are needed. For a small table,
    a pass costs no more than a draw, and an epoch is the one step that the pass gives.
    """

    guarded, patience = True, _PATIENCE

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self.settings, self.gradients = program, settings, 0
        self._draw = _INNER_STEPS * settings.batch_size if settings.batch_size else 0
        self._draw = self._draw or max(_LEAST_DRAW, _ROWS_A_VARIABLE * program.objective.size)
        # L = ⅓ makes the first inner step Newton's. The pull towards the snapshot keeps a drawn loss bounded.
        self._smoothness, self._pull = 1 / 3, 0.03
        self._rng = np.random.default_rng(settings.seed)

    def sampling(self, sweep: Sweep, proposal: Proposal) -> Sampling:
        metric, rate = proposal.qp.metric, self._draw / sweep.tally.used
        if self.program.objective.quadratic:
            return Sampling(rate=0.0, shift=metric.shift)
        if rate > 1 / 4:
            return Sampling(shift=metric.shift)
        return Sampling(rate, self._rng.random(), metric.shift, metric.probes(self._rng), draw=True)

    def offer(self, sqp: Sqp, sweep: Sweep, proposal: Proposal) -> Point | None:
        program, x, gamma = self.program, sqp.point.x, self.settings.penalty
        if program.objective.quadratic:
            return Sqp(
                program, Smooth.quadratic(proposal.here, x), replace(sqp.point, x=proposal.step.x), gamma
            ).converge()
        if not sweep.drawn:
            return None
        rows = Rows.join(sweep.drawn).reweighted(1 / sweep.expansion.weight)
        inner = Sqp(program, self._variance_reduced(rows, x, proposal), sqp.point, gamma)
        inner.prices = sqp.prices
        order = np.array_split(self._rng.permutation(len(rows)), _INNER_STEPS)
        epoch = Epoch(_INNER_STEPS, 0.5, 2 / (3 * self._smoothness), 0.0, geometric=False)
        batches = (rows[part].reweighted(_INNER_STEPS) for part in order)
        self.gradients += 2 * len(rows)
        try:
            average, z = run_epoch(
                program, epoch, x, proposal.here.gradient, sqp.point, batches, proposal.curvature, gamma, sqp.damping
            )
            fell = inner.merit(average) < proposal.merit
            inner.point = replace(sqp.point, x=average if fell else x, qp_solves=z.qp_solves)
            self._smoothness = max(1 / 3, self._smoothness / 2) if fell else 2 * self._smoothness
            return inner.improve(limit=6)
        except (DomainError, StepFailedError):
            self.judged(False)
            return None

    def _variance_reduced(self, rows: Rows, snapshot: Array, proposal: Proposal) -> Smooth:
        """The drawn rows' loss, corrected to have the true value and gradient at the snapshot."""
        objective, here = self.program.objective, proposal.here
        value, gradient = objective.value(snapshot, rows), objective.gradient(snapshot, rows)
        correction = Expansion(0.0, here.value - value, here.gradient - gradient, here.curvature * self._pull)
        self.gradients += len(rows)

        def expand(x: Array) -> Expansion:
            self.gradients += len(rows)
            return objective.sweep(x, rows).expansion + correction.moved(x - snapshot)

        return Smooth(lambda x: objective.value(x, rows) + correction.moved(x - snapshot).value, expand)

    def judged(self, accepted: bool) -> None:
        self._pull = self._pull / 2 if accepted else min(10 * self._pull, 1.0)
        self._draw *= 1 if accepted else 2


class Scheduled:
    """VARAS with the paper's schedule. Without the metric there is no guard, so it is Algorithm 3 as printed."""

    def __init__(self, program: Program, table: Table, settings: Settings) -> None:
        self.program, self.table, self.settings = program, table, settings
        self.guarded, self.gradients = settings.precondition, 0
        self.patience = _PATIENCE if self.guarded else math.inf
        self._s, self._smoothness = 0, settings.L or 1 / (3 * (settings.step_size or 1 / 3))
        self._z: Point | None = None

    def sampling(self, sweep: Sweep, proposal: Proposal) -> Sampling:
        return Sampling(shift=proposal.qp.metric.shift)

    def offer(self, sqp: Sqp, sweep: Sweep, proposal: Proposal) -> Point:
        settings, used = self.settings, sweep.tally.used
        size = settings.batch_size or (max(1, used // 16) if settings.precondition else 1)
        self._s += 1
        epoch = Epoch.scheduled(self._s, math.ceil(used / size), self._smoothness, settings.mu or 0.0)
        metric = proposal.curvature if settings.precondition else Curvature.diagonal(np.ones(len(sqp.point.x)))
        z = replace(self._z or sqp.point, qp_solves=sqp.point.qp_solves)
        with np.errstate(over="ignore", invalid="ignore"):
            average, self._z = run_epoch(
                self.program, epoch, sqp.point.x, proposal.here.gradient, z, self._batches(epoch.steps, size, sweep),
                metric, settings.penalty, FLOOR if settings.precondition else 0.0,
            )  # fmt: skip
        if not (np.abs(average) < HUGE).all() and not self.guarded:
            raise SsqpError("The iterates diverged. Raise L, or leave out L, mu and precondition.")
        return replace(sqp.point, x=self.program.constraints.clip(average), qp_solves=self._z.qp_solves)

    def _batches(self, steps: int, size: int, sweep: Sweep) -> Iterator[Rows]:
        """Drawn in bulk, so that no step waits on a worker."""
        at_once = max(1, _BULK // size)
        for first in range(0, steps, at_once):
            rows = self.table.draw(min(at_once, steps - first) * size, [self.settings.seed, self._s, first])
            rows = rows.reweighted(sweep.tally.used / sweep.tally.weight / size)
            self.gradients += 2 * len(rows)
            yield from (rows[start : start + size] for start in range(0, len(rows), size))

    def judged(self, accepted: bool) -> None:
        if not accepted:
            self._smoothness, self._z = 2 * self._smoothness, None


class Streamed:
    """SSQP or SSQP-Skip on random draws. Their error falls only as 1/T, so each epoch doubles the draws."""

    guarded, patience = False, math.inf

    def __init__(self, program: Program, table: Table, settings: Settings) -> None:
        self.table, self.settings, self.gradients = table, settings, 0
        self._learner, self._solves = Learner(program, settings), 0

    def sampling(self, sweep: Sweep, proposal: Proposal) -> Sampling:
        return Sampling(shift=proposal.qp.metric.shift)

    def offer(self, sqp: Sqp, sweep: Sweep, proposal: Proposal) -> Point:
        used = sweep.tally.used
        goal = self.gradients + max(1, min(max(used, self.gradients), self.settings.max_passes * used - self.gradients))
        while self.gradients < goal:
            count = min(_BULK, goal - self.gradients)
            self._learner.feed(self.table.draw(count, [self.settings.seed, self.gradients]))
            self.gradients += count
        model, before = self._learner.progress().model, self._solves
        self._solves = model.qp_solves
        return replace(model, qp_solves=sqp.point.qp_solves + model.qp_solves - before)

    def judged(self, accepted: bool) -> None:
        pass
