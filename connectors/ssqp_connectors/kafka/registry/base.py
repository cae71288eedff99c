"""What the decoders of framed messages have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from ssqp_stream.io.base import Fault

HEADER = 5
# From whole messages of one schema, a record or a fault for each.
Decoder = Callable[[Sequence[bytes]], Sequence[dict[str, Any] | Fault]]


class Schemas(ABC):
    """Where a decoder finds the schemas that its own refers to."""

    @abstractmethod
    def ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Call the registry's client."""


def one_by_one(
    decode: Callable[[bytes], dict[str, Any]], kind: str, values: Sequence[bytes]
) -> list[dict[str, Any] | Fault]:
    records: list[dict[str, Any] | Fault] = []
    for value in values:
        try:
            records.append(decode(value))
        except Exception:
            # Damaged bytes can make a decoder raise anything.
            records.append(Fault(f"the message does not fit its {kind} schema", value.hex()))
    return records
