"""Turns SIGINT and SIGTERM into a request to stop after the round."""

import logging
import os
import signal
import threading
from types import FrameType
from typing import Any, Self

import pyarrow as pa

# Seconds after SIGTERM at which a job that is stuck ends as in a crash. Supervisors commonly allow 30.
_GRACE = 20.0


def _abandon() -> None:
    logging.getLogger("ssqp").error("The job did not stop within %g s, so it ends at its last checkpoint.", _GRACE)
    os._exit(1)


class Stop:
    """Until the job is `running`, a signal interrupts it. Then the first sets `requested`, and a second interrupts."""

    def __init__(self) -> None:
        self.requested = self.running = False
        self._before: dict[int, Any] = {}
        self._watchdog = threading.Timer(_GRACE, _abandon)
        self._watchdog.daemon = True

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
            # While it reads CSV, pyarrow would take the signal for itself, and fail the read.
            pa.enable_signal_handlers(False)
        self.claim()
        return self

    def claim(self) -> None:
        """Install the handlers, again if a library has put in its own."""
        for number in self._before:
            signal.signal(number, self._handle)

    def __exit__(self, *error: object) -> None:
        self._watchdog.cancel()
        if self._before:
            pa.enable_signal_handlers(True)
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.requested or (number == signal.SIGINT and not self.running):
            raise KeyboardInterrupt
        self.requested = True
        if number == signal.SIGTERM:
            self._watchdog.start()
            if not self.running:
                raise SystemExit(128 + number)
