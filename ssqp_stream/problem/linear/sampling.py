"""Weighted samples of the rows that a pass has scanned: for a step's length, and for a stream to keep."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.row_loss import RowLoss
from ssqp_stream.problem.linear.scan import Scan
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import CHANCE, DRAW, ONE, Subsample, SubsampleRule, draws, importance

# A row of this much leverage would drown the others in any sum.
_WILD_LEVERAGE = 1e8


def drawn_rows(model: RowLoss, x: Array, rows: Rows, scan: Scan) -> Rows:
    """The picked rows, weighted to stand for all. A quadratic loss has ℓ″ = 1, so its marks are those weights."""
    picked = rows[scan.picked]
    weights = scan.marks if model.quadratic else scan.marks / model.pointwise(x, picked)[2]
    return replace(picked, weights=weights)


def subsamples(model: RowLoss, x: Array, rows: Rows, scan: Scan, rule: SubsampleRule) -> Sequence[Subsample]:
    """An importance sample of the rows in the scan's sums, or nothing if those have no weight."""
    weights = rows.weights.copy()
    weights[scan.aside] = 0.0
    weights[scan.rejected] = 0.0
    if not weights.any():
        return ()
    row_draws = draws(rule.position, len(rows))
    if len(scan.rejected):
        kept = weights > 0
        rows = rows[kept]
        weights = weights[kept]
        row_draws = row_draws[kept]

    predictor = model.predictor(x, rows.features)
    _, slope, curvature = model._at(predictor, rows)
    if model.sparse:
        curvature = model.loss._for_rare_columns(curvature)
    leverage = model.leverage(rule.probes, rows)
    tame = leverage < _WILD_LEVERAGE
    chances = np.minimum(1.0, rule.rate * importance(rule, weights, leverage, slope))
    # A wild row has no control variates, so it is always in the sample.
    chances = np.where(tame | (weights == 0), chances, 1.0)
    fenced_target = tame * np.clip(rows.target, *rule.fences)

    notes = np.array([row_draws, chances, predictor, slope, curvature, tame, fenced_target])
    totals = np.array([model._summed(weights * control, rows) for control in notes[ONE:]])
    picked = np.flatnonzero(notes[DRAW] < notes[CHANCE])
    return (Subsample(rows[picked], notes.T[picked], totals),)
