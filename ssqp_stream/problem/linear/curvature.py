"""A linear model's Hessian from its picked rows, in the form that suits their width and their sparsity."""

import numpy as np

from ssqp_stream.arrays import HUGE, Array, dense
from ssqp_stream.problem.dense.gram import dense_curvature
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear.row_loss import RowLoss
from ssqp_stream.problem.objective import Sampling
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.curvature import diagonal, gram, shift_of

# A typical row is taken from this many first rows.
_HEAD_ROWS = 15


def curvature_of_rows(model: RowLoss, rows: Rows, picked: Array, marks: Array, sampling: Sampling) -> Hessian:
    """Σ mark·aaᵀ over the picked rows. With an intercept, a = (row − shift, 1), and otherwise it is the row."""
    if rows.sparse and (sampling.factored or (model.wide and not model.sparse)):
        rows = rows.with_features(dense(rows[picked].features))
        picked = np.arange(len(picked))
    if not rows.sparse:
        shift = typical_row(model, rows.features) if sampling.shift is None else sampling.shift
        return dense_curvature(rows.features, picked, marks, shift, model.intercept, sampling.factored, model.wide)

    features = rows.features if len(picked) == len(rows) else rows[picked].features
    if not model.intercept:
        about = None
    elif model.wide and sampling.shift is not None:
        about = sampling.shift
    else:
        # A narrow model's given shift is the mean row, which would fill every column.
        about = shift_of(features)
    return diagonal(features, marks, about) if model.wide else gram(features, marks, about)


def typical_row(model: FeatureModel, features: Array) -> Array:
    """The first rows' medians. They are values that occur, so a constant column centres to exactly 0."""
    head = np.asarray(features[:_HEAD_ROWS])
    head = head[(np.abs(head) < HUGE).all(axis=1)]
    if not model.intercept or not len(head):
        return np.zeros(model.width)
    return np.array(np.sort(head, axis=0)[len(head) // 2])
