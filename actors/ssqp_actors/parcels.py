"""Parcels in Ray's object store, so that rows and shards are not copied through the solver."""

from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import ObjectLostError

from ssqp_stream.errors import WorkerStateLostError


@dataclass(frozen=True)
class StoredParcel:
    """Its value lasts as long as the actor that made it."""

    reference: Any

    @classmethod
    def of(cls, value: Any) -> "StoredParcel":
        return cls(ray.put(value))

    def open(self) -> Any:
        try:
            return ray.get(self.reference)
        except ObjectLostError:
            raise WorkerStateLostError("A worker was lost with what it had to pass on.") from None
