"""One pass over a linear model's rows: it sums the loss and the gradient, and picks the rows for the Hessian."""

from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import HUGE, Array, largest, row_peaks
from ssqp_stream.kernels import linear as kernels
from ssqp_stream.problem.dense.columns import loops_for
from ssqp_stream.problem.linear.row_loss import RowLoss
from ssqp_stream.problem.objective import RowCounts, Sampling
from ssqp_stream.problem.rows import Rows

# Where leverage is not wanted, the probes still find values that are too large.
_ANY_PROBES = np.array([[1.0], [-0.5]])


class Scan(NamedTuple):
    """What a pass found. The sums leave out the rows that it set aside."""

    weight: float
    value: float
    gradient: Array
    counts: RowCounts
    picked: Array  # the rows that estimate the Hessian
    marks: Array  # for each of those, weight·ℓ″ over its chance of being picked
    aside: Array  # the rows whose influence reaches the cutoff
    rejected: Array  # the rows that are not finite


def scan_rows(model: RowLoss, x: Array, rows: Rows, sampling: Sampling) -> Scan:
    """The pass at x. Its finite rows are added to `model.spent`."""
    scan = _scan_sparse(model, x, rows, sampling) if rows.sparse else _scan_dense(model, x, rows, sampling)
    model.spent += scan.counts.used
    return scan


def _scan_dense(model: RowLoss, x: Array, rows: Rows, sampling: Sampling) -> Scan:
    """By the row kernel, `kernels.linear.sweep`, which gives the formulas."""
    vectors = np.zeros((3, model.width + 1))
    vectors[0, : model.size] = x
    vectors[1:, : model.size] = _ANY_PROBES if sampling.probes is None else sampling.probes
    factors = np.array([*sampling.influence, sampling.least_curvature, *sampling.base])
    gradient = np.zeros(model.width + 1)
    marked = np.empty(len(rows), np.int64)
    marks = np.empty(len(rows))
    loops, features = loops_for(rows.features)
    weight, value, weight_all, value_all, listed = loops.sweep(
        *model._loss(),
        features,
        rows.target,
        rows.weights,
        vectors,
        factors,
        sampling.rate,
        sampling.phase,
        sampling.cutoff,
        gradient,
        marked,
        marks,
    )
    marked = marked[:listed]
    marks = marks[:listed]
    rejected = marked[marks == kernels.REJECTED]
    aside = marked[marks == kernels.SURPRISING]
    picked = marks > 0
    counts = RowCounts(len(rows) - len(rejected), len(rejected), weight_all, value_all)
    return Scan(weight, value, gradient[: model.size], counts, marked[picked], marks[picked], aside, rejected)


def _scan_sparse(model: RowLoss, x: Array, rows: Rows, sampling: Sampling) -> Scan:
    """As the row kernel, from SciPy's products."""
    count = len(rows)
    places = np.arange(count)
    rejected = np.empty(0, np.int64)
    if not largest(rows.features.data) + largest(rows.target) < HUGE:
        places = np.flatnonzero(row_peaks(rows.features) + np.abs(rows.target) < HUGE)
        rows = rows[places]
        rejected = np.delete(np.arange(count), places)
    value, slope, curvature = model.pointwise(x, rows)
    weights = rows.weights
    counts = RowCounts(len(rows), count - len(rows), weights.sum(), value @ weights)

    leverage = np.ones(len(rows))
    if sampling.probes is not None:
        squares = sum(model.predictor(probe, rows.features) ** 2 for probe in sampling.probes)
        leverage = np.minimum(0.5 * squares, HUGE)
    aside = np.zeros(len(rows), bool)
    if sampling.cutoff < np.inf:
        of_slope, of_curvature = sampling.influence
        influence = weights * leverage * (of_slope * slope**2 + of_curvature * curvature + sampling.least_curvature)
        aside = influence >= sampling.cutoff
        weights = weights * ~aside

    picked = ~aside
    marks = weights * curvature
    # All rows cost little more than a sample, and a sample would miss the rare columns.
    if sampling.rate == 0 or (sampling.draw and sampling.rate < 1):
        chance = np.minimum(1.0, 0.5 * sampling.rate * (1 + curvature * leverage)) * picked
        # Systematic sampling: a row is picked when the running sum of the chances passes a whole number.
        picked = np.diff(np.floor(sampling.phase + np.cumsum(chance)), prepend=0) > 0
        marks = marks / np.where(picked, chance, 1.0)

    gradient = model._summed(slope * weights, rows)
    if picked.all():
        return Scan(counts.weight, counts.loss, gradient, counts, places, marks, places[:0], rejected)
    weight = weights.sum()
    loss = value @ weights
    return Scan(weight, loss, gradient, counts, places[picked], marks[picked], places[aside], rejected)
