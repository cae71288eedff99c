"""A model for each key. The keys live in the workers, and the solver keeps only what is published of them.

In a round the workers that read route each row to its key's owner, and the owners then learn side by side.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array, dense
from ssqp_stream.problem.constraints.scoped import by_keys
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import PassResult, RowCounts
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.kalman.method import Tracking, TrackingState, finished_model, is_compiled
from ssqp_stream.solvers.kalman.tracker import NOISES
from ssqp_stream.solvers.keys import pooling
from ssqp_stream.solvers.keys.key_bank import Revision
from ssqp_stream.solvers.keys.key_table import Bands, KeyTable
from ssqp_stream.solvers.keys.owner import Touched
from ssqp_stream.solvers.keys.owners import Owners
from ssqp_stream.solvers.keys.parcels import Parcel
from ssqp_stream.solvers.keys.prior import Prior
from ssqp_stream.solvers.keys.routing import CLOCK_ROWS, Route, RoutedReport, last_times
from ssqp_stream.solvers.keys.shards import KeyStates, grouped
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.method import Plan, Progress, Report, StreamMethod
from ssqp_stream.solvers.online.timeline import Timeline
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate

# Rounds grow by this factor, from a least number of rows to a most of values.
_GROWTH = 4
_LEAST_ROWS = 4096
_ROUND_VALUES = 1 << 22
# A round's work, where a row costs the square of the model's size for each filter. It is about half a second of one
# processor: enough to make the solver's share small, and little enough not to be a pause.
_ROUND_WORK = 1 << 25
# A key that a round touches costs as much as this many rows.
_ROWS_PER_TOUCH = 8
# So a round may take longer, to have this many rows for each key. That pays if the keys recur and the longest round
# has a few rows for each. It always pays under l1 or a curved constraint, where a key costs far more.
_ROWS_PER_KEY = 16
_LEAST_ROWS_PER_KEY = 3
_FIRST_POOLED_ROWS = 16
# Idle keys are removed whenever this share of `expire` has passed.
_SWEEP_SHARE = 1 / 16
REFUSED = (
    "{rows:,} rows were rejected, since their keys were past a worker's limit."
    " Raise [run] workers, or set [model] expire."
)


@dataclass
class KeyedState(TrackingState):
    """`model` is the mean of the keys' models, by their rows. The keys' own states are in shards beside this."""

    # With `banks`, the keys' states in a checkpoint of format 1. Otherwise they are empty.
    keys: list[str] = field(default_factory=list)
    models: Array = field(default_factory=lambda: np.empty((0, 0)))
    routed: int = 0  # the number of the stream's next row
    round_rows: int = _LEAST_ROWS
    # What the shards have yet to be told of.
    changes: Sequence[ColumnChange] = ()
    same_problem: bool = True
    prior: Array | None = None  # `Prior.table`
    judged_rows: int = 0  # the rows when that was last fitted, or when pooling was last considered
    settled: bool = False  # whether that fit was for models that were to be kept
    advised: bool = False  # to pool
    last_times: Sequence[float] = ()
    swept: float | None = None  # the time at which idle keys were last removed
    expired: int = 0
    refused: int = 0  # the rows of keys past the limit

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        changes = self.changes if change.only_appends else [*self.changes, change]
        same_columns = change.only_appends and self.prior is not None and len(self.prior) == model.width + 2
        prior = self.prior if same_columns else None
        return replace(Progress.moved(self, change, model), changes=changes, same_problem=False, prior=prior)

    def in_shards(self) -> tuple["KeyedState", dict[int, bytes]]:
        """A state of format 1 without its keys, and their shards."""
        states = KeyStates.named(self.keys, np.arange(len(self.keys)), self.models, self.banks)
        shards = {shard: states[places].encoded() for shard, places in grouped(states.shards)}
        return replace(self, keys=[], models=np.empty((0, 0)), banks=(), routed=len(self.keys)), shards


class KeyedTracking(StreamMethod[KeyedState]):
    """A key's model does not depend on the number of workers, nor unless they are pooled on the other keys.

    After `restore`, it gets the state's shards by `restore_shards`, or by `take_over` of the workers that hold them.
    """

    name = Tracking.name
    keyed = True
    row_by_row = True

    @staticmethod
    def combine(reports: list[Report]) -> list[Report]:
        """They hold no sums."""
        return reports

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        assert isinstance(program.objective, LinearModel)
        self._model = program.objective
        first = Iterate.first(program)
        self.state = KeyedState(first, first)
        self._table = KeyTable()
        self._owners: Owners | None = None
        self._restored: list[tuple[int, Touched]] = []
        self._named = [key for keys, _ in by_keys(program.constraints) for key in keys]
        self._prior_mean: Array | None = None
        self.bands: Bands | None = None
        self.refused: list[Rows] = []  # of keys past the limit, until the caller takes them

    @property
    def prior(self) -> Prior | None:
        return Prior(self.state.prior) if self.program.keying.pool and self.state.prior is not None else None

    def restore(self, state: KeyedState) -> None:
        self.state = replace(state, prior=state.prior if self.program.keying.pool else None)

    def _started_owners(self) -> Owners:
        assert self.workers is not None
        self._owners = self._owners or Owners(self.workers, self.program, self.settings, self.prior)
        return self._owners

    def _add_named_keys(self) -> None:
        """A key with constraints of its own must never be served by the mean."""
        if self._named and len(lacking := np.flatnonzero(self._table.places_of(np.array(self._named, object)) < 0)):
            keys = [self._named[place] for place in lacking]
            self._publish(list(self._started_owners().add_keys(keys, lacking - len(self._named)).items()))

    def plan(self) -> Plan:
        assert self.workers is not None
        rows = self.state.round_rows
        if self.program.keying.pool:
            # Under any loss but the squared, rows keep the errors of the prior that they were learnt with.
            growth = _GROWTH if self._model.quadratic else 2
            rows = min(rows, max(_FIRST_POOLED_ROWS, (growth - 1) * self.state.tally.used))
        return Route(np.empty(0), 1, self.settings.batch_size or rows, workers=self.workers.size)

    def absorb(self, plan: Plan, reports: Sequence[Report]) -> None:
        routed = [report for report in reports if isinstance(report, RoutedReport) and report.count]
        if not routed:
            return
        self._add_named_keys()
        replies = self._started_owners().learn(routed, self.state.routed)
        self._publish(list(replies.items()))
        count = sum(report.count for report in routed)
        touched = sum(len(reply.places) for reply in replies.values())
        new = sum(len(reply.new_keys) for reply in replies.values())
        self.state.routed += count
        self.state.round_rows = self._next_round_rows(touched / count, keys_recur=2 * new < touched)
        self._after_round(min((report.last_times for report in routed), key=lambda times: max(times, default=0.0)))

    def _after_round(self, last_times: Sequence[float]) -> None:
        """Of several readers' `last_times`, those of the one that is furthest behind count."""
        self.state.last_times = [*self.state.last_times, *last_times][-CLOCK_ROWS:]
        self._expire(final=False)
        self._pool(final=False)

    def polish(self) -> None:
        self._expire(final=True)
        self._pool(final=True)

    def _expire(self, final: bool) -> None:
        """Every key moves when some are removed, so that is done only now and then."""
        state = self.state
        span = self.program.keying.expire
        if not (span and state.last_times and self._table.keys):
            return
        clock = statistics.median_low(state.last_times)
        if not final and state.swept is not None and abs(clock - state.swept) < _SWEEP_SHARE * span:
            return
        state.swept = clock
        last_seen = self._table.entries.last_seen
        idle = {self._table.keys[place] for place in np.flatnonzero((last_seen != 0) & (last_seen < clock - span))}
        if idle := idle.difference(self._named):
            state.expired += len(idle)
            self._table = KeyTable()
            self._publish(list(self._started_owners().remove(idle).items()))

    def _pool(self, final: bool) -> None:
        """Fit the prior again, or ask whether there should be one, if enough rows have come since the last time."""
        state = self.state
        used = state.tally.used
        count = len(self._table.keys)
        if not count or not self._table.entries.rows.any():
            return
        if not self.program.keying.pool:
            if used >= state.judged_rows * (pooling.GROWTH if final else _GROWTH):
                state.judged_rows = used
                rows = min(used, count * (self.settings.memory_rows or math.inf), int(self._table.entries.rows.sum()))
                state.advised = pooling.is_worth_pooling(self._started_owners(), count, int(rows), self._model)
            return
        # Where rows or keys are forgotten, the prior must go on following them.
        forgets = self.settings.memory or self.program.keying.expire
        most_new = max(_LEAST_ROWS, _ROWS_PER_KEY * count) * _GROWTH if forgets else math.inf
        due = min(state.judged_rows * (pooling.FINAL_GROWTH if final else pooling.GROWTH), state.judged_rows + most_new)
        if used >= due or state.prior is None or (final and not state.settled):
            # The first few rows may have shown nothing of some columns.
            earlier = self.prior if state.judged_rows >= pooling.TELLING_ROWS else None
            owners = self._started_owners()
            self.use_prior(pooling.fitted_prior(owners, count, used, self._model, earlier, final), final)

    def use_prior(self, prior: Prior, settled: bool) -> None:
        self.state.prior = prior.table
        self.state.judged_rows = self.state.tally.used
        self.state.settled = settled
        self._prior_mean = None
        self._publish(list(self._started_owners().use_prior(prior).items()))

    @property
    def advice(self) -> str | None:
        return pooling.ADVICE if self.state.advised and not self.program.keying.pool else None

    def warnings(self) -> list[str]:
        found = []
        if count := self._suspects:
            found.append(
                f"{count:,} of the keys predict far worse than their own means would, and are marked suspect."
                " Look for wild rows or a constraint that does not suit them. If they have few rows, pool them."
            )
        if self.state.refused:
            found.append(REFUSED.format(rows=self.state.refused))
        return found

    @property
    def _suspects(self) -> int:
        return int(np.count_nonzero(self._table.entries.suspect)) if self._table.keys else 0

    def replay(self, timeline: Timeline) -> None:
        """A key gets its model with its first label, so the events of any other are passed over."""
        keys = timeline.rows.keys
        assert keys is not None
        self._add_named_keys()
        has_model = self._table.places_of(keys.labels) >= 0
        has_model[keys.codes[timeline.rows.weights > 0]] = True
        timeline = timeline.at(has_model[keys.codes])
        if len(timeline.rows):
            self._publish(list(self._started_owners().replay(timeline, self.state.routed).items()))
            self.state.routed += len(timeline.rows)
            self._after_round(last_times([timeline.labelled]))

    @property
    def serves_each_row(self) -> bool:
        variants = (replace(self.program, constraints=own) for _, own in by_keys(self.program.constraints))
        return is_compiled(self.program) and all(map(is_compiled, variants))

    def delays(self, rows: Rows) -> Array | float:
        """A key has its share of the rows that come meanwhile."""
        assert rows.keys is not None
        if not self._table.keys:
            return 1.0
        places = self._table.places_of(rows.keys.labels)[rows.keys.codes]
        shares = np.where(places < 0, 0.0, self._table.entries.rows[places] / max(self.state.tally.used, 1))
        return np.asarray(1 + (self.delay - 1) * shares)

    def predictor(self, rows: Rows) -> Array:
        """Under each row's own model, or under the mean of all if its key has none."""
        assert rows.keys is not None
        self._add_named_keys()
        predictor = super().predictor(rows)
        places = self._table.places_of(rows.keys.labels)[rows.keys.codes]
        known = np.flatnonzero(places >= 0)
        if len(known):
            design = dense(self._model.design(self._model.conformed(rows[known]).features))
            predictor[known] = np.einsum("ij,ij->i", design, self._table.entries.x[places[known]])
        return predictor

    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        """The owners have done it all."""

    def _next_round_rows(self, keys_per_row: float, keys_recur: bool) -> int:
        """From the rows alone, and not from the clock or the workers, since a key's recent loss depends on it."""
        size = self._model.width + 1
        filters = 1 + (len(NOISES) if self.settings.memory == "auto" else 0)
        affordable = _ROUND_WORK / (size**2 * filters * (1 + _ROWS_PER_TOUCH * keys_per_row))
        rows = min(int(affordable), _GROWTH * self.state.round_rows)
        most = _ROUND_VALUES // size
        keys = len(self._table.keys)
        if not is_compiled(self.program) or (keys_recur and _LEAST_ROWS_PER_KEY * keys <= most):
            rows = max(rows, _ROWS_PER_KEY * keys)
        return max(_LEAST_ROWS, min(rows, most))

    def _publish(self, replies: Sequence[tuple[int, Touched]]) -> None:
        """Take in what these workers have changed."""
        if not replies:
            return
        self._table.update(replies)
        state = self.state
        entries = self._table.entries
        used, rejected, tested, loss, solves = np.sum([touched.sums for _, touched in replies], axis=0).tolist()
        mean = Iterate.first(self.program)
        if entries.rows.any():
            shares = entries.rows / entries.rows.sum()
            mean = replace(mean, x=self._shared_model(shares))
            state.recent_loss = float(shares @ entries.recent_loss)
        state.point = state.model = replace(mean, qp_solves=state.model.qp_solves + int(solves))
        state.tally += RowCounts(int(used), int(rejected), tested, loss)
        state.t += int(used)
        state.rounds += used > 0
        refused = [rows for _, touched in replies for rows in touched.refused]
        state.refused += sum(map(len, refused))
        self.refused += refused

    def _shared_model(self, shares: Array) -> Array:
        """For a key that has none: the feasible model nearest to the prior's mean, or else the keys' mean."""
        if prior := self.prior:
            if self._prior_mean is None:
                size = self._model.size
                unpenalised = replace(self.program, regulariser=Regulariser.of(size))
                self._prior_mean = finished_model(unpenalised, prior.as_bank(), 0).x
            return self._prior_mean
        return self.program.constraints.clip(shares @ self._table.entries.x)

    def reconstrain(self) -> None:
        super().reconstrain()
        self.state.same_problem = False

    @property
    def _revision(self) -> Revision:
        return Revision(self.state.changes, self.state.same_problem)

    def _publish_revised(self, replies: Sequence[tuple[int, Touched]]) -> None:
        """These replies cover every key, on the present problem."""
        self.state.changes = ()
        self.state.same_problem = True
        self._table.forget_entries()
        self._publish(replies)
        self._add_named_keys()
        if self.program.keying.pool and self.state.prior is None:
            self._pool(final=False)

    def take_over(self, earlier: StreamMethod[Any]) -> None:
        assert isinstance(earlier, KeyedTracking)
        super().take_over(earlier)
        self._owners = earlier._owners
        self._table = earlier._table
        replies = self._owners.revise(self.program, self.settings, self.prior, self._revision) if self._owners else {}
        self._publish_revised(list(replies.items()))

    def restore_shards(self, shards: Mapping[int, bytes], last: bool) -> None:
        self._restored += self._started_owners().restore(shards, self._revision).items()
        if last:
            self._publish_revised(self._restored)
            self._restored = []

    def freeze_shards(self) -> None:
        """Keep as they are now the shards that have changed since they were last collected or restored."""
        if self._owners:
            self._owners.freeze()

    def collect_shards(self) -> tuple[dict[int, Parcel[bytes]], bool]:
        """Some of the frozen shards, and whether there are more."""
        return self._owners.collect() if self._owners else ({}, False)

    def details(self, names: Sequence[str]) -> dict[str, Any]:
        """A `ModelAssembler` makes `models` and `shown` from the changes."""
        table = self._table
        fields: dict[str, Any] = {"keys": len(table.keys), "models": {}, "shown": {}}
        fields["suspect_keys"] = self._suspects
        if self.program.keying.expire:
            fields["expired_keys"] = self.state.expired
        if self.state.refused:
            fields["refused_rows"] = self.state.refused
        if prior := self.prior:
            fields["pool"] = prior.described(names, self._model.intercept)
        if table.keys:
            fields["models"] = table.take_changes(names, self._model.loss, self.bands)
            fields |= table.constraint_fields(self.program.constraints)
        return fields
