"""What the decoders of framed messages have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ssqp_stream.io.base import Fault
from ssqp_stream.io.records import from_typed_objects


class Schemas(ABC):
    """Where a decoder finds the schemas that its own refers to."""

    @abstractmethod
    def ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Call the registry's client. Raises LookupError if the registry does not have what is asked for."""

    @abstractmethod
    def schema(self, prefix: bytes, **options: Any) -> Any:
        """The one that a message's first bytes name."""

    @abstractmethod
    def decoders(self) -> list["Decoder"]:
        """Of the schemas that the topic's messages have named so far, the latest first."""

    @abstractmethod
    def latest(self) -> Any:
        """The latest schema of the topic's own subject, or None."""


class Decoder(ABC):
    """Of whole messages that have one schema. It is made from their prefix, the schema, and the `Schemas`."""

    kind: str

    @abstractmethod
    def record(self, value: bytes) -> dict[str, Any]: ...

    def records(self, values: Sequence[bytes], columns: Sequence[str] | None) -> list[dict[str, Any] | Fault]:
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
        records: Any = self.records(values, columns)
        alike = set(map(type, records)) == {dict} and len(set(map(tuple, records))) == 1
        return from_typed_objects(records, columns) if alike else None
