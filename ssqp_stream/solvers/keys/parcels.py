"""Large values that pass from one process to another, by way of a third that does not need them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

Value = TypeVar("Value")
Content = TypeVar("Content", covariant=True)

# Below this many bytes, a copy is faster than a reference.
_LEAST_REFERRED = 1 << 17


class Parcel(Protocol[Content]):
    """A handle on a value."""

    def open(self) -> Content:
        """Its arrays may be read-only. Raises WorkerStateLostError if it was lost with the process that made it."""


@dataclass(frozen=True)
class _ByValue(Generic[Value]):
    """A parcel that travels with its value."""

    value: Value

    def open(self) -> Value:
        return self.value


_wrap_large: Callable[[Any], Parcel[Any]] = _ByValue


def send_by_reference(wrap: Callable[[Any], Parcel[Any]]) -> None:
    """An engine that has an object store calls this in each process that it starts."""
    global _wrap_large
    _wrap_large = wrap


def parcel(value: Value, size: int) -> Parcel[Value]:
    """`size` is about the value's bytes."""
    return _ByValue(value) if size < _LEAST_REFERRED else _wrap_large(value)
