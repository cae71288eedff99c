"""What a batch method does between two full passes."""

from typing import Protocol

import numpy as np

from ssqp_stream.problem.objective import NO_ROW, Objective, PassResult, Sampling
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal

# The most rows fetched from the workers at once.
BULK_ROWS = 1 << 16
# Epochs that a monotone method may spend without progress.
PATIENCE = 12.0


class EpochStrategy(Protocol):
    """A batch method. Between two full passes it proposes a candidate, which the next pass evaluates."""

    name: str  # as results report it
    # Whether a candidate must lower the merit. If it does not, the solve falls back on a line search.
    monotone: bool
    # Epochs that may pass without a better objective or residual, before rounding error is blamed.
    patience: float
    # Sample gradients taken outside the full passes.
    gradients: int

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        """What the next pass should collect."""

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate | None: ...

    def on_result(self, accepted: bool) -> None: ...


def sketch_sampling(
    objective: Objective, epoch: int, sweep: PassResult, proposal: Proposal, rng: np.random.Generator
) -> Sampling:
    """A sketch of dense rows costs many passes' time, so it is made again only at epochs 1, 2, 4, …"""
    if objective.quadratic or epoch.bit_count() > 1:
        return NO_ROW
    rate = min(1.0, objective.size / sweep.tally.used)
    phase = rng.random()
    return Sampling(rate, phase, probes=proposal.qp.metric.probes(rng))
