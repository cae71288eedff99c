"""The solver, as an engine hosts it and the driver calls it."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any

from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Update
from ssqp_stream.runtime.scheduler import ReadScheduler


class Solver(ABC):
    """The one interface of every kind of job's solver. It is made from the pool of workers."""

    @abstractmethod
    def advance(self, seconds: float, every: bool) -> Update:
        """Work for about this long. The update has `every` new iterate, or only the newest."""

    @abstractmethod
    def snapshot(self) -> Any:
        """State from which a new solver can go on, in a form that the codec can store. None means start again.

        If it has a field `shards`, the driver collects the rest as `runtime/sharding/snapshots.py` describes.
        """

    @abstractmethod
    def finish(self) -> Result:
        """The last result."""


class RoundSolver(Solver):
    """A solver that reads its source once, in rounds."""

    def __init__(self, scheduler: ReadScheduler) -> None:
        self.scheduler = scheduler
        self._shown_rejects = scheduler.ledger.rejects.count

    @abstractmethod
    def _round(self, timeout: float) -> bool:
        """Run a round, waiting up to `timeout` for rows. Returns whether the model changed."""

    @abstractmethod
    def _result(self, status: str) -> Result: ...

    @abstractmethod
    def _counts(self) -> tuple[int, int]:
        """The rows that the method has used, and those that it has rejected itself."""

    def _has_records(self) -> bool:
        """Whether it has others than iterates, which should go out as soon."""
        return False

    def advance(self, seconds: float, every: bool) -> Update:
        max_delay = self.scheduler.max_delay
        iterates = []
        changed = False
        due = math.inf
        for left in self.scheduler.visits(seconds):
            if self._round(max(0.0, min(left, due - time.monotonic()))):
                changed = True
                if every:
                    iterates.append(self._result("running"))
            if max_delay is not None and (changed or self._has_records()):
                # There is news, and subscribers must not wait long for it.
                due = min(due, time.monotonic() + (0.25 * max_delay if self.scheduler.backlog else 0.0))
            if time.monotonic() >= due:
                break
        used, rejected = self._counts()
        rejects = self.scheduler.ledger.rejects.count
        # The iterate gives the reasons for rejected rows, so a live source has a new one even if all were.
        only_rejects = max_delay is not None and used and rejects > self._shown_rejects
        if not iterates and (changed or only_rejects):
            iterates.append(self._result("running"))
        if iterates:
            self._shown_rejects = sum(iterates[-1]["rejections"]["reasons"].values())
        return self.scheduler.update(iterates, used, rejected)

    def finish(self) -> Result:
        return self._result("finished" if self.scheduler.ended else "stopped")
