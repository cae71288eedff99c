"""What SSQP-Skip stores of a sparse stream."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels import sparse_steps as kernels
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Progress
from ssqp_stream.solvers.sqp_line_search import Iterate

# The place of a column that a model no longer has.
_DROPPED = -2


@dataclass
class SparseSkipState(Progress):
    """`point` and `model` are the last QP's answer, on its own `columns`."""

    any_width = True

    columns: Array = field(default_factory=lambda: np.empty(0, np.int64))
    # The kernel's table, whose last row is the intercept's about the shift. A stored one has only the `listed` rows.
    table: Array = field(default_factory=lambda: np.empty((0, 4)))
    listed: Array | None = None
    running: Array = field(default_factory=lambda: np.zeros(kernels.RUNNING))
    centred: Array = field(default_factory=lambda: np.empty(0, np.int32))
    shift: Array = field(default_factory=lambda: np.empty(0))
    balance: Array = field(default_factory=lambda: np.zeros(2))  # y·x, and the intercept's y
    fade: float = 1.0
    pace: float = 0.2  # a round's expected length, as a share of the schedule's
    values: int = 0  # the non-zeros so far
    pilot: Rows | None = None
    before_pilot: tuple[Array, Array] | None = None  # the table's rows that it changed, and what they held

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        """Of a stored state. `restore` makes room for columns that are only appended."""
        state = self._with_rows_moved(change)
        if change.only_appends:
            return state
        assert self.listed is not None
        # The intercept's index is −1, and stays so.
        places = np.append(np.where(change.destinations < 0, _DROPPED, change.destinations), -1)
        listed = places[self.listed]
        columns = places[self.columns]
        shifts = dict(zip(places[self.centred].tolist(), self.shift.tolist(), strict=True))
        shifts.pop(_DROPPED, None)
        shifts |= {int(j): float(change.fillers[j]) for j in np.flatnonzero(change.fillers)}
        blank = Iterate(np.empty(0), np.empty(0), self.model.qp_solves)
        return replace(
            state,
            point=blank,
            model=blank,
            table=self.table[listed != _DROPPED],
            listed=listed[listed != _DROPPED],
            columns=columns[columns != _DROPPED],
            centred=np.array(sorted(shifts), np.int32),
            shift=np.array([shifts[j] for j in sorted(shifts)]),
            pilot=None,
            before_pilot=None,
        )
