"""The QP libraries, by name and behind one check. An answer that fails it is sought from the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import daqp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssqp_stream.arrays import DENSE_LIMIT, Array, Matrix, dense, largest

# The KKT residual of a scaled QP at which an answer is taken at once.
ACCURATE = 1e-9
# The residual at which the best answer is still of use.
USABLE = 1e-5
# Beyond this many entries a sparse QP is not made dense for the fallback.
_DENSE_ENTRIES = 2e6
# The libraries read this as no bound.
_INFINITE = 1e30
# Rows with this share of non-zeros go to the dense interior-point solver.
_FILLED = 0.3
# An answer is polished only if its residual is below this.
_WORTH_POLISHING = 1e-3
# Added to the diagonal of the polishing step's KKT system, with a minus sign on the rows' part.
_REGULARISATION = 1e-10
# The steps of iterative refinement on that system.
_REFINEMENTS = 5
# The most guesses at the active rows while polishing.
_GUESSES = 4
# ADMM need only come near enough for polishing to find the active rows.
_SPLIT_ACCURACY = 1e-8
_SPLIT_STEPS = 20_000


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
    upper = np.minimum(qp.upper, _INFINITE)
    lower = np.maximum(qp.lower, -_INFINITE)
    # DAQP's flags: 1 starts active, 3 active at the lower end, 5 is an equality.
    cold = np.where(lower == upper, 5, 0)
    hinted = np.where((warm > 0) & (upper < _INFINITE), 1, np.where((warm < 0) & (lower > -_INFINITE), 3, 0))
    # Dependent equalities can fail as equalities and pass as pairs of inequalities.
    for sense, tolerance in ((np.where(cold, cold, hinted), 1e-12), (0 * cold, 1e-10)):
        z, _, flag, info = daqp.solve(
            hessian,
            qp.linear,
            rows,
            upper,
            lower,
            sense.astype(np.intc),
            primal_tol=tolerance,
            eps_prox=-1e-6,
            eta_prox=1e-12,
            iter_limit=20 * (size + len(lower)) + 1000,
        )
        if flag > 0:
            yield np.asarray(z), np.asarray(info["lam"])


def interior_point(qp: Qp, warm: Array) -> Iterator[Answer]:
    """PIQP, for sparse, degenerate and LP-like steps. Its answer is polished on the rows that it finds active."""
    import piqp

    hessian = sp.csc_array(sp.eye_array(len(qp.linear)) if qp.hessian is None else qp.hessian)
    rows = sp.csr_array(qp.rows)
    equal = qp.lower == qp.upper
    # PIQP prints a warning about a row with no finite end.
    ranged = ~equal & ((qp.lower > -0.1 * _INFINITE) | (qp.upper < 0.1 * _INFINITE))
    filled = rows.nnz > _FILLED * np.prod(rows.shape) and len(qp.linear) <= DENSE_LIMIT
    form = (lambda matrix: matrix.toarray(order="F")) if filled else sp.csc_matrix
    solver = piqp.DenseSolver() if filled else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = 1e-11
    settings.eps_rel = 1e-13
    settings.max_iter = 100
    settings.eps_duality_gap_abs = 1e-13
    settings.eps_duality_gap_rel = 1e-13
    solver.setup(
        form(hessian),
        qp.linear,
        form(rows[equal]),
        qp.upper[equal],
        form(rows[ranged]),
        np.maximum(qp.lower[ranged], -_INFINITE),
        np.minimum(qp.upper[ranged], _INFINITE),
    )
    solver.solve()
    z = np.array(solver.result.x)
    multipliers = np.zeros(len(equal))
    multipliers[equal] = solver.result.y
    multipliers[ranged] = solver.result.z_u - solver.result.z_l
    yield from _finished(qp, hessian, rows, z, multipliers)


def operator_splitting(qp: Qp, warm: Array) -> Iterator[Answer]:
    """OSQP's ADMM, started from the last multipliers. Its answer is polished as the interior point's is."""
    import osqp

    hessian = sp.csc_array(sp.eye_array(len(qp.linear)) if qp.hessian is None else qp.hessian)
    rows = sp.csr_array(qp.rows)
    solver = osqp.OSQP()
    ends = (np.maximum(qp.lower, -_INFINITE), np.minimum(qp.upper, _INFINITE))
    settings = {"eps_abs": _SPLIT_ACCURACY, "eps_rel": _SPLIT_ACCURACY, "max_iter": _SPLIT_STEPS, "verbose": False}
    solver.setup(sp.csc_matrix(sp.triu(hessian)), qp.linear, sp.csc_matrix(rows), *ends, **settings)
    solver.warm_start(y=warm)
    found = solver.solve(raise_error=False)
    yield from _finished(qp, hessian, rows, np.array(found.x, float), np.array(found.y, float))


def _finished(qp: Qp, hessian: Matrix, rows: Matrix, z: Array, multipliers: Array) -> Iterator[Answer]:
    """An iterative method's answer: polished on the rows that it finds active, and then as it is."""
    if not np.isfinite(z.sum() + multipliers.sum()):
        return
    slack = np.where(multipliers > 0, qp.upper - rows @ z, rows @ z - qp.lower)
    sides = np.where(qp.lower == qp.upper, 1.0, np.sign(multipliers) * (np.abs(multipliers) > slack))
    if qp.residual(z, multipliers) < _WORTH_POLISHING:
        yield from _polished(qp, hessian, rows, sides, (z, multipliers))
    yield z, multipliers * (sides != 0)


