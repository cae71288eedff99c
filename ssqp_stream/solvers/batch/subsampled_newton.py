"""Newton SQP for a table, with the Hessian of a large one taken from a sample of its rows."""

from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import DomainError, StepFailedError
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.objective import PassResult, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.batch.strategy import PATIENCE
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal, SmoothFunction

# An automatic epoch draws this many rows a variable, which leaves about a tenth of the error each pass.
_ROWS_A_VARIABLE = 200
_LEAST_DRAW = 8192
# Rows that only enter a Hessian cost less than drawn ones, so more of them are taken.
_NEAR_FACTOR = 2
# Near the optimum a row with no curvature will gain none, so few rows are picked regardless of theirs.
_UNIFORM_SHARE = 0.1
# Sampling error and one step do not take away this much more curvature in one direction than in most.
_MISSED = 100


def misses_curvature(before: Hessian, proposal: Proposal) -> bool:
    """Whether a sampled Hessian lacks curvature along its step that the one `before` it had.

    A sample can miss every row of a rare column. The step is then wild, and no line search mends it.
    """
    now = proposal.here.curvature
    step = proposal.step.x - proposal.qp.centre
    curved = now.entries > 0
    usual_fall = 1.0
    if curved.any():
        usual_fall = max(1.0, float(np.median(before.entries[curved] / now.entries[curved])))
    return bool(step @ (before @ step) > _MISSED * usual_fall * abs(step @ (now @ step)))


class SubsampledNewton:
    """Between two passes it takes SQP steps on the variance-reduced loss of rows that the pass drew by leverage.

    A quadratic loss is known exactly after one pass, so it needs no drawn rows. For a small table, a pass costs no
    more than a draw, and an epoch is the one Newton step that the pass gives.
    """

    name = "newton"
    monotone = True
    patience = PATIENCE

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program = program
        self.settings = settings
        self.gradients = 0
        if settings.batch_size:
            self._draw = 4 * settings.batch_size
        else:
            self._draw = max(_LEAST_DRAW, _ROWS_A_VARIABLE * program.objective.size)
        # A proximal term about the last pass's point keeps the drawn rows' loss bounded.
        self._proximal_weight = 0.03
        # Whether one step on the drawn rows was enough. From then on the pass's own Hessian does as well without them.
        self._near = False
        self._rng = np.random.default_rng(settings.seed)

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        metric = proposal.qp.metric
        rate = self._draw / sweep.tally.used
        if self.program.objective.quadratic:
            return Sampling(rate=0.0, shift=metric.shift)
        if rate > 1 / 4 or self.program.objective.sparse:
            return Sampling(shift=metric.shift)
        sampling = Sampling(rate, self._rng.random(), metric.shift, metric.probes(self._rng), draw=not self._near)
        if not self._near:
            return sampling
        # With an intercept, the last diagonal entry is the mean of ℓ″.
        mean = 0.0 if metric.shift is None else float(proposal.here.curvature.entries[-1])
        base = (_UNIFORM_SHARE, (1 - _UNIFORM_SHARE) / mean) if mean > 1 / HUGE else sampling.base
        return replace(sampling, rate=_NEAR_FACTOR * rate, base=base)

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate | None:
        program = self.program
        x = sqp.point.x
        gamma = self.settings.penalty
        if program.objective.quadratic:
            loss = SmoothFunction.quadratic(proposal.here, x)
            start = replace(sqp.point, x=proposal.step.x)
            return LineSearchSqp(program, loss, start, gamma).converge()
        # A Newton step that had to be shortened shows that the loss is not yet its quadratic.
        self._near &= sqp.length == 1
        if not sweep.drawn or self._near:
            return None
        rows = Rows.join(sweep.drawn).reweighted(1 / sweep.expansion.weight)
        inner = LineSearchSqp(program, self._variance_reduced(rows, x, proposal), sqp.point, gamma)
        inner.penalty_weights = sqp.penalty_weights
        try:
            found = inner.improve(limit=6)
            self._near = found.qp_solves - sqp.point.qp_solves == 1
            return found
        except (DomainError, StepFailedError):
            self.on_result(False)
            return None

    def _variance_reduced(self, rows: Rows, snapshot: Array, proposal: Proposal) -> SmoothFunction:
        """The drawn rows' loss f, corrected as in SVRG to have the true loss F's value and gradient at the snapshot z.

            f(x) + F(z) − f(z) + (∇F(z) − ∇f(z))ᵀ(x − z) + ½ρ (x − z)ᵀH(x − z)

        H is the last pass's Hessian, and ρ is the proximal weight.
        """
        objective = self.program.objective
        here = proposal.here
        value = objective.value(snapshot, rows)
        gradient = objective.gradient(snapshot, rows)
        correction = QuadraticModel(
            0.0, here.value - value, here.gradient - gradient, here.curvature * self._proximal_weight
        )
        self.gradients += len(rows)

        def expand(x: Array) -> QuadraticModel:
            self.gradients += len(rows)
            return objective.sweep(x, rows).expansion + correction.moved(x - snapshot)

        return SmoothFunction(lambda x: objective.value(x, rows) + correction.moved(x - snapshot).value, expand)

    def on_result(self, accepted: bool) -> None:
        if accepted:
            self._proximal_weight /= 2
        else:
            self._proximal_weight = min(10 * self._proximal_weight, 1.0)
            self._draw *= 2
            self._near = False
