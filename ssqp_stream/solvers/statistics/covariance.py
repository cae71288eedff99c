"""The sandwich covariance of a constrained fit.

A constraint that binds is taken to go on binding, so the fit varies only along the directions that keep it so.
"""

import numpy as np

from ssqp_stream.arrays import HUGE, Array, dense
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.sqp_line_search import Iterate
from ssqp_stream.solvers.statistics.moments import Moments

# On a unit diagonal: the curvature below which a direction is not determined, and a share that counts as none.
_FLAT = 1e-13
_NONE = 1e-7
# The least share of the variance that the loss itself implies, for a robust variance to be believed.
_VANISHED = 1e-4


def _binding(program: Program, point: Iterate) -> Array:
    """The gradients of the rows and the bounds that hold the fit, and of the penalties' kinks."""
    constraints = program.constraints
    x = point.x
    at_rows, at_bounds = np.split(point.multipliers, [constraints.count])
    held = (at_bounds != 0) | (constraints.box_lower == constraints.box_upper) | program.regulariser.at_kink(x)
    rows = dense(constraints.jacobian(x))[(at_rows != 0) | (constraints.lower == constraints.upper)]
    return np.vstack([rows, np.eye(len(x))[held]])


class Covariance:
    """It works about the mean row and on scaled columns, so that offsets and units cost no digits."""

    def __init__(self, program: Program, point: Iterate, moments: Moments, weight: float) -> None:
        """The program's objective is the mean over rows of this total weight."""
        assert moments.bread is not None
        assert moments.meat is not None
        bread = moments.bread.centred()
        l2 = program.regulariser.l2 * weight
        self._shift = bread.shift
        bread = program.constraints.add_curvature(bread + Hessian.diagonal(l2), point.x, point.multipliers * weight)
        if groups := program.regulariser.groups:
            bread = bread + Hessian(groups.hessian(point.x) * weight)
        # A penalty that was found is a prior, and the band allows for its bias, as Wahba's does.
        prior = np.zeros(len(l2))
        for penalty in program.inference.penalties:
            prior[penalty.columns] = moments.dispersion * l2[penalty.columns]
        bend, noise = (self._matrix(hessian) for hessian in (bread, moments.meat + Hessian.diagonal(prior)))
        self._unit = np.where(np.diag(bend) > 0, np.diag(bend), 1.0) ** -0.5
        bend, noise = (matrix * self._unit * self._unit[:, None] for matrix in (bend, noise))
        _, sizes, vectors = np.linalg.svd(np.vstack([self._directions(_binding(program, point))[0], np.zeros(len(l2))]))
        self._free = vectors[np.count_nonzero(sizes > 1e-10) :].T
        values, vectors = np.linalg.eigh(self._free.T @ bend @ self._free)
        curved = values > _FLAT * len(l2)
        vectors = self._free @ vectors
        self._undetermined = vectors[:, ~curved]
        self._axes = vectors[:, curved]
        self._middle = self._axes.T @ noise @ self._axes / values[curved] / values[curved, None]
        self._curvatures = values[curved]
        self._levers = moments.levers
        assert isinstance(program.objective, LinearModel)
        self._model = program.objective
        # A coefficient that runs off to infinity, as for a level with no claim, leaves its rows with no errors at all.
        self._least = _VANISHED * moments.dispersion / values[curved] * program.objective.linked

    def _matrix(self, hessian: Hessian) -> Array:
        return dense((hessian if self._shift is None else hessian.about(self._shift)).matrix)

    def _directions(self, rows: Array) -> tuple[Array, Array]:
        """Rows of weights on the variables as unit vectors here, and their lengths."""
        scaled = (
            rows if self._shift is None else rows - np.outer(rows[:, -1], np.append(self._shift, 0.0))
        ) * self._unit
        lengths = np.linalg.norm(scaled, axis=1)
        return scaled / np.where(lengths > 0, lengths, 1.0)[:, None], lengths

    def errors(self, rows: Array) -> tuple[Array, Array]:
        """The standard error of each row's product with x, which is NaN if the data do not determine it.

        Also which of them the constraints pin.
        """
        directions, lengths = self._directions(rows)
        along = directions @ self._axes
        pinned = np.linalg.norm(directions @ self._free, axis=1) < _NONE
        variances = np.maximum(np.einsum("ij,ij->i", along @ self._middle, along), 0.0)
        unknown = np.linalg.norm(directions @ self._undetermined, axis=1) > 1e3 * _NONE
        unknown |= ~pinned & (variances < along**2 @ self._least)
        return np.where(unknown, np.nan, lengths * np.sqrt(variances) * ~pinned), pinned

    def shortfalls(self, rows: Array) -> Array:
        """The share by which HC0 understates the variance of each row's product with x, under even noise.

        A row of leverage h has a squared residual of only 1 − h times its variance. So the share is Σ cᵢhᵢ, where cᵢ
        is row i's part in that variance.
        """
        if not self._levers:
            return np.zeros(len(rows))
        features = self._model.design(dense(self._model.conformed(self._levers).features))
        directions, lengths = self._directions(features)
        # In coordinates where the curvature is the identity.
        whitening = self._axes / np.sqrt(self._curvatures)
        levers = directions @ whitening * (lengths * np.sqrt(self._levers.weights))[:, None]
        wanted = self._directions(rows)[0] @ whitening
        variances = np.maximum(np.sum(wanted**2, axis=1), 1 / HUGE)
        return np.asarray((wanted @ levers.T) ** 2 @ np.sum(levers**2, axis=1) / variances)
