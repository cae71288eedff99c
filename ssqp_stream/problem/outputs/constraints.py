"""The constraints that users write, for a model with several outputs.

Each is built as if there were one output, and then put on the output that it names, or else on each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.problem.constraints.base import Affine, Block, Box, Constraints
from ssqp_stream.problem.constraints.build import assemble, check_jacobians
from ssqp_stream.problem.constraints.builtin import MeanLossBound, PredictionBound, ResidualBound
from ssqp_stream.problem.constraints.curved import MeanLoss
from ssqp_stream.problem.constraints.definition import LEAST, Constraint
from ssqp_stream.problem.losses import Softmax
from ssqp_stream.problem.outputs.blocks import OnEachOutput, affine_on, box_on
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.outputs.names import split_name, suffix_of
from ssqp_stream.problem.outputs.rules import EveryContrast, MeanOfOutputLoss, MeanOutputLoss
from ssqp_stream.problem.over_rows.every_row import EveryPredictor, Limit
from ssqp_stream.problem.over_rows.mean import MeanOfLoss
from ssqp_stream.problem.over_rows.rule import Unmeasured
from ssqp_stream.problem.variables import Variables

NON_CROSSING = "non_crossing"
_ON_PREDICTIONS = (PredictionBound, ResidualBound, MeanLossBound)


def is_on_coefficients(constraint: Constraint) -> bool:
    return not isinstance(constraint, _ON_PREDICTIONS)


def non_crossing(model: MultiOutputModel) -> Block:
    """Each output's predictor is at least that of the one before, on every row."""
    rising = EveryPredictor([Limit(0.0), Limit(np.inf)])
    block = Unmeasured(EveryContrast(rising, np.diff(np.eye(model.outputs), axis=0), None), model.size)
    block.name = NON_CROSSING
    return block


@dataclass(frozen=True)
class OutputConstraints:
    """`variables` are those of one output."""

    model: MultiOutputModel
    variables: Variables

    def built(self, constraints: Sequence[Constraint]) -> list[Block | Box]:
        """They have their names already."""
        for_one = [replace(each, output=None) for each in constraints if not self._names_outputs(each)]
        assembled = assemble(for_one, self.variables)
        check_jacobians(assembled, self.variables.start)
        by_name = {member.name: member for member in assembled.members}
        members = []
        for constraint in constraints:
            if (member := by_name.get(str(constraint.name))) is None:
                members += self._across_outputs(constraint).members
                continue
            try:
                members.append(self._lifted(constraint, member))
            except InputError as error:
                raise InputError(f"Constraint {constraint.name!r}: {error}") from None
            members[-1].name = member.name
        return members

    def _names_outputs(self, constraint: Constraint) -> bool:
        """Whether it names coefficients as results do, each with its output."""
        parts = [split_name(name, self.model.loss.outputs) for name in constraint._mentions()]
        return constraint.output is None and any(part and self._is_feature(part[0]) for part in parts)

    def _is_feature(self, name: str) -> bool:
        try:
            self.variables.indices(name)
        except InputError:
            return False
        return True

    def _across_outputs(self, constraint: Constraint) -> Constraints:
        model = self.model
        groups = {
            name: [column * model.outputs + parts[1] for column in self.variables.indices(parts[0])]
            for name in constraint._mentions()
            if (parts := split_name(name, model.loss.outputs)) and self._is_feature(parts[0])
        }
        for name in (name for name in constraint._mentions() if name not in groups):
            example = name + suffix_of(model.loss.outputs[0])
            raise InputError(f"Constraint {constraint.name!r}: give every name its output, as in {example!r}, or none.")
        if constraint._is_on_all_coefficients(vars(constraint)):
            raise InputError(f"Constraint {constraint.name!r}: it names some outputs' coefficients, so name them all.")
        return assemble(constraint, Variables([""] * model.size, np.zeros(model.size), groups=groups))

    def _lifted(self, constraint: Constraint, member: Block | Box) -> Block | Box:
        model = self.model
        place = None if constraint.output is None else model.loss.place_of(constraint.output)
        if isinstance(constraint, MeanLossBound):
            return self._mean_loss(member, place)
        if isinstance(constraint, PredictionBound | ResidualBound):
            return self._on_predictions(constraint, member, place)
        if constraint._reads_rows:
            raise InputError("This kind needs a model with one output. Use a prediction or a mean_loss constraint.")
        chosen: Array = np.arange(model.outputs) == place if place is not None else np.ones(model.outputs, bool)
        if isinstance(member, Box):
            return box_on(member, chosen)
        if isinstance(member, Affine):
            return affine_on(member, np.eye(model.outputs)[chosen])
        return OnEachOutput(member, chosen)

    def _on_predictions(
        self, constraint: PredictionBound | ResidualBound, member: Block | Box, place: int | None
    ) -> Block:
        loss = self.model.loss
        if loss.linked and isinstance(constraint, ResidualBound):
            raise InputError("Classes have no residual. Bound a class's margin with a prediction constraint.")
        if loss.shift_invariant and getattr(constraint, "upper", None) is not None:
            raise InputError("A cap on a class's margin is not convex. Put a floor on another class's.")
        if isinstance(bound := getattr(constraint, "bound", None), str) and bound == LEAST:
            raise InputError('bound = "least" needs a model with one output. Give a number.')
        contrasts = loss._contrasts(place)
        if isinstance(member, Unmeasured):
            assert isinstance(member.rule, EveryPredictor)
            rule = EveryContrast(member.rule, contrasts, None if place is None else loss.outputs[place])
            return Unmeasured(rule, self.model.size)
        assert isinstance(member, Affine)
        return affine_on(member, contrasts)

    def _mean_loss(self, member: Block | Box, place: int | None) -> Block:
        model = self.model
        if place is not None and not isinstance(model.loss, Softmax):
            raise InputError("It bounds the sum of all the quantiles' losses. Remove output.")
        label = None if place is None else model.loss.outputs[place]
        if isinstance(member, Unmeasured):
            assert isinstance(member.rule, MeanOfLoss)
            return Unmeasured(MeanOfOutputLoss(member.rule, place, label), model.size)
        assert isinstance(member, MeanLoss)
        rows = member.rows if place is None else member.rows[np.flatnonzero(member.rows.target == place)]
        if not rows.weights.sum():
            raise InputError(f"None of its rows is of the class {label!r}.")
        return MeanOutputLoss(model, rows, float(member.upper[0]))
