"""The groups of rows that constraints name. Each group's summary is a few rows that stand for it."""

from dataclasses import replace

from ssqp_stream.arrays import Array
from ssqp_stream.problem.inference.groups import Seen, check_count, grouped, merged_groups
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.over_rows.rule import with_blocks
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.abilities import Ability, Need
from ssqp_stream.solvers.statistics.base import Statistic
from ssqp_stream.solvers.statistics.summaries import Summaries


class GroupSummaries(Statistic[Seen]):
    """A solve needs these before it begins, so it makes them as it first reads its rows."""

    field = "seen"
    ability = Ability.GROUPS
    from_solve = False

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        # By grouping: the labels of the rows that were admitted, some of which may still wait in an open round.
        self._admitted: dict[str, set[str]] = {}

    @classmethod
    def asked_as(cls, program: Program) -> str | None:
        return "a constraint on groups" if program.inference.grouped else None

    @classmethod
    def need(cls, asked_as: str) -> Need:
        return Need(cls.ability, asked_as, "leave out that constraint")

    def measure(self, model: FeatureModel, x: Array, count: int, rows: Rows) -> Seen:
        return grouped(self.inference.groupings, self.inference.as_counted(rows))

    def merged(self, model: FeatureModel, earlier: Seen, later: Seen) -> Seen:
        return merged_groups(earlier, later, self.inference.groupings)

    def compacted(self, model: FeatureModel, x: Array, summary: Seen) -> Seen:
        """Without the groups that no constraint names any more."""
        keys = [grouping.key for grouping in self.inference.groupings if grouping.key in summary]
        return {key: summary[key] for key in keys}

    def faded(self, summary: Seen, keep: float) -> Seen:
        return {key: {label: group.faded(keep) for label, group in groups.items()} for key, groups in summary.items()}

    def admit(self, summaries: Summaries, rows: Rows) -> None:
        usable = rows.finite_rows().with_weight()
        if usable.groups is None:
            return
        admitted = {}
        for index, grouping in enumerate(self.inference.groupings):
            known = {*summaries.seen.get(grouping.key, ()), *self._admitted.get(grouping.key, ())}
            admitted[grouping.key] = known.union(usable.groups[:, index].tolist())
            check_count(grouping, admitted[grouping.key])
        self._admitted = admitted

    def revised(self, program: Program, summaries: Summaries) -> Program:
        blocks = {}
        for constraint in self.inference.grouped:
            groups = summaries.seen.get(constraint._grouping().key, {})
            blocks[constraint.name] = constraint._on_groups(program.objective, groups)
        return replace(program, constraints=with_blocks(program.constraints, blocks.get))
