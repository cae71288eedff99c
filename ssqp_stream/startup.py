"""Start-up of a process that is ours alone: the command's, or an actor's."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Hide what is made here from the cycle collector, for good.

    Imports make some 200,000 objects. Each full collection would pause for tens of milliseconds to find them all alive.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
