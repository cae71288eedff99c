"""A stream: a method and its statistics, driven round by round, for jobs and estimators alike."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

from ssqp_stream.arrays import Array, one_thread
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Objective, PassResult, RowCounts, total
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.columns import ColumnChange, if_any
from ssqp_stream.solvers.online.measuring import MeasuringPlan
from ssqp_stream.solvers.online.method import HandOver, Plan, Progress, Report, StreamMethod
from ssqp_stream.solvers.online.switching import may_switch, on_columns, under_memory
from ssqp_stream.solvers.online.timeline import Timeline
from ssqp_stream.solvers.online.workers import Combine, Threads, WorkerState
from ssqp_stream.solvers.select import resumed_method
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.statistics.kinds import revised_program, upgraded
from ssqp_stream.solvers.statistics.model_check import ModelCheck
from ssqp_stream.solvers.statistics.running import RunningStatistics
from ssqp_stream.solvers.statistics.summaries import Summaries

# Fewer rows than this for each thread are not worth starting it.
_THREAD_ROWS = 4096
# How a method takes in a round.
Absorb = Callable[[Plan, Sequence[Report]], None]


def _report(kept: WorkerState, plan: Plan, objective: Objective, worker: int, rows: Rows) -> Report:
    """On a thread. An objective counts its gradients, so each thread has a copy."""
    return plan.on_worker(kept).report(copy(objective), worker, [rows])


class Stream:
    """A job gathers each round's reports from its workers, with `round`. An estimator gives rows to `feed`."""

    def __init__(self, method: StreamMethod[Any]) -> None:
        self.method = method
        self.statistics = RunningStatistics(method)
        self.check = ModelCheck(method)
        # The round that `feed` has open: how many rows it has, and either those rows or their sums.
        self._taken = 0
        self._waiting: list[Rows] = []
        self._sums: PassResult | None = None
        self._polished = True

    def warm_start(self, expansion: QuadraticModel, tally: RowCounts, summaries: Summaries) -> None:
        """Go on from rows that a solve has learnt, given their summed loss about the start."""
        self.method.warm_start(expansion, tally)
        if self.statistics:
            self.method.state.statistics = upgraded(self.method.program, summaries)
            self.method.retarget(self.statistics.program())

    def snapshot(self) -> dict[str, Any]:
        """All that `resumed` needs, in a form that the codec can store."""
        return {
            "state": self.method.saved(),
            "taken": self._taken,
            "waiting": list(self._waiting),
            "sums": self._sums,
            "polished": self._polished,
        }

    @classmethod
    def resumed(
        cls,
        snapshot: Mapping[str, Any],
        program: Program,
        settings: Settings,
        change: ColumnChange | None = None,
        same_problem: bool = True,
    ) -> "Stream":
        """Go on from a snapshot, which is left as it was. A job's has only the state.

        It may be of other columns, as `change` says, and of other settings. Unless it is of the `same_problem`, the
        model is first brought within this one's constraints.
        """
        state: Progress = snapshot["state"]
        waiting: list[Rows] = list(snapshot.get("waiting", ()))
        sums: PassResult | None = snapshot.get("sums")
        if change is not None:
            assert isinstance(program.objective, FeatureModel)
            change = change.onto(program.objective)
            state = on_columns(state, change, program, settings)
            waiting = [change.rows(block) for block in waiting]
            sums = if_any(change.sweep, sums)
        state = replace(state, statistics=upgraded(program, state.statistics))
        program = revised_program(program, state.statistics)
        state = under_memory(state, program, settings)
        stream = cls(resumed_method(program, settings, state))
        stream._restore(state, same_problem)
        stream._taken = snapshot.get("taken", 0)
        stream._waiting = waiting
        stream._sums = sums
        stream._polished = snapshot.get("polished", True)
        return stream

    def _restore(self, state: Progress, same_problem: bool) -> None:
        method = self.method
        method.restore(state)
        # An order over a category has more rows once the category has more levels.
        fits = same_problem and method.fits_constraints()
        if not fits or not method.program.constraints.is_feasible(method.published().x):
            with one_thread():
                method.reconstrain()
            self._count_gradients()

    def changed(
        self,
        program: Program,
        settings: Settings,
        change: ColumnChange | None = None,
        same_problem: bool = True,
        row_by_row: bool = False,
    ) -> "Stream":
        """A stream that goes on with other columns, constraints, penalties or settings, by another method if need be.

        Without a `change`, any further columns follow the old ones. If this fails, the present stream still serves.
        """
        present = self.method.program.objective
        assert isinstance(present, FeatureModel)
        assert isinstance(program.objective, FeatureModel)
        change = replace(
            change or ColumnChange.keeping(present.width), outputs_before=present.outputs, row_by_row=row_by_row
        )
        change = change.onto(program.objective)
        if not change.only_appends or may_switch(self.method.state, change, settings):
            self.progress()
        successor = Stream.resumed(self.snapshot(), program, settings, change, same_problem)
        successor.method.take_over(self.method)
        return successor

    @cached_property
    def plan(self) -> Plan:
        """The open round."""
        method = self.method
        plan = replace(
            method.plan(),
            audit=self.check.rate,
            window=self.check.window_rows,
            phase=(1 + method.settings.seed) * math.e * method.state.rounds % 1e6,
        )
        return self.statistics.planned(plan) if self.statistics and not isinstance(plan, HandOver) else plan

    @property
    def combine(self) -> Combine:
        """What may be done to the open round's reports on their way here."""
        if isinstance(self.plan, MeasuringPlan):
            return partial(self.plan.meter.combined, self.method.combine)
        return self.method.combine

    def round(self, gather: Callable[[Plan], Sequence[Report]]) -> bool:
        """Whether the round gave a new model. It stays open if `gather` has no reports yet."""
        before = self.method.state.rounds
        with one_thread():
            if reports := gather(self.plan):
                self._absorb(self.plan, reports, self.method.absorb)
                del self.plan
        return bool(self.method.state.rounds > before)

    def replay(self, timeline: Timeline) -> None:
        """A round of a method that goes row by row, in which it also fills in the timeline's predictions."""
        self.round(self._fed_reports)
        plan = HandOver(self.plan.x, 1, 0, audit=self.plan.audit, window=self.plan.window, phase=self.plan.phase)
        with one_thread():
            report = plan.report(self.method.program.objective, 0, [timeline.labelled])
            self._absorb(plan, [report], lambda plan, reports: self.method.replay(timeline))
        del self.plan

    def end_round_with(self, rows: Rows, absorb: Absorb) -> None:
        """These are all of the open round's rows, and `absorb` takes them in for the method."""
        with one_thread():
            self._absorb(self.plan, [self.plan.report(self.method.program.objective, 0, [rows])], absorb)
        self._polished = False
        del self.plan

    def _absorb(self, plan: Plan, reports: Sequence[Report], absorb: Absorb) -> None:
        audited = [block for report in reports for block in report.sweep.audited]
        window = [block for report in reports for block in report.sweep.window]
        if not self.statistics:
            absorb(plan, reports)
        elif isinstance(plan, MeasuringPlan):
            self.statistics.take_reports(reports)
            self._absorb_measured(plan.inner, reports, absorb)
        elif isinstance(plan, HandOver):
            self.statistics.take_rows([block for report in reports for block in report.sweep.aside])
            self._absorb_measured(plan, reports, absorb)
        else:
            self.statistics.take_rows(audited)
            self._absorb_measured(plan, reports, absorb)
            audited = self.check.sampled(audited, plan.phase)
        self._count_gradients()
        self.check.watch(audited, window)

    def _absorb_measured(self, plan: Plan, reports: Sequence[Report], absorb: Absorb) -> None:
        """The rows have joined the statistics, which may revise the constraints and the penalties."""
        method = self.method
        refits = method.refits_after_round
        if not refits:
            method.retarget(self.statistics.program())
        absorb(plan, reports)
        retuned = self.statistics.settle(final=False)
        if retuned or refits:
            self._refit()

    def _refit(self) -> None:
        program = self.statistics.program()
        if program is not self.method.program:
            self.method.refit(program)

    def _count_gradients(self) -> None:
        self.method.state.tally += RowCounts(probes=self.method.program.objective.take_spent())

    def polish(self) -> None:
        """Spend a little more on the model, because someone will keep it."""
        with one_thread():
            self.method.polish()
            if self.statistics and self.statistics.settle(final=True):
                self._refit()
            self.check.before_reading()
        self._count_gradients()
        vars(self).pop("plan", None)

    def feed(self, rows: Rows) -> None:
        """Rounds run across calls, so the number of QPs does not depend on how the rows are chunked.

        Rows that `statistics.admit` has not passed may be refused when some of them have been learnt.
        """
        self._polished = False
        start = 0
        with one_thread():
            while start < len(rows):
                block = rows[start : start + max(1, self.plan.rows - self._taken)]
                start += len(block)
                self._add_to_round(block)

    def _add_to_round(self, block: Rows) -> None:
        plan = self.plan
        full = self._taken + len(block) >= plan.rows
        if plan.divisible:
            sums = self._swept(plan, block)
            self._sums = sums if self._sums is None else self._sums + sums
        else:
            # The caller may change its array before the round ends.
            self._waiting.append(block if full else Rows.join([block]))
        self._taken += len(block)
        if full:
            self.round(self._fed_reports)

    def _swept(self, plan: Plan, block: Rows) -> PassResult:
        """Threads take the parts of a block as one worker would take them in turn."""
        workers = self.method.workers
        objective = self.method.program.objective
        count = min(workers.size, len(block) // _THREAD_ROWS) if workers else 1
        if workers is None or count < 2:
            return replace(plan, taken=self._taken).report(objective, 0, [block]).sweep
        parts = list(Rows.dealt([block], count))
        starts = accumulate(map(len, parts), initial=self._taken)
        calls = [(replace(plan, taken=start), objective, 0, part) for start, part in zip(starts, parts, strict=False)]
        return total(report.sweep for report in workers.apply(_report, dict(enumerate(calls))).values())

    def _dealt_reports(self, plan: Plan, blocks: Sequence[Rows]) -> list[Report]:
        workers = self.method.workers
        objective = self.method.program.objective
        if workers is None or isinstance(plan, HandOver):
            return [plan.report(objective, 0, blocks)]
        parts = enumerate(Rows.dealt(blocks, workers.size))
        calls = {worker: (plan.for_worker(worker), objective, worker, part) for worker, part in parts}
        return workers.reduce(_report, calls, self.combine)

    def use_threads(self, count: int) -> None:
        """Share the rows that are fed among so many workers. Another number than before ends the open round."""
        workers = self.method.workers
        if count != (workers.size if workers else 1):
            self.round(self._fed_reports)
            self.method.workers = Threads(count) if count > 1 else None
            vars(self).pop("plan", None)

    def _fed_reports(self, plan: Plan) -> list[Report]:
        waiting = self._waiting
        sums = self._sums
        self._taken = 0
        self._waiting = []
        self._sums = None
        if waiting:
            return self._dealt_reports(plan, waiting)
        return [] if sums is None else [Report(0, sums)]

    @property
    def rows_fed(self) -> int:
        """With those of the open round."""
        tally = self.method.state.tally
        return int(tally.used + tally.rejected + self._taken)

    def recent(self) -> Array:
        """The model, which may lack as many of the latest rows as the method's `staleness` allows."""
        method = self.method
        if not self._taken < method.staleness * method.remembered_rows():
            self.round(self._fed_reports)
        return method.published().x

    def progress(self) -> Progress:
        """The state with every row that was fed in the model. This ends the open round."""
        if not self._polished or self.method.is_behind():
            self.round(self._fed_reports)
            self.polish()
            self._polished = True
        state: Progress = self.method.state
        return state
