"""For long regressors that are no delay line: least squares by QR updates, once a block.

A block of samples costs the same arithmetic as recursive least squares, and LAPACK does it many times faster. The
weights change once a block, but each sample is predicted as it comes, so there is no latency.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs, solve_triangular

from ssqp_stream.arrays import Array
from ssqp_stream.filters.constraints import WeightConstraints
from ssqp_stream.filters.trackers.base import Layout, Samples, Tracker
from ssqp_stream.filters.trackers.metric import Projector, nearest_feasible, real_parts
from ssqp_stream.kernels.jit import helper

_MOST_WEIGHTS = 2048
# Each member's memory, in samples for each weight.
_MEMORIES = np.array([1024, 32, 4])
# The least pivot, as a share of its column's norm. Along what the input leaves undetermined, the weights stay put.
_LEAST_PIVOT = 1e-8
# With the gate, a squared error counts as at most this many times the block's median.
_OUTLIER = 20.0
# A block's share of the mean errors by which the members are judged.
_JUDGED = 0.25
# The columns that LAPACK reflects at once.
_PANEL = 32


class BlockLeastSquares(Tracker):
    """Three least-squares filters with different memories. The one with the least recent error makes the output."""

    name = "block_least_squares"
    competes = True

    @staticmethod
    def suits(layout: Layout) -> bool:
        return layout.size <= _MOST_WEIGHTS

    def __init__(self, layout: Layout, start: Array, gate: bool) -> None:
        super().__init__(layout, start, gate)
        size = len(start)
        count = len(_MEMORIES)
        self.state |= {
            "members": np.tile(start, (count, 1)),
            "factors": np.zeros((count, size, size), start.dtype),  # R, with RᴴR = XᴴX
            "errors": np.zeros(count),
            "rows": np.zeros((size // 4, size + 1), start.dtype),  # the block's regressors, and their targets
            "filled": np.zeros(1, np.int64),
        }

    def run(self, samples: Samples, limits: WeightConstraints, output: Array, offsets: Array) -> None:
        state = self.state
        rows = state["rows"]
        offsets[:] = 0
        done = 0
        while done < len(output):
            filled = int(state["filled"][0])
            places = np.arange(done, min(len(output), done + len(rows) - filled))
            X = samples.regressors(places)
            # Unlike a matrix product, this sums a row in the same order however the samples are chunked.
            output[places] = (X * state["h"]).sum(axis=1) if self.is_offered(limits) else np.nan
            taken = np.column_stack([X, samples.desired[places]])[samples.usable[places] & X.any(axis=1)]
            rows[filled : filled + len(taken)] = taken
            state["filled"][0] = (filled + len(taken)) % len(rows)
            done += len(places)
            if filled + len(taken) == len(rows):
                self._learn(rows[:, :-1], rows[:, -1], limits)

    def _learn(self, X: Array, targets: Array, limits: WeightConstraints) -> None:
        state = self.state
        misses = targets - state["members"] @ X.T
        squares = np.abs(misses) ** 2
        trust = np.ones(len(X))
        least = squares[squares.sum(axis=1).argmin()]
        most = _OUTLIER * np.median(least)
        if self._gate and most > 0:
            trust = most / np.maximum(least, most)
        # In logarithms, the wild errors of the first blocks are soon forgotten.
        state["errors"] += _JUDGED * (np.log(squares @ trust + 1e-300) - state["errors"])
        roots = np.sqrt(trust)
        for k, memory in enumerate(_MEMORIES):
            state["factors"][k] *= np.exp(-0.5 * len(X) / (memory * X.shape[1]))
            state["members"][k] += _update(state["factors"][k], X * roots[:, None], misses[k] * roots)
        best = int(state["errors"].argmin())
        state["h"] = state["members"][best].copy()
        if not limits.holds(state["h"]):
            inverse = solve_triangular(state["factors"][best], np.eye(X.shape[1]), check_finite=False)
            covariance = np.ascontiguousarray(inverse @ inverse.conj().T)
            _project(Projector.of(limits), covariance, state["members"][best], real_parts(state["h"]))


def _update(factor: Array, X: Array, misses: Array) -> Array:
    """Take the rows X into R, and return the δ that minimises ‖R·δ‖² + ‖X·δ − misses‖², for R as it was."""
    size = len(factor)
    norms = np.hypot(np.linalg.norm(factor, axis=0), np.linalg.norm(X, axis=0))
    floors = _LEAST_PIVOT * np.where(norms > 0, norms, 1e-6 * norms.max())
    weak = np.flatnonzero(np.abs(factor.diagonal()) < floors)
    factor[weak, weak] = floors[weak]
    augmented = np.zeros((size + 1, size + 1), factor.dtype, order="F")
    augmented[:size, :size] = factor
    tpqrt = get_lapack_funcs("tpqrt", (augmented,))
    augmented = tpqrt(0, _PANEL, augmented, np.column_stack([X, misses]), overwrite_a=True)[0]
    factor[:] = augmented[:size, :size]
    return np.asarray(solve_triangular(factor, augmented[:size, size], check_finite=False))


@helper
def _project(projector: Projector, covariance: Array, estimate: Array, parts: Array) -> None:
    nearest_feasible(projector, covariance, estimate, 0.0, parts)
