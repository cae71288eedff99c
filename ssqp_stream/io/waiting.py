"""How a source that is waiting for its first rows says why, before it has a reader through which to say so."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str | None], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Wait:
    """One wait for first rows."""

    def __init__(self, place: str) -> None:
        self._place = place
        self._said = ""

    def report(self, trouble: str | None) -> None:
        if listener := _listener.get():
            listener(trouble)
        text = trouble if trouble and not listener else f"Waiting for the first rows in {self._place}."
        if text != self._said:
            logging.getLogger("ssqp").warning(text)
        self._said = text
