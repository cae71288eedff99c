"""Finds the weights of penalties by restricted maximum likelihood (REML), from a quadratic model of the loss alone.

A penalty is a normal prior on its coefficients. With the other weights fixed, the likelihood of one weight is a sum
over eigenvalues, so it is searched on a grid, which no local optimum can trap. Constraints play no part in the choice.
"""

from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.hessian import QuadraticModel, by_column
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import Logistic, Softmax
from ssqp_stream.problem.program import Program

_SWEEPS = 4
_RIDGE = 1e-11
# Weights that are tried, as multiples of the strongest curvature that a penalty acts on.
_GRID = np.logspace(-11, 4, 301)


@dataclass(frozen=True)
class _Quadratic:
    """½wᵀ·matrix·w − pull·w + ½·level, with the intercept at its best, on columns of unit curvature."""

    matrix: Array
    pull: Array
    level: float
    sizes: Array  # each column's curvature before it was scaled
    mass: float  # the intercept's curvature

    @classmethod
    def of(cls, summed: QuadraticModel, x: Array, intercepts: int) -> "_Quadratic":
        curvature = summed.curvature.centred()
        matrix = dense(curvature.squared().matrix)
        gradient = summed.gradient.copy()
        value = summed.value
        mass = 0.0
        if curvature.shift is not None:
            rows = by_column(gradient, curvature.shift)
            rows[:-1] -= curvature.shift[:, None] * rows[-1]
        if intercepts:
            # The Schur complement. Where only the intercepts' differences matter, their block is singular.
            first = len(x) - intercepts
            mass = float(np.trace(matrix[first:, first:])) / intercepts
            inverse = np.linalg.pinv(matrix[first:, first:], 1e-12, hermitian=True)
            coupling = matrix[:first, first:] @ inverse
            value -= 0.5 * float(gradient[first:] @ inverse @ gradient[first:])
            gradient = gradient[:first] - coupling @ gradient[first:]
            matrix = matrix[:first, :first] - coupling @ matrix[first:, :first]
            x = x[:first]
        sizes = np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0)
        unit = sizes**-0.5
        level = 2 * (value - gradient @ x) + x @ matrix @ x
        return cls(matrix * unit * unit[:, None], (matrix @ x - gradient) * unit, level, sizes, mass or summed.weight)


def _best(
    loss: _Quadratic, columns: Array, scales: Array, ridge: Array, dispersion: float | None, freedom: float
) -> float:
    """The weight for these columns, given the others' `ridge`."""
    rest = np.setdiff1d(np.arange(len(loss.pull)), columns)
    matrix = loss.matrix[np.ix_(columns, columns)]
    pull = loss.pull[columns]
    level = loss.level
    if len(rest):
        known = np.column_stack([loss.matrix[np.ix_(rest, columns)], loss.pull[rest]])
        taken = known.T @ np.linalg.solve(loss.matrix[np.ix_(rest, rest)] + np.diag(ridge[rest] + _RIDGE), known)
        matrix = matrix - taken[:-1, :-1]
        pull = pull - taken[:-1, -1]
        level = level - taken[-1, -1]
    root = scales**-0.5
    values, vectors = np.linalg.eigh(matrix * root * root[:, None])
    # Below this, a direction is a copy of other columns, and only rounding is left of it.
    real = values > 1e-13 * (root**2).max()
    if not real.any():
        return float((root**2).max())
    values = values[real, None]
    squares = ((pull * root) @ vectors)[real, None] ** 2
    weights = _GRID * values.max()
    explained = (squares / (values + weights)).sum(axis=0)
    complexity = np.log1p(values / weights).sum(axis=0)
    if dispersion is None:
        misfit = freedom * np.log(np.maximum(level - explained, 1e-13 * abs(loss.level) + 1e-300))
    else:
        misfit = (explained[0] - explained) / max(dispersion, 1e-13 * explained[0], 1e-300)
    return float(weights[np.argmin(misfit + complexity)])


def found_l2(program: Program, summed: QuadraticModel, x: Array, rows: float, dispersion: float | None) -> Array:
    """The program's l2, with each of its penalties at the best weight. `summed` is the loss of `rows` rows about x.

    With no `dispersion` the loss is squared and its value is known, so the noise is estimated along with the weights.
    """
    model = program.objective
    penalties = program.inference.penalties
    assert isinstance(model, FeatureModel)
    intercepts = model.intercept * model.outputs
    loss = _Quadratic.of(summed, x, intercepts)
    l2 = program.regulariser.l2.copy()
    ridge = l2[: len(loss.pull)] * summed.weight / loss.sizes
    # A column that no row has had uses up no row.
    unpenalised = np.diag(loss.matrix) > 0
    for penalty in penalties:
        unpenalised[penalty.columns] = False
    freedom = max(1.0, rows - intercepts - int(unpenalised.sum()))
    if dispersion is not None and not isinstance(model.loss, Logistic | Softmax):
        # A model's own errors understate the noise by the share of the rows that it has used up.
        used = intercepts + np.trace(np.linalg.solve(loss.matrix + np.diag(ridge + _RIDGE), loss.matrix))
        dispersion *= rows / max(rows - used / model.outputs, 1.0)
    for _ in range(_SWEEPS if len(penalties) > 1 else 1):
        before = ridge.copy()
        for penalty in penalties:
            columns = penalty.columns
            scales = (loss.sizes[columns] / loss.mass if penalty.scales is None else penalty.scales) / loss.sizes[
                columns
            ]
            ridge[columns] = scales * min(
                _best(loss, columns, scales, ridge, dispersion, freedom), penalty.ceiling * loss.mass / rows
            )
        if np.allclose(ridge, before, 0.2, 0.0):
            break
    for penalty in penalties:
        l2[penalty.columns] = (ridge * loss.sizes / summed.weight)[penalty.columns]
    return l2
