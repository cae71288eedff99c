"""The solver of a streaming job: it runs rounds, and hands the driver what they publish."""

import math
import time
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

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
        intake: Callable[[Pool], Intake],
        snapshot: Any,
        pool: Pool,
    ) -> None:
        self.method, self.names, self.intake = stream_method(program, settings), names, intake(pool)
        self._catch_up, self._unpublished = 1, False
        if snapshot:
            self.method.state = copy(snapshot["state"])
            self._unpublished = self.method.state.tally.used > 0
            # The constraints may have changed since.
            if snapshot["constraints"] != self._signature() or not program.constraints.hold(self.method.state.model.x):
                with one_thread():
                    self.method.reconstrain()

    def _signature(self) -> list[list[Any]]:
        return [[member.name, len(member.lower)] for member in self.method.program.constraints.members]

    def snapshot(self) -> dict[str, Any]:
        # A shallow copy is enough: a round replaces the state's fields, and changes none in place.
        return {"state": copy(self.method.state), "ledger": self.intake.ledger, "constraints": self._signature()}

    def advance(self, seconds: float, every: bool) -> Update:
        """Run rounds for about this long. Returns `every` iterate, or only the newest."""
        if self._unpublished:
            self._unpublished = False
            return self.intake.update([self._result("running")])
        max_delay, iterates, state = self.intake.max_delay, [], self.method.state
        first, due = state.rounds, math.inf
        with one_thread():
            for left in self.intake.visits(seconds):
                if self._round(max(0.0, min(left, due - time.monotonic()))):
                    iterates += [self._result("running")] if every else []
                    if max_delay is not None:
                        # A model exists now, and its subscribers must not wait long for it.
                        due = min(due, time.monotonic() + (0.25 * max_delay if self.intake.backlog else 0.0))
                if time.monotonic() >= due:
                    break
        self.intake.check_rejects(state.tally.used, final=False)
        if not every and state.rounds > first:
            iterates.append(self._result("running"))
        return self.intake.update(iterates)

    def _round(self, timeout: float) -> bool:
        plan, before = self.method.plan(), self.method.state.rounds
        if reports := self.intake.round(plan.rows * self._catch_up, timeout, plan):
            self.method.absorb(plan, reports)
            behind = self.intake.backlog and not self.method.settings.scheduled
            self._catch_up = min(2 * self._catch_up, _MOST_CATCH_UP) if behind else max(1, self._catch_up // 2)
        return bool(self.method.state.rounds > before)

    def finish(self) -> Result:
        state = self.method.state
        if self.intake.ended and (self.intake.max_delay is None or self.intake.ledger.rejects.count):
            self.intake.check_rejects(state.tally.used, final=True)
        with one_thread():
            self.method.settle()
        return self._result("finished" if self.intake.ended else "stopped")

    def _result(self, status: str) -> Result:
        return self.intake.added_to(stream_result(self.method.program, self.names, self.method.state, status))
