"""Fans iterates out to subscribers. The solver leaves the newest here and never waits for anyone."""

import asyncio
import json
import time
from collections import deque
from collections.abc import AsyncIterator

from starlette.concurrency import run_in_threadpool

from ssqp_stream.io.changes import ChangeEncoder, is_large, summarised
from ssqp_stream.result import Result

_KEEP_ALIVE = 5.0
# A page that has just opened is shown a history, with an iterate every so many seconds.
_HISTORY_EVERY = 0.2
# The most iterates in that history.
_HISTORY_COUNT = 600
# The most bytes in that history.
_HISTORY_BYTES = 1 << 23


class Hub:
    """The newest iterate and a short history, owned by the server's event loop."""

    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()
        self.subscribers = 0
        self._history: deque[bytes] = deque()
        self._pending: Result | None = None
        self._newest: Result | None = None
        self._event = b""
        self._recorded = self._arrived = 0.0
        self._closed = False
        self._changed = asyncio.Event()
        self._timer = self.loop.call_later(_KEEP_ALIVE, self._wake)

    def publish(self, iterate: Result) -> None:
        """From any thread."""
        self._pending = iterate
        self.loop.call_soon_threadsafe(self._wake)

    def close(self) -> None:
        self.loop.call_soon_threadsafe(self._wake, True)

    def _wake(self, closing: bool = False) -> None:
        self._closed |= closing
        if (iterate := self._pending) and not self._event.startswith(f"id: {iterate['version']}\n".encode()):
            self._newest = iterate
            now = time.monotonic()
            if self._recorded < self._arrived <= now - _HISTORY_EVERY:
                # The last iterate before a pause was the model throughout that pause.
                self._record()
            self._arrived = now
            self._event = _event(summarised(iterate))
            if now - self._recorded >= _HISTORY_EVERY:
                self._recorded = now
                self._record()
        changed = self._changed
        self._changed = asyncio.Event()
        changed.set()
        # One timer wakes all idle subscribers. A timeout for each would cost as much as writing to it.
        self._timer.cancel()
        self._timer = self.loop.call_later(_KEEP_ALIVE, self._wake)

    def _record(self) -> None:
        text = self._event.partition(b"data: ")[2].rstrip()
        self._history.append(text)
        while len(self._history) > min(_HISTORY_COUNT, max(2, _HISTORY_BYTES // len(text))):
            self._history.popleft()

    def history(self) -> bytes:
        return b"[" + b",".join(self._history) + b"]"

    async def stream(self, summaries: bool) -> AsyncIterator[bytes]:
        """With `summaries`, a large model's coefficients are left out. Otherwise they go as changes."""
        self.subscribers += 1
        try:
            sent = b""
            encoder = ChangeEncoder()
            yield b": ssqp-stream\n\n"
            while self._event != sent or not self._closed:
                if self._event == sent:
                    await self._changed.wait()
                if self._event == sent:
                    yield b": idle\n\n"
                    continue
                sent = self._event
                iterate = self._newest
                if summaries or iterate is None or not is_large(iterate):
                    yield sent
                    continue
                yield await run_in_threadpool(lambda sent=iterate: _event(encoder.encode(sent)))
                due = time.monotonic() + encoder.pause
                while time.monotonic() < due and not self._closed:
                    await asyncio.sleep(min(0.05, encoder.pause))
        finally:
            self.subscribers -= 1


def _event(record: Result) -> bytes:
    return f"id: {record['version']}\ndata: {json.dumps(record)}\n\n".encode()
