"""A solve's epochs for a wide lasso: proximal Newton steps by coordinate descent, on a working set of columns.

As in skglm, the set has the columns that are not 0, and as many again of those that most want to move. Its part of the
table is brought to the solver, where many steps cost no pass.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.descent.lasso import L1, L2, descend
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Huber
from ssqp_stream.problem.objective import NO_ROW, PassResult
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.batch.newton_cg import NewtonCg
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal

# Of a larger table, even a few columns may not fit in the solver's memory.
_MOST_ROWS = 1_000_000
_FEWEST_COLUMNS = 4000
_MOST_SETS = 30
_MOST_STEPS = 20
_MOST_SWEEPS = 200
_MOST_SHORTENINGS = 20
# A step's sweeps end at this share of the last step's gain.
_FORCING = 1e-3
# While columns are still joining, steps end at this share of the objective.
_ROUGH = 1e-3


def suits_working_set(program: Program) -> bool:
    """Huber's loss has no curvature for most rows."""
    model = program.objective
    is_lasso = program.regulariser.l1.any() and not (program.regulariser.groups or program.constraints.blocks)
    return bool(is_lasso and isinstance(model, LinearModel) and model.sparse and not isinstance(model.loss, Huber))


def _in_columns(columns: Array, rows: Rows) -> list[Rows]:
    rows = rows.finite_rows()
    return [Rows(rows.features[:, columns], rows.target, rows.weights)]


class WorkingSetLasso(NewtonCg):
    """It finds the zeros and nearly all the digits. Conjugate gradients then certify the point, or finish it."""

    def __init__(self, program: Program, table: Dataset, settings: Settings) -> None:
        super().__init__(program, settings.seed)
        assert isinstance(program.objective, LinearModel)
        self._model = program.objective
        self._table = table
        self._settings = settings
        self._is_done = False
        constraints = program.constraints
        regulariser = program.regulariser
        self._terms = np.array([regulariser.l1, regulariser.l2, constraints.box_lower, constraints.box_upper])
        self._is_centred = self._model.intercept and self._terms[:, -1].tolist() == [0, 0, -np.inf, np.inf]

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate | None:
        if self._is_done or sweep.tally.used > _MOST_ROWS:
            return None
        self._is_done = True
        x = sqp.point.x.copy()
        gradient = proposal.here.gradient
        is_fine = False
        for _ in range(min(_MOST_SETS, self._settings.max_passes // 4)):
            columns, joining = self._chosen(x, gradient)
            if is_fine and not joining:
                break
            is_fine = joining <= 0.1 * len(columns)
            x[columns] = self._minimum(x, columns, 0.01 * self._settings.tolerance**2 if is_fine else _ROUGH)
            sweep = self._table.sweep(x, NO_ROW)
            self.gradients += 2 * sweep.tally.used
            gradient = sweep.expansion.gradient / sweep.expansion.weight
        return replace(sqp.point, x=x)

    def _chosen(self, x: Array, gradient: Array) -> tuple[Array, int]:
        """The working set, and how many of its columns are at 0 and want to move."""
        l1, _, lower, upper = self._terms
        pull = np.where(np.where(gradient > 0, lower < 0, upper > 0), np.abs(gradient) - l1, -np.inf)
        pull[(x != 0) | (l1 == 0)] = np.inf
        count = min(max(_FEWEST_COLUMNS, 2 * int(np.count_nonzero(pull == np.inf))), len(x))
        columns = np.sort(np.argpartition(-pull, count - 1)[:count])
        # Those that are far from moving would only lengthen each sweep.
        columns = columns[pull[columns] > -0.3 * l1[columns]]
        return columns, int(np.count_nonzero((pull[columns] > 0) & (pull[columns] < np.inf)))

    def _minimum(self, x: Array, columns: Array, share: float) -> Array:
        """Over these variables, to this share of the objective."""
        model = self._model
        features = columns[columns < model.width]
        rows = Rows.join(self._table.summed(partial(_in_columns, features)))
        weights = rows.weights / rows.weights.sum()
        design = sp.csc_array(model.design(rows.features))
        matrix = (design.data, design.indices.astype(np.int32), design.indptr.astype(np.int64))
        terms = np.ascontiguousarray(self._terms[:, columns])

        def expanded(point: Array) -> tuple[float, Array, Array]:
            losses, slopes, bends = model._at(design @ point, rows) * weights
            return losses.sum() + terms[L1] @ np.abs(point) + 0.5 * terms[L2] @ point**2, slopes, bends

        point = x[columns]
        value, slopes, bends = expanded(point)
        gain = abs(value)
        for _ in range(_MOST_STEPS):
            trial = point.copy()
            descend(*matrix, bends, terms, int(self._is_centred), _FORCING * gain, _MOST_SWEEPS, trial, slopes)
            for _ in range(_MOST_SHORTENINGS):
                reached, slopes, bends = expanded(trial)
                if reached <= value:
                    break
                trial = 0.5 * (trial + point)
            else:
                break
            gain = value - reached
            point = trial
            value = reached
            if gain <= share * abs(value):
                break
        return point
