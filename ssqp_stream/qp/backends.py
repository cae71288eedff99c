"""Two QP solvers behind one check. Each is the other's fallback."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import daqp
import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, dense, largest

# The KKT residual of a scaled QP at which an answer is taken at once, and at which the best is still of use.
ACCURATE, USABLE = 1e-9, 1e-5
# Beyond this many entries a sparse QP is not made dense for the fallback.
_DENSE_ENTRIES = 2e7
# Both libraries read this as no bound.
_INFINITE = 1e30


@dataclass(frozen=True)
class Qp:
    """Minimise ½zᵀ·hessian·z + linear·z with lower ≤ rows·z ≤ upper. Scaled so that the data and z are near 1."""

    hessian: Matrix | None  # None is the identity
    linear: Array
    rows: Matrix
    lower: Array
    upper: Array

    def residual(self, z: Array, multipliers: Array) -> float:
        """The worst of stationarity, feasibility and complementarity. A multiplier is positive at an upper end."""
        activity = self.rows @ z
        stationarity = (z if self.hessian is None else self.hessian @ z) + self.linear + multipliers @ self.rows
        gap = np.abs(np.where(multipliers > 0, self.upper, self.lower) - activity)
        size = 1 + largest(z)
        errors = (
            largest(stationarity) / (size + 1e-4 * largest(multipliers)),
            np.maximum(activity - self.upper, self.lower - activity).max(initial=0.0) / size,
            largest(np.minimum(np.abs(multipliers), gap)) / size,
        )
        return float(max(errors)) if np.isfinite(sum(errors)) else np.inf


Answer = tuple[Array, Array]
Backend = Callable[[Qp, Array], Iterator[Answer]]


def active_set(qp: Qp, warm: Array) -> Iterator[Answer]:
    """DAQP's dual active-set method: warm, then cold."""
    size = len(qp.linear)
    if size * (size + len(qp.lower)) > _DENSE_ENTRIES and sp.issparse(qp.rows):
        return
    hessian = np.eye(size) if qp.hessian is None else np.array(dense(qp.hessian), order="C")
    rows = np.ascontiguousarray(dense(qp.rows))
    upper, lower = np.minimum(qp.upper, _INFINITE), np.maximum(qp.lower, -_INFINITE)
    # DAQP's flags: 1 starts active, 3 active at the lower end, 5 is an equality.
    cold = np.where(lower == upper, 5, 0)
    hinted = np.where((warm > 0) & (upper < _INFINITE), 1, np.where((warm < 0) & (lower > -_INFINITE), 3, 0))
    # Dependent equalities can fail as equalities and pass as pairs of inequalities.
    for sense, tolerance in ((np.where(cold, cold, hinted), 1e-12), (0 * cold, 1e-10)):
        z, _, flag, info = daqp.solve(
            hessian, qp.linear, rows, upper, lower, sense.astype(np.intc),
            primal_tol=tolerance, eps_prox=-1e-6, eta_prox=1e-12, iter_limit=20 * (size + len(lower)) + 1000,
        )  # fmt: skip
        if flag > 0:
            yield np.asarray(z), np.asarray(info["lam"])


def splitting(qp: Qp, warm: Array) -> Iterator[Answer]:
    """OSQP, polished, at tighter and tighter tolerances: a loose one usually finds the active set."""
    import osqp

    hessian = sp.eye_array(len(qp.linear)) if qp.hessian is None else qp.hessian
    solver = osqp.OSQP()
    solver.setup(
        _csc(sp.triu(hessian)), qp.linear, _csc(qp.rows), qp.lower, qp.upper,
        verbose=False, polishing=True, polish_refine_iter=10, delta=1e-10, max_iter=10_000, adaptive_rho_interval=50,
    )  # fmt: skip
    solver.warm_start(y=warm)
    for tolerance in (1e-4, 1e-6, 1e-8, 1e-10):
        solver.update_settings(eps_abs=tolerance, eps_rel=tolerance)
        result = solver.solve(raise_error=False)
        if "infeasible" in result.info.status or not np.isfinite(result.x).all():
            return
        yield np.array(result.x), np.where(np.abs(result.y) > 1e-13, result.y, 0.0)
        if result.info.status != "solved":
            return


def _csc(matrix: Matrix) -> Matrix:
    """The one sparse type that OSQP takes without a warning."""
    matrix = sp.csc_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def solve(qp: Qp, warm: Array) -> Answer | None:
    """The first accurate answer, else the best usable one. None means infeasible, or too ill-conditioned to tell."""
    backends: tuple[Backend, ...] = (splitting, active_set) if sp.issparse(qp.hessian) else (active_set, splitting)
    best, least = None, USABLE
    for backend in backends:
        for answer in backend(qp, warm):
            residual = qp.residual(*answer)
            if residual <= ACCURATE:
                return answer
            if residual < least:
                best, least = answer, residual
    return best
