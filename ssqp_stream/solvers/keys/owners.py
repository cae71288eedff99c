"""The owners of the keys, as the solver calls them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.keys.key_bank import Revision
from ssqp_stream.solvers.keys.owner import Delivery, Owner, Touched, call_owner, start_owner
from ssqp_stream.solvers.keys.parcels import Parcel
from ssqp_stream.solvers.keys.prior import Evidence, Moments, Prior
from ssqp_stream.solvers.keys.routing import RoutedReport, by_owner, owner_of, owners_of
from ssqp_stream.solvers.keys.shards import grouped
from ssqp_stream.solvers.online.timeline import Timeline
from ssqp_stream.solvers.online.workers import Versions, Workers
from ssqp_stream.solvers.settings import Settings

# About what one call collects from a worker, and from all. Learning waits for it.
_COLLECTED_BYTES_EACH = 1 << 24
_COLLECTED_BYTES = 1 << 26


class Owners:
    """It knows the version that each worker must have. Replies are by worker."""

    def __init__(self, workers: Workers, program: Program, settings: Settings, prior: Prior | None) -> None:
        self._workers = workers
        self._versions = Versions()
        self._frozen: list[int] = []  # the workers that have shards to collect
        arguments = self._versions.first, program, settings, prior
        workers.apply(start_owner, dict.fromkeys(range(workers.size), arguments))

    def _call(self, method: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        calls = {worker: (self._versions.for_call(worker), method, *arguments[worker]) for worker in sorted(arguments)}
        return self._workers.apply(call_owner, calls) if calls else {}

    def learn(self, reports: Sequence[RoutedReport], start: int) -> dict[int, Touched]:
        """`start` is the number in the stream of the round's first row."""
        deliveries = defaultdict(list)
        for report in reports:
            for worker, rows in report.parcels.items():
                deliveries[worker].append(Delivery(start, rows))
            start += report.count
        return self._call(Owner.learn, {worker: (given,) for worker, given in deliveries.items()})

    def replay(self, timeline: Timeline, start: int) -> dict[int, Touched]:
        """As `learn`. Each owner is sent its own part of the timeline's table, and that is filled in from its reply."""
        served = timeline.served
        calls = {}
        owned_slots = {}
        for worker, (places, rows) in by_owner([timeline.rows], self._workers.size).items():
            owned_slots[worker], slots = np.unique(served.slots[places], return_inverse=True)
            calls[worker] = (start, rows, served._replace(slots=slots, table=served.table[owned_slots[worker]]))
        replies = self._call(Owner.replay, calls)
        for worker, (_, table) in replies.items():
            served.table[owned_slots[worker]] = table
        return {worker: touched for worker, (touched, _) in replies.items()}

    def restore(self, shards: Mapping[int, bytes], revision: Revision) -> dict[int, Touched]:
        shares = defaultdict(list)
        for shard, data in shards.items():
            shares[owner_of(shard, self._workers.size)].append(data)
        return self._call(Owner.restore, {worker: (share, revision) for worker, share in shares.items()})

    def _call_all(self, method: Callable[..., Any], *arguments: Any) -> dict[int, Any]:
        return self._call(method, dict.fromkeys(range(self._workers.size), arguments))

    def revise(
        self, program: Program, settings: Settings, prior: Prior | None, revision: Revision
    ) -> dict[int, Touched]:
        return self._call_all(Owner.revise, program, settings, prior, revision)

    def add_keys(self, keys: Sequence[str], first_rows: Array) -> dict[int, Touched]:
        labels = np.array(keys, object)
        owned = grouped(owners_of(labels, self._workers.size))
        return self._call(Owner.add_keys, {k: (labels[own].tolist(), first_rows[own]) for k, own in owned})

    def remove(self, keys: Collection[str]) -> dict[int, Touched]:
        return self._call_all(Owner.remove, keys)

    def moments(self, shards: int) -> Moments:
        return Moments.joined([*self._call_all(Owner.moments, shards).values()])

    def evidence(self, shards: int, prior: Prior) -> Evidence:
        return Evidence.total([*self._call_all(Owner.evidence, shards, prior).values()])

    def use_prior(self, prior: Prior) -> dict[int, Touched]:
        return self._call_all(Owner.use_prior, prior)

    def freeze(self) -> None:
        replies = self._call_all(Owner.freeze)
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
