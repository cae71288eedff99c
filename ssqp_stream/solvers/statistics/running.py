"""A stream's standard errors, found penalties and groups. For these the solver is handed every row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.inference.groups import Grouping, Seen, bounded, with_rows
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.solvers.sqp_line_search import Iterate
from ssqp_stream.solvers.statistics.covariance import Covariance
from ssqp_stream.solvers.statistics.errors import findings
from ssqp_stream.solvers.statistics.moments import Moments, measure
from ssqp_stream.solvers.statistics.reml import found_l2

if TYPE_CHECKING:
    from ssqp_stream.solvers.online.method import StreamMethod

# The values in a round, and in the rows that wait to be measured at a model that has learnt them.
ROUND_VALUES = 1 << 22
_WAITING_VALUES = 1 << 18
_LEAST_WAITING = 2048
# Penalties are found again when the rows have grown by the first share, or by the second if the model is to be kept.
_GROWTH = 0.25
_GROWTH_WHEN_KEPT = 0.02


@dataclass(frozen=True)
class Statistics:
    """What a stream keeps of its rows for these."""

    moments: Moments = field(default_factory=Moments)
    waiting: Rows | None = None
    seen: Seen = field(default_factory=dict)
    penalties: Array | None = None  # the found l2, for the summed loss
    tuned: int = 0  # the rows when they were found
    weight: float = 0.0  # of the summed loss
    left: Sequence[str] = ()  # the features that some row has had far outside their knots


def compact(seen: Seen, groupings: Sequence[Grouping], model: LinearModel) -> Seen:
    """In a size that does not grow, and without the groups that no constraint names any more."""
    kept = [own.key for own in groupings if own.key in seen]
    exact = model.quadratic and not model.wide
    return {key: {label: bounded(own, exact) for label, own in seen[key].items()} for key in kept}


class StreamInference:
    """Keeps a method's program up to date with `Progress.statistics`."""

    def __init__(self, method: "StreamMethod[Any]") -> None:
        self._method = method
        self._inference = method.program.inference
        self._covariance: tuple[int, Any, Covariance] | None = None

    @property
    def _own(self) -> Statistics:
        return self._method.state.statistics or Statistics()

    @property
    def _model(self) -> LinearModel:
        assert isinstance(self._method.program.objective, LinearModel)
        return self._method.program.objective

    def take(self, blocks: Sequence[Rows]) -> None:
        """Rows that the method is about to learn."""
        if not any(blocks) or not len(rows := Rows.join(blocks).finite_rows().with_weight()):
            return
        own = self._own
        inference = self._inference
        memory = self._method.settings.memory_rows
        keep = math.exp(-len(rows) / memory) if memory else 1.0
        seen: Seen = {
            key: {label: group.faded(keep) for label, group in groups.items()} for key, groups in own.seen.items()
        }
        own = replace(
            own,
            seen=compact(
                with_rows(seen, inference.groupings, inference.as_counted(rows)), inference.groupings, self._model
            ),
        )
        if left := [curve.feature for curve in inference.curves if curve.is_left_by(rows.features)]:
            own = replace(own, left=sorted({*own.left, *left}))
        if inference.needs_hessian:
            waiting = [self._model.conformed(own.waiting).reweighted(keep)] if own.waiting else []
            own = replace(
                own, moments=own.moments.scaled(weight=keep), waiting=Rows.join([*waiting, rows.contiguous()])
            )
        self._method.state.statistics = replace(own, weight=keep * own.weight + float(rows.weights.sum()))
        self.apply()

    def apply(self) -> None:
        """Bring the constraints and the penalties in line with the statistics."""
        method = self._method
        own = self._own
        program = method.program
        state = method.state
        if self._inference.grouped:
            members = {member.name: member for member in program.constraints.members}
            for constraint in self._inference.grouped:
                members[constraint.name] = constraint._on_groups(
                    self._model, own.seen.get(constraint._grouping().key, {})
                )
                members[constraint.name].name = constraint.name
            program = replace(program, constraints=Constraints(program.constraints.size, list(members.values())))
        if own.penalties is not None and own.weight:
            l2 = program.regulariser.l2.copy()
            for penalty in self._inference.penalties:
                l2[penalty.columns] = own.penalties[penalty.columns] / own.weight
            program = replace(program, regulariser=replace(program.regulariser, l2=l2))
        method.program = program
        if not method.fits_constraints():
            blank = Iterate.first(program).multipliers
            state.point, state.model = replace(state.point, multipliers=blank), replace(state.model, multipliers=blank)

    def settle(self, kept: bool = False) -> bool:
        """After the method has learnt them. Returns whether the penalties changed."""
        method = self._method
        own = self._own
        state = self._method.state
        if own.waiting and len(own.waiting) > max(_LEAST_WAITING, _WAITING_VALUES // self._model.size):
            state.statistics = own = replace(own, moments=self._moments(self._inference.standard_errors), waiting=None)
        horizon = min(own.tuned, method.settings.memory_rows or math.inf)
        due = state.tally.used > own.tuned + (_GROWTH_WHEN_KEPT if kept else _GROWTH) * horizon
        if not (
            self._inference.penalties
            and due
            and (summed := method.expansion())
            and (moments := self._moments(False)).rows
        ):
            return False
        summed = replace(summed, value=moments.loss)
        dispersion = None if self._model.quadratic else moments.dispersion
        l2 = found_l2(method.program, summed, state.model.x, moments.rows, dispersion)
        state.statistics = replace(own, penalties=l2 * summed.weight, tuned=state.tally.used, weight=summed.weight)
        self.apply()
        return True

    def _moments(self, with_matrices: bool) -> Moments:
        own = self._own
        state = self._method.state
        before = own.moments if own.moments.bread or not with_matrices else Moments()
        count = int(min(state.tally.used, self._method.settings.memory_rows or math.inf))
        return (
            before + measure(self._model, state.model.x, with_matrices, count, own.waiting) if own.waiting else before
        )

    def _current_covariance(self) -> Covariance | None:
        """It is found again only when the rows have grown by a little, or other constraints bind."""
        method = self._method
        used = self._method.state.tally.used
        binding = (method.state.model.multipliers != 0).tobytes()
        horizon = min(used, method.settings.memory_rows or math.inf)
        if self._covariance and self._covariance[1] == binding and used <= self._covariance[0] + 0.01 * horizon:
            return self._covariance[2]
        if not (moments := self._moments(True)).bread:
            return None
        summed = method.expansion()
        weight = summed.weight if summed else self._own.weight
        # Rows from before standard errors were asked for count as like the later ones.
        count = 1.0 if method.settings.memory_rows else weight / (moments.weight or weight)
        self._covariance = used, binding, Covariance(method.program, method.state.model, moments.scaled(count), weight)
        return self._covariance[2]

    def warnings(self) -> list[str]:
        return [
            f"Some rows have had {name!r} far outside its knots, so its curve may be wrong. If those values mean no"
            " reading, leave them out. Otherwise list knots that cover them."
            for name in self._own.left
        ]

    def findings(self, names: Sequence[str], final: bool) -> dict[str, Any]:
        if final:
            self._covariance = None
        covariance = self._current_covariance() if self._inference.standard_errors else None
        return findings(self._method.program, names, self._method.state.model.x, covariance)
