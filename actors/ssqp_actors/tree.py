"""The workers as a tree: each passes a call on to a few others, and combines their replies with its own.

So no process handles more than a few messages in a round. A parent's number is always below its children's, so two
workers never wait for each other, even while a lost solver's calls are still on their way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from ray import cloudpickle

# The children of a node. More would cost each node more messages, and fewer would add levels.
FAN_OUT = 4
Calls = Mapping[int, tuple[Any, ...]]


def branches(calls: Calls, fan_out: int) -> list[Calls]:
    """Up to `fan_out` runs of workers, in their order. The first of each is its root."""
    ordered = sorted(calls)
    count = min(fan_out, len(calls))
    edges = [len(ordered) * k // count for k in range(count + 1)] if count else []
    return [{worker: calls[worker] for worker in ordered[start:stop]} for start, stop in pairwise(edges)]


@dataclass
class Peers:
    """Every worker's handle. They stay pickled until they are needed, since a node calls few of them."""

    pickled: Sequence[bytes]
    _handles: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, workers: Sequence[Any]) -> "Peers":
        return cls([cloudpickle.dumps(worker) for worker in workers])

    def __getitem__(self, worker: int) -> Any:
        if worker not in self._handles:
            self._handles[worker] = cloudpickle.loads(self.pickled[worker])
        return self._handles[worker]
