"""The records that a sink has yet to take, so that its outage is waited out."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from ssqp_stream.errors import StorageError
from ssqp_stream.io.base import Sink
from ssqp_stream.io.changes import ChangeEncoder, is_large
from ssqp_stream.result import Result

_RETRY_SECONDS = 0.5
# Iterates that may wait. Past that, older ones give way, as they do for a slow subscriber.
_MOST_ITERATES = 1000


class Outbox:
    """Every record reaches the sink, once and in order."""

    def __init__(self, uri: str, sink: Sink) -> None:
        self.uri = uri
        self.sink = sink
        self.waiting: list[Result] = []
        self.trouble: str | None = None
        self._next_try = 0.0

    def put(self, records: Sequence[Result]) -> None:
        self.waiting += records
        if time.monotonic() >= self._next_try:
            with suppress(StorageError), self._watched():
                self._send()

    def _send(self) -> None:
        if self.waiting:
            self.sink.write(self.waiting)
            self.waiting = []

    def flush(self) -> Any:
        """The sink's mark. Raises StorageError while it is away."""
        with self._watched():
            self._send()
            mark = self.sink.flush()
            self.trouble = None
        return mark

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            # The reader of a pipe does not come back.
            raise
        except (OSError, StorageError) as error:
            self.trouble = f"Cannot write to {self.uri}: {str(error).rstrip('.')}."
            self._next_try = time.monotonic() + _RETRY_SECONDS
            raise StorageError(self.trouble) from None


class IterateOutbox(Outbox):
    """Passes on an iterate at most `every` so many seconds, and a large model as changes."""

    def __init__(self, uri: str, sink: Sink, every: float) -> None:
        super().__init__(uri, sink)
        self._every = every
        self._due = 0.0
        self._encoder = ChangeEncoder()

    @property
    def wants_every_iterate(self) -> bool:
        return self._every == 0 and not self._encoder.pause

    def offer(self, iterates: Sequence[Result], last: bool) -> None:
        now = time.monotonic()
        if now < self._due and not last:
            return
        large = is_large(iterates[-1])
        if len(self.waiting) >= (2 if large else _MOST_ITERATES):
            # Changes would refer to a record that was never written, so the next is whole.
            self.waiting = [] if large else self.waiting[1::2]
            self._encoder = ChangeEncoder()
        chosen = iterates[-1:] if self._every or large else iterates
        self.put([self._encoder.encode(iterate) for iterate in chosen])
        self._due = now + max(self._every, self._encoder.pause)
