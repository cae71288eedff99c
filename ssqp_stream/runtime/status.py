"""What a running job shows to other threads, and how they ask it to change."""

import logging
import queue
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from ssqp_stream.result import Result
from ssqp_stream.runtime.counters import Counters
from ssqp_stream.runtime.task import Task
from ssqp_stream.solvers.keys.keyed import REFUSED

# A solver that has not answered for this long is waiting on a lost process, or on a very long pass.
_SILENT_SECONDS = 30.0


@dataclass
class JobStatus:
    """Shared between the driver, which writes it, and the HTTP server, which reads it and queues changes."""

    task: Task | None = None
    iterate: Result | None = None
    troubles: dict[str, str] = field(default_factory=dict)  # by part: source, sink or state
    counters: Counters = field(default_factory=Counters)
    replacements: int = 0
    checkpointed: float | None = None  # on the monotonic clock, like `heard`
    heard: float | None = None
    shown: float = 0.0  # when `iterate` came
    source: str | None = None  # its URI, without secrets
    changing: bool = False  # whether a change of constraints is being applied, which for many keys takes long
    listeners: list[Callable[[Result], object]] = field(default_factory=list)
    changes: queue.SimpleQueue[tuple[Callable[[Task], None], Future[Result | None]]] = field(
        default_factory=queue.SimpleQueue
    )

    def show(self, iterate: Result) -> None:
        if "advice" in iterate and "advice" not in (self.iterate or ()) and iterate["status"] == "running":
            logging.getLogger("ssqp").info(iterate["advice"])
        self.shown = time.monotonic()
        self.iterate = iterate
        for listener in self.listeners:
            listener(iterate)

    def ask(self, change: Callable[[Task], None]) -> Future[Result | None]:
        """The driver applies it between two rounds, and answers once it is saved."""
        answer: Future[Result | None] = Future()
        self.changes.put((change, answer))
        return answer

    def report(self, part: str, trouble: str | None) -> None:
        """Logs the start and the end of an outage."""
        was_in_trouble = part in self.troubles
        is_in_trouble = trouble is not None
        if is_in_trouble != was_in_trouble:
            logging.getLogger("ssqp").warning(trouble or f"The {part} is back.")
        others = {name: reported for name, reported in self.troubles.items() if name != part}
        self.troubles = others if trouble is None else others | {part: trouble}

    def problems(self) -> dict[str, str]:
        """The reason for each part that is in trouble."""
        silence = 0.0 if self.heard is None else time.monotonic() - self.heard
        is_silent = silence > _SILENT_SECONDS and not self.changing
        refused = self.iterate and self.iterate.get("refused_rows")
        found = {
            "solver": f"The solver has not answered for {silence:.0f} s." if is_silent else None,
            **self.troubles,
            "keys": REFUSED.format(rows=refused) if refused else None,
            "rows": self.counters.trouble,
            "model": self.iterate["warning"] if self.iterate and self.iterate.get("suspect") else None,
        }
        return {part: reason for part, reason in found.items() if reason}
