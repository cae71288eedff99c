"""When a stream's model is checked against the rows that its `Monitor` keeps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.subsample import draws
from ssqp_stream.solvers.online.method import StreamMethod
from ssqp_stream.solvers.statistics.monitor import (
    MOST_WINDOW_COLUMNS,
    WINDOW_ROWS,
    Monitor,
    is_suspect,
    would_gain_by_forgetting,
)

# The model is audited when the rows have grown by this factor.
_AUDIT_GROWTH = 1.5
# Or by this one, if it is read or is suspect.
_AUDIT_GROWTH_WHEN_READ = 1.02
# Before this many rows a model is rough anyway, so it is audited only if it is read.
_FIRST_AUDIT = 2048
# An audit costs the model's size, so unasked it waits for a row for each few variables.
_VARIABLES_PER_ROW = 4
_LONGEST_WAIT = 1 << 22
# The next window comes when the rows have grown by a factor, which is larger once the stream is no longer young.
_WINDOW_GROWTH = 1.25
_LATER_WINDOW_GROWTH = 4
_YOUNG_ROWS = 50_000


class ModelCheck:
    """Audits the model on a random sample of its rows, and tries forgetting on windows of consecutive ones."""

    def __init__(self, method: StreamMethod[Any]) -> None:
        model = method.program.objective
        self._method = method
        self._audits = method.watched and not method.any_order
        self._advises = method.watched and not model.first_order and model.size <= MOST_WINDOW_COLUMNS

    @property
    def _monitor(self) -> Monitor:
        return self._method.state.monitor or Monitor()

    @property
    def rate(self) -> float:
        """The share of rows that it wants for its sample."""
        return self._monitor.rate if self._audits else 0.0

    @property
    def window_rows(self) -> int:
        """How many consecutive rows it wants next."""
        monitor = self._monitor
        due = self._advises and not monitor.advised and self._method.state.tally.used >= monitor.next_window
        return WINDOW_ROWS - len(monitor.window or ()) if due else 0

    def sampled(self, blocks: Sequence[Rows], phase: float) -> list[Rows]:
        """Its share of all a round's rows."""
        if not self.rate or not any(blocks):
            return []
        rows = Rows.join(blocks)
        return [rows[draws(phase, len(rows)) < self.rate]]

    def watch(self, sample: Sequence[Rows], window: Sequence[Rows] = ()) -> None:
        """Take these rows, which the model has learnt."""
        if self._audits and any(sample):
            self._add_to_sample(sample)
        if any(window):
            self._add_to_window(window)

    def before_reading(self) -> None:
        self._audit(_AUDIT_GROWTH_WHEN_READ)

    def _add_to_sample(self, blocks: Sequence[Rows]) -> None:
        state = self._method.state
        state.monitor = self._monitor.with_sample(blocks, np.random.default_rng([state.tally.used, 3]))
        if state.tally.used >= _FIRST_AUDIT:
            growth = _AUDIT_GROWTH_WHEN_READ if state.suspect else _AUDIT_GROWTH
            self._audit(growth, least_wait=self._method.program.objective.size // _VARIABLES_PER_ROW)

    def _audit(self, growth: float, least_wait: int = 0) -> None:
        method = self._method
        monitor = self._monitor
        used = method.state.tally.used
        wait = min(max((growth - 1) * monitor.audited, least_wait), _LONGEST_WAIT)
        if self._audits and monitor.sample and used > monitor.audited + wait:
            method.state.suspect = is_suspect(method.program, method.published().x, monitor.sample)
            method.state.monitor = replace(monitor, audited=used)

    def _add_to_window(self, blocks: Sequence[Rows]) -> None:
        method = self._method
        monitor = self._monitor
        model = method.program.objective
        assert isinstance(model, LinearModel)
        rows = Rows.join([model.conformed(block) for block in (monitor.window, *blocks) if block])
        if len(rows) < WINDOW_ROWS:
            method.state.monitor = replace(monitor, window=rows)
        elif would_gain_by_forgetting(method.program, method.published(), rows, round(method.delay)):
            method.state.monitor = replace(monitor, window=None, next_window=0, wins=monitor.wins + 1)
        else:
            used = method.state.tally.used
            growth = _WINDOW_GROWTH if used < _YOUNG_ROWS else _LATER_WINDOW_GROWTH
            later = min(int(growth * used), used + 16 * _LONGEST_WAIT)
            method.state.monitor = replace(monitor, window=None, next_window=later)
