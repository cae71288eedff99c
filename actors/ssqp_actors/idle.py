"""Work that an actor does between two calls."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class IdleWork:
    """Repeats a short step in a thread, for as long as it returns True and no call is being served."""

    def __init__(self, step: Callable[[], bool]) -> None:
        self._step = step
        self._busy = threading.Lock()
        self._due = threading.Event()
        self._calling = False
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        while self._due.wait():
            with self._busy:
                if self._calling or not self._step():
                    self._due.clear()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._calling = True
        try:
            with self._busy:
                yield
        finally:
            with self._busy:
                self._calling = False
                self._due.set()
