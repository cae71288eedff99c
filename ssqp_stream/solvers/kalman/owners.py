"""The owners of the keys, as the solver calls them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.kalman.key_bank import Revision
from ssqp_stream.solvers.kalman.owner import Delivery, Owner, Touched, call_owner, start_owner
from ssqp_stream.solvers.kalman.parcels import Parcel
from ssqp_stream.solvers.kalman.routing import RoutedReport, owner_of
from ssqp_stream.solvers.online.workers import Version, Workers
from ssqp_stream.solvers.settings import Settings

# About what one call collects from a worker, and from all. Learning waits for it.
_COLLECTED_BYTES_EACH = 1 << 24
_COLLECTED_BYTES = 1 << 26


class Owners:
    """It knows the version that each worker must have. Replies are by worker."""

    def __init__(self, workers: Workers, program: Program, settings: Settings) -> None:
        self._workers = workers
        self._versions = dict.fromkeys(range(workers.size), Version.first())
        self._frozen: list[int] = []  # the workers that have shards to collect
        workers.apply(start_owner, {worker: (version, program, settings) for worker, version in self._versions.items()})

    def _call(self, method: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        calls = {worker: (self._versions[worker], method, *arguments[worker]) for worker in sorted(arguments)}
        for worker in calls:
            self._versions[worker] = self._versions[worker].following()
        return self._workers.apply(call_owner, calls) if calls else {}

    def learn(self, reports: Sequence[RoutedReport], start: int) -> dict[int, Touched]:
        """`start` is the number in the stream of the round's first row."""
        deliveries = defaultdict(list)
        for report in reports:
            for worker, rows in report.parcels.items():
                deliveries[worker].append(Delivery(start, rows))
            start += report.count
        return self._call(Owner.learn, {worker: (given,) for worker, given in deliveries.items()})

    def restore(self, shards: Mapping[int, bytes], revision: Revision) -> dict[int, Touched]:
        shares = defaultdict(list)
        for shard, data in shards.items():
            shares[owner_of(shard, self._workers.size)].append(data)
        return self._call(Owner.restore, {worker: (share, revision) for worker, share in shares.items()})

    def revise(self, program: Program, settings: Settings, revision: Revision) -> dict[int, Touched]:
        return self._call(Owner.revise, dict.fromkeys(self._versions, (program, settings, revision)))

    def freeze(self) -> None:
        replies = self._call(Owner.freeze, dict.fromkeys(self._versions, ()))
        self._frozen = [worker for worker, waiting in replies.items() if waiting]

    def collect(self) -> tuple[dict[int, Parcel[bytes]], bool]:
        """Some of the frozen shards, and whether there are more."""
        asked = self._frozen[: _COLLECTED_BYTES // _COLLECTED_BYTES_EACH]
        collected = {}
        for worker, (shards, more) in self._call(Owner.collect, dict.fromkeys(asked, (_COLLECTED_BYTES_EACH,))).items():
            collected.update(shards)
            if not more:
                self._frozen.remove(worker)
        return collected, bool(self._frozen)
