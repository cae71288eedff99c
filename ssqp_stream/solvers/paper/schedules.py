"""Step sizes η_t, QP probabilities p_t and minibatch sizes, for steps t = 0, 1, …"""

import math
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.solvers.paper.skip import steps_to_heads
from ssqp_stream.solvers.settings import Settings

# Automatic minibatches start small, so that short streams get early models, and grow by a factor a step.
# A round is then about a third of the rows so far, which costs pooled steps nothing in accuracy.
_FIRST_BATCH = 4
_GROWTH = 1.05
_LARGEST_BATCH = 1 << 20
PAPER_BATCH = 256
# With `memory`, a round takes this share of it, so that the model is never stale on the scale that it tracks.
_ROUNDS_PER_MEMORY = 200
# μ in the metric. Below 1, it allows for an H that is too large, and costs a few percent in variance.
CONVEXITY = 0.75
_ROOT_BATCH = 20
# A worker holds its round's rows, so a round is expected to have about this many values at most.
ROUND_VALUES = 1 << 23
_CURVATURE_ROWS = 30
_LEAST_RATE = 1 / 256


@dataclass(frozen=True)
class Schedule:
    """The sequences of Theorems 1 and 2, for the given settings."""

    settings: Settings

    @property
    def smoothness(self) -> float:
        # In the data's own metric L and μ are near 1.
        return self.settings.L or 1.0

    @property
    def convexity(self) -> float:
        return 1.0 if self.settings.mu is None else self.settings.mu

    def batch_sizes(self, t: Array) -> Array:
        settings = self.settings
        if settings.batch_size or settings.scheduled:
            return np.full(len(t), settings.batch_size or PAPER_BATCH)
        ceiling = (
            _LARGEST_BATCH
            if settings.memory_rows is None
            else max(1, int(settings.memory_rows / _ROUNDS_PER_MEMORY / 4))
        )
        return np.minimum(_FIRST_BATCH * _GROWTH ** np.minimum(t, 1000), min(ceiling, _LARGEST_BATCH)).astype(np.int64)

    def _floored(self, eta: Array, t: Array) -> Array:
        """With `memory`, η stops falling where a minibatch has its share of the horizon."""
        if self.settings.memory_rows is None:
            return eta
        return np.asarray(np.maximum(eta, np.minimum(self.batch_sizes(t) / self.settings.memory_rows, 1) * self._limit))

    @property
    def _limit(self) -> float:
        return 1 / max(self.smoothness, self.convexity)

    def ssqp_steps(self, t: Array) -> Array:
        """Theorem 1. Without a horizon T, the convex step is η₀/√(t + 1), which costs a factor log T."""
        mu = self.convexity
        if mu == 0:
            eta_0 = self.settings.step_size or 1 / (4 * self.smoothness)
            return self._floored(eta_0 / np.sqrt(np.full(len(t), self.settings.horizon or t + 1)), t)
        return self._capped(2 / (mu * (t + math.floor(16 * self.smoothness / mu) + 1)), t)

    def skip_steps(self, t: Array) -> Array:
        """Theorem 2."""
        mu = self.convexity
        return self._capped(2 / (mu * (t + 1 + math.floor(4 * (self.smoothness / mu) ** 2))), t)

    def _capped(self, eta: Array, t: Array) -> Array:
        return np.asarray(np.minimum(self._floored(eta, t), self.settings.step_size or np.inf))

    def probabilities(self, t: Array) -> Array:
        """p_t = √(2μη_t), and 1 during the kickstart and for SSQP."""
        if self.settings.method == "ssqp":
            return np.ones(len(t))
        p = np.sqrt(2 * self.convexity * self.skip_steps(t))
        if self.settings.memory_rows is not None and not self.settings.scheduled:
            p = np.maximum(p, self.batch_sizes(t) * _ROUNDS_PER_MEMORY / self.settings.memory_rows)
        return np.where(t < self.settings.kickstart, 1.0, np.minimum(p, 1.0))

    def steps_to_next_qp(self, start: int) -> Array:
        """The steps from `start` up to the first whose coin shows heads."""
        return np.arange(start, start + steps_to_heads(self.settings.seed, start, self.probabilities))


@dataclass(frozen=True)
class AutomaticSchedule:
    """Constants for the metric H, in which L and μ are near 1. They follow the rows, since a round may be cut short.

    Minibatches grow as √rows, and a step is its minibatch's share of all the rows, over μ. Together that is the
    theorems' η_t ∝ 1/t, and it weighs rows nearly alike, as an exact fit does.
    """

    settings: Settings
    size: int

    def _remembered(self, rows: int) -> float:
        return min(rows, (self.settings.memory_rows or math.inf) / CONVEXITY)

    def horizon(self, rows: int, weight: float) -> float:
        """A minibatch of weight w has the step size w/(horizon + w)."""
        return CONVEXITY * weight * self._remembered(rows) / rows

    def batch_size(self, rows: int) -> int:
        most = min(self._round_rows / 5, (self.settings.memory_rows or math.inf) / 50)
        return self.settings.batch_size or math.ceil(min(self._wanted_batch(self._remembered(rows)), most))

    def _wanted_batch(self, rows: float) -> float:
        return _ROOT_BATCH * math.sqrt(rows)

    @property
    def _round_rows(self) -> float:
        return 2 * ROUND_VALUES / (self.size + 8)

    def probability(self, t: int, rows: int) -> float:
        """√(2μη), or more if a round would otherwise outgrow a worker's memory."""
        batch = self.batch_size(rows)
        eta = batch / (self.horizon(rows, rows) + batch)
        return (
            1.0
            if t < self.settings.kickstart
            else min(1.0, max(math.sqrt(2 * CONVEXITY * eta), batch / self._round_rows))
        )

    def curvature_rate(self, rows: int) -> float:
        """The share of rows that refresh H."""
        return min(1.0, max(_CURVATURE_ROWS * max(self.size, 32) / self._remembered(rows), _LEAST_RATE))
