"""Algorithm 3 with nothing to tune: each epoch is in the metric of the Hessian at its snapshot."""

from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import DomainError, StepFailedError
from ssqp_stream.problem.objective import PassResult, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.select import step_qp
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.batch.strategy import PATIENCE
from ssqp_stream.solvers.paper.varas import Epoch, run_epoch
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal

# In the metric κ is small, for which Theorem 3 has α = ½ and weights that grow geometrically. Its step is a third of
# 1/L, which leaves room for an L below the true 1.
_STEPS = 12
_SMOOTHNESS = 0.5
_CONVEXITY = 0.2
# An epoch draws this many rows a variable.
_ROWS_A_VARIABLE = 300
# It draws at least this many, however few the variables.
_LEAST_DRAW = 8192
# But at first it draws no more than this share of the table.
_MOST_SHARE = 0.2


class AutomaticVaras:
    """VARAS with guards: rows are drawn by leverage, and an epoch that raises the merit is rejected and raises L."""

    name = "varas"
    monotone = True
    patience = PATIENCE

    def __init__(self, program: Program, table: Dataset, settings: Settings) -> None:
        self.program = program
        self.table = table
        self.settings = settings
        self.gradients = 0
        self._smoothness = _SMOOTHNESS
        self._growth = 1.0
        self._rng = np.random.default_rng(settings.seed)

    def _draw(self, rows: int) -> int:
        if self.settings.batch_size:
            return _STEPS * self.settings.batch_size
        wanted = max(_LEAST_DRAW, _ROWS_A_VARIABLE * self.program.objective.size)
        grown = self._growth * min(wanted, _MOST_SHARE * rows)
        fewest = min(_STEPS, 3 * rows)
        return max(fewest, round(min(grown, _STEPS * rows)))

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        metric = proposal.qp.metric
        rate = self._draw(sweep.tally.used) / sweep.tally.used
        if rate > 0.5 or sweep.tally.used < _LEAST_DRAW:
            return Sampling(shift=metric.shift)
        return Sampling(rate, self._rng.random(), metric.shift, metric.probes(self._rng), draw=True)

    def _minibatches(self, sweep: PassResult) -> list[Rows]:
        """Each stands for the mean of all rows."""
        if sweep.drawn:
            rows = Rows.join(sweep.drawn)
            rows = rows[self._rng.permutation(len(rows))].reweighted(1 / sweep.tally.weight)
        else:
            rows = self.table.draw(self._draw(sweep.tally.used), [self.settings.seed, self.gradients])
            rows = rows.reweighted(sweep.tally.used / sweep.tally.weight / len(rows))
        self.gradients += 2 * len(rows)
        return [part.reweighted(len(rows) / len(part)) for part in Rows.dealt([rows], _STEPS)]

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate | None:
        batches = self._minibatches(sweep)
        x = sqp.point.x
        epoch = Epoch(len(batches), 0.5, 2 / (3 * self._smoothness), _CONVEXITY, geometric=True)
        try:
            average, z = run_epoch(
                self.program,
                epoch,
                x,
                proposal.here.gradient,
                sqp.point,
                batches,
                proposal.qp.metric.curvature,
                self.settings.penalty,
                sqp.damping,
            )
            found = replace(sqp.point, x=self.program.constraints.clip(average), qp_solves=z.qp_solves)
            return self._landed(sqp, found, proposal, Rows.join(batches).reweighted(1 / len(batches)))
        except (DomainError, StepFailedError):
            self.on_result(False)
            return None

    def _landed(self, sqp: LineSearchSqp, found: Iterate, proposal: Proposal, rows: Rows) -> Iterate:
        """An epoch's average only halves its distance to a bound or a zero. One proximal step lands on them."""
        program = self.program
        objective = self.program.objective
        movable = program.constraints.box_lower < program.constraints.box_upper
        if not (program.regulariser.has_kinks or proposal.step.multipliers[program.constraints.count :][movable].any()):
            return found
        self.gradients += 2 * len(rows)
        change: Array = objective.gradient(found.x, rows) - objective.gradient(sqp.point.x, rows)
        qp = step_qp(program, proposal.curvature * (self._smoothness / _SMOOTHNESS), found.x, sqp.gamma, sqp.damping)
        return found.after(
            qp.solve(proposal.here.gradient + change, program.constraints.linearise(found.x), found.multipliers)
        )

    def on_result(self, accepted: bool) -> None:
        if accepted:
            self._smoothness = max(_SMOOTHNESS, self._smoothness / 2)
        else:
            self._smoothness *= 2
            self._growth *= 1.5
