"""Weighted samples of the rows that a pass has scanned: for a step's length, and for a stream to keep."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.sampling.leverage import PROBES_AT_ONCE, survey
from ssqp_stream.problem.linear.row_loss import RowLoss
from ssqp_stream.problem.linear.scan import Scan
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import ONE, TARGET, Subsample, SubsampleRule, draws, importance

# A row of this much leverage would drown the others in any sum.
_WILD_LEVERAGE = 1e8
# On fewer values than this, the kernel is not worth compiling.
_FEW_VALUES = 1 << 18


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

    fenced_target = np.clip(rows.target, *rule.fences)
    predictor, leverage, totals = _survey(model, x, rule.probes, rows, np.array([weights, weights * fenced_target]))
    _, slope, curvature = model._at(predictor, rows)
    tame = leverage < _WILD_LEVERAGE
    chances = np.minimum(1.0, rule.rate * importance(rule, weights, leverage, slope))
    if not tame.all():
        # A wild row has no control variates, so it is always in the sample.
        chances = np.where(tame | (weights == 0), chances, 1.0)

    picked = np.flatnonzero(row_draws < chances)
    if model.sparse:
        curvature = model.loss._for_rare_columns(curvature)
    notes = np.column_stack(
        [note[picked] for note in (row_draws, chances, predictor, slope, curvature, tame, fenced_target)]
    )
    notes[:, TARGET] *= notes[:, ONE]
    return (Subsample(rows[picked], notes, totals),)


class _Survey(NamedTuple):
    """Each row's predictor and leverage, and Σ factor·(row, 1) over the rows that are not wild."""

    predictor: Array
    leverage: Array
    totals: Array  # a row for each row of the factors


def _survey(model: RowLoss, x: Array, probes: Array | None, rows: Rows, factors: Array) -> _Survey:
    if probes is None or rows.sparse or rows.features.size < _FEW_VALUES:
        leverage = model.leverage(probes, rows)
        totals = np.array([model._summed(each * (leverage < _WILD_LEVERAGE), rows) for each in factors])
        return _Survey(model.predictor(x, rows.features), leverage, totals)
    vectors = np.zeros((1 + len(probes) + -len(probes) % PROBES_AT_ONCE, model.width + 1))
    vectors[: 1 + len(probes), : model.size] = [x, *probes]
    out = np.empty((2, len(rows)))
    totals = np.zeros((len(factors), model.width + 1))
    survey(rows.features, vectors[0], vectors[1:], 1 / len(probes), factors, _WILD_LEVERAGE, out, totals)
    return _Survey(out[0], out[1], totals[:, : model.size])
