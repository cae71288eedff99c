"""The metric ‖·‖_H of a step, as a change of variables that makes its QP well scaled."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri

from ssqp_stream.arrays import DENSE_LIMIT, Array, Matrix, dense
from ssqp_stream.errors import StepFailedError
from ssqp_stream.problem.factored import FactoredHessian
from ssqp_stream.problem.hessian import Hessian, by_column, centred_step

# Added to H's unit diagonal for constant and collinear columns. It shortens a step but moves no fixed point.
# Much less, and bounds on two equal columns become parallel to working precision.
FLOOR = 1e-9
# The least damping of a solve that has found the floor in its way. Below it, a Gram matrix is rounding error.
LEAST_FLOOR = 1e-15
_NULL = 1e-14
_NULL_DAMPING = 1e-5
# Exactly dependent columns leave at least this gap above their singular values. High powers of a year leave none.
_RANK_GAP = 1e5
# A metric is weak if the floor supplies this much of some direction's curvature.
_WEAK = 0.01


class Metric:
    """H + damping·diag(H) in the variables z of step = root·z.

    For a dense H, root whitens it and `hessian` is None, meaning the identity. A large sparse H is only
    scaled to a unit diagonal, and `hessian` is what remains.
    """

    weak = False  # whether H is nearly singular
    rank_in_doubt = False  # whether a direction that is treated as absent may well be real
    _scaled: Any = None  # a dense H, on a unit diagonal

    def __init__(self, curvature: Hessian, damping: float = FLOOR) -> None:
        curvature = curvature.centred()
        self.shift = curvature.shift
        self.curvature = curvature
        diagonal = curvature.entries
        matrix = curvature.squared().matrix
        self.unit: Array = 1 / np.sqrt(self._sizes(diagonal))
        self.hessian: Matrix | None = None
        if sp.issparse(matrix) and len(diagonal) > DENSE_LIMIT:
            self.root: Matrix = sp.diags_array(self.unit, format="csr")
            self.hessian = self.root @ matrix @ self.root + damping * sp.eye_array(len(diagonal))
            return
        self._scaled = dense(matrix) * self.unit * self.unit[:, None]
        self._inverse, self._damping = _inverse_root(self._scaled, damping)
        # The inverse's trace nears 1/damping only if H is nearly singular. A zero row brings no rounding.
        trace = float(np.einsum("ij,ij->i", self._inverse, self._inverse)[~self.flat].sum())
        self.weak = self._damping < _NULL_DAMPING and trace * max(self._damping, FLOOR) > _WEAK
        if self.weak and isinstance(curvature, FactoredHessian):
            self._inverse = self._factored_root(curvature, damping)
        elif self.weak and damping >= FLOOR and self._damping * trace > 0.5:
            self._inverse = _singular_root(self._scaled, self._damping)
        self.root = np.multiply(self.unit[:, None], self._inverse, order="C")
        if self.shift is not None:
            rows = by_column(self.root, self.shift)
            rows[-1] -= self.shift @ rows[:-1]

    def _factored_root(self, curvature: FactoredHessian, damping: float) -> Array:
        """A factor needs no floor, so only what exceeds the floor is applied, and it comes in gradually."""
        _, values, vectors = np.linalg.svd(
            np.vstack([curvature.matrix * self.unit, np.diag(np.sqrt(FLOOR) * self.flat)]), False
        )
        # The data were rounded before they were centred.
        raw = np.ones(len(values)) if self.shift is None else np.append(self.shift * self.unit[:-1] / self.unit[-1], 1)
        relative = values / np.linalg.norm(vectors * np.hypot(1.0, raw * ~self.flat), axis=1)
        null = (relative < _NULL) | (values < curvature.rounding)
        self.rank_in_doubt = bool(null.any() and (relative[~null] < _RANK_GAP * _NULL).any())
        added = _NULL_DAMPING * (damping / _NULL_DAMPING) ** 7
        return np.asarray(vectors.T / np.sqrt(np.where(null, _NULL_DAMPING, values**2 + added)))

    def unwhitened(self, added: Array) -> "Metric":
        """Only scaled, as if `added` were on the diagonal. Whitening would leave an LP's rows nearly parallel."""
        plain = copy(self)
        scaled = self.hessian
        if scaled is None:
            scaled = sp.csr_array(self._scaled + self._damping * np.eye(len(self.unit)))
        ratios = sp.diags_array(1 / np.sqrt(1 + added * self.unit**2))
        plain.unit = ratios @ self.unit
        plain.hessian = ratios @ scaled @ ratios
        plain.root = sp.diags_array(plain.unit, format="csr")
        return plain

    def is_within(self, error: float) -> bool:
        """Whether H, on a unit diagonal, is within `error` of a singular matrix. A sparse H is taken not to be."""
        if not error or self._scaled is None:
            return False
        curved = self._scaled[np.ix_(~self.flat, ~self.flat)]
        return bool(dpotrf(curved - error * np.eye(len(curved)))[1]) if len(curved) else False

    def is_barely_curved(self) -> bool:
        """Whether some direction has too little curvature for the floor, and yet more than rounding gives."""
        if not self.weak:
            return False
        if isinstance(self.curvature, FactoredHessian):
            values = np.linalg.svd(self.curvature.matrix * self.unit, compute_uv=False) ** 2
            rounding = 1e4 * _NULL**2
        else:
            values = np.linalg.eigvalsh(self._scaled)
            rounding = 3 * _NULL
        return bool(((values > rounding) & (values < 10 * FLOOR)).any())

    def unresolved(self, step: Array, noise: Array) -> float:
        """The squared Newton decrement that damping hides, in directions where the gradient exceeds its `noise`."""
        if not self.weak or isinstance(self.curvature, FactoredHessian):
            return 0.0
        values, vectors = np.linalg.eigh(self._scaled)
        whitened = np.linalg.solve(self._inverse, self._centred(step) / self.unit)
        force = np.abs(np.linalg.solve(self._inverse.T, whitened) @ vectors) - (noise * self.unit) @ np.abs(vectors)
        weak = (values < 10 * self._damping) & (force > 0) & (np.abs(vectors[self.flat]).sum(axis=0) < 0.5)
        return float(np.sum(force[weak] ** 2 / np.where(values > _NULL, values, _NULL**1.5)[weak]))

    def _sizes(self, diagonal: Array) -> Array:
        if not np.isfinite(diagonal).all():
            raise StepFailedError("The curvature overflowed. If L, mu or step_size is set, leave it out.")
        self.flat: Array = diagonal <= 0
        return np.where(self.flat, self._fallback(diagonal), diagonal) if self.flat.any() else diagonal

    def _fallback(self, diagonal: Array) -> Array | float:
        """A size for variables with no curvature of their own."""
        if self.shift is not None:
            # A constant column's gradient is rounding error in proportion to the constant.
            sizes: Array = np.append(np.where(self.shift != 0, self.shift**2, 1.0), 1.0)
            intercepts = by_column(diagonal, self.shift)[-1]
            return np.repeat(sizes * max(float(intercepts.max()), 1e-100), len(intercepts))
        return 1.0 if self.flat.all() else float(np.median(diagonal[~self.flat]))

    def squared_length(self, step: Array) -> float:
        if self.hessian is not None:
            return abs(float(step / self.unit @ (self.hessian @ (step / self.unit))))
        solve = np.linalg.solve if self.weak else partial(solve_triangular, check_finite=False)
        return float(np.sum(solve(self._inverse, self._centred(step) / self.unit) ** 2))

    def _centred(self, step: Array) -> Array:
        return centred_step(step, self.shift)

    def _random_steps(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.root @ rng.standard_normal((len(self.unit), 2)))

    def probes(self, rng: np.random.Generator) -> Array:
        """Two random directions v with E(v·a)² = aᵀH⁻¹a / size: a cheap estimate of a row's leverage."""
        probes: Array = self._random_steps(rng) / np.sqrt(len(self.unit))
        # A column that has always been 0 has no scale yet, so any movement at all must be noticed.
        unseen = self.flat
        if self.shift is not None:
            unseen = (by_column(unseen, self.shift) & np.append(self.shift == 0, False)[:, None]).ravel()
        probes[unseen] *= 1e20
        return probes.T


def _inverse_root(matrix: Array, damping: float) -> tuple[Array, float]:
    """P with PPᵀ = (matrix + damping·I)⁻¹, and the damping, which is raised until that is positive definite."""
    while damping < 1e30:
        damped = np.array(matrix, order="F")
        np.fill_diagonal(damped, damped.diagonal() + damping)
        factor, failed = dpotrf(damped, overwrite_a=True)
        if not failed:
            return dtrtri(factor, overwrite_c=True)[0], damping
        damping = 10 * damping or FLOOR
    raise StepFailedError("The curvature is not a number. Check that the objective and the constraints are smooth.")


def _singular_root(matrix: Array, damping: float) -> Array:
    """Along an exact collinearity the gradient is rounding error, which so little damping would blow up."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors / np.sqrt(np.where(values < _NULL * values[-1], _NULL_DAMPING, values + damping)))
