"""Runs a streaming method on rows that are already in memory."""

from dataclasses import replace
from typing import Any

from ssqp_stream.arrays import one_thread
from ssqp_stream.problem.objective import PassResult
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.method import Plan, Progress, Report, StreamMethod
from ssqp_stream.solvers.online.stream import RoundDriver


class Learner:
    """Rounds run across calls of `feed`, so the number of QPs does not depend on how the rows are chunked."""

    def __init__(self, method: StreamMethod[Any]) -> None:
        self.method = method
        self._driver = RoundDriver(method)
        # The open round: how many rows it has, and either those rows or their sums.
        self._taken = 0
        self._polished = True
        self._waiting: list[Rows] = []
        self._sums: PassResult | None = None

    def snapshot(self) -> dict[str, Any]:
        """All that `resume` needs, in a form that the codec can store."""
        return {
            "state": self.method.saved(),
            "taken": self._taken,
            "waiting": list(self._waiting),
            "sums": self._sums,
            "polished": self._polished,
        }

    def resume(self, snapshot: dict[str, Any], same_problem: bool = True) -> None:
        self._driver.resume(snapshot["state"], same_problem)
        self._taken = snapshot["taken"]
        self._waiting = list(snapshot["waiting"])
        self._sums = snapshot["sums"]
        self._polished = snapshot["polished"]

    def feed(self, rows: Rows) -> None:
        start = 0
        self._polished = False
        with one_thread():
            while start < len(rows):
                plan = self._driver.plan
                block = rows[start : start + max(1, plan.rows - self._taken)]
                taken = self._taken
                start = start + len(block)
                self._taken = taken + len(block)
                full = self._taken >= plan.rows
                if plan.divisible:
                    sums = replace(plan, taken=taken).report(self.method.program.objective, 0, [block]).sweep
                    self._sums = sums if self._sums is None else self._sums + sums
                else:
                    # The caller may change its array before the round ends.
                    self._waiting.append(block if full else Rows.join([block]))
                if full:
                    self._driver.round(self._gather)

    def _gather(self, plan: Plan) -> list[Report]:
        waiting = self._waiting
        sums = self._sums
        self._taken = 0
        self._waiting = []
        self._sums = None
        if waiting:
            return [plan.report(self.method.program.objective, 0, waiting)]
        return [] if sums is None else [Report(0, sums)]

    def watch(self, audited: Rows) -> float:
        """Take rows that the method has learnt outside any round. Returns the share of rows that the monitor wants."""
        self._driver.watch([audited], [])
        return self._driver.audit_rate

    def progress(self) -> Progress:
        """The state with every row so far in the model. This ends the open round."""
        if not self._polished or self.method.is_behind():
            self._driver.round(self._gather)
            self._driver.polish()
            self._polished = True
        state: Progress = self.method.state
        return state
