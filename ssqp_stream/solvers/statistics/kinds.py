"""The statistics that a program may ask for."""

from collections.abc import Sequence
from typing import Any

from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.abilities import Need
from ssqp_stream.solvers.statistics.base import Fit, Statistic
from ssqp_stream.solvers.statistics.curves import Curves
from ssqp_stream.solvers.statistics.errors import StandardErrors
from ssqp_stream.solvers.statistics.groups import GroupSummaries
from ssqp_stream.solvers.statistics.over_rows import OverRows
from ssqp_stream.solvers.statistics.penalties import FoundPenalties
from ssqp_stream.solvers.statistics.summaries import Summaries

# Where two share a summary or a field of the result, the later one's is the fuller, and is the one that is kept.
STATISTICS: list[type[Statistic[Any]]] = [GroupSummaries, OverRows, Curves, FoundPenalties, StandardErrors]


def statistics_of(program: Program) -> list[Statistic[Any]]:
    return [kind(program) for kind in STATISTICS if kind.asked_as(program)]


def needs_of_statistics(program: Program) -> list[Need]:
    asked = ((kind, kind.asked_as(program)) for kind in STATISTICS)
    return [kind.need(setting) for kind, setting in asked if setting]


def by_field(statistics: Sequence[Statistic[Any]]) -> dict[str, Statistic[Any]]:
    """The one that measures each summary."""
    return {statistic.field: statistic for statistic in statistics}


def upgraded(program: Program, summaries: Summaries | None) -> Summaries | None:
    for statistic in statistics_of(program):
        summaries = summaries and statistic.upgraded(summaries)
    return summaries


def revised_program(program: Program, summaries: Summaries | None) -> Program:
    """With the constraints and penalties that these summaries imply."""
    for statistic in statistics_of(program):
        program = statistic.revised(program, summaries or Summaries())
    return program


def result_fields(statistics: Sequence[Statistic[Any]], fit: Fit, names: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for statistic in statistics:
        found |= statistic.fields(fit, names)
    return found
