"""Sums over rows at a fitted point, which say how noisy the fit is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Logistic, Softmax
from ssqp_stream.problem.objective import EVERY_ROW
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.qp.preconditioner import Metric

# So many rows of high leverage are kept. It is estimated from this many random directions.
_MOST_LEVERS = 256
_PROBES = 8
_LEAST_LEVERAGE = 0.02


@dataclass(frozen=True)
class Moments:
    """With a a row, w its weight, and ℓ′ and ℓ″ its loss's derivatives."""

    rows: float = 0.0
    noise: float = 0.0  # Σ w²ℓ′²
    information: float = 0.0  # Σ wℓ″
    loss: float = 0.0  # Σ wℓ
    weight: float = 0.0  # Σ w
    bread: Hessian | None = None  # Σ wℓ″·aaᵀ
    meat: Hessian | None = None  # Σ w²ℓ′²·aaᵀ
    levers: Rows | None = None  # the rows of most leverage, each weighted by its wℓ″

    def __add__(self, other: "Moments") -> "Moments":
        if not self.rows or not other.rows:
            return self if self.rows else other
        bread, meat = (a and b and a + b for a, b in ((self.bread, other.bread), (self.meat, other.meat)))
        return Moments(
            self.rows + other.rows,
            self.noise + other.noise,
            self.information + other.information,
            self.loss + other.loss,
            self.weight + other.weight,
            bread,
            meat,
            _levers([self.levers, other.levers], bread),
        )

    def scaled(self, count: float = 1.0, weight: float = 1.0) -> "Moments":
        """Of `count` times as many rows, each with `weight` times its weight."""
        once = count * weight
        twice = count * weight**2
        bread = self.bread and self.bread * once
        meat = self.meat and self.meat * twice
        return Moments(
            self.rows * once,
            self.noise * twice,
            self.information * once,
            self.loss * once,
            self.weight * once,
            bread,
            meat,
            self.levers and self.levers.reweighted(weight),
        )

    @property
    def dispersion(self) -> float:
        """φ, where the summed gradient has the covariance φ·H."""
        return self.noise / self.information if self.information > 0 else 0.0


def _levers(blocks: Sequence[Rows | None], bread: Hessian | None) -> Rows | None:
    """Those of these rows whose leverage wℓ″·aᵀ·bread⁻¹·a may be high. More rows can only lower it."""
    if bread is None or not (parts := [block for block in blocks if block]):
        return None
    rows = parts[0] if len(parts) == 1 else Rows.join(parts)
    if len(rows) <= _MOST_LEVERS:
        return rows.with_features(rows.features.copy())
    root = dense(Metric(bread).root)
    probes = root @ np.random.default_rng(0).standard_normal((len(root), _PROBES))
    width = rows.features.shape[1]
    responses = rows.features @ probes[:width] + probes[width:].sum(axis=0)
    leverage = rows.weights * np.mean(responses**2, axis=1)
    highest = np.sort(np.argpartition(-leverage, _MOST_LEVERS)[:_MOST_LEVERS])
    return rows[highest[leverage[highest] > _LEAST_LEVERAGE]]


def measure(model: LinearModel, x: Array, with_matrices: bool, count: int, rows: Rows) -> Moments:
    """Of finite rows, which are some of `count`."""
    if not len(rows := model.conformed(rows.with_weight()).contiguous()):
        return Moments()
    predictor = model.predictor(x, rows.features)
    losses, slopes, _ = model._at(predictor, rows)
    scores = (rows.weights * slopes) ** 2
    bends = rows.weights * model.loss._information(predictor, rows, max(count, len(rows)))
    # A label's variance follows from its probability, and an overfitted model's errors would understate it.
    noise = bends @ rows.weights if isinstance(model.loss, Logistic) else scores.sum()
    matrices = [
        model._curvature(rows, np.arange(len(rows)), factors, EVERY_ROW) for factors in (bends, scores) if with_matrices
    ]
    sums = len(rows), float(noise), float(bends.sum()), float(rows.weights @ losses), float(rows.weights.sum())
    if not matrices:
        return Moments(*sums)
    bread, meat = matrices
    return Moments(*sums, bread, meat, _levers([replace(rows, weights=bends)], bread))


def measure_noise(model: FeatureModel, x: Array, count: int, rows: Rows) -> Moments:
    """As `measure` without its matrices, for any number of outputs. Their sums are added."""
    if isinstance(model, LinearModel):
        return measure(model, x, False, count, rows)
    assert isinstance(model, MultiOutputModel)
    rows = model.conformed(rows.with_weight()).contiguous()
    found = model.derivatives(x, rows)
    bends = rows.weights * found.bends.diagonal().sum(axis=0)
    noise = bends @ rows.weights if isinstance(model.loss, Softmax) else np.sum((rows.weights * found.slopes) ** 2)
    return Moments(len(rows), float(noise), float(bends.sum()), float(rows.weights @ found.values), rows.weights.sum())
