"""The row-by-row kernels' state, as Python makes, reshapes and reads it. Each array's first axis is the models."""

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.kernels.tracking import layout
from ssqp_stream.kernels.tracking.covariance import PRIOR
from ssqp_stream.kernels.tracking.layout import (
    CENTRE,
    EXTREME,
    FIRST_ROWS,
    MEAN,
    MODEL,
    PRECISION,
    SHARES,
    VARIANCE,
    Bank,
)
from ssqp_stream.problem.factored import FactoredHessian, factored
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.solvers.online.columns import ColumnChange


def intercept_first(x: Array, intercept: bool, filler: float = 0.0) -> Array:
    """From the solvers' order to the kernels', along the last axis."""
    return np.roll(x, 1, axis=-1) if intercept else np.insert(x, 0, filler, axis=-1)


def intercept_last(x: Array, intercept: bool) -> Array:
    return np.concatenate([x[..., 1:], x[..., :intercept]], axis=-1)


def blank(models: int, size: int, filters: int) -> Bank:
    """For `size` − 1 columns, with this many Kalman filters."""
    shapes = [
        (SHARES + filters + 1,),
        (layout.COLUMN_ROWS, size + 1),
        (FIRST_ROWS, size + 1),
        (size, size + 1),
        (filters + 1, size),
        (filters, size, size),
    ]
    made = Bank(*(np.zeros((models, *shape)) for shape in shapes))
    made.scalars[:, SHARES:] = 1 / (filters + 1)
    return made


def selected(banks: Bank, index: slice | Array) -> Bank:
    """A copy of these models."""
    return Bank(*(np.array(part[index], float, order="C") for part in banks))


def reshaped(banks: Bank, size: int, filters: int) -> Bank:
    """With further columns, which no row so far had, and with Kalman filters added or removed."""
    before = banks.factor.shape[1]
    made = blank(len(banks.factor), size, filters)
    for wider, given in zip(made[1:4], banks[1:4], strict=True):
        wider[:, : given.shape[1], :before] = given[..., :-1]
        wider[:, : given.shape[1], -1] = given[..., -1]
    made.scalars[:, :SHARES] = banks.scalars[:, :SHARES]
    diagonal = np.arange(size)
    precision = made.columns[:, None, PRECISION, :size]
    made.covariances[..., diagonal, diagonal] = np.where(precision > 0, PRIOR * precision, 1.0)
    made.covariances[..., 0, 0] *= made.factor[:, None, 0, 0] != 0
    if banks.covariances.shape[1] == filters:
        made.scalars[:] = banks.scalars
        made.estimates[..., :before] = banks.estimates
        made.covariances[..., :before, :before] = banks.covariances
    else:
        made.estimates[..., :before] = banks.estimates[:, :1]
        # The new filters must earn their shares.
        made.scalars[:, SHARES] = 1.0
        made.scalars[:, SHARES + 1 :] = 0.0
    return made


def on_columns(banks: Bank, change: ColumnChange) -> Bank:
    """Each model's plain filter, on columns that are not just the old ones and more."""
    intercept = change.intercept
    made = blank(len(banks.factor), len(change.origins) + 1, 0)
    for model in range(len(banks.factor)):
        weight = float(banks.scalars[model, layout.WEIGHT])
        if not weight:
            continue
        x = intercept_last(banks.columns[model, MODEL, :-1], intercept)
        x = change.without_dropped(x, banks.columns[model, MEAN, 1:-1])
        summed = change.quadratic(mean_loss(banks, model, x, intercept) * weight)
        for whole, part in zip(made, of_expansion(summed, change.vector(x), intercept, 0), strict=True):
            whole[model] = part[0]
    made.scalars[:, :SHARES] = banks.scalars[:, :SHARES]
    made.columns[:, : banks.columns.shape[1], -1] = banks.columns[..., -1]
    made.first[:] = change.along_last_axis(banks.first, 1, change.fillers)
    return made


def of_expansion(expansion: QuadraticModel, x: Array, intercept: bool, rows: int) -> Bank:
    """One model with no Kalman filters, from the summed loss of `rows` rows about x."""
    curvature = expansion.curvature.centred()
    root = intercept_first(dense(factored(curvature).matrix), intercept)
    size = root.shape[1]
    made = blank(1, size, 0)
    scalars, columns, _, factor, estimates, _ = (part[0] for part in made)
    if curvature.shift is not None:
        columns[[MEAN, EXTREME, CENTRE], 1:size] = curvature.shift
    centre = columns[CENTRE, :size]
    estimates[0] = intercept_first(x, intercept)
    gradient = intercept_first(expansion.gradient, intercept)
    columns[MODEL, :size] = estimates[0]
    estimates[0, 0] += centre @ estimates[0]
    energies = (root**2).sum(axis=0)
    unit = np.sqrt(np.where(energies > 0, energies, 1.0))
    pull = np.linalg.lstsq((root / unit).T, (gradient - centre * gradient[0]) / unit, rcond=1e-14)[0]
    triangle = np.linalg.qr(np.column_stack([root, root @ estimates[0] - pull]), "r")[:size]
    factor[: len(triangle)] = triangle
    total = energies[0] or expansion.weight
    columns[VARIANCE, 1:size] = energies[1:] / total
    columns[PRECISION, 1:size] = np.where(energies[1:] > 0, total / unit[1:] ** 2, 0.0)
    scalars[[layout.ROWS, layout.WEIGHT, layout.CURVATURE]] = (
        max(rows, FIRST_ROWS + 1),
        expansion.weight,
        total / expansion.weight,
    )
    scalars[[layout.CLOCK, layout.LAST_CLOCK]] = np.nan
    return made


def mean_loss(banks: Bank, model: int, x: Array, intercept: bool) -> QuadraticModel:
    """The quadratic model of one model's rows, about x."""
    factor = banks.factor[model]
    centre = banks.columns[model, CENTRE, :-1]
    centred = intercept_first(x, intercept)
    centred[0] += centre @ centred
    gradient = (factor[:, :-1] @ centred - factor[:, -1]) @ factor[:, :-1]
    curvature = FactoredHessian(intercept_last(factor[:, :-1], intercept), centre[1:].copy() if intercept else None)
    weight = float(banks.scalars[model, layout.WEIGHT])
    return QuadraticModel(weight, 0.0, intercept_last(gradient + centre * gradient[0], intercept), curvature).mean()
