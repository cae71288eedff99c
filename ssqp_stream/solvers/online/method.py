"""What the streaming methods have in common: rounds.

In a round the solver makes a plan, each worker applies it to its own rows, and the solver absorbs the
reports and solves a QP. A plan holds all that a worker needs, or names the version of what the worker has kept.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import NO_CURVATURE, Hessian, QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import EVERY_ROW, Objective, PassResult, RowCounts, Sampling, total
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.robust import SWAMPING
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import draws
from ssqp_stream.qp.preconditioner import FLOOR
from ssqp_stream.qp.select import step_qp
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.timeline import Timeline
from ssqp_stream.solvers.online.workers import Workers, WorkerState
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.sqp_line_search import Iterate
from ssqp_stream.solvers.statistics.monitor import Monitor
from ssqp_stream.solvers.statistics.summaries import Measured, Summaries

# The reported recent loss looks back over this share of the stream, or over `memory` if that is shorter.
_RECENT_SHARE = 0.1
# Fewer rows than this do not show what is wild.
LEAST_JUDGED = 10
_NOTHING = QuadraticModel(0.0, 0.0, np.empty(0), NO_CURVATURE)


@dataclass(frozen=True)
class Report:
    """What one worker made of its share of a round."""

    worker: int
    sweep: PassResult
    x: Array | None = None  # where local steps ended, and the correction that they used
    y: Array | None = None
    measured: Measured | None = field(default=None, kw_only=True)  # for the statistics

    @classmethod
    def of_counts(cls, counts: RowCounts) -> "Report":
        """Of rows that the solver has learnt itself."""
        return cls(0, PassResult(_NOTHING, (), counts))


def summed_reports(reports: list[Report]) -> list[Report]:
    """One for all, where the solver does not tell the workers apart."""
    return [Report(reports[0].worker, total(report.sweep for report in reports))]


def summed_curvature(reports: list[Report]) -> list[Report]:
    """Each worker's own, but with all their Hessians in the first. Those are most of the bytes."""
    if len(reports) < 2:
        return reports

    def with_curvature(report: Report, curvature: Hessian) -> Report:
        return replace(
            report, sweep=replace(report.sweep, expansion=replace(report.sweep.expansion, curvature=curvature))
        )

    whole = total(report.sweep for report in reports).expansion.curvature
    return [with_curvature(report, NO_CURVATURE if place else whole) for place, report in enumerate(reports)]


