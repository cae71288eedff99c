"""What the decoders of framed messages have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ssqp_stream.io.base import Fault
from ssqp_stream.io.records import from_typed_objects

HEADER = 5


class Schemas(ABC):
    """Where a decoder finds the schemas that its own refers to."""

    @abstractmethod
    def ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Call the registry's client."""


class Decoder(ABC):
    """Of whole messages that have one schema. It is made from that schema's id, the schema, and the `Schemas`."""

    kind: str

    @abstractmethod
    def record(self, value: bytes) -> dict[str, Any]: ...

    def records(self, values: Sequence[bytes]) -> list[dict[str, Any] | Fault]:
        records: list[dict[str, Any] | Fault] = []
        for value in values:
            try:
                records.append(self.record(value))
            except Exception:
                # Damaged bytes can make a decoder raise anything.
                records.append(Fault(f"the message does not fit its {self.kind} schema", value.hex()))
        return records

    def table(self, values: Sequence[bytes], columns: Sequence[str] | None) -> pa.Table | None:
        """None unless every message is sound, and has the same fields."""
        records: Any = self.records(values)
        alike = set(map(type, records)) == {dict} and len(set(map(tuple, records))) == 1
        return from_typed_objects(records, columns) if alike else None
