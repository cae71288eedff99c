"""What a stream keeps of its rows for the constraints over them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Block
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.inference.groups import Grouping
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.over_rows.every_row import EveryRow, TightRows
from ssqp_stream.problem.over_rows.mean import MeanOfLoss
from ssqp_stream.problem.over_rows.rule import Rule, with_blocks
from ssqp_stream.problem.over_rows.sampled import Sample
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.abilities import Ability, Need
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.statistics.base import Statistic
from ssqp_stream.solvers.statistics.summaries import Summaries

ByRule = Mapping[str, Any]
# The least bound is raised by this share, so that some model surely meets it.
_MARGIN = 1e-7
_METRIC_ROWS = 2048
# A constraint that cannot hold is loosened by this multiple of its least violation, since at the least its multiplier
# is infinite.
_LOOSENING = 1.05
_CONFLICT = (
    "The constraint {name!r} cannot hold on the rows so far, so the model exceeds it by up to {shortfall:.3g}."
    " Loosen it, or look for wild rows."
)


def measured(rules: list[Rule[Any]], model: Objective, x: Array, rows: Rows) -> ByRule:
    members = {rule: rule.members(rows) for rule in rules}
    return {rule.identity: rule.measure(model, x, own) for rule, own in members.items() if len(own)}


def merged(rules: list[Rule[Any]], earlier: ByRule, later: ByRule) -> ByRule:
    both = (rule for rule in rules if rule.identity in earlier and rule.identity in later)
    return {
        **earlier,
        **later,
        **{rule.identity: rule.merged(earlier[rule.identity], later[rule.identity]) for rule in both},
    }


def _block(rule: Rule[Any], model: Objective, kept: Any) -> Block:
    block = rule.block(model, kept)
    if kept.shortfall:
        block.shortfall = kept.shortfall
        block.lower = block.lower - kept.shortfall
        block.upper = block.upper + kept.shortfall
        block.warning = _CONFLICT.format(name=rule.name, shortfall=kept.shortfall)
    return block


def metric_of(model: Objective, kept: ByRule) -> Hessian | None:
    """It gives the variables their scales."""
    return model.spread(next(iter(kept.values())).rows[:_METRIC_ROWS]) if isinstance(model, FeatureModel) else None


def with_kept(program: Program, kept: ByRule) -> Program:
    rules = (rule for rule in program.inference.rules if rule.identity in kept)
    blocks = {rule.name: _block(rule, program.objective, kept[rule.identity]) for rule in rules}
    return replace(program, constraints=with_blocks(program.constraints, blocks.get))


def with_least_bounds(program: Program, x: Array, kept: ByRule) -> ByRule:
    """Each that is asked for, as the rows that are kept allow it. One that x already meets is not sought again."""
    for rule in program.inference.rules:
        tight = kept.get(rule.identity)
        if not (isinstance(rule, EveryRow) and rule.finds_bound and isinstance(tight, TightRows)):
            continue
        found = find_feasible_point(replace(with_kept(program, kept), start=x), metric_of(program.objective, kept))
        if isinstance(found, Conflict) and rule.name in found.smallest_bounds:
            bound, _ = found.smallest_bounds[rule.name]
            kept = {**kept, rule.identity: replace(tight, least_bound=(1 + _MARGIN) * bound)}
    return kept


class OverRows(Statistic[ByRule]):
    """A solve has its own passes for these."""

    field = "kept"
    ability = Ability.GROUPS
    from_solve = False
    before_fit = True

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._rules: list[Rule[Any]] = list(program.inference.rules)

    @classmethod
    def asked_as(cls, program: Program) -> str | None:
        return "a constraint over the rows" if program.inference.rules else None

    @classmethod
    def need(cls, asked_as: str) -> Need:
        return Need(cls.ability, asked_as, "leave out that constraint")

    def measure(self, model: Objective, x: Array, count: int, rows: Rows) -> ByRule:
        return measured(self._rules, model, x, self.inference.as_counted(rows))

    def merged(self, model: Objective, earlier: ByRule, later: ByRule) -> ByRule:
        return merged(self._rules, earlier, later)

    def compacted(self, model: Objective, x: Array, summary: ByRule) -> ByRule:
        """Also without what was kept for a constraint that has gone."""
        rules = (rule for rule in self._rules if rule.identity in summary)
        return {rule.identity: rule.compacted(model, x, summary[rule.identity]) for rule in rules}

    def faded(self, summary: ByRule, keep: float) -> ByRule:
        return {name: kept.faded(keep) for name, kept in summary.items()}

    def upgraded(self, summaries: Summaries) -> Summaries:
        """An earlier release kept the rows of a mean loss among its groups."""
        kept = dict(summaries.kept)
        for rule in (rule for rule in self._rules if isinstance(rule, MeanOfLoss) and rule.identity not in kept):
            for group in summaries.seen.get(Grouping(None, rule.where, "rows").key, {}).values():
                kept[rule.identity] = replace(Sample.of(group.rows), count=group.count, sampled=group.sampled)
        return replace(summaries, kept=kept)

    def reconciled(self, program: Program, x: Array, summary: ByRule) -> ByRule:
        """A stream cannot stop at a conflict, which later rows may resolve. So it loosens what cannot hold."""
        if not summary:
            return summary
        kept = with_least_bounds(program, x, {name: replace(each, shortfall=0.0) for name, each in summary.items()})
        strict = replace(with_kept(program, kept), start=x)
        found = find_feasible_point(strict, metric_of(program.objective, kept))
        least = found.x if isinstance(found, Conflict) else found
        constraints = strict.constraints
        if constraints.is_feasible(least):
            return kept
        excess = constraints.excess(constraints.values(constraints.clip(least)))
        worst = {
            block.name: float(excess[rows].max())
            for block, rows in zip(constraints.blocks, constraints.slices, strict=True)
        }
        broken = (rule for rule in self._rules if rule.identity in kept and worst[rule.name] > 0)
        return {
            **kept,
            **{rule.identity: replace(kept[rule.identity], shortfall=_LOOSENING * worst[rule.name]) for rule in broken},
        }

    def revised(self, program: Program, summaries: Summaries) -> Program:
        return with_kept(program, summaries.kept)
