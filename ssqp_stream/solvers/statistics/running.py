"""A stream's statistics, which the solver keeps in `Progress.statistics`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows, usable
from ssqp_stream.solvers.online.measuring import ByField, MeasuringPlan, Meter
from ssqp_stream.solvers.online.method import Plan, Report, StreamMethod
from ssqp_stream.solvers.online.workers import Version
from ssqp_stream.solvers.statistics.base import Fit, Statistic, Summary
from ssqp_stream.solvers.statistics.kinds import by_field, result_fields, revised_program, statistics_of
from ssqp_stream.solvers.statistics.summaries import Measured, Summaries

# So many values, and at least so many rows, wait to be measured at a model that has learnt them.
_WAITING_VALUES = 1 << 18
_LEAST_WAITING = 2048
# The most values that a worker holds in a round, to measure them.
_HELD_VALUES = 1 << 22


def _summaries(method: StreamMethod[Any]) -> Summaries:
    return method.state.statistics or Summaries()


def _model(method: StreamMethod[Any]) -> FeatureModel:
    """Only the constraints over the rows take any other objective, and they use no more of it than any has."""
    return cast(FeatureModel, method.program.objective)


@dataclass(frozen=True, kw_only=True)
class _StreamFit(Fit):
    """Its summaries include the rows that are still waiting."""

    method: StreamMethod[Any]

    def summary(self, statistic: Statistic[Summary]) -> Summary:
        summaries = _summaries(self.method)
        kept: Summary = getattr(summaries, statistic.field)
        if not statistic.at_fit or not summaries.waiting:
            return kept
        model = _model(self.method)
        latest = statistic.measure(model, self.point.x, int(self.remembered), summaries.waiting)
        return statistic.merged(model, kept, latest)

    def expansion(self) -> QuadraticModel | None:
        return self.method.expansion()

    def weight(self) -> float:
        summed = self.expansion()
        return summed.weight if summed else _summaries(self.method).weight


class RunningStatistics:
    """It is false if the program asks for none."""

    def __init__(self, method: StreamMethod[Any]) -> None:
        self._method = method
        self._statistics = statistics_of(method.program)
        self._measured = by_field(self._statistics)
        # For the workers: the same again, without what those above remember.
        self._travelling = by_field(statistics_of(method.program))
        # The workers whose rows `settle` is to have measured.
        self._holders: Mapping[int, Version] = {}

    def __bool__(self) -> bool:
        return bool(self._statistics)

    def _fit(self, final: bool) -> Fit:
        method = self._method
        return _StreamFit(
            method.program,
            method.published(),
            method.state.tally.used,
            method.remembered_rows(),
            final,
            drifting=method.is_drifting(),
            method=method,
        )

    def admit(self, rows: Rows) -> None:
        for statistic in self._statistics:
            statistic.admit(_summaries(self._method), rows)

    @property
    def meter(self) -> Meter:
        return Meter(_model(self._method), self._travelling)

    @property
    def _published(self) -> Array:
        is_needed = any(statistic.before_fit for statistic in self._statistics)
        return self._method.published().x if is_needed else np.empty(0)

    @property
    def _most_waiting(self) -> int:
        return max(_LEAST_WAITING, _WAITING_VALUES // self._method.program.objective.size)

    def planned(self, plan: Plan) -> Plan:
        """A round of a method that is not handed the rows. With no workers, they all come back as the audit's."""
        method = self._method
        model = _model(method)
        workers = method.workers.size if method.workers else 1
        if not model.first_order:
            plan = replace(plan, rows=max(1, min(plan.rows, workers * _HELD_VALUES // model.size)))
        if method.workers is None:
            return replace(plan, audit=1.0)
        return MeasuringPlan(
            plan.x,
            plan.steps,
            plan.rows,
            audit=plan.audit,
            inner=plan,
            meter=self.meter,
            published=self._published,
            count=method.state.tally.used,
            most_returned=self._most_waiting // workers,
            version=Version.first(),
        )

    def take_rows(self, blocks: Sequence[Rows]) -> None:
        """Those that the method is about to learn."""
        if (rows := usable(blocks)) is not None:
            keep, rows = self._method.fading(rows)
            self._add(self.meter.as_read(self._published, self._method.state.tally.used, rows), keep)

    def take_reports(self, reports: Sequence[Report]) -> None:
        """As `take_rows`, where the workers have measured them."""
        measured = self.meter.total(reports)
        if measured.rows:
            self._add(measured, self._method.kept_share(measured.rows))

    def _add(self, measured: Measured, keep: float) -> None:
        model = _model(self._method)
        summaries = _summaries(self._method)
        faded = {field: statistic.faded(getattr(summaries, field), keep) for field, statistic in self._measured.items()}
        merged = self.meter.merged(faded, measured.summaries)
        x = self._published
        updated = {field: statistic.compacted(model, x, merged[field]) for field, statistic in self._measured.items()}
        updated = {
            field: each.reconciled(self._method.program, x, updated[field]) for field, each in self._measured.items()
        }
        earlier = [model.conformed(summaries.waiting).reweighted(keep)] if summaries.waiting else []
        waiting = [*earlier, *measured.waiting]
        self._holders = measured.holders
        self._method.state.statistics = replace(
            summaries,
            weight=keep * summaries.weight + measured.weight,
            waiting=Rows.join(waiting) if waiting else None,
            **updated,
        )

    def _measure_at(self, fit: Fit) -> None:
        """The rows that wait, here or with the workers."""
        method = self._method
        measured: ByField = {field: fit.summary(statistic) for field, statistic in self._measured.items()}
        if self._holders:
            assert method.workers is not None
            theirs = self.meter.at_fit(method.workers, self._holders, fit.point.x, int(fit.remembered))
            measured = self.meter.merged(measured, theirs)
            self._holders = {}
        method.state.statistics = replace(_summaries(method), waiting=None, **measured)

    def settle(self, final: bool) -> bool:
        """After the method has learnt them. Returns whether something was found anew that revises the program."""
        state = self._method.state
        fit = self._fit(final)
        if self._holders or len(_summaries(self._method).waiting or ()) > self._most_waiting:
            self._measure_at(fit)
        changed = False
        for statistic in self._statistics:
            if retuned := statistic.retuned(fit, _summaries(self._method)):
                state.statistics = retuned
                changed = True
        return changed

    def program(self) -> Program:
        """The method's, in line with the summaries."""
        return revised_program(self._method.program, self._method.state.statistics)

    def fields(self, names: Sequence[str], final: bool) -> dict[str, Any]:
        return result_fields(self._statistics, self._fit(final), names) if self else {}

    def warnings(self) -> list[str]:
        return [text for statistic in self._statistics for text in statistic.warnings(_summaries(self._method))]