@dataclass(frozen=True)
class Plan:
    """Take `rows` rows among all workers and sweep them at `x`."""

    x: Array
    steps: int
    rows: int
    sampling: Sampling = EVERY_ROW
    # For the monitor: the share of rows to return, and how many of the first worker's first rows.
    audit: float = 0.0
    window: int = 0
    # A number that differs from round to round, and how many of a worker's rows came in earlier calls of `report`.
    phase: float = 0.0
    taken: int = 0

    # Whether a worker's rows may come in several calls of `work`, with the sweeps added up.
    divisible = True

    @property
    def in_order(self) -> bool:
        """Whether its result depends on the order of a worker's rows."""
        return not self.divisible

    def for_worker(self, worker: int) -> "Plan":
        """The plan that the solver sends to this worker."""
        return self

    def on_worker(self, kept: WorkerState) -> "Plan":
        """The plan that a worker applies, given what it has kept from earlier rounds."""
        return self

    def report(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        """`work`, with its gradients counted, and with the rows that the monitor asks for."""
        audited = list[Rows]()
        window = list[Rows]()

        def watched() -> Iterator[Rows]:
            done = 0
            for block in blocks:
                if self.audit:
                    audited.append(block[draws(self.place(worker) + done, len(block)) < self.audit])
                if worker == 0 and (wanted := self.window - self.taken - done) > 0:
                    window.append(Rows.join([block[:wanted]]))
                done += len(block)
                yield block

        report = self.work(objective, worker, watched())
        return replace(report, sweep=replace(objective.counted(report.sweep), audited=audited, window=window))

    def place(self, worker: int) -> float:
        """Where a worker's next row stands in the sequence of `draws`."""
        return self.phase + worker * math.pi + self.taken

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        return Report(worker, total(objective.sweep(self.x, block, self.sampling) for block in blocks))


@dataclass(frozen=True)
class HandOver(Plan):
    """A worker only reads."""

    divisible = False

    def work(self, objective: Objective, worker: int, blocks: Iterable[Rows]) -> Report:
        return Report(worker, PassResult(_NOTHING, [block for block in blocks if len(block)], RowCounts()))


@dataclass
class Progress:
    """What every streaming method remembers. Each method's state extends it."""

    point: Iterate  # the algorithm's own iterate
    model: Iterate  # the iterate that may be published
    t: int = 0
    rounds: int = 0
    tally: RowCounts = field(default_factory=RowCounts)
    recent_loss: float = 0.0
    suspect: bool = False  # whether the model has failed its last check
    monitor: Monitor | None = None
    statistics: Summaries | None = None
    swamped: float = 0.0  # how many times a wild row's squared error outweighs the other rows, if one ever did

    # Whether its method goes on however wide the model grows.
    any_width = False

    def moved(self, change: ColumnChange, model: FeatureModel) -> Self:
        """On the columns of this model. A state that has further arrays moves those too."""
        return replace(
            self._with_rows_moved(change), point=change.iterate(self.point), model=change.iterate(self.model)
        )

    def _with_rows_moved(self, change: ColumnChange) -> Self:
        """The part of `moved` that is the same under every method."""
        statistics = self.statistics and self.statistics.moved(change)
        if not change.only_appends:
            return replace(self, statistics=statistics, monitor=None, suspect=False)
        return replace(self, statistics=statistics, monitor=self.monitor and self.monitor.moved(change))


State = TypeVar("State", bound=Progress)


class StreamMethod(ABC, Generic[State]):
    """A streaming method: a plan for each round, and an update of `state` from the workers' reports."""

    name: str  # as results report it
    state: State
    workers: Workers | None = None  # unless the stream's rows are all fed to it in one thread
    keyed = False  # whether each key has a model
    row_by_row = False  # whether its model changes with each row, so that it can `replay` a timeline
    forecasts = False  # whether its model is used on each row before that is learnt
    delay = 1.0  # how many rows ahead those predictions are made
    # What may be done to several workers' reports on their way here.
    combine: Callable[[list[Report]], list[Report]] = staticmethod(summed_curvature)

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program = program.solved_by(settings.qp)
        self.settings = settings

    @abstractmethod
    def plan(self) -> Plan:
        """The next round. Asking changes nothing."""

    @abstractmethod
    def _update(self, plan: Plan, reports: Sequence[Report], sweep: PassResult) -> None:
        """Take the round's step, and set `point` and `model`."""

    def _step(self, before: Iterate, centre: Array, gradient: Array, metric: Hessian) -> Iterate:
        """The step's QP. With c the centre and M the metric, it is

            argmin ⟨gradient, u⟩ + h(u) + ½‖u − c‖²_M + γ·max[g(c) + ⟨∇g(c), u − c⟩]₊

        Unless the steps are as printed, M also has the constraints' curvature and a floor.
        """
        constraints = self.program.constraints
        damping = 0.0
        if self.settings.precondition:
            metric = constraints.add_curvature(metric, centre, before.multipliers)
            damping = FLOOR
        qp = step_qp(self.program, metric, centre, self.settings.penalty, damping)
        return before.after(qp.solve(gradient, constraints.linearise(centre), before.multipliers))

    def take_over(self, earlier: "StreamMethod[Any]") -> None:
        """Go on with the workers of the method whose state this one has restored."""
        self.workers = earlier.workers
        self.forecasts = earlier.forecasts
        self.delay = earlier.delay

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts) -> None:
        """Go on from rows that a solve has learnt, given their summed loss about the start."""

    @property
    def staleness(self) -> float:
        """The share of its rows that a model may lack when it predicts for one row, if a round costs far more."""
        return 0.0

    def published(self) -> Iterate:
        """The model, on every variable."""
        return self.state.model

    def predictor(self, rows: Rows) -> Array:
        """Of the published model, which is a linear one."""
        model = self.program.objective
        assert isinstance(model, FeatureModel)
        return model.predictor(self.published().x, model.conformed(rows).features)

    def delays(self, rows: Rows) -> Array | float:
        """`delay`, in the rows of each one's own model."""
        return self.delay

    def replay(self, timeline: Timeline) -> None:
        """In the place of `absorb`: predict for the events and learn the labelled rows, in their order."""
        raise NotImplementedError

    @property
    def serves_each_row(self) -> bool:
        """Whether the models between two rows of a timeline meet all the constraints and penalties."""
        return False

    def fits_constraints(self) -> bool:
        """Whether the state has a multiplier for each of the constraints' rows."""
        return len(self.state.model.multipliers) - len(self.state.model.x) == self.program.constraints.count

    def saved(self) -> State:
        """The state, safe from later rounds. A round replaces the state's fields, and changes none in place."""
        return copy(self.state)

    def restore(self, state: State) -> None:
        self.state = copy(state)

    def details(self, names: Sequence[str]) -> dict[str, Any]:
        """Fields of a result that only this method has."""
        return {}

    @property
    def advice(self) -> str | None:
        """On a setting that only this method has."""
        return None

    def warnings(self) -> list[str]:
        return []

    def expansion(self) -> QuadraticModel | None:
        """The summed loss of the rows so far about the model, if the method keeps it."""
        return None

    def retarget(self, program: Program) -> None:
        """From the next round on, solve this program. It has the same columns, and other constraints or penalties."""
        self.program = program.solved_by(self.settings.qp)
        if not self.fits_constraints():
            blank = Iterate.first(program).multipliers
            self.state.point = replace(self.state.point, multipliers=blank)
            self.state.model = replace(self.state.model, multipliers=blank)

    def refit(self, program: Program) -> None:
        """As `retarget`, and move the model there now."""
        self.retarget(program)
        self.polish()

    @property
    def refits_after_round(self) -> bool:
        """Whether a program that a round's rows imply should come by `refit` after it, and not by `retarget` before."""
        return False

    def kept_share(self, count: int) -> float:
        """The share of their weight that earlier rows keep once so many more are learnt."""
        return math.exp(-count / (self.settings.memory_rows or math.inf))

    def fading(self, rows: Rows) -> tuple[float, Rows]:
        """As `kept_share`, for a method that is handed the rows, with these at the weights that they have then."""
        return self.kept_share(len(rows)), rows

    def remembered_rows(self) -> float:
        """About how many rows still count."""
        return min(self.state.tally.used, self.settings.memory_rows or math.inf)

    def is_drifting(self) -> bool:
        """Whether the model has left the minimum of `expansion`, to follow the latest rows."""
        return False

    def qp_probability(self) -> float | None:
        """The paper's p_t, if the method takes steps without a QP."""
        return None

    def separated(self) -> bool:
        """Whether the rows so far are separable, and nothing stops the coefficients from growing."""
        return False

    @property
    def any_order(self) -> bool:
        """Whether it answers for its model however the rows are ordered. If not, the monitor checks it."""
        return False

    @property
    def watched(self) -> bool:
        """Whether it has one linear model of all its rows, which can therefore be checked on a sample of them."""
        settings = self.settings
        return isinstance(self.program.objective, LinearModel) and not (
            settings.memory or settings.scheduled or self.keyed
        )

    def is_behind(self) -> bool:
        """Whether it has learnt rows outside any round, which `polish` has yet to publish."""
        return False

    def polish(self) -> None:
        """Spend a little more on the model, because someone will keep it."""

    def _note_wild_loss(self, fresh: RowCounts) -> None:
        """Before the model moves. Rounding in the sums of such a row swamps what all the others have taught."""
        state = self.state
        if state.swamped and self.settings.memory_rows:
            state.swamped *= math.exp(-fresh.used / self.settings.memory_rows)
        if self.program.objective.quadratic and fresh.loss > SWAMPING * state.tally.loss:
            usual = self._usual_loss()
            if fresh.loss > SWAMPING * usual > 0:
                state.swamped = max(state.swamped, fresh.loss / usual)

    def _usual_loss(self) -> float:
        """About the summed squared loss that the rows so far have under a model of 0, or 0 if that is not known."""
        if self.state.tally.used < LEAST_JUDGED or not (summed := self.expansion()):
            return 0.0
        x = self.state.model.x
        return self.state.tally.loss + 0.5 * float(x @ (summed.curvature @ x))

    def absorb(self, plan: Plan, reports: Sequence[Report]) -> None:
        state = self.state
        sweep = total([report.sweep for report in reports])
        tally = sweep.tally
        if tally.weight > 0:
            self._note_wild_loss(tally)
            self._update(plan, reports, sweep)
            if state.rounds == 0:
                # No model had been fitted, so these rows test nothing.
                tally = replace(tally, weight=0.0, loss=0.0)
            else:
                seen = state.tally.weight + tally.weight
                horizon = min(_RECENT_SHARE * seen, self.settings.memory_rows or np.inf)
                share = min(1.0, tally.weight / horizon)
                state.recent_loss += share * (tally.loss / tally.weight - state.recent_loss)
            # A round that the clock or the end of the data cut short counts for the steps that it filled.
            state.t += int(np.clip(round(plan.steps * sweep.tally.used / plan.rows), 1, plan.steps))
            state.rounds += 1
        state.tally += tally

    def reconstrain(self) -> None:
        """Go on with a state that was reached under other constraints."""
        state = self.state
        feasible = Iterate.first(self.program)
        state.point = replace(state.point, multipliers=feasible.multipliers)
        state.model = replace(feasible, qp_solves=state.model.qp_solves)
        self.polish()
