"""Penalties that are found from the rows: an automatic l2, and each curve's roughness."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.statistics.base import Fit, Statistic
from ssqp_stream.solvers.statistics.moments import Moments, measure_noise
from ssqp_stream.solvers.statistics.reml import found_l2
from ssqp_stream.solvers.statistics.summaries import Summaries

# A stream's penalties are found again when its rows have grown by this share.
_GROWTH = 0.25
_GROWTH_WHEN_KEPT = 0.02


class FoundPenalties(Statistic[Moments]):
    """Its summary gives the noise, against which `found_l2` weighs what each penalty would cost."""

    field = "moments"
    at_fit = True

    @classmethod
    def asked_as(cls, program: Program) -> str | None:
        if program.inference.automatic_l2:
            return 'l2 = "auto"'
        return "splines" if program.inference.curves else None

    def measure(self, model: FeatureModel, x: Array, count: int, rows: Rows) -> Moments:
        return measure_noise(model, x, count, rows)

    def merged(self, model: FeatureModel, earlier: Moments, later: Moments) -> Moments:
        return earlier + later

    def faded(self, summary: Moments, keep: float) -> Moments:
        return summary.scaled(weight=keep)

    def retuned(self, fit: Fit, summaries: Summaries) -> Summaries | None:
        growth = _GROWTH_WHEN_KEPT if fit.final else _GROWTH
        due = fit.rows > summaries.tuned + growth * min(summaries.tuned, fit.remembered)
        if not due or not self.inference.penalties:
            return None
        summed = fit.expansion()
        moments = fit.summary(self)
        if summed is None or not moments.rows:
            return None
        dispersion = None if fit.program.objective.quadratic else moments.dispersion
        l2 = found_l2(fit.program, replace(summed, value=moments.loss), fit.point.x, moments.rows, dispersion)
        return replace(summaries, penalties=l2 * summed.weight, tuned=fit.rows, weight=summed.weight)

    def revised(self, program: Program, summaries: Summaries) -> Program:
        """A penalty is fixed for the summed loss, so that of the mean falls as rows come."""
        if summaries.penalties is None or not summaries.weight:
            return program
        l2 = program.regulariser.l2.copy()
        for penalty in self.inference.penalties:
            l2[penalty.columns] = summaries.penalties[penalty.columns] / summaries.weight
        return replace(program, regulariser=replace(program.regulariser, l2=l2))

    def fields(self, fit: Fit, names: Sequence[str]) -> dict[str, Any]:
        if not self.inference.automatic_l2:
            return {}
        names = fit.program.objective.coefficient_names(names)
        return {"l2": dict(zip(names, fit.program.regulariser.l2.tolist(), strict=False))}
