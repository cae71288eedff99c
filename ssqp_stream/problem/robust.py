"""Estimates that a few wild rows cannot move."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array, at_columns, dense
from ssqp_stream.problem.rows import Rows

_REWEIGHTINGS = 6
_COMMON = 128
# Residuals are clipped at this many times their median size, which is about 3.4 standard deviations.
_FENCE = 5.0
# The quantile loss is smoothed within this many of Huber's thresholds.
_SMOOTHING = 0.037
# It is never smoothed within less than this share of that.
_NARROWEST = 1e-3
# The reweighting steps of the quantile fit from which that width is found.
_QUANTILE_STEPS = 12
# The width is narrowed only if its band would hold this many rows.
_LEAST_IN_BAND = 2
# Fewer non-zero targets than this show no typical loss.
_LEAST_TYPICAL = 10
# A target is absurd at this many times the upper quartile of the non-zero targets' sizes.
_ABSURD = 1e8
# A row swamps the others if its squared error is this many times all of theirs.
SWAMPING = 1e12
# A value is wild if it is this many times as far out as all but a few of the ranked rows.
_WILD = 100.0
# How many those few are.
_MOST_WILD = 3
# The most rows that are ranked.
_RANKED_ROWS = 512


def quantile_of(values: Array, weights: Array, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _median(values: Array, weights: Array) -> float:
    """A weight of 2 counts as two rows."""
    lower = quantile_of(values, weights, 0.5)
    upper = -quantile_of(-values, weights, 0.5)
    return float(lower + upper) / 2


def _design(sample: Rows) -> Array:
    """Standardised columns and a constant, or no column at all if the rows are too few to fit them."""
    features = sample.features
    if sample.sparse:
        # The commonest columns explain most.
        columns, counts = np.unique(features.indices, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[: min(_COMMON, len(sample) // 4)]
        features = dense(at_columns(features, columns)[:, commonest])
    if len(sample) < 2 * (features.shape[1] + 1):
        return np.empty((len(sample), 0))
    features = features - features.mean(axis=0)
    spread = features.std(axis=0)
    return np.column_stack([features / np.where(spread > 0, spread, 1.0), np.ones(len(sample))])


def tamed(rows: Rows) -> Rows:
    """With any absurd target brought nearer. Past a threshold, that changes a robust loss by a constant alone.

    The constant would otherwise drown every difference in the loss, as rounding error.
    """
    sizes = np.abs(rows.target)
    # The upper quartile of a few rows must not be the absurd one.
    fence = _ABSURD * float(np.quantile(sizes[sizes > 0], 0.75, method="lower")) if sizes.any() else 0.0
    return rows if sizes.max(initial=0.0) <= fence else replace(rows, target=np.clip(rows.target, -fence, fence))


def _residuals(sample: Rows) -> Array:
    """After a few steps towards least absolute deviations, so that outliers do not inflate them."""
    weights = sample.weights
    centred = residuals = tamed(sample).target - _median(sample.target, weights)
    design = _design(sample)
    for _ in range(_REWEIGHTINGS if design.size else 0):
        root = np.sqrt(weights / np.maximum(np.abs(residuals), _typical_size(residuals, weights)))
        residuals = centred - design @ np.linalg.lstsq(design * root[:, None], centred * root, rcond=1e-7)[0]
    return residuals


def _typical_size(values: Array, weights: Array, otherwise: float = 1.0) -> float:
    """The median magnitude. If most values are 0, as in a table of claims, it is that of the others."""
    moved = (values != 0) & (weights > 0)
    if not moved.any():
        return otherwise
    return _median(np.abs(values), weights) or _median(np.abs(values[moved]), weights[moved])


def huber_threshold(sample: Rows) -> float:
    """1.345 robust standard deviations of the residuals, which is 95% efficient under Gaussian noise."""
    if not sample.weights.sum():
        return 1.0
    scale = 1.4826 * _median(np.abs(_residuals(sample)), sample.weights)
    # On data that fit exactly, a threshold at rounding level would turn the loss into |r|.
    middle = _median(sample.target, sample.weights)
    spread = _typical_size(sample.target - middle, sample.weights, otherwise=abs(middle) or 1.0)
    return 1.345 * max(scale, 1e-3 * spread)


def quantile_smoothing(sample: Rows, quantile: float) -> float:
    """The half-width δ within which the pinball loss is rounded off.

    It is 0.05 robust standard deviations of the residuals. Where rows crowd about the quantile, as they do at the
    low end of a skewed target, it is narrowed until it holds at most half as many rows as the shorter tail does.
    """
    widest = _SMOOTHING * huber_threshold(sample)
    share = 0.5 * min(quantile, 1 - quantile)
    design = _design(sample)
    # A fit passes through as many rows as it has columns, so those show nothing.
    exact = design.shape[1] / max(len(sample), 1)
    if len(sample) * share < _LEAST_IN_BAND or exact > 0.5 or not sample.weights.sum():
        return widest
    weights = sample.weights
    residuals = sample.target - quantile_of(sample.target, weights, quantile)
    narrowest = _NARROWEST * widest
    # Iteratively reweighted least squares, which majorises |r| by a parabola (Hunter and Lange).
    for _ in range(_QUANTILE_STEPS if 0 < design.shape[1] <= _COMMON + 1 else 0):
        floor = max(quantile_of(np.abs(residuals), weights, share), narrowest)
        bends = weights / np.maximum(np.abs(residuals), floor)
        pull = (bends * residuals + (2 * quantile - 1) * weights) @ design
        residuals = residuals - design @ np.linalg.lstsq((design.T * bends) @ design, pull, rcond=1e-12)[0]
        residuals -= quantile_of(residuals, weights, quantile)
    return float(np.clip(quantile_of(np.abs(residuals), weights, share + exact), narrowest, widest))


def residual_quantiles(sample: Rows, shares: Sequence[float]) -> list[float]:
    """About a robust fit."""
    residuals = _residuals(sample)
    return [quantile_of(residuals, sample.weights, share) for share in shares]


def winsorised(sample: Rows) -> Rows:
    """With each wild target brought near to a robust fit."""
    sample = tamed(sample)
    residuals = _residuals(sample)
    fence = _FENCE * _typical_size(residuals, sample.weights)
    return replace(sample, target=sample.target - residuals + np.clip(residuals, -fence, fence))


def wild_rows(rows: Rows) -> Array:
    """Marks the rows with a value far beyond nearly all the others in its column."""
    sample = dense(rows[:: 1 + len(rows) // _RANKED_ROWS].features)
    if len(sample) <= 2 * _MOST_WILD:
        return np.zeros(len(rows), bool)
    centre = np.median(sample[:15], axis=0)
    reach = _WILD * np.partition(np.abs(sample - centre), -_MOST_WILD - 1, axis=0)[-_MOST_WILD - 1]
    reach[reach == 0] = np.inf
    if not rows.sparse:
        return np.asarray(((rows.features > centre + reach) | (rows.features < centre - reach)).any(axis=1))
    features = rows.features
    beyond = np.flatnonzero(np.abs(features.data - centre[features.indices]) > reach[features.indices])
    return np.bincount(np.searchsorted(features.indptr, beyond, "right") - 1, minlength=len(rows)) > 0


def typical_loss(sample: Rows) -> float:
    """The squared loss of a row of the usual size under a model of 0. It is 0 if the rows are too few to tell."""
    if np.count_nonzero(sample.target) < _LEAST_TYPICAL:
        return 0.0
    return 0.5 * quantile_of(np.abs(sample.target[sample.target != 0]), sample.weights[sample.target != 0], 0.9) ** 2
