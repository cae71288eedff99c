"""A model for each key. The solver holds them all, and sends each worker some keys' state along with their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.kernels.tracking.layout import INFEASIBLE, MODEL, RECENT_LOSS, ROWS, Bank
from ssqp_stream.problem.constraints.base import FEASIBLE, Affine, Block, Box
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import finite
from ssqp_stream.solvers.kalman import banks
from ssqp_stream.solvers.kalman.method import Tracking, TrackingState, findings
from ssqp_stream.solvers.kalman.models import KeyedModels
from ssqp_stream.solvers.kalman.tracker import learn_apart
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import HandOver, Plan
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

MOST_KEYS = 250_000
_MOST_BYTES = 1 << 31
# A round has this many rows for each key, since their state may travel, within a least and a most in values.
_ROWS_PER_KEY = 16
_LEAST_ROWS = 4096
_ROUND_VALUES = 1 << 22
# A summary shows this many keys: those with the most rows, and those with the highest recent loss.
_SHOWN = 10


@dataclass
class KeyedState(TrackingState):
    """`model` is the mean of the keys' models, by their rows."""

    keys: list[str] = field(default_factory=list)
    models: Array = field(default_factory=lambda: np.empty((0, 0)))  # (keys, size), each feasible

    def moved(self, change: ColumnChange, model: LinearModel) -> Self:
        filters = Bank(*self.banks).covariances.shape[1]
        most = _most_keys(model.width + 1, filters)
        if len(self.keys) > most:
            raise InputError(
                f"New levels or features give the model {model.width:,} columns, and its {len(self.keys):,} keys would"
                f" then pass the limit of 2 GiB, which allows {most:,}. List the levels in [model] levels, or divide"
                " the keys among several jobs."
            )
        state = super().moved(change, model)
        if change.only_appends:
            return state
        blends = Bank(*state.banks).columns[:, MODEL, :-1]
        return replace(state, models=banks.intercept_last(blends, model.intercept))


