"""Guards on the length of a local step, since the metric has not seen the step's own rows."""

from collections.abc import Callable

from ssqp_stream.arrays import Array
from ssqp_stream.problem.objective import Minibatch, Objective

_MAX_HALVINGS = 200
# A step that lands on the minimum must not be halved for a rounding error.
_ROUNDING = 1e-6
# Up to this many times the best length, a secant is trusted to find it.
_TRUSTED_OVERSHOOT = 4.0
_LARGEST_CUT = 16.0


def halved_length(
    objective: Objective, x: Array, direction: Array, gradient: Array, batch: Minibatch, eta: float
) -> float:
    """η, halved until x − η·direction does not pass the minibatch's own minimum along that line."""
    descent = batch.counts.weight * float(gradient @ direction)
    return halved(objective.slope_lost(x, direction, batch), descent, eta)


def halved(slope_lost: Callable[[float], float], descent: float, eta: float) -> float:
    """η, halved until the slope that a step loses is no more than the `descent` that it began with."""
    for _ in range(_MAX_HALVINGS):
        if slope_lost(eta) <= descent * (1 + _ROUNDING):
            return eta
        eta /= 2
    return 0.0


def secant_length(
    objective: Objective, x: Array, direction: Array, gradient: Array, batch: Minibatch, eta: float
) -> tuple[float, float]:
    """The same for an objective whose gradients are dear: it most often takes one.

    Also returns the minibatch's curvature along the direction, in the metric.
    """
    descent = batch.counts.weight * float(gradient @ direction)
    if not descent > 0:
        return 0.0, 1.0
    slope_lost = objective.slope_lost(x, direction, batch)
    for _ in range(_MAX_HALVINGS):
        overshoot = slope_lost(eta) / descent
        if overshoot <= _TRUSTED_OVERSHOOT:
            return eta / max(overshoot, 1.0), overshoot / eta
        eta /= min(overshoot, _LARGEST_CUT)
    return 0.0, 1.0
