"""Losses ℓ(z, y) of a linear predictor z and a target y."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ssqp_stream.errors import InputError, suggest
from ssqp_stream.problem.losses.base import Loss
from ssqp_stream.problem.losses.linked import Gamma, Logistic, LogLink, Poisson, Tweedie
from ssqp_stream.problem.losses.residual import EstimatedHuber, EstimatedQuantile, Huber, Quantile, Squared
from ssqp_stream.problem.losses.vector import Quantiles, Softmax, VectorLoss

__all__ = [
    "LOSSES",
    "EstimatedHuber",
    "EstimatedQuantile",
    "Gamma",
    "Huber",
    "LogLink",
    "Logistic",
    "Loss",
    "Poisson",
    "Quantile",
    "Quantiles",
    "Softmax",
    "Squared",
    "Tweedie",
    "VectorLoss",
    "as_loss",
]

LOSSES: dict[str, type[Loss]] = {
    loss.name: loss for loss in (Squared, Huber, Logistic, Poisson, Gamma, Tweedie, Quantile, Softmax)
}


def as_loss(loss: str | Loss, parameters: Mapping[str, Any]) -> Loss:
    """A loss from its name or its object. It takes those of the `parameters` that are its own and are not None."""
    if not isinstance(loss, Loss):
        if not isinstance(loss, str) or loss not in LOSSES:
            raise InputError(f"There is no loss {loss!r}. {suggest(str(loss), LOSSES)}")
        loss = LOSSES[loss]()._estimated(None) if parameters.get("estimated") else LOSSES[loss]()
    for key, owner in (("power", Tweedie), ("quantile", Quantile)):
        if parameters.get(key) is not None and not isinstance(loss, owner):
            raise InputError(f'{key} belongs to loss = "{owner.name}", and the loss is "{loss.name}". Change one.')
    if np.iterable(parameters.get("quantile")):
        assert isinstance(loss, Quantile)
        delta = loss.delta if parameters.get("delta") is None else parameters["delta"]
        return Quantiles(parameters["quantile"], delta, bool(parameters.get("estimated")))
    return replace(loss, **{f.name: parameters[f.name] for f in fields(loss) if parameters.get(f.name) is not None})
