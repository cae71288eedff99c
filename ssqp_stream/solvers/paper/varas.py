"""VARAS, the paper's Algorithm 3: one epoch, and the schedule of Theorem 3."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssqp_stream.arrays import HUGE, Array
from ssqp_stream.errors import SsqpError
from ssqp_stream.problem.constraints.base import Linearisation
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.objective import PassResult, Sampling
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import FLOOR
from ssqp_stream.qp.select import step_qp
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.batch.strategy import BULK_ROWS, PATIENCE
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal

OMEGA = 0.5


@dataclass(frozen=True)
class Epoch:
    """The constants of one epoch, in the paper's symbols."""

    steps: int
    alpha: float
    beta: float
    mu: float
    geometric: bool  # whether θ_t grows as Γ_t

    @classmethod
    def scheduled(cls, s: int, n: int, L: float, mu: float) -> "Epoch":
        """Epoch s = 1, 2, … for n minibatches. Up to s₀, α is ½, as in the theorem's proof."""
        s_0 = math.floor(math.log2(n)) + 1
        kappa = L / mu if mu else math.inf
        alpha = 0.5 if s <= s_0 else min(0.5, max(2 / (s - s_0 + 4), math.sqrt(n / (3 * kappa))))
        level = s <= s_0 or (s <= s_0 + math.sqrt(12 * kappa / n) - 4 and n < 3 * kappa / 4)
        return cls(2 ** (min(s, s_0) - 1), alpha, 1 / (3 * alpha * L), mu, not level)

    def weights(self) -> Array:
        """θ_t, scaled to sum to 1. Γ_t itself would overflow."""
        if self.geometric:
            growth = 1 + self.mu * self.beta
            theta = growth ** (np.arange(self.steps) - self.steps + 1.0)
            theta[:-1] *= 1 - (1 - self.alpha - OMEGA) * growth
        else:
            theta = np.append(np.full(self.steps - 1, self.alpha + OMEGA), 1.0)
        return np.asarray(theta / theta.sum())


def run_epoch(
    program: Program,
    epoch: Epoch,
    x_tilde: Array,
    full_gradient: Array,
    z: Iterate,
    batches: Iterable[Rows],
    metric: Hessian,
    gamma: float,
    damping: float,
) -> tuple[Array, Iterate]:
    """Returns x̃_s and the last z. A minibatch's weights make its summed gradient an estimate of the mean."""
    objective = program.objective
    alpha = epoch.alpha
    beta = epoch.beta
    mu = epoch.mu
    x = x_tilde
    average = np.zeros(len(x_tilde))
    growth = 1 + mu * beta
    qp = step_qp(program, metric * (growth / beta), x_tilde, gamma, damping)
    for theta, batch in zip(epoch.weights(), batches, strict=False):
        y = (growth * ((1 - alpha - OMEGA) * x + OMEGA * x_tilde) + alpha * z.x) / (1 + mu * beta * (1 - alpha))
        z_plus = (z.x + mu * beta * y) / growth
        gradient = objective.gradient(y, batch) - objective.gradient(x_tilde, batch) + full_gradient
        # Divided by αβ, the z-update is the usual step about z⁺, with the constraints' values divided by α.
        rows = program.constraints.linearise(y)
        rows = Linearisation(rows.values / alpha, rows.jacobian, rows.lower / alpha, rows.upper / alpha)
        qp.centre = z_plus
        z = z.after(qp.solve(gradient, rows, z.multipliers))
        x = (1 - alpha - OMEGA) * x + alpha * z.x + OMEGA * x_tilde
        average += theta * x
    return average, z


class Varas:
    """VARAS with the paper's schedule. Without the metric there is no guard, so it is Algorithm 3 as printed."""

    name = "varas"

    def __init__(self, program: Program, table: Dataset, settings: Settings) -> None:
        self.program = program
        self.table = table
        self.settings = settings
        self.monotone = settings.precondition
        self.gradients = 0
        self.patience = PATIENCE if self.monotone else math.inf
        self._s = 0
        self._smoothness = settings.L or 1 / (3 * (settings.step_size or 1 / 3))
        self._z: Iterate | None = None

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        return Sampling(shift=proposal.qp.metric.shift)

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate:
        settings = self.settings
        used = sweep.tally.used
        size = settings.batch_size or (max(1, used // 16) if settings.precondition else 1)
        self._s += 1
        epoch = Epoch.scheduled(self._s, math.ceil(used / size), self._smoothness, settings.mu or 0.0)
        metric = proposal.curvature if settings.precondition else Hessian.diagonal(np.ones(len(sqp.point.x)))
        z = replace(self._z or sqp.point, qp_solves=sqp.point.qp_solves)
        with np.errstate(over="ignore", invalid="ignore"):
            average, self._z = run_epoch(
                self.program,
                epoch,
                sqp.point.x,
                proposal.here.gradient,
                z,
                self._batches(epoch.steps, size, sweep),
                metric,
                settings.penalty,
                FLOOR if settings.precondition else 0.0,
            )
        if not (np.abs(average) < HUGE).all() and not self.monotone:
            raise SsqpError("The iterates diverged. Raise L, or leave out L, mu and precondition.")
        return replace(sqp.point, x=self.program.constraints.clip(average), qp_solves=self._z.qp_solves)

    def _batches(self, steps: int, size: int, sweep: PassResult) -> Iterator[Rows]:
        """Drawn in bulk, so that no step waits on a worker."""
        at_once = max(1, BULK_ROWS // size)
        for first in range(0, steps, at_once):
            rows = self.table.draw(min(at_once, steps - first) * size, [self.settings.seed, self._s, first])
            rows = rows.reweighted(sweep.tally.used / sweep.tally.weight / size)
            self.gradients += 2 * len(rows)
            yield from (rows[start : start + size] for start in range(0, len(rows), size))

    def on_result(self, accepted: bool) -> None:
        if not accepted:
            self._smoothness = 2 * self._smoothness
            self._z = None
