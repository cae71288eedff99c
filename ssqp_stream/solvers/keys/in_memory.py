"""A keyed stream in this process, for an estimator or a solve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, dense, one_thread
from ssqp_stream.kernels.tracking import layout
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.linear.row_keys import RowKeys
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Squared
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import Result, finite
from ssqp_stream.solvers.kalman.method import delta_over_residual
from ssqp_stream.solvers.kalman.tracker import IMMEDIATE
from ssqp_stream.solvers.keys import pooling
from ssqp_stream.solvers.keys.key_bank import KeyBank, Revision
from ssqp_stream.solvers.keys.keyed import KeyedTracking
from ssqp_stream.solvers.keys.models import ModelAssembler
from ssqp_stream.solvers.keys.prior import Prior
from ssqp_stream.solvers.keys.shards import KeyStates, grouped
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.online.workers import Threads
from ssqp_stream.solvers.reporting import stream_result
from ssqp_stream.solvers.select import stream_method
from ssqp_stream.solvers.settings import Settings

# A solve fits the prior again in this many first passes, and then holds it.
_PRIOR_PASSES = 8
_MOST_HALVINGS = 40
# A key whose curvature has fallen by this factor under a link separates its classes, or has counts that are all 0.
_SEPARATED = 1e-7
_UNSETTLED = "After {passes} passes, {count:,} of the keys' models were still moving. Pool them, or set l2."
_UNBOUNDED = "{count:,} of the keys have no finite best fit, such as those with one class. Pool them."


class LocalKeys:
    """Its `stream` has its keys on threads."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._assembler = ModelAssembler()
        self._shards: dict[int, bytes] = {}

    @classmethod
    def started(cls, program: Program, settings: Settings, threads: int) -> "LocalKeys":
        stream = Stream(stream_method(program, settings, keyed=True))
        stream.method.workers = Threads(threads)
        return cls(stream)

    @classmethod
    def resumed(
        cls,
        snapshot: Mapping[str, Any],
        shards: Mapping[int, bytes],
        program: Program,
        settings: Settings,
        threads: int,
    ) -> "LocalKeys":
        keys = cls(Stream.resumed(snapshot, program, settings))
        keys.method.workers = Threads(threads)
        keys.method.restore_shards(shards, last=True)
        keys._shards = dict(shards)
        return keys

    @property
    def method(self) -> KeyedTracking:
        assert isinstance(self.stream.method, KeyedTracking)
        return self.stream.method

    def shards(self) -> dict[int, bytes]:
        self.method.freeze_shards()
        more = True
        while more:
            collected, more = self.method.collect_shards()
            self._shards |= {shard: parcel.open() for shard, parcel in collected.items()}
        return dict(self._shards)

    def result(self, names: Sequence[str]) -> Result:
        self.stream.progress()
        result = stream_result(self.stream, names, "running", final=True)
        self._assembler.complete(result)
        return result


