"""The solver of a streaming job: it runs rounds, and hands the driver what they publish."""

import time
from collections.abc import Sequence

from ssqp_stream.arrays import one_thread
from ssqp_stream.jobs.intake import Intake
from ssqp_stream.jobs.protocols import Pool, Update
from ssqp_stream.problem.program import Program
from ssqp_stream.reporting import stream_result
from ssqp_stream.result import Result
from ssqp_stream.solvers.learner import stream_method
from ssqp_stream.solvers.settings import Settings

# On a live source with a backlog, rounds grow up to this many times their planned size.
_MOST_CATCH_UP = 64


class Rounds:
    def __init__(
        self,
        program: Program,
        names: Sequence[str],
        settings: Settings,
        sizes: Sequence[float | None],
        max_delay: float | None,
        pool: Pool,
    ) -> None:
        self.method, self.names = stream_method(program, settings), names
        self.intake = Intake(pool, sizes, len(names), max_delay)
        self._catch_up = 1

    def advance(self, seconds: float, every: bool) -> Update:
        """Run rounds for about this long. Returns `every` iterate, or only the newest."""
        deadline, iterates, state = time.monotonic() + seconds, [], self.method.state
        first = state.rounds
        with one_thread():
            while not self.intake.ended and (left := deadline - time.monotonic()) > 0:
                if not self._round(left):
                    continue
                if every:
                    iterates.append(self._result("running"))
                if self.intake.max_delay is not None and not self.intake.backlog:
                    break
        if not every and state.rounds > first:
            iterates.append(self._result("running"))
        return Update(iterates, self.intake.ended)

    def _round(self, timeout: float) -> bool:
        plan, before = self.method.plan(), self.method.state.rounds
        if reports := self.intake.round(plan.rows * self._catch_up, timeout, plan):
            self.method.absorb(plan, reports)
            behind = self.intake.backlog and not self.method.settings.scheduled
            self._catch_up = min(2 * self._catch_up, _MOST_CATCH_UP) if behind else max(1, self._catch_up // 2)
        return bool(self.method.state.rounds > before)

    def finish(self) -> Result:
        state = self.method.state
        if self.intake.ended and not state.tally.used:
            raise self.intake.ledger.rejects.refuse(0)
        with one_thread():
            self.method.settle()
        state.rounds += 1
        return self._result("finished" if self.intake.ended else "stopped")

    def _result(self, status: str) -> Result:
        return self.intake.ledger.rejects.added_to(
            stream_result(self.method.program, self.names, self.method.state, status)
        )
