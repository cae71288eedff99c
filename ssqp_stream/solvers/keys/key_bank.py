"""The models of one worker's keys. Each key learns as if its rows were the whole stream."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.kernels.tracking.keys.evidence import add_evidence
from ssqp_stream.kernels.tracking.layout import CLOCK, MODEL, ROWS, Bank, Served
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman import banks
from ssqp_stream.solvers.kalman.tracker import TARGET, packed
from ssqp_stream.solvers.keys.entries import Entries
from ssqp_stream.solvers.keys.prior import Evidence, Moments, Prior
from ssqp_stream.solvers.keys.shards import KeyStates, shards_of
from ssqp_stream.solvers.keys.variants import Variant, named_programs
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.settings import Settings

# The limits of one worker.
MOST_KEYS = 1_000_000
_MOST_BYTES = 1 << 31
# Copying more than this would be a pause, so a larger bank has room for all the keys that it may ever have.
_MOST_COPIED_BYTES = 1 << 25


class Revision(NamedTuple):
    """What has happened to the problem since some keys' states were reached."""

    changes: Sequence[ColumnChange]  # other than new columns at the end
    same_problem: bool


class KeyBank:
    """A key has a place, which is its index in every array and never changes."""

    def __init__(self, program: Program, settings: Settings, prior: Prior | None = None) -> None:
        assert isinstance(program.objective, LinearModel)
        self._program = program
        self._settings = settings
        self._model = program.objective
        named = named_programs(program)
        self._variants = [Variant(program, settings), *(Variant(own, settings) for _, own, _ in named)]
        self._named = {key: number for number, (keys, _, _) in enumerate(named, 1) for key in keys}
        self.use_prior(prior)
        tracker = self._variants[0].tracker
        self._blank = banks.blank(1, tracker.size, tracker.filters)
        self._bytes_each = sum(part.nbytes for part in self._blank)
        self._most_keys = min(MOST_KEYS, _MOST_BYTES // self._bytes_each)
        self._places: dict[str, int] = {}
        self._room = self._zeros(0)
        self.states = self._room

    def __len__(self) -> int:
        return len(self.states)

    def use_prior(self, prior: Prior | None) -> None:
        """For what is learnt or solved from now on."""
        self.prior = prior
        for variant in self._variants:
            variant.use_prior(prior)

    def _by_variant(self, places: Array) -> Iterator[tuple[Variant, Array | slice]]:
        """Each variant that some of these keys have, and where those are among them."""
        if not self._named:
            yield self._variants[0], slice(None)
            return
        numbers = np.zeros(len(self), np.int64)
        for key, number in self._named.items():
            if key in self._places:
                numbers[self._places[key]] = number
        for number in np.unique(numbers[places]).tolist():
            yield self._variants[number], np.flatnonzero(numbers[places] == number)

    def take_sums(self) -> Array:
        """The kernels'."""
        return np.asarray(np.sum([variant.tracker.take_sums() for variant in self._variants], axis=0))

    def _zeros(self, count: int) -> KeyStates:
        """Zeros that are never written take no memory."""
        return KeyStates(
            keys=np.empty(count, object),
            shards=np.zeros(count, np.uint8),
            first_rows=np.zeros(count, np.int64),
            models=np.zeros((count, self._model.size)),
            banks=Bank(*(np.zeros((count, *part.shape[1:])) for part in self._blank)),
        )

    def check_room(self, count: int) -> None:
        """For keys that have been learnt on fewer columns."""
        if count > self._most_keys:
            raise InputError(
                f"New levels give the model {self._model.width:,} columns, and a worker's {count:,} keys would then"
                f" pass the limit of 2 GiB, which allows {self._most_keys:,}. List the levels in [model] levels, or"
                " raise [run] workers."
            )

    def _append(self, keys: list[str]) -> Array:
        """The places of these new keys, where all is 0."""
        before = len(self)
        count = before + len(keys)
        if count > self._most_keys:
            raise InputError(
                f"[model] key has over {self._most_keys:,} values for one worker, which is the limit for a model of"
                f" {self._model.width:,} columns. Check the column, or raise [run] workers."
            )
        if count > len(self._room):
            small = 2 * count * self._bytes_each <= _MOST_COPIED_BYTES
            self._room = self._zeros(2 * count if small else self._most_keys)
            self._room[:before] = self.states
        self.states = self._room[:count]
        self._places.update(zip(keys, range(before, count), strict=True))
        return np.arange(before, count)

    def places_of(self, keys: list[str], first_rows: Array) -> Array:
        """Of distinct keys. One that is new gets a model, and keeps its entry of `first_rows`.

        If keys past the limit are to cost only their own rows, their place is −1.
        """
        places = np.fromiter(map(self._places.get, keys, repeat(-1)), np.int64, len(keys))
        unknown = np.flatnonzero(places < 0)
        if self._program.keying.refuses_rows:
            unknown = np.sort(unknown[np.argsort(first_rows[unknown])[: self._most_keys - len(self)]])
        if len(unknown):
            new_keys = np.array(keys, object)[unknown]
            added = slice(len(self), None)
            places[unknown] = self._append(new_keys.tolist())
            states = self.states[added]
            states.keys[:] = new_keys
            states.shards[:] = shards_of(new_keys)
            states.first_rows[:] = first_rows[unknown]
            states.banks.scalars[:] = self._blank.scalars
            states.banks.columns[:, MODEL, :-1] = self._variants[0].start
        return places

    def learn(self, blocks: Sequence[Rows], owners: Array, touched: Array, served: Served) -> None:
        """Row i, counted across the blocks, is of the key at `touched[owners[i]]`. A place of −1 rejects its rows."""
        # Each key's rows together and in order, so that its state stays in the cache. Short integers sort fastest.
        order = np.argsort(owners.astype(np.min_scalar_type(len(touched))), kind="stable")
        block = packed(blocks, self._model.width).take(order, axis=0)
        places = touched[owners[order]]
        refused = np.searchsorted(places, 0)
        block[:refused, TARGET] = np.nan
        places[:refused] = 0
        slots = served.slots[order] if len(served.slots) else None
        for variant, rows in self._by_variant(places):
            own = served if slots is None else served._replace(slots=slots[rows])
            variant.tracker.learn(self.states.banks, block[rows], places[rows], own)
        self._finish(touched[touched >= 0])

    def _finish(self, places: Array) -> None:
        for variant, among in self._by_variant(places):
            self.states.models[places[among]] = variant.finished(self.states.banks, places[among])

    def solve(self, places: Array) -> None:
        """Find these keys' models again, after a change to the problem or to the prior."""
        for variant, among in self._by_variant(places):
            variant.solve(self.states.banks, places[among])
        self._finish(places)

    def adopt(self, states: KeyStates, revision: Revision) -> bool:
        """Take in further keys, which are left as they were. Returns whether their states had to change."""
        places = self._append(states.keys.tolist())
        resized = self._on_present_columns(states.banks, revision.changes)
        same_shape = resized.estimates.shape == states.banks.estimates.shape
        infeasible = (len(variant.infeasible(states.models[among])) for variant, among in self._by_variant(places))
        if revision.same_problem and same_shape and not any(infeasible):
            self.states[places] = replace(states, banks=resized)
            return False
        self.states[places] = replace(states, banks=resized, models=np.zeros(self._model.size))
        self.solve(places)
        return True

    def _on_present_columns(self, given: Bank, changes: Sequence[ColumnChange]) -> Bank:
        for change in changes:
            widened = banks.reshaped(given, change.before + 1, given.covariances.shape[1])
            given = banks.on_columns(widened, change)
        resized = banks.reshaped(given, self._blank.factor.shape[1], self._blank.covariances.shape[1])
        if not self._settings.memory_seconds:
            resized.scalars[:, CLOCK] = np.nan
        return resized

    def entries(self, places: Array) -> Entries:
        states = self.states
        if not self._named:
            return self._variants[0].entries(states.banks, places, states.models[places])
        entries = self._variants[0].entries(states.banks, places[:0], states.models[:0]).with_room(len(places))
        for variant, among in self._by_variant(places):
            entries.put(among, variant.entries(states.banks, places[among], states.models[places[among]]))
        return entries

    def _sample(self, shards: int) -> Array:
        return np.flatnonzero((self.states.shards < shards) & (self.states.banks.scalars[:, ROWS] > 0))

    def moments(self, shards: int) -> Moments:
        """Of the keys in the first so many shards."""
        return Moments.of(self.states.banks, self._sample(shards))

    def evidence(self, shards: int, prior: Prior) -> Evidence:
        """What the keys in the first so many shards say of this prior."""
        found = Evidence.none(len(prior.table) - 1)
        tracker = replace(self._variants[0].tracker).with_prior(prior.table)
        tracker.visit(add_evidence, self.states.banks, self._sample(shards), *found)
        return found
