"""What an estimator has learnt, and its stored form."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self, cast

import numpy as np

from ssqp_stream.arrays import Array, one_thread
from ssqp_stream.errors import InfeasibleError
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.problem.constraints.build import model_program
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.inference.groups import Seen, check_groups, with_rows
from ssqp_stream.problem.inference.spec import Inference
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Loss, as_loss
from ssqp_stream.problem.objective import RowCounts
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.robust import typical_loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.coefficients import Coefficients, named_coefficients
from ssqp_stream.problem.sparse.names import Names, Numbered
from ssqp_stream.problem.variables import Variables
from ssqp_stream.result import Result
from ssqp_stream.solvers.batch.dataset import Shard
from ssqp_stream.solvers.batch.loop import BatchLoop
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.kalman.method import Tracking, untrackable
from ssqp_stream.solvers.kalman.one_row import OneRow
from ssqp_stream.solvers.online.in_memory import Learner
from ssqp_stream.solvers.online.switching import grown, outgrows_hessian, widened
from ssqp_stream.solvers.reporting import Notes, batch_result, conflict_result, stream_notes, stream_result
from ssqp_stream.solvers.select import carried_over, stream_method
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.statistics.moments import Moments
from ssqp_stream.solvers.statistics.running import Statistics, compact
from ssqp_stream.storage.codec import decode, encode

# Up to this many columns, a stream of sparse matrices keeps a whole Hessian, which is exact and still fast.
_NEWTON_WIDTH = 512
_SAID_LENGTH = 60
# A dict of more coefficients than this would take seconds to make, and far more memory than the model.
_MOST_LISTED = 1 << 21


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
    class_weights: tuple[float, float] | None = None

    @property
    def model(self) -> LinearModel:
        if self.schema:
            return self.schema.model(self.loss, self.intercept)
        width = len(self.names)
        return LinearModel(self.loss, width, self.intercept, sparse=self.sparse, first_order=width > _NEWTON_WIDTH)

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
        variables = self.schema.variables(start, model) if self.schema else Variables(self.names, start, model)
        program = model_program(
            replace(variables, seen=seen or {}), self.constraints, self.l1, self.l2, self.standard_errors
        )
        return replace(program, inference=replace(program.inference, class_weights=self.class_weights))

    def feasible_program(self, start: Array, sample: Rows, seen: Seen | None = None) -> Program:
        """With a feasible start near this one. `sample` gives the variables their scales."""
        program = self.program(start, seen)
        with one_thread():
            found = find_feasible_point(program, self.model.spread(sample))
        if isinstance(found, Conflict):
            result = conflict_result(program, self.names, found)
            raise InfeasibleError(result["message"], result)
        return replace(program, start=found, typical_loss=typical_loss(sample))

    def export(self) -> dict[str, Any]:
        loss = {"name": self.loss.name, **asdict(self.loss)}
        schema = self.schema and self.schema.to_json()
        if self.schema and schema and self.schema.vocabulary is not None:
            schema["vocabulary"] = self.schema.vocabulary.saved()
        names = len(self.names) if isinstance(self.names, Names) else self.names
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


class FittedModel:
    """Either a solve's answer, or a stream's learner. Streaming more rows turns the first into the second."""

    def __init__(self, definition: ModelDefinition, program: Program, seen: Seen | None = None) -> None:
        self.definition = definition
        self._program = program
        self.seconds = 0.0
        # What a stream would have kept of a solve's rows.
        self._statistics = Statistics(seen=seen or {})
        self._learner: Learner | None = None
        self._said: set[str] = set()
        # Whether a stream, once it starts, should take one row at a time, and the estimator's way of doing that.
        self.row_by_row = False
        self.shortcut = cast(Any, None)
        # Of a solve: its result, and its rows' count and summed loss about the answer, which is the program's start.
        self._solved: tuple[Result, RowCounts, QuadraticModel] | None = None

    def solve(self, rows: Rows, refuse_gaps: Callable[[], None]) -> Result:
        with one_thread():
            # One copy now, if the rows are not in C order, saves one each pass.
            dataset = Shard.of(self._program.objective, self._linear_model.conformed(rows).contiguous())
            loop = BatchLoop(self._program, dataset, self.definition.settings)
            if loop.tally.rejected:
                refuse_gaps()
            while loop.status == "running":
                loop.step()
        self._program = replace(self._program, start=loop.point.x)
        if (inference := self._program.inference).asked:
            weight = loop.tally.weight
            seen = compact(self._statistics.seen, inference.groupings, self._linear_model)
            moments = loop.moments if inference.needs_hessian else Moments()
            penalties = loop.program.regulariser.l2 * weight
            self._statistics = Statistics(
                moments, None, seen, penalties if inference.penalties else None, loop.tally.used, weight
            )
        self._solved = batch_result(loop, self.definition.names), loop.tally, loop.expansion()
        return self._solved[0]

    def _streaming(self) -> Learner:
        if self._learner is None:
            by_row = self.row_by_row and not untrackable(self._program, self.definition.settings)
            method = (Tracking if by_row else stream_method)(self._program, self.definition.settings)
            if self._solved:
                _, counts, expansion = self._solved
                method.warm_start(expansion, RowCounts(counts.used, counts.rejected))
                if method.inference:
                    method.state.statistics = self._statistics
                    method.inference.apply()
            self._learner = Learner(method)
            self._solved = None
        return self._learner

    @property
    def _linear_model(self) -> LinearModel:
        assert isinstance(self._program.objective, LinearModel)
        return self._program.objective

    def _grow(self) -> None:
        """Gain a column for each term that has been read."""
        if len(self.definition.names) > (before := self._linear_model.width):
            learner = self._streaming()
            program = self.definition.program(self._program.start)
            self._program = program
            snapshot = _snapshot_for(learner, before, program, self.definition.settings)
            self._resume(snapshot, same_problem=True)

    def feed(self, rows: Rows) -> Notes:
        """Returns the warnings and the advice that the stream has not had before."""
        self._grow()
        learner = self._streaming()
        self.shortcut = None
        learner.feed(self._linear_model.conformed(rows))
        warnings, advice = stream_notes(learner.method)
        # A warning's later words may list levels, which keep coming.
        fresh = [text for text in warnings if text[:_SAID_LENGTH] not in self._said]
        advice = None if advice in self._said else advice
        self._said.update((text[:_SAID_LENGTH] for text in fresh), filter(None, [advice]))
        return Notes(fresh, advice)

    def one_row(self) -> OneRow | None:
        """The compiled path, if the stream's method has it."""
        learner = self._streaming()
        if not isinstance(learner.method, Tracking):
            return None
        learner.progress()
        return OneRow(learner)

    def with_columns(self, names: Sequence[str]) -> "FittedModel":
        """With further columns, which were 0 in every row so far."""
        definition = replace(self.definition, names=[*self.definition.names, *names])
        return self.redefined(definition, Rows.of(np.empty((0, len(definition.names)))))

    def can_continue(self, settings: Settings) -> bool:
        """Whether these settings choose the same method as before."""
        old = self.definition.settings
        return self._learner is None or all(
            getattr(old, key) == getattr(settings, key) for key in ("method", "scheduled", "precondition")
        )

    def redefined(self, definition: ModelDefinition, sample: Rows) -> "FittedModel":
        """What has been learnt, under other constraints, penalties or settings."""
        learner = self._streaming()
        program = definition.feasible_program(self.x, sample.finite_rows())
        successor = FittedModel(definition, program)
        successor.seconds = self.seconds
        successor._said = self._said
        successor._resume(
            _snapshot_for(learner, self._linear_model.width, program, definition.settings), same_problem=False
        )
        return successor

    def _resume(self, snapshot: dict[str, Any], same_problem: bool) -> None:
        self._learner = Learner(stream_method(self._program, self.definition.settings, snapshot["state"]))
        self._learner.resume(snapshot, same_problem)

    @property
    def x(self) -> Array:
        """The coefficients, and then the intercept if there is one."""
        self._grow()
        if self._learner is None:
            return self._program.start
        self._learner.progress()
        return self._learner.method.published().x

    @property
    def result(self) -> Result:
        if self._solved:
            result = self._solved[0]
        else:
            self._grow()
            self._streaming().progress()
            result = stream_result(self._streaming().method, self.definition.names, "running", final=True)
        result["seconds"] = self.seconds
        if isinstance(own := result["coefficients"], Coefficients) and len(own) <= _MOST_LISTED:
            result["coefficients"] = own.listed()
        return result

    def export(self) -> dict[str, Any]:
        self._grow()
        result = self._solved and dict(self._solved[0])
        if result and "largest" in result:
            del result["coefficients"]
        numerical = {
            "start": self._program.start,
            "learner": self._learner and self._learner.snapshot(),
            "solved": self._solved and self._solved[1:],
            "statistics": self._statistics if self._solved else None,
        }
        return {
            "definition": self.definition.export(),
            "numerical": encode(numerical),
            "result": result,
            "seconds": self.seconds,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        definition = ModelDefinition.restore(saved["definition"])
        numerical = decode(saved["numerical"])
        fitted = cls(definition, definition.program(numerical["start"]))
        fitted.seconds = saved["seconds"]
        fitted._statistics = numerical.get("statistics") or Statistics()
        if numerical["solved"]:
            counts, expansion = numerical["solved"]
            listed = {"coefficients": named_coefficients(definition.names, numerical["start"])["coefficients"]}
            fitted._solved = Result(saved["result"] | listed), counts, expansion
        if numerical["learner"]:
            fitted._resume(numerical["learner"], same_problem=True)
        return fitted


def _snapshot_for(learner: Learner, before: int, program: Program, settings: Settings) -> dict[str, Any]:
    """The learner's snapshot, for a program that may have gained columns."""
    model = program.objective
    assert isinstance(model, LinearModel)
    if (
        outgrows_hessian(learner.method.state, before, model)
        or isinstance(settings.memory, str)
        or isinstance(learner.method, Tracking)
    ):
        learner.progress()
    snapshot = learner.snapshot()
    open_round = {key: widened(snapshot[key], before, model) for key in ("waiting", "sums")}
    return (
        snapshot
        | open_round
        | {"state": carried_over(program, settings, grown(snapshot["state"], before, program, settings))}
    )
