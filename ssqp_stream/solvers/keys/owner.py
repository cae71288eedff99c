"""A worker as the owner of some shards: it learns their rows, and gives up copies of them for snapshots."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import Served
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman.tracker import IMMEDIATE
from ssqp_stream.solvers.keys.entries import Entries
from ssqp_stream.solvers.keys.frozen import FrozenShards
from ssqp_stream.solvers.keys.key_bank import KeyBank, Revision
from ssqp_stream.solvers.keys.parcels import Parcel, parcel
from ssqp_stream.solvers.keys.prior import Evidence, Moments, Prior
from ssqp_stream.solvers.keys.routing import RoutedRows
from ssqp_stream.solvers.keys.shards import SHARDS, KeyStates
from ssqp_stream.solvers.online.workers import Version, WorkerState
from ssqp_stream.solvers.settings import Settings

_NAME = "keys"
# Keys move to a revised problem so many at a time, which bounds the copies on the way.
_REVISED_KEYS = 4096


class Delivery(NamedTuple):
    """One reader's rows for this owner."""

    start: int  # the number in the stream of the first row that the reader read in the round
    rows: Parcel[RoutedRows]


class Touched(NamedTuple):
    """The keys whose entries a call has changed. New keys take the next places in the owner's bank."""

    places: Array
    entries: Entries
    new_keys: list[str]
    first_rows: Array  # of the new keys
    sums: Array  # the kernels'
    refused: Sequence[Rows] = ()  # of keys past the limit


def _new_bank(program: Program, settings: Settings, prior: Prior | None) -> KeyBank:
    """On its own copy of the program, since another worker may be a thread, and what Ray delivers is read-only."""
    # A user's constraint may hold something that cannot be copied, such as a lock.
    with suppress(TypeError):
        program = deepcopy(program)
    return KeyBank(program, settings, prior)


class Owner:
    """It knows which of its shards have changed since they were last frozen."""

    def __init__(self, program: Program, settings: Settings, prior: Prior | None) -> None:
        self._problem = program, settings
        self._bank = _new_bank(program, settings, prior)
        self._changed = np.zeros(SHARDS, bool)
        self._frozen: FrozenShards | None = None

    def _touched(self, places: Array, first_new: int) -> Touched:
        bank = self._bank
        new = bank.states[first_new:]
        return Touched(places, bank.entries(places), new.keys.tolist(), new.first_rows.copy(), bank.take_sums())

    def learn(self, deliveries: Sequence[Delivery]) -> Touched:
        starts = [delivery.start for delivery in deliveries]
        return self._learn(starts, [delivery.rows.open() for delivery in deliveries], IMMEDIATE)

    def replay(self, start: int, rows: RoutedRows, served: Served) -> tuple[Touched, Array]:
        """Also returns the table of predictions, filled in."""
        served = served._replace(table=served.table.copy())
        return self._learn([start], [rows], served), served.table

    def _learn(self, starts: Sequence[int], parts: Sequence[RoutedRows], served: Served) -> Touched:
        bank = self._bank
        before = len(bank)
        places = [bank.places_of(part.keys, start + part.first_rows) for start, part in zip(starts, parts, strict=True)]
        touched = np.unique(np.concatenate(places))
        owners = [np.searchsorted(touched, known)[part.codes] for known, part in zip(places, parts, strict=True)]
        known = touched[touched >= 0]
        self._before_changing(known)
        bank.learn([block for part in parts for block in part.blocks], np.concatenate(owners), touched, served)
        refused = [part.with_keys(own < 0) for part, own in zip(parts, places, strict=True) if (own < 0).any()]
        return self._touched(known, before)._replace(refused=refused)

    def _before_changing(self, places: Array) -> None:
        if self._frozen:
            self._frozen.preserve(places)
        self._changed[self._bank.states.shards[places]] = True

    def add_keys(self, keys: list[str], first_rows: Array) -> Touched:
        """Give them models before they have rows."""
        before = len(self._bank)
        places = self._bank.places_of(keys, first_rows)
        places = places[places >= 0]
        self._before_changing(places)
        self._bank.solve(places)
        return self._touched(places, before)

    def moments(self, shards: int) -> Moments:
        return self._bank.moments(shards)

    def evidence(self, shards: int, prior: Prior) -> Evidence:
        return self._bank.evidence(shards, prior)

    def use_prior(self, prior: Prior) -> Touched:
        places = np.arange(len(self._bank))
        self._before_changing(places)
        self._bank.use_prior(prior)
        self._bank.solve(places)
        return self._touched(places, len(places))

    def remove(self, keys: Collection[str]) -> Touched:
        """The others all come as new keys."""
        earlier = self._bank.states
        leaving = np.fromiter(map(keys.__contains__, earlier.keys.tolist()), bool, len(earlier))
        self._changed[earlier.shards[leaving]] = True
        self._bank = _new_bank(*self._problem, self._bank.prior)
        staying = np.flatnonzero(~leaving)
        for start in range(0, len(staying), _REVISED_KEYS):
            self._adopt(earlier[staying[start : start + _REVISED_KEYS]], Revision((), same_problem=True))
        return self._touched(np.arange(len(staying)), 0)

    def restore(self, shards: Sequence[bytes], revision: Revision) -> Touched:
        before = len(self._bank)
        for data in shards:
            self._adopt(KeyStates.decoded(data), revision)
        return self._touched(np.arange(before, len(self._bank)), before)

    def revise(self, program: Program, settings: Settings, prior: Prior | None, revision: Revision) -> Touched:
        """Go on with other columns or constraints. Every key keeps its place."""
        earlier = self._bank.states
        self._problem = program, settings
        self._bank = _new_bank(program, settings, prior)
        self._bank.check_room(len(earlier))
        for start in range(0, len(earlier), _REVISED_KEYS):
            self._adopt(earlier[start : start + _REVISED_KEYS], revision)
        return self._touched(np.arange(len(earlier)), len(earlier))

    def _adopt(self, states: KeyStates, revision: Revision) -> None:
        if len(states) and self._bank.adopt(states, revision):
            self._changed[states.shards] = True

    def freeze(self) -> bool:
        """Whether there is anything to collect. Shards that the last freeze has yet to give up count as changed."""
        if self._frozen:
            self._changed |= self._frozen.waiting
        self._frozen = FrozenShards(self._bank.states, self._changed) if self._changed.any() else None
        self._changed = np.zeros(SHARDS, bool)
        return self._frozen is not None

    def collect(self, wanted_bytes: int) -> tuple[dict[int, Parcel[bytes]], bool]:
        """Some shards as they were at the freeze, and whether there are more."""
        collected = {}
        while self._frozen and wanted_bytes > 0:
            shard, states = self._frozen.pop()
            data = states.encoded()
            collected[shard] = parcel(data, len(data))
            wanted_bytes -= len(data)
            if not self._frozen.waiting.any():
                self._frozen = None
        return collected, self._frozen is not None


def start_owner(kept: WorkerState, version: Version, program: Program, settings: Settings, prior: Prior | None) -> None:
    """The worker begins with no keys."""
    kept.keep(_NAME, version, Owner(program, settings, prior))


def call_owner(kept: WorkerState, version: Version, method: Callable[..., Any], *arguments: Any) -> Any:
    return method(kept.advance(_NAME, version), *arguments)
