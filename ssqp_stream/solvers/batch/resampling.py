"""Solves a table by streaming random draws from it."""

import math
from dataclasses import replace
from typing import Any

from ssqp_stream.problem.objective import PassResult, Sampling
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.batch.strategy import BULK_ROWS
from ssqp_stream.solvers.online.method import StreamMethod
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, Proposal


class Resampling:
    """A streaming method on random draws. Its error falls only as 1/T, so each epoch doubles the draws."""

    monotone = False
    patience = math.inf

    def __init__(self, method: StreamMethod[Any], table: Dataset, settings: Settings) -> None:
        self.table = table
        self.settings = settings
        self.gradients = 0
        self._spent = 0
        self._stream = Stream(method)
        self._solves = 0
        self.name = method.name

    def sampling(self, sweep: PassResult, proposal: Proposal) -> Sampling:
        return Sampling(shift=proposal.qp.metric.shift)

    def candidate(self, sqp: LineSearchSqp, sweep: PassResult, proposal: Proposal) -> Iterate:
        used = sweep.tally.used
        goal = self.gradients + max(1, min(max(used, self.gradients), self.settings.max_passes * used - self.gradients))
        while self.gradients < goal:
            count = min(BULK_ROWS, goal - self.gradients)
            self._stream.feed(self.table.draw(count, [self.settings.seed, self.gradients]))
            self.gradients += count
        state = self._stream.progress()
        before = self._solves
        model = self._stream.method.published()
        spent = state.tally.used + state.tally.probes
        # The stream has taken the count, and the solve reports it.
        sqp.program.objective.spent = sqp.program.objective.spent + spent - self._spent
        self._spent = spent
        self._solves = model.qp_solves
        return replace(model, qp_solves=sqp.point.qp_solves + model.qp_solves - before)

    def on_result(self, accepted: bool) -> None:
        pass
