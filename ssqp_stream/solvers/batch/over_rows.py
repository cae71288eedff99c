"""A solve's passes for the constraints over its rows. The solver holds only their summaries."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, csr
from ssqp_stream.errors import InputError
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import Objective
from ssqp_stream.problem.over_rows.every_row import TightRows
from ssqp_stream.problem.over_rows.rule import Rule
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.statistics.over_rows import ByRule, measured, merged, metric_of, with_kept, with_least_bounds

# A conflict among the rows that are kept is looked into with at most this many passes.
_MOST_CONFLICT_PASSES = 30
_NEARLY_MET = 1e-4


@dataclass(frozen=True)
class _Found:
    """Summaries in the form that a table's shards add up."""

    rules: list[Rule[Any]]
    model: Objective
    x: Array
    kept: ByRule

    def __add__(self, other: "_Found") -> "_Found":
        kept = merged(self.rules, self.kept, other.kept)
        rules = (rule for rule in self.rules if rule.identity in kept)
        return replace(
            self, kept={rule.identity: rule.compacted(self.model, self.x, kept[rule.identity]) for rule in rules}
        )


def _found(rules: list[Rule[Any]], inference: Inference, model: Objective, x: Array, rows: Rows) -> _Found:
    """A solve of arrays has refused any gap, and a source's reader has rejected it. Only samples may still have one."""
    rows = rows.with_weight() if isinstance(model, FeatureModel) else rows.finite_rows()
    return _Found(rules, model, x, measured(rules, model, x, inference.as_counted(rows)))


class RowPasses:
    """It is false if the program has no such constraint. `columns` are the table's, if it has only some of them."""

    def __init__(self, whole: Program, table: Dataset, columns: Array | None) -> None:
        self._whole = whole
        self._rules: list[Rule[Any]] = list(whole.inference.rules)
        self._table = table
        self._columns = columns
        self._point: Array | None = None
        self.kept: ByRule = {}
        self.passes = 0

    def __bool__(self) -> bool:
        return bool(self._rules)

    def _pass(self, program: Program, x: Array, rules: list[Rule[Any]]) -> ByRule:
        """The summaries that have to change."""
        model = program.objective
        prepared = [rule.for_pass(model, x, self.kept.get(rule.identity)) for rule in rules]
        counting = Inference(class_weights=self._whole.inference.class_weights)
        found = self._table.summed(partial(_found, prepared, counting, model, x)).kept
        self.passes += 1
        for rule in (rule for rule in rules if rule.identity not in found):
            raise InputError(f"A constraint finds no row where {rule.where}. Check it against the data.")
        after = {
            rule.identity: rule.after_pass(model, x, self.kept.get(rule.identity), found[rule.identity])
            for rule in rules
        }
        return {name: kept for name, kept in after.items() if kept is not None}

    def _changes(self, program: Program, x: Array) -> ByRule:
        model = program.objective
        moved = self._point is None or not np.array_equal(x, self._point)
        self._point = x
        due = [rule for rule in self._rules if moved and (rule.needs_pass or rule.identity not in self.kept)]
        unsettled = (
            rule for rule in self._rules if rule not in due and not rule.is_settled(model, x, self.kept[rule.identity])
        )
        changes = {rule.identity: rule.sharpened(model, x, self.kept[rule.identity]) for rule in unsettled}
        return changes | dict(self._pass(program, x, due) if due else {})

    def revised(self, program: Program, x: Array) -> Program | None:
        """With constraints that are true at x, or None if these already are."""
        if not (changes := self._changes(program, x)):
            return None
        program = replace(program, inference=replace(program.inference, rules=self._rules))
        self.kept = with_least_bounds(program, x, {**self.kept, **changes})
        return with_kept(program, self.kept)

    def may_conflict(self, program: Program, x: Array) -> bool:
        """A sample's constraint that is nearly met needs no search, which would only cost time."""
        constraints = program.constraints
        return constraints.relative_violation(x, constraints.linearise(x)) > _NEARLY_MET * (not constraints.affine)

    def conflict(self, program: Program, x: Array) -> tuple[Program, Array | Conflict]:
        """A feasible point, or a conflict whose least violation is that of all the rows."""
        metric = metric_of(program.objective, self.kept)
        found = find_feasible_point(replace(program, start=x), metric)
        for _ in range(_MOST_CONFLICT_PASSES):
            if not isinstance(found, Conflict):
                break
            before = _violation(program, found.x)
            revised = self.revised(program, found.x)
            if revised is None or np.isclose(_violation(revised, found.x), before, rtol=1e-6, atol=0.0):
                break
            program = revised
            found = find_feasible_point(replace(program, start=found.x), metric)
        return program, found

    def _on_all_columns(self, kept: Any) -> Any:
        model = self._whole.objective
        if self._columns is None or not isinstance(model, FeatureModel):
            return kept
        features = kept.rows.features
        indices = self._columns[features.indices].astype(np.int32)
        return replace(kept, rows=kept.rows.with_features(csr(features.data, indices, features.indptr, model.width)))

    def whole(self, program: Program) -> Program:
        """The solve's program, on all the variables."""
        if self._columns is None:
            return program
        return with_kept(self._whole, {name: self._on_all_columns(kept) for name, kept in self.kept.items()})

    def for_stream(self, x: Array) -> ByRule:
        """What a stream would have kept of the rows. x has all the variables."""
        model = self._whole.objective
        return {
            rule.identity: rule.compacted(model, x, self._on_all_columns(self.kept[rule.identity]))
            for rule in self._rules
        }

    def rows_of(self, name: str) -> Rows | None:
        """Those that stand for the constraint of this name, if it is on every row."""
        kept = next((self.kept.get(rule.identity) for rule in self._rules if rule.name == name), None)
        return self._on_all_columns(kept).rows if isinstance(kept, TightRows) else None


def _violation(program: Program, x: Array) -> float:
    return float(program.constraints.excess(program.constraints.values(x)).max())
