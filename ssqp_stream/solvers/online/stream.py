"""The one driver of a streaming method's rounds, whoever reads the rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ssqp_stream.arrays import one_thread
from ssqp_stream.errors import InputError
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.objective import RowCounts
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.newton.method import OnlineNewton
from ssqp_stream.solvers.online.method import Plan, Progress, Report, StreamMethod
from ssqp_stream.solvers.statistics.monitor import (
    MOST_WINDOW_COLUMNS,
    WINDOW_ROWS,
    Monitor,
    is_suspect,
    would_gain_by_forgetting,
)
from ssqp_stream.solvers.statistics.running import ROUND_VALUES

# The model is audited when the rows have grown by the first factor, or by the second if it is read or is suspect.
_AUDIT_GROWTH = 1.5
_AUDIT_GROWTH_WHEN_READ = 1.02
# Before this many rows a model is rough anyway, so it is audited only if it is read.
_FIRST_AUDIT = 2048
# An audit costs the model's size, so unasked it waits for a row for each few variables, but never for more than this.
_VARIABLES_PER_ROW = 4
_LONGEST_WAIT = 1 << 22
# The next window comes when the rows have grown by the first factor, or by the second once there are this many.
_WINDOW_GROWTH = 1.25
_LATER_WINDOW_GROWTH = 4
_YOUNG_ROWS = 50_000


class RoundDriver:
    """Plans a round, has its reports gathered, and lets the method absorb them."""

    def __init__(self, method: StreamMethod[Any]) -> None:
        self.method = method
        model = method.program.objective
        watched = method.watched
        self._audits = watched and not method.any_order
        if method.inference and not isinstance(method, OnlineNewton):
            raise InputError(
                f"{method.program.inference.asked} needs the newton method on a stream, and this has {method.name}."
                " Solve, or start afresh with no key, terms or method, and with any memory as a number of rows."
            )
        if any(getattr(own, "measure", None) == "rate" for own in method.program.inference.grouped):
            raise InputError('measure = "rate" needs the whole table. Solve, or use measure = "mean" on a stream.')
        self._advises = watched and not model.first_order and model.size <= MOST_WINDOW_COLUMNS

    @cached_property
    def plan(self) -> Plan:
        """The open round."""
        state = self.method.state
        monitor = self._monitor
        due = self._advises and not monitor.advised and state.tally.used >= monitor.next_window
        plan = self.method.plan()
        audit = self.audit_rate
        if self.method.inference:
            plan = replace(plan, rows=min(plan.rows, ROUND_VALUES // self.method.program.objective.size))
            audit = 1.0
        return replace(
            plan, audit=audit,
            window=(WINDOW_ROWS - len(monitor.window or ())) * due,
            phase=(1 + self.method.settings.seed) * math.e * state.rounds % 1e6,
        )  # fmt: skip

    @property
    def audit_rate(self) -> float:
        return self._monitor.rate * self._audits

    @property
    def _monitor(self) -> Monitor:
        return self.method.state.monitor or Monitor()

    def round(self, gather: Callable[[Plan], Sequence[Report]]) -> bool:
        """Whether the round gave a new model. It stays open if `gather` has no reports yet."""
        before = self.method.state.rounds
        with one_thread():
            if reports := gather(self.plan):
                audited = [own for report in reports for own in report.sweep.audited]
                if inference := self.method.inference:
                    inference.take(audited)
                self.method.absorb(self.plan, reports)
                if inference and inference.settle():
                    self.method.polish()
                self._count()
                self.watch(audited * self._audits, [own for report in reports for own in report.sweep.window])
                del self.plan
        return bool(self.method.state.rounds > before)

    def watch(self, audited: Sequence[Rows], window: Sequence[Rows]) -> None:
        """Give the monitor these rows, which the model has learnt."""
        state = self.method.state
        model = self.method.program.objective
        if any(audited):
            state.monitor = self._monitor.with_sample(audited, np.random.default_rng([state.tally.used, 3]))
            if state.tally.used >= _FIRST_AUDIT:
                self._audit(
                    _AUDIT_GROWTH_WHEN_READ if state.suspect else _AUDIT_GROWTH, model.size // _VARIABLES_PER_ROW
                )
        if any(window):
            assert isinstance(model, LinearModel)
            monitor = self._monitor
            rows = Rows.join([model.conformed(own) for own in (monitor.window, *window) if own])
            state.monitor = replace(monitor, window=rows)
            if len(rows) >= WINDOW_ROWS:
                won = would_gain_by_forgetting(self.method.program, self.method.published(), rows)
                growth = _WINDOW_GROWTH if state.tally.used < _YOUNG_ROWS else _LATER_WINDOW_GROWTH
                later = 0 if won else min(int(growth * state.tally.used), state.tally.used + 16 * _LONGEST_WAIT)
                state.monitor = replace(monitor, window=None, next_window=later, wins=monitor.wins + won)

    def _audit(self, growth: float, least: int = 0) -> None:
        state = self.method.state
        monitor = self._monitor
        wait = min(max((growth - 1) * monitor.audited, least), _LONGEST_WAIT)
        if self._audits and monitor.sample and state.tally.used > monitor.audited + wait:
            state.suspect = is_suspect(self.method.program, self.method.published().x, monitor.sample)
            state.monitor = replace(monitor, audited=state.tally.used)

    def _count(self) -> None:
        self.method.state.tally += RowCounts(probes=self.method.program.objective.take_spent())

    def polish(self) -> None:
        with one_thread():
            self.method.polish()
            if self.method.inference and self.method.inference.settle(kept=True):
                self.method.polish()
            self._audit(_AUDIT_GROWTH_WHEN_READ)
        self._count()
        vars(self).pop("plan", None)

    def resume(self, state: Progress, same_problem: bool) -> None:
        """Go on from a state, which may have been reached under other constraints."""
        self.method.restore(state)
        if self.method.inference:
            self.method.inference.apply()
        # An order over a category has more rows once the category has more levels.
        same_problem = same_problem and self.method.fits_constraints()
        if not same_problem or not self.method.program.constraints.is_feasible(self.method.published().x):
            with one_thread():
                self.method.reconstrain()
            self._count()
        vars(self).pop("plan", None)
