"""The shortest way from one row to the kernels and back."""

from collections.abc import Sequence
from operator import mul

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import INFEASIBLE, LEARNT, MODEL, PREDICTOR
from ssqp_stream.kernels.tracking.loop import track
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import GOLDEN
from ssqp_stream.solvers.kalman.method import Tracking
from ssqp_stream.solvers.kalman.tracker import FEATURES, IMMEDIATE, TARGET, WEIGHT
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.serving.feedback import DelayedFeedback

# The monitor is given this many rows at a time.
_PICKED_ROWS = 128


class OneRow:
    """It holds views of the method's state, so it serves only until the method is used in some other way."""

    def __init__(self, stream: Stream, feedback: DelayedFeedback | None = None) -> None:
        method = stream.method
        assert isinstance(method, Tracking)
        self._method = method
        self._owner = np.zeros(1, np.int64)
        self._block = np.zeros((1, FEATURES + method.tracker.size - 1))
        self._row = self._block[0]
        self._scalars = method.banks.scalars[0]
        self._model = method.banks.columns[0, MODEL, :-1]
        self._curved = not method.program.constraints.affine
        self._feedback = feedback
        self._served = feedback.served(method, 1) if feedback else IMMEDIATE
        self._bind()
        self._check = stream.check
        self._picked = list[Array]()
        self._draw = 0.0
        self._rate = self._check.rate

    def _bind(self) -> None:
        self._tracker = self._method.tracker
        self._banks = self._method.banks
        self._addresses = self._tracker.addresses(self._banks, self._block, self._owner, self._served)

    def take(self, features: Sequence[float], target: float, weight: float) -> None:
        self._row[:] = (weight, 0.0, target, *features)

    def learn(self) -> None:
        """The row that was taken last."""
        if self._feedback:
            entry = self._served.table[0]
            entry[LEARNT] = 0.0
            track(self._addresses)
            self._feedback.note_one(entry[PREDICTOR], entry[LEARNT], self._row[TARGET], self._row[WEIGHT])
        else:
            track(self._addresses)
        if self._rate:
            self._draw = (self._draw + GOLDEN) % 1
            if self._draw < self._rate:
                self._pick()
        if self._curved:
            self._method.renew_tangents()
            if self._method.tracker is not self._tracker:
                self._bind()

    def _pick(self) -> None:
        self._picked.append(self._row.copy())
        if len(self._picked) == _PICKED_ROWS:
            block = np.array(self._picked)
            self._picked = []
            self._method.polish()
            self._check.watch([Rows(block[:, FEATURES:], block[:, TARGET], block[:, WEIGHT])])
            self._rate = self._check.rate

    def predictor(self, features: Sequence[float]) -> float:
        if self._method.compiled and not self._scalars[INFEASIBLE]:
            total, *weights = self._model.tolist()
        elif not self._method.compiled and (found := self._method.finisher.model()) is not None:
            total, *weights = found.tolist()
        else:
            self._method.polish()
            weights = self._method.published().x.tolist()
            total = sum(weights[len(features) :])
        return float(total + sum(map(mul, weights, map(float, features))))
