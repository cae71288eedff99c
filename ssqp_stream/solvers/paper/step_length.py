"""The stochastic gradient step that a worker takes between two QPs."""

from collections.abc import Callable

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.objective import Minibatch, Objective

_MAX_HALVINGS = 200
# Up to this many times the best length, a secant is trusted to find it.
_TRUSTED_OVERSHOOT = 4.0


def local_step(
    objective: Objective,
    x: Array,
    y: Array,
    batch: Minibatch,
    eta: float,
    precondition: Callable[[Array], Array] | None,
) -> Array:
    """x − η·H⁻¹(∇f(x) − y), where f is the minibatch's mean and `precondition` applies H⁻¹.

    H has not seen these rows, so η is halved until the step does not pass their own minimum along it. With no
    preconditioner, this is the paper's step as printed.
    """
    if precondition is not None:
        return guarded_step(objective, x, y, batch, eta, precondition)[0]
    return np.asarray(x - eta * (batch.gradient / batch.counts.weight - y)) if batch.counts.weight else x


def guarded_step(
    objective: Objective, x: Array, y: Array, batch: Minibatch, eta: float, precondition: Callable[[Array], Array]
) -> tuple[Array, bool]:
    """The preconditioned step, and whether it had to be shortened."""
    if not (weight := batch.counts.weight):
        return x, False
    direction = precondition(gradient := batch.gradient / weight - y)
    descent = weight * float(gradient @ direction)
    slope_lost = objective.slope_lost(x, direction, batch)
    for halvings in range(_MAX_HALVINGS):
        # A step that lands on the minimum must not be halved for a rounding error.
        if slope_lost(eta) <= descent * (1 + 1e-6):
            return np.asarray(x - eta * direction), halvings > 0
        eta /= 2
    return x, True


def secant_length(
    objective: Objective, x: Array, direction: Array, gradient: Array, batch: Minibatch, eta: float
) -> tuple[float, float]:
    """As `local_step` chooses η, for an objective whose gradients are dear: it most often takes one.

    Also returns the minibatch's curvature along the direction, in the metric.
    """
    descent = batch.counts.weight * float(gradient @ direction)
    slope_lost = objective.slope_lost(x, direction, batch)
    for _ in range(_MAX_HALVINGS if descent > 0 else 0):
        if (overshoot := slope_lost(eta) / descent) <= _TRUSTED_OVERSHOOT:
            return eta / max(overshoot, 1.0), overshoot / eta
        eta /= min(overshoot, 16.0)
    return 0.0, 1.0