def _polished(qp: Qp, hessian: Matrix, rows: Matrix, sides: Array, answer: Answer) -> Iterator[Answer]:
    """Solve with the rows held at the given `sides`, and correct that guess a few times.

    The regularised system is refined from the interior answer, so dependent rows keep multipliers of the right sign.
    """
    size = len(qp.linear)
    equal = qp.lower == qp.upper
    for _ in range(_GUESSES):
        active = np.flatnonzero(sides)
        system = sp.block_array([[hessian, rows[active].T], [rows[active], None]], format="csc")
        shifts = np.append(np.full(size, _REGULARISATION), np.full(len(active), -_REGULARISATION))
        try:
            factor = splu(system + sp.diags_array(shifts, format="csc"))
        except RuntimeError:
            return
        wanted = np.append(-qp.linear, np.where(sides > 0, qp.upper, qp.lower)[active])
        both = np.append(answer[0], answer[1][active])
        multipliers = np.zeros(len(sides))
        for _ in range(_REFINEMENTS):
            both += factor.solve(wanted - system @ both)
        multipliers[active] = both[size:]
        activity = rows @ both[:size]
        wrong = (multipliers * sides < 0) & ~equal
        yield both[:size], np.where(wrong, 0.0, multipliers)
        beyond = 1.0 * (activity > qp.upper + 1e-3 * ACCURATE) - (activity < qp.lower - 1e-3 * ACCURATE)
        if not wrong.any() and not beyond[sides == 0].any():
            return
        sides = np.where(wrong, 0.0, np.where(sides == 0, beyond, sides))


BACKENDS: dict[str, Backend] = {"daqp": active_set, "piqp": interior_point, "osqp": operator_splitting}


def solve(qp: Qp, warm: Array, first: str | None = None) -> Answer | None:
    """The first accurate answer, else the best usable one. None means infeasible, or too ill-conditioned to tell."""
    usual = ["piqp", "daqp"] if sp.issparse(qp.hessian) else ["daqp", "piqp"]
    backends = [BACKENDS[name] for name in dict.fromkeys([first or usual[0], *usual])]
    best = None
    least = USABLE
    for backend in backends:
        for answer in backend(qp, warm):
            residual = qp.residual(*answer)
            if residual <= ACCURATE:
                return answer
            if residual < least:
                best = answer
                least = residual
    return best
