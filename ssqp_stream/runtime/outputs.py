"""Where a job's iterates, predictions and dead letters go, and what their readers see after a crash."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import product
from typing import Any

from ssqp_stream.io.base import Sink
from ssqp_stream.io.registry import open_sink
from ssqp_stream.io.spec import SinkSpec, SolveSinkSpec
from ssqp_stream.io.uri import canonical
from ssqp_stream.jobs.spec import Job
from ssqp_stream.result import FORMAT, Result
from ssqp_stream.runtime.engine import Update
from ssqp_stream.runtime.outbox import IterateOutbox, Outbox

# Past this many records waiting for a sink, the job stops reading. A filter's error counts in hundreds of samples.
_MOST_WAITING = 100_000


def _formatted(records: Sequence[Mapping[str, Any]]) -> list[Result]:
    return [Result(format=FORMAT, **record) for record in records]


class Outputs:
    """It numbers the iterates, so that versions go on rising when the solver is replaced or the job resumes."""

    def __init__(self, job: Job, saved: dict[str, Any] | None, stack: ExitStack, solving: bool) -> None:
        saved = saved or {"marks": {}, "version": 0, "offset": 0, "rows": 0}
        self._version = saved["version"]
        self._offset = saved["offset"]
        self._rows = saved["rows"]
        # Of the newest iterate, for a list of the checkpoints.
        self._summary = {key: saved.get(key) for key in ("used", "recent_loss")}
        self._started = time.monotonic()
        self._replaying = False
        marks = {canonical(uri, job.folder): mark for uri, mark in saved["marks"].items()}

        def opened(spec: SinkSpec) -> tuple[str, Sink]:
            uri = canonical(spec.uri, job.folder)
            sink_spec = SolveSinkSpec(**dict(spec)) if solving else spec
            return uri, stack.enter_context(closing(open_sink(sink_spec, job.folder, marks.get(uri))))

        self._logs = [IterateOutbox(*opened(spec), spec.every) for spec in job.sinks if spec.holds_iterates]
        self._errors = [Outbox(*opened(spec)) for spec in job.sinks if spec.holds_errors]
        self._dead = [Outbox(*opened(job.dead_letter))] if job.dead_letter and not solving else []
        self._scores = [Outbox(*opened(spec)) for spec in job.sinks if spec.holds_predictions and not solving]
        self._outboxes = [*self._logs, *self._errors, *self._dead, *self._scores]
        # Each outbox, and how to make its records.
        self.held: list[tuple[Outbox, Callable[[], Sequence[Result]]]] = []
        self._covered = 0

    @property
    def wants_every_iterate(self) -> bool:
        return any(log.wants_every_iterate for log in self._logs)

    @property
    def trouble(self) -> str | None:
        return next(filter(None, (outbox.trouble for outbox in self._outboxes)), None)

    @property
    def full(self) -> bool:
        """Whether so much waits for a sink, none of which may be dropped, that no more should be read."""
        blocks = (record.get("error") or record.get("output", ()) for box in self._errors for record in box.waiting)
        signals = sum(1 + len(block) // 100 for block in blocks)
        return signals + sum(len(outbox.waiting) for outbox in (*self._dead, *self._scores)) > _MOST_WAITING

    def rewind(self) -> None:
        """The solver goes back to its snapshot, so what it published since will come again."""
        self._replaying = True
        self.held = []
        self._covered = 0

    def publish(self, iterates: Sequence[Result], last: bool = False) -> Result | None:
        """Returns the newest that was not a repeat."""
        fresh = []
        now = time.monotonic()
        for iterate in iterates:
            rows = iterate["rows"]["used"] + iterate["rows"]["rejected"] + iterate.get("events", {}).get("scored", 0)
            # A stream repeats rows, in rounds that may differ. A solve repeats epochs.
            is_solve = "passes" in iterate
            repeat = (iterate["version"] + self._offset <= self._version) if is_solve else (rows <= self._rows)
            if self._replaying and repeat and not last:
                continue
            self._offset = max(self._offset, self._version + 1 - iterate["version"])
            self._replaying = False
            self._rows = rows
            self._version = iterate["version"] + self._offset
            iterate.update(version=self._version, seconds=now - self._started)
            fresh.append(iterate)
        if not fresh:
            return None
        self._summary = {"used": fresh[-1]["rows"]["used"], "recent_loss": fresh[-1].get("recent_loss")}
        for log in self._logs:
            log.offer(fresh, last)
        return fresh[-1]

    def hold(self, update: Update) -> None:
        """Records wait for the next snapshot, so that a replaced solver does not repeat them.

        Predictions do not wait for a sink that a crash would make repeat them anyway.
        """
        for outboxes, records in ((self._dead, update.dead_letters), (self._errors, update.signals)):
            if records:
                self.held += [(outbox, partial(_formatted, records)) for outbox in outboxes]
        for predictions, outbox in product(update.predictions, self._scores):
            make = partial(predictions.records, self._offset)
            if outbox.sink.rewinds:
                self.held.append((outbox, make))
            else:
                outbox.put(make())

    def cover(self) -> None:
        """A snapshot has been taken, which covers what is held so far."""
        self._covered = len(self.held)

    def release(self) -> None:
        """That snapshot is whole."""
        for outbox, make in self.held[: self._covered]:
            outbox.put(make())
        del self.held[: self._covered]
        self._covered = 0

    def flush(self) -> dict[str, Any]:
        """Make all that was written durable, and return what a checkpoint must hold of it."""
        marks = {outbox.uri: outbox.flush() for outbox in self._outboxes}
        return {"marks": marks, "version": self._version, "offset": self._offset, "rows": self._rows} | self._summary
