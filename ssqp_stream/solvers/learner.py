"""Runs a streaming method on rows that are already in memory."""

from typing import Any

from ssqp_stream.arrays import one_thread
from ssqp_stream.errors import InputError
from ssqp_stream.problem.curvature import Expansion
from ssqp_stream.problem.objective import Tally
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sketch import WIDE
from ssqp_stream.solvers.pooled import PooledSkip
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.skip import Skip
from ssqp_stream.solvers.ssqp import Ssqp
from ssqp_stream.solvers.stream import Progress, Report, StreamMethod
from ssqp_stream.solvers.wide import WideSkip


def stream_method(program: Program, settings: Settings) -> StreamMethod[Any]:
    if settings.method == "varas":
        raise InputError('VARAS passes over its rows many times, so it cannot stream. Solve, or use method "skip".')
    if not settings.scheduled:
        return (WideSkip if program.objective.wide else PooledSkip)(program, settings)
    if program.objective.wide and settings.precondition:
        raise InputError(f"Past {WIDE:,} variables, L, mu and step_size need precondition = false. Leave them out.")
    if settings.method == "ssqp":
        return Ssqp(program, settings)
    if settings.mu == 0:
        raise InputError('SSQP-Skip needs mu above 0. For a merely convex problem use method = "ssqp".')
    return Skip(program, settings)


class Learner:
    """Rounds run across calls of `feed`, so the number of QPs does not depend on how the rows are chunked."""

    def __init__(self, program: Program, settings: Settings, earlier: tuple[Expansion, Tally] | None = None) -> None:
        """`earlier` stands for rows that were learnt before: their loss about `program.start`, and their count."""
        self.method = stream_method(program, settings)
        if earlier:
            self.method.take_over(earlier[0], Tally(earlier[1].used, earlier[1].rejected))
        self._settled = True
        self._begin()

    def _begin(self) -> None:
        self._plan = self.method.plan()
        self._wanted = self._plan.rows
        self._waiting: list[Rows] = []
        self._report: Report | None = None

    def feed(self, rows: Rows) -> None:
        start, self._settled = 0, False
        with one_thread():
            while start < len(rows):
                block = rows[start : start + self._wanted]
                start, self._wanted = start + len(block), self._wanted - len(block)
                if self._plan.divisible:
                    sweep = self._plan.work(self.method.program.objective, 0, [block]).sweep
                    self._report = Report(0, sweep if self._report is None else self._report.sweep + sweep)
                else:
                    self._waiting.append(Rows.join([block]))
                if self._wanted == 0:
                    self._end_round()

    def _end_round(self) -> None:
        if self._waiting:
            self._report = self._plan.work(self.method.program.objective, 0, self._waiting)
        if self._report is not None:
            self.method.absorb(self._plan, [self._report])
            self._begin()

    def progress(self) -> Progress:
        """The state with every row so far in the model. This ends the open round."""
        if not self._settled:
            with one_thread():
                self._end_round()
                self.method.settle()
            self._begin()
            self._settled = True
        state: Progress = self.method.state
        return state
