"""The models of one worker's keys. Each key learns as if its rows were the whole stream."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.kernels.tracking.layout import CLOCK, INFEASIBLE, MODEL, QPS, ROWS, Bank, Served
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman import banks
from ssqp_stream.solvers.kalman.entries import Entries, constraint_excess
from ssqp_stream.solvers.kalman.method import finished_model, is_compiled
from ssqp_stream.solvers.kalman.shards import KeyStates, shards_of
from ssqp_stream.solvers.kalman.tracker import FEATURES, Tracker, packed
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

# The limits of one worker.
MOST_KEYS = 1_000_000
_MOST_BYTES = 1 << 31
# Copying more than this would be a pause, so a larger bank has room for all the keys that it may ever have.
_MOST_COPIED_BYTES = 1 << 25
# Held while constraints are evaluated. Workers may be threads, and a user's function need not be safe on several.
_EVALUATING = threading.Lock()


class Revision(NamedTuple):
    """What has happened to the problem since some keys' states were reached."""

    changes: Sequence[ColumnChange]  # other than new columns at the end
    same_problem: bool


class KeyBank:
    """A key has a place, which is its index in every array and never changes."""

    def __init__(self, program: Program, settings: Settings) -> None:
        assert isinstance(program.objective, LinearModel)
        self._program = program
        self._settings = settings
        self._model = program.objective
        with _EVALUATING:
            self.tracker = Tracker.of(program, settings, None)
        self._blank = banks.blank(1, self.tracker.size, self.tracker.filters)
        self._blank.columns[:, MODEL, :-1] = banks.intercept_first(Iterate.first(program).x, self._model.intercept)
        self._bytes_each = sum(part.nbytes for part in self._blank)
        self._most_keys = min(MOST_KEYS, _MOST_BYTES // self._bytes_each)
        self._places: dict[str, int] = {}
        self._room = self._zeros(0)
        self.states = self._room

    def __len__(self) -> int:
        return len(self.states)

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
        """Of distinct keys. One that is new gets a model, and keeps its entry of `first_rows`."""
        places = np.fromiter(map(self._places.get, keys, repeat(-1)), np.int64, len(keys))
        unknown = np.flatnonzero(places < 0)
        if len(unknown):
            new_keys = np.array(keys, object)[unknown]
            added = slice(len(self), None)
            places[unknown] = self._append(new_keys.tolist())
            states = self.states[added]
            states.keys[:] = new_keys
            states.shards[:] = shards_of(new_keys)
            states.first_rows[:] = first_rows[unknown]
            states.banks.scalars[:] = self._blank.scalars
            states.banks.columns[:, MODEL] = self._blank.columns[:, MODEL]
        return places

    def learn(self, blocks: Sequence[Rows], owners: Array, touched: Array, served: Served) -> None:
        """Row i, counted across the blocks, is of the key at `touched[owners[i]]`."""
        # Each key's rows together and in order, so that its state stays in the cache. Short integers sort fastest.
        order = np.argsort(owners.astype(np.min_scalar_type(len(touched))), kind="stable")
        block = packed(blocks, self._model.width).take(order, axis=0)
        if len(served.slots):
            served = served._replace(slots=served.slots[order])
        self.tracker.learn(self.states.banks, block, touched[owners[order]], served)
        self._finish(touched)

    def _finish(self, places: Array) -> None:
        """Publish these keys' blends, under what the kernels' QP leaves out."""
        constraints = self._program.constraints
        states = self.states
        blends = banks.intercept_last(states.banks.columns[places, MODEL, :-1], self._model.intercept)
        states.models[places] = constraints.clip(blends)
        if is_compiled(self._program):
            places = places[states.banks.scalars[places, INFEASIBLE] > 0]
        penalised = self._program.regulariser.l1.any()
        with _EVALUATING:
            for place in places.tolist():
                if penalised or not constraints.is_feasible(states.models[place]):
                    point = finished_model(self._program, states.banks, place)
                    states.models[place] = point.x
                    self.tracker.scratch.sums[QPS] += point.qp_solves

    def adopt(self, states: KeyStates, revision: Revision) -> bool:
        """Take in further keys, which are left as they were. Returns whether their states had to change."""
        places = self._append(states.keys.tolist())
        resized = self._on_present_columns(states.banks, revision.changes)
        same_shape = resized.estimates.shape == states.banks.estimates.shape
        if revision.same_problem and same_shape and self._are_feasible(states.models):
            self.states[places] = replace(states, banks=resized)
            return False
        resized.columns[:, MODEL] = self._blank.columns[:, MODEL]
        self.states[places] = replace(states, banks=resized, models=np.zeros(self._model.size))
        # A row of negative weight asks only that its model be brought within the constraints.
        learnt = places[resized.scalars[:, ROWS] > 0]
        self.tracker.learn(self.states.banks, np.full((len(learnt), FEATURES + self._model.width), -1.0), learnt)
        self._finish(places)
        return True

    def _on_present_columns(self, given: Bank, changes: Sequence[ColumnChange]) -> Bank:
        for change in changes:
            widened = banks.reshaped(given, change.before + 1, given.covariances.shape[1])
            given = banks.on_columns(widened, change)
        resized = banks.reshaped(given, self.tracker.size, self.tracker.filters)
        if not self._settings.memory_seconds:
            resized.scalars[:, CLOCK] = np.nan
        return resized

    def _are_feasible(self, models: Array) -> bool:
        constraints = self._program.constraints
        with _EVALUATING:
            excess, _ = constraint_excess(constraints, models)
            doubtful = ~(excess <= 0).all(axis=1)
            return all(map(constraints.is_feasible, models[doubtful]))

    def entries(self, places: Array) -> Entries:
        models = self.states.models[places]
        scalars = self.states.banks.scalars[places]
        with _EVALUATING:
            return Entries.of(self._program.constraints, models, scalars)