def _most_keys(size: int, filters: int) -> int:
    return min(MOST_KEYS, _MOST_BYTES // sum(part.nbytes for part in banks.blank(1, size, filters)))


class KeyedTracking(Tracking):
    """Each key learns as if its rows were the whole stream."""

    state: KeyedState
    keyed = True

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        first = self.state.model
        self.state = KeyedState(first, first, banks=self._blank(0), models=np.empty((0, len(first.x))))
        self._places: dict[str, int] = {}
        self._room = self.banks

    def restore(self, state: TrackingState) -> None:
        assert isinstance(state, KeyedState)
        self._places = {key: place for place, key in enumerate(state.keys)}
        super().restore(state)
        self._room = self.banks

    def fits_constraints(self) -> bool:
        """A tightened bound may pass the mean and still not each key."""
        return super().fits_constraints() and all(map(self.program.constraints.is_feasible, self.state.models))

    def plan(self) -> Plan:
        rows = min(_ROWS_PER_KEY * len(self._places), _ROUND_VALUES // self.tracker.size)
        return HandOver(np.empty(0), 1, self.settings.batch_size or max(rows, _LEAST_ROWS))

    def _owners(self, keys: Array) -> Array:
        """The place of each row's model, which is made if its key is new."""
        places = self._places
        before = len(self._places)
        labels = keys.tolist()
        owners = np.fromiter(map(places.get, labels, repeat(-1)), np.int64, len(labels))
        for row in np.flatnonzero(owners < 0).tolist():
            owners[row] = places.setdefault(labels[row], len(places))
        if (count := len(places)) > before:
            most = _most_keys(self.tracker.size, self.tracker.filters)
            if count > most:
                raise InputError(
                    f"[model] key has over {most:,} values, which is the limit for a model of this size. Check the"
                    " column, or divide the keys among several jobs."
                )
            if count > len(self._room.scalars):
                # With room to spare, so that a new key does not copy all the others.
                self._room = self._blank(min(most, count + count // 4))
                for room, given in zip(self._room, self.banks, strict=True):
                    room[:before] = given
            self.state.banks = Bank(*(part[:count] for part in self._room))
            self.state.keys = list(places)
        return owners

    def _learn(self, rows: Rows) -> None:
        assert rows.keys is not None
        block = self._packed(rows)
        owners = self._owners(rows.keys)
        # Each key's rows together and in their order, so that its state stays in the cache.
        order = np.argsort(owners, kind="stable")
        block = block[order]
        owners = owners[order]
        touched, firsts = np.unique(owners, return_index=True)
        if self.workers is None or self.workers.size == 1:
            self.tracker.learn(self.banks, block, owners)
        else:
            cuts = np.searchsorted(firsts, np.linspace(0, len(block), self.workers.size + 1)[1:-1])
            self._learn_on_workers(block, owners, [share for share in np.split(touched, cuts) if len(share)])
        self._finish(touched)

    def _learn_on_workers(self, block: Array, owners: Array, shares: Sequence[Array]) -> None:
        assert self.workers is not None
        tracker = self.tracker
        calls = []
        for share in shares:
            part = slice(*np.searchsorted(owners, [share[0], share[-1] + 1]))
            state = banks.selected(self.banks, share)
            calls.append((tracker.loss, tracker.setup, state, block[part], np.searchsorted(share, owners[part])))
        for share, (learnt, sums) in zip(
            shares, self.workers.apply(learn_apart, dict(enumerate(calls))).values(), strict=True
        ):
            for whole, given in zip(self.banks, learnt, strict=True):
                whole[share] = given
            tracker.scratch.sums[:] += sums

    def _finish(self, touched: Array) -> None:
        constraints = self.program.constraints
        models = np.empty((len(self._places), self._model.size))
        if len(touched) < len(models):
            models[: len(self.state.models)] = self.state.models
        models[touched] = constraints.clip(self._blends(touched))
        penalised = self.program.regulariser.l1.any()
        for place in touched[self.banks.scalars[touched, INFEASIBLE] > 0] if self.compiled else touched:
            if penalised or not constraints.is_feasible(models[place]):
                models[place] = self._finished(place).x
        self.state.models = models

    def _constrain_all(self) -> None:
        super()._constrain_all()
        self._finish(np.arange(len(self._places)))

    def _current(self) -> Iterate:
        rows = self.banks.scalars[:, ROWS]
        first = Iterate.first(self.program)
        if not rows.any():
            return first
        return replace(first, x=self.program.constraints.clip(rows / rows.sum() @ self.state.models))

    def _entry(self, member: Block | Box) -> dict[str, Any]:
        """A constraint at its worst among the keys. Each key has its own multipliers, so none is given."""
        models = self.state.models
        if isinstance(member, Box):
            values = models
            tolerance = np.zeros(1)
        else:
            values = (
                (member.matrix @ models.T).T
                if isinstance(member, Affine)
                else np.array([member.values(x) for x in models])
            )
            tolerance = FEASIBLE * np.maximum(member.scale(), np.abs(values).max(axis=0))
        excess = np.maximum(values - member.upper, member.lower - values)
        return {
            "name": member.name,
            "violation": max(0.0, float(excess.max(initial=0.0))),
            "multiplier": None,
            "slack": finite(max(0.0, -float(excess.max(initial=-np.inf)))),
            "binding": int((excess >= -tolerance).any(axis=1).sum()),
        }

    def details(self, names: Sequence[str]) -> dict[str, Any]:
        state = self.state
        scalars = self.banks.scalars.copy()
        models = KeyedModels(state.keys, list(names), state.models, scalars, partial(findings, self._model.loss))
        shown = [np.argsort(-scalars[:, by], kind="stable")[:_SHOWN] for by in (ROWS, RECENT_LOSS)]
        found = {"keys": len(models), "models": models, "shown": models.at(np.concatenate(shown))}
        if state.keys:
            entries = [self._entry(member) for member in self.program.constraints.members]
            found |= {
                "constraints": entries,
                "max_violation": max((entry["violation"] for entry in entries), default=0.0),
            }
        return found
