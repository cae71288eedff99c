"""VARAS, the paper's Algorithm 3: one epoch, and the schedule of Theorem 3."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints import Linearisation
from ssqp_stream.problem.curvature import Curvature
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.wide import step_qp
from ssqp_stream.solvers.sqp import Point

OMEGA = 0.5


@dataclass(frozen=True)
class Epoch:
    steps: int
    alpha: float
    beta: float
    mu: float
    geometric: bool  # whether θ_t grows as Γ_t

    @classmethod
    def scheduled(cls, s: int, n: int, L: float, mu: float) -> "Epoch":
        """Epoch s = 1, 2, … for n minibatches. Up to s₀, α is ½, as in the theorem's proof."""
        s_0, kappa = math.floor(math.log2(n)) + 1, L / mu if mu else math.inf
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
    z: Point,
    batches: Iterable[Rows],
    metric: Curvature,
    gamma: float,
    damping: float,
) -> tuple[Array, Point]:
    """Returns x̃_s and the last z. A minibatch's weights make its summed gradient an estimate of the mean."""
    objective, alpha, beta, mu = program.objective, epoch.alpha, epoch.beta, epoch.mu
    x, average, growth = x_tilde, np.zeros(len(x_tilde)), 1 + mu * beta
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