class _NewtonPasses:
    """Newton's method for all the keys at once, as iteratively reweighted least squares.

    A pass gives each key the squared loss that matches its own to second order. The step d to that one's minimum is
    halved until L(x + t·d) − L(x) − t·∇L·d ≤ ¾·t·dᵀHd, which by convexity lowers the loss and the penalties together.
    """

    def __init__(
        self, program: Program, settings: Settings, rows: Rows, states: KeyStates, prior: Prior | None
    ) -> None:
        assert isinstance(program.objective, LinearModel)
        assert rows.keys is not None
        self._model = program.objective
        self._program = program
        unconstrained = Regulariser.of(self._model.size), Constraints(self._model.size)
        self._squared = Program(self._model.with_loss(Squared()), *unconstrained, program.start)
        self._settings = settings
        self._rows = replace(rows, keys=None)
        self._design = dense(self._model.design(rows.features))
        self._first = states
        places = {key: place for place, key in enumerate(states.keys.tolist())}
        self._owners = np.array([places[key] for key in rows.keys.labels.tolist()])[rows.keys.codes]
        self.states = states
        self.prior = prior
        self.moving = np.ones(len(states), bool)

    def _by_key(self, values: Array) -> Array:
        return np.bincount(self._owners, self._rows.weights * values, len(self.states))

    def _predictor(self, models: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self._design, models[self._owners]))

    def losses(self) -> Array:
        """Each key's sum."""
        return self._by_key(self._model._at(self._predictor(self.states.models), self._rows)[0])

    def separated(self) -> Array:
        predictors = self._predictor(self.states.models), np.zeros(len(self._rows))
        now, at_zero = (self._by_key(self._model._at(z, self._rows)[2]) for z in predictors)
        return np.asarray(now < _SEPARATED * at_zero)

    def _minimised(self, working: Rows, refits_prior: bool) -> KeyStates:
        first = self._first
        squared = KeyBank(self._squared, self._settings)
        places = squared.places_of(first.keys.tolist(), first.first_rows)
        squared.learn([working], self._owners, places, IMMEDIATE)
        # The weights, the noise and the target's scale are those of the true rows.
        found = squared.states.banks
        loss = self._model.loss
        found.scalars[:] = first.banks.scalars
        found.scalars[:, layout.RESIDUAL] = loss._parameter(0.0) / delta_over_residual(loss)
        found.columns[..., -1] = first.banks.columns[..., -1]
        found.columns[:, layout.CONSTANT_LOSS, -1] = 0.0
        bank = KeyBank(self._program, self._settings, self.prior)
        bank.adopt(squared.states, Revision((), same_problem=False))
        # The curvature of a robust loss at a few rows says little of how sure their fit is.
        if self.prior and refits_prior and loss.linked:
            self.prior = pooling.fitted_prior(bank, len(places), len(working), self._model, self.prior, final=False)
            bank.use_prior(self.prior)
            bank.solve(places)
        return bank.states

    def step(self, refits_prior: bool) -> None:
        x = self.states.models
        z = self._predictor(x)
        values, slope, bend = self._model._at(z, self._rows)
        bend = np.maximum(bend, 1e-150)
        states = self._minimised(Rows(self._rows.features, z - slope / bend, self._rows.weights * bend), refits_prior)
        change = self._predictor(states.models) - z
        decrement = self._by_key(bend * change**2)
        losses = self._by_key(np.abs(values))
        scale = losses + self._by_key(np.full(len(z), losses.sum() / self._rows.weights.sum()))
        self.moving = ~(decrement <= 1e-3 * self._settings.tolerance * scale)
        lengths = np.ones(len(x))
        for _ in range(_MOST_HALVINGS):
            moved = lengths[self._owners] * change
            remainder = self._by_key(self._model._at(z + moved, self._rows)[0] - values - slope * moved)
            if not (too_long := self.moving & ~(remainder <= 0.75 * lengths * decrement)).any():
                break
            lengths[too_long] *= 0.5
        short = lengths < 1
        states.models[short] = x[short] + lengths[short, None] * (states.models[short] - x[short])
        self.states = states


def solve_keys(
    program: Program, settings: Settings, rows: Rows, names: Sequence[str], threads: int = 1
) -> tuple[LocalKeys, Result]:
    """Each key's optimum. One pass finds it under squared loss, and gives Newton's method its start under any other."""
    assert rows.keys is not None
    assert isinstance(program.objective, LinearModel)
    rows = replace(rows, keys=RowKeys.join([rows.keys]))
    keys = LocalKeys.started(program, settings, threads)
    shuffled = np.random.default_rng(settings.seed).permutation(len(rows))
    keys.stream.feed(rows if program.objective.quadratic else rows[shuffled])
    state = keys.stream.progress()
    parts = [KeyStates.decoded(data).arrays for data in keys.shards().values()]
    states = KeyStates.of_arrays([np.concatenate(arrays) for arrays in zip(*parts, strict=True)])
    newton = _NewtonPasses(program, settings, rows, states, keys.method.prior)
    passes = 1
    unsettled = 0
    if not program.objective.quadratic:
        with one_thread(), np.errstate(all="ignore"):
            while newton.moving.any() and passes < settings.max_passes:
                newton.step(refits_prior=passes <= _PRIOR_PASSES)
                passes += 1
        unsettled = int(newton.moving.sum())
        shards = {shard: newton.states[places].encoded() for shard, places in grouped(newton.states.shards)}
        snapshot = {"state": replace(state, prior=newton.prior and newton.prior.table)}  # type: ignore[call-arg]
        keys = LocalKeys.resumed(snapshot, shards, program, settings, threads)
    result = keys.result(names)
    del result["recent_loss"]
    result.update(status="optimal", passes=passes, objective=finite(newton.losses().sum() / rows.weights.sum()))
    unbounded = int(newton.separated().sum()) if program.objective.loss.may_be_unbounded and not newton.prior else 0
    if unsettled or unbounded:
        message = _UNBOUNDED if unbounded else _UNSETTLED
        result.update(status="limit", message=message.format(passes=passes, count=unbounded or unsettled))
    return keys, result
