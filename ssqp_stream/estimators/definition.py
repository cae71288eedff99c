"""The problem that an estimator's parameters describe, and its stored form."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from ssqp_stream.arrays import Array, one_thread
from ssqp_stream.errors import InfeasibleError, InputError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.inference.groups import Seen, check_groups, with_rows
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Loss, as_loss
from ssqp_stream.problem.outputs.select import model_of, one_output, program_of
from ssqp_stream.problem.program import Keying, ModelTerms, Program
from ssqp_stream.problem.robust import typical_loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.names import Names, Numbered
from ssqp_stream.problem.variables import Variables
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.keys.variants import named_programs
from ssqp_stream.solvers.reporting import conflict_result
from ssqp_stream.solvers.select import NEWTON_WIDTH
from ssqp_stream.solvers.serving.feedback import DelayedFeedback
from ssqp_stream.solvers.serving.intervals import Calibration
from ssqp_stream.solvers.settings import Settings


@dataclass(frozen=True, eq=False)
class ModelDefinition:
    """The problem that an estimator's parameters describe, once the columns are known."""

    names: Sequence[str]
    loss: Loss
    intercept: bool
    constraints: list[Constraint]
    l1: Any
    l2: Any
    settings: Settings
    sparse: bool = False
    schema: FeatureSchema | None = None  # if X is a raw table
    standard_errors: bool = False
    class_weights: Sequence[float] | None = None
    delay: int | None = None
    interval: float | None = None
    pool: bool = False
    group_l1: float = 0.0
    groups: Any = None
    non_crossing: bool = True

    @property
    def model(self) -> FeatureModel:
        if self.schema:
            return self.schema.model(self.loss, self.intercept)
        width = len(self.names)
        return model_of(self.loss, width, self.intercept, self.sparse, first_order=width > NEWTON_WIDTH)

    def has_variables_of(self, other: "ModelDefinition") -> bool:
        if len(self.names) != len(other.names) or self.intercept != other.intercept:
            return False
        if getattr(self.loss, "outputs", None) != getattr(other.loss, "outputs", None):
            return False
        return self.loss.name == other.loss.name and (self.model.wide or list(self.names) == list(other.names))

    def feedback(self) -> DelayedFeedback | None:
        """What scores the predictions, if they are made before their labels come or are given intervals."""
        if not (self.delay or self.interval):
            return None
        model = self.model
        if not isinstance(model, LinearModel):
            name = "interval" if self.interval else "delay"
            raise InputError(f"{name} cannot go with several outputs in an estimator. Leave out {name}.")
        calibration = Calibration.first(self.interval, self.loss) if self.interval else None
        return DelayedFeedback(self.delay or 1, model, self.settings.memory_rows, calibration)

    def groups_of(self, table: Rows) -> Seen:
        if not (self.schema and self.schema.groupings):
            return {}
        seen = with_rows(
            {}, self.schema.groupings, Inference(class_weights=self.class_weights).as_counted(table.with_weight())
        )
        check_groups(seen, self.schema.groupings)
        return seen

    def program(self, start: Array, seen: Seen | None = None) -> Program:
        """`start` may be from before the last columns appeared."""
        model = self.model
        start = model.padded_point(start)
        one = one_output(model, start)
        variables = self.schema.variables(*one) if self.schema else Variables(self.names, *one)
        terms = ModelTerms(
            self.constraints, self.l1, self.l2, self.group_l1, self.groups, self.standard_errors, self.non_crossing
        )
        program = program_of(model, replace(variables, seen=seen or {}), start, terms)
        inference = replace(program.inference, class_weights=self.class_weights)
        return replace(program, inference=inference, keying=Keying(self.pool))

    def feasible_program(self, start: Array, sample: Rows, seen: Seen | None = None) -> Program:
        """With a feasible start near this one. `sample` gives the variables their scales."""
        program = self.program(start, seen)
        with one_thread():
            scales = self.model.spread(sample) if program.constraints.members else None
            found = find_feasible_point(program, scales)
        for _, own, conflict in [((), program, found), *named_programs(program)]:
            if isinstance(conflict, Conflict):
                result = conflict_result(own, self.names, conflict)
                raise InfeasibleError(result["message"], result)
        assert not isinstance(found, Conflict)
        return replace(program, start=found, typical_loss=typical_loss(sample))

    def export(self) -> dict[str, Any]:
        loss = {"name": self.loss.name, **asdict(self.loss)}
        schema = self.schema and self.schema.to_json()
        if self.schema and schema and self.schema.vocabulary is not None:
            schema["vocabulary"] = self.schema.vocabulary.saved()
        names = len(self.names) if isinstance(self.names, Names) else list(self.names)
        return vars(self) | {"loss": loss, "settings": self.settings.model_dump(), "schema": schema, "names": names}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        loss = as_loss(saved["loss"]["name"], saved["loss"])
        rebuilt: dict[str, Any] = {"loss": loss, "settings": Settings(**saved["settings"])}
        if described := saved.get("schema"):
            schema = replace(FeatureSchema.from_json(described), unknown="learn").with_vocabulary(
                described.get("vocabulary")
            )
            schema = schema.grouped_for(saved["constraints"]).shaped_by(saved["constraints"])
            schema.mention(saved["constraints"])
            rebuilt |= {"schema": schema, "names": schema.names}
        elif isinstance(saved["names"], int):
            rebuilt["names"] = Numbered(saved["names"])
        return cls(**saved | rebuilt)
