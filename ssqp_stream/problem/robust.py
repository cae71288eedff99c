"""Estimates that a few wild rows cannot move."""

from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array, at_columns, dense
from ssqp_stream.problem.rows import Rows

_REWEIGHTINGS, _COMMON = 6, 128
# Residuals are clipped at this many times their median size, which is about 3.4 standard deviations.
_FENCE = 5.0
# A value is wild if it is this many times as far out as all but a few of this many rows.
_WILD, _MOST_WILD, _RANKED_ROWS = 100.0, 3, 512


def quantile_of(values: Array, weights: Array, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _median(values: Array, weights: Array) -> float:
    """A weight of 2 counts as two rows."""
    lower, upper = (sign * quantile_of(sign * values, weights, 0.5) for sign in (1, -1))
    return float(lower + upper) / 2


def _residuals(sample: Rows) -> Array:
    """After a few steps towards least absolute deviations, so that outliers do not inflate them."""
    weights = sample.weights
    centred = residuals = sample.target - _median(sample.target, weights)
    features = sample.features
    if sample.sparse:
        # The commonest columns explain most.
        columns, counts = np.unique(features.indices, return_counts=True)
        features = dense(
            at_columns(features, columns)[:, np.argsort(-counts, kind="stable")[: min(_COMMON, len(sample) // 4)]]
        )
    features = features - features.mean(axis=0)
    spread = features.std(axis=0)
    design = np.column_stack([features / np.where(spread > 0, spread, 1.0), np.ones(len(sample))])
    if len(sample) >= 2 * design.shape[1]:
        for _ in range(_REWEIGHTINGS):
            root = np.sqrt(weights / np.maximum(np.abs(residuals), _typical_size(residuals, weights)))
            residuals = centred - design @ np.linalg.lstsq(design * root[:, None], centred * root, rcond=1e-7)[0]
    return residuals


def _typical_size(values: Array, weights: Array) -> float:
    """The median magnitude. If most values are 0, as in a table of claims, it is that of the others."""
    moved = (values != 0) & (weights > 0)
    return _median(np.abs(values), weights) or (_median(np.abs(values[moved]), weights[moved]) if moved.any() else 1.0)


def huber_threshold(sample: Rows) -> float:
    """1.345 robust standard deviations of the residuals, which is 95% efficient under Gaussian noise."""
    if not sample.weights.sum():
        return 1.0
    scale = 1.4826 * _median(np.abs(_residuals(sample)), sample.weights)
    # On data that fit exactly, a threshold at rounding level would turn the loss into |r|.
    spread = _typical_size(sample.target - _median(sample.target, sample.weights), sample.weights)
    return 1.345 * max(scale, 1e-3 * spread)


def winsorised(sample: Rows) -> Rows:
    """With each wild target brought near to a robust fit."""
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
