"""A stream's statistics. The solver is handed every row for these, and keeps them in `Progress.statistics`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.online.method import StreamMethod
from ssqp_stream.solvers.statistics.base import Fit, Statistic, Summary
from ssqp_stream.solvers.statistics.kinds import by_field, result_fields, revised_program, statistics_of
from ssqp_stream.solvers.statistics.summaries import Summaries

# So many values, and at least so many rows, wait to be measured at a model that has learnt them.
_WAITING_VALUES = 1 << 18
_LEAST_WAITING = 2048


def _summaries(method: StreamMethod[Any]) -> Summaries:
    return method.state.statistics or Summaries()


def _model(method: StreamMethod[Any]) -> LinearModel:
    assert isinstance(method.program.objective, LinearModel)
    return method.program.objective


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

    def take(self, blocks: Sequence[Rows]) -> None:
        """Rows that the method is about to learn."""
        if not any(blocks):
            return
        rows = Rows.join(blocks).finite_rows().with_weight()
        if not len(rows):
            return
        method = self._method
        model = _model(method)
        summaries = _summaries(method)
        keep, rows = method.fading(rows)
        updated: dict[str, Any] = {"weight": keep * summaries.weight + float(rows.weights.sum())}
        for field, statistic in self._measured.items():
            updated[field] = statistic.faded(getattr(summaries, field), keep)
            if not statistic.at_fit:
                fresh = statistic.measure(model, method.published().x, method.state.tally.used + len(rows), rows)
                updated[field] = statistic.merged(model, updated[field], fresh)
        if any(statistic.at_fit for statistic in self._statistics):
            earlier = [model.conformed(summaries.waiting).reweighted(keep)] if summaries.waiting else []
            updated["waiting"] = Rows.join([*earlier, rows.contiguous()])
        method.state.statistics = replace(summaries, **updated)

    def settle(self, final: bool) -> bool:
        """After the method has learnt them. Returns whether something was found anew that revises the program."""
        state = self._method.state
        summaries = _summaries(self._method)
        fit = self._fit(final)
        most = max(_LEAST_WAITING, _WAITING_VALUES // fit.program.objective.size)
        if summaries.waiting and len(summaries.waiting) > most:
            measured = {field: fit.summary(statistic) for field, statistic in self._measured.items()}
            state.statistics = replace(summaries, waiting=None, **measured)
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
