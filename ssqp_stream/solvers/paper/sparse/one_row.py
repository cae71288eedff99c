"""A round of SSQP-Skip whose sparse rows come one at a time, with a prediction between any two.

Each row's step is taken at once. The predictions are always those of a feasible model: a coefficient that only bounds
act on is clipped, and one that another constraint acts on waits for the round's QP.
"""

from array import array
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ssqp_stream.arrays import Array, csr
from ssqp_stream.kernels.serving.sparse import FREE, HELD, HELD_AT_ZERO, predictor
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.paper.sparse.method import SparseSkip
from ssqp_stream.solvers.paper.sparse.steps import ELAPSED, blank_table

# Under constraints or l1, a round has at most this share of the rows that are remembered.
_STALENESS = 0.05
# The same while the first rows are being learnt again in each round, to find the offsets and the target's scale.
_PILOT_STALENESS = 0.25
_NO_BOUNDS = np.empty(0)


def can_step_by_row(stream: Stream) -> bool:
    method = stream.method
    return isinstance(method, SparseSkip) and method.has_stepped and not (method.workers or stream.statistics)


class ServedLimits:
    """Which of a program's variables may follow the steps between two QPs, and how far."""

    def __init__(self, method: SparseSkip) -> None:
        self.program = method.program
        constraints = self.program.constraints
        self.lower = np.ascontiguousarray(constraints.box_lower) if constraints.boxes else _NO_BOUNDS
        self.upper = np.ascontiguousarray(constraints.box_upper) if constraints.boxes else _NO_BOUNDS
        kinked = self.program.regulariser.l1 > 0
        self.marks = np.empty(0, np.int16)
        if not (constraints.members or kinked.any()):
            return
        self.marks = np.where(kinked, np.int16(HELD_AT_ZERO), np.int16(FREE))
        for block in constraints.blocks:
            support = block.support()
            self.marks[slice(None) if support is None else support] = HELD
            if (shrunk := block.shrinks()) is not None:
                self.marks[shrunk] = HELD
        if self.marks[-1] == HELD:
            # A column with an offset moves only together with the intercept.
            self.marks[method.state.centred] = HELD


class RowByRowRound:
    """Nothing else may use the stream until `close`."""

    def __init__(self, stream: Stream, limits: ServedLimits, room: int) -> None:
        """The rows may have up to `room` columns beyond the model's. The steps are then taken on a wider table."""
        method = stream.method
        assert isinstance(method, SparseSkip)
        state = method.state
        model = method.model
        table = state.table
        if room:
            table = blank_table(len(table) + room)
            table[: model.width] = state.table[:-1]
            table[-1] = state.table[-1]
        self.most_columns = model.width + room
        self._stepper = method.stepper_on(table, state.running.copy())
        self._length: float = stream.plan.rows
        if len(limits.marks):
            self._length = min(self._length, _STALENESS * method.remembered_rows())
        # In the pilot, the steps only serve the predictions. These are the table's rows as they were before each.
        self._undo: list[tuple[Array, Array]] | None = None
        if method.piloting:
            self._length = min(self._length, _PILOT_STALENESS * state.tally.used)
            self._undo = []
        self._served = (
            state.centred,
            state.shift,
            np.array([model.width, model.intercept]),
            limits.marks,
            limits.lower,
            limits.upper,
            state.columns % len(state.table),
            state.model.x,
        )
        # The round's rows, as CSR.
        self._values = array("d")
        self._columns = array("i")
        self._ends = array("i", [0])
        self._targets = array("d")
        self._weights = array("d")

    def __len__(self) -> int:
        return len(self._targets)

    @property
    def is_full(self) -> bool:
        return len(self._targets) >= self._length

    def predictor(self, row: Mapping[int, float]) -> float:
        """`row` has the value at each of its columns."""
        stepper = self._stepper
        z: float = predictor(*_as_arrays(row), stepper.table, stepper.sums[ELAPSED], *self._served)
        return z

    def learn(self, row: Mapping[int, float], target: float, weight: float) -> None:
        values, columns = _as_arrays(row)
        if self._undo is not None:
            touched = np.concatenate([columns, self._stepper.constants.centred, [-1]])
            self._undo.append((touched, self._stepper.table[touched]))
        self._stepper.steps(values, columns, _ends(len(row)), np.array([target]), np.array([weight], float))
        self._values.extend(row.values())
        self._columns.extend(row)
        self._ends.append(len(self._values))
        self._targets.append(target)
        self._weights.append(weight)

    def close(self, stream: Stream) -> None:
        """Solve the round's QP. The stream must by now have each column that the rows had."""
        method = stream.method
        assert isinstance(method, SparseSkip)
        features = csr(np.array(self._values), np.array(self._columns), np.array(self._ends), method.model.width)
        rows = Rows(features, np.array(self._targets), np.array(self._weights))
        if self._undo is None:
            stream.end_round_with(rows, lambda plan, reports: method.absorb_steps(plan, self._stepper, rows))
            return
        for touched, entries in reversed(self._undo):
            self._stepper.table[touched] = entries
        stream.end_round_with(rows, method.absorb)


def _as_arrays(row: Mapping[int, float]) -> tuple[Array, Array]:
    return np.fromiter(row.values(), np.float64, len(row)), np.fromiter(row, np.int32, len(row))


@lru_cache(1024)
def _ends(count: int) -> Array:
    return np.array([0, count], np.int32)
