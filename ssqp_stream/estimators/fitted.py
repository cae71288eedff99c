"""What an estimator has learnt, and its stored form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ssqp_stream.arrays import Array, one_thread
from ssqp_stream.estimators.definition import ModelDefinition
from ssqp_stream.problem.hessian import QuadraticModel
from ssqp_stream.problem.inference.groups import Seen
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.objective import RowCounts
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.program import Program
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sparse.coefficients import Coefficients, named_coefficients
from ssqp_stream.result import Result
from ssqp_stream.runtime.tasks.shards import in_memory
from ssqp_stream.solvers.batch.loop import BatchLoop, KnownPass
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.online.stream import Stream
from ssqp_stream.solvers.online.switching import as_softmax
from ssqp_stream.solvers.online.workers import Threads
from ssqp_stream.solvers.reporting import Notes, batch_result, stream_notes, stream_result
from ssqp_stream.solvers.select import stream_method
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.solvers.statistics.summaries import Summaries
from ssqp_stream.storage.codec import decode, encode

_SAID_LENGTH = 60
_HELD_OUT_SHARE = 0.25
_MOST_HELD_OUT = 20_000
# A dict of more coefficients than this would take seconds to make, and far more memory than the model.
_MOST_LISTED = 1 << 21


class Shortcut(ABC):
    """Learns and predicts single rows, until a parameter is set or the model is fed in another way."""

    is_due = False  # whether it asks to be flushed

    @abstractmethod
    def learn(self, x: dict[Any, Any], target: float, weight: float) -> bool:
        """Returns False if it cannot, and has then learnt nothing."""

    @abstractmethod
    def predictor(self, x: dict[Any, Any]) -> float | None: ...

    def flush(self) -> None:  # noqa: B027
        """Give the stream the rows that only the shortcut knows of."""


class FittedModel:
    """Either a solve's answer, or a stream. Streaming more rows turns the first into the second."""

    def __init__(self, definition: ModelDefinition, program: Program, seen: Seen | None = None) -> None:
        self.definition = definition
        self._program = program
        self.seconds = 0.0
        # What a stream would have kept of a solve's rows.
        self._statistics = Summaries(seen=seen or {})
        self._stream: Stream | None = None
        self._said: set[str] = set()
        self.feedback = definition.feedback()
        # Whether a stream, once it starts, should take one row at a time, and the estimator's way of doing that.
        self.row_by_row = False
        self.shortcut: Shortcut | None = None
        self.constraints_then: list[Any] | None = None  # a copy of the estimator's list, when the shortcut was made
        self.has_grown = False  # whether it has gained columns under its present constraints and penalties
        # Of a solve: its result, and its rows' count and summed loss about the answer, which is the program's start.
        self._solved: tuple[Result, RowCounts, QuadraticModel] | None = None

    def solve(
        self, rows: Rows, threads: int, refuse_gaps: Callable[[], None], known: KnownPass | None
    ) -> tuple[Result, KnownPass | None]:
        """Also returns the pass at the answer, from which another solve of these rows can start."""
        # One copy now, if the rows are not in C order, saves one each pass.
        rows = self._linear_model.conformed(rows).contiguous().marked_as(rows)
        with self._solving(rows, threads, refuse_gaps, known) as loop:
            if loop.conflict:
                return batch_result(loop, self.definition.names, rows=rows), None
            self._program = replace(self._program, start=loop.point.x)
            fit = loop.fit()
            self._statistics = replace(
                fit.summaries(self._statistics.seen), kept=loop.over_rows.for_stream(loop.point.x)
            )
            self._solved = batch_result(loop, self.definition.names, fit), loop.tally, loop.expansion()
        return self._solved[0], loop.known_pass()

    @contextmanager
    def _solving(
        self, rows: Rows, threads: int, refuse_gaps: Callable[[], None], known: KnownPass | None = None
    ) -> Iterator[BatchLoop]:
        """The loop at its end, while it can still read the rows."""
        with one_thread(), in_memory(self._program.objective, rows, threads) as dataset:
            loop = BatchLoop(self._program, dataset, self.definition.settings, known=known)
            if loop.tally.rejected:
                refuse_gaps()
            while loop.status == "running":
                loop.step()
            yield loop

    def calibrate(self, rows: Rows, offsets: Array | None) -> None:
        """After a solve, find any intervals from the errors on rows that a second solve leaves out."""
        count = min(int(_HELD_OUT_SHARE * len(rows)), _MOST_HELD_OUT)
        if not (self.feedback and self.definition.interval and count):
            return
        held_out = np.zeros(len(rows), bool)
        held_out[np.random.default_rng(self.definition.settings.seed).choice(len(rows), count, replace=False)] = True
        rows = self._linear_model.conformed(rows)
        with self._solving(rows[~held_out], 1, lambda: None) as loop:
            predictor = self._linear_model.predictor(loop.point.x, rows[held_out].features)
        self.feedback.start_from(predictor, rows.target[held_out], None if offsets is None else offsets[held_out])

    def _as_stream(self) -> Stream:
        """The present one, or one that would go on from the solve."""
        self.flush()
        if self._stream is not None:
            return self._stream
        stream = Stream(stream_method(self._program, self.definition.settings, row_by_row=self.row_by_row))
        if self._solved:
            _, counts, expansion = self._solved
            stream.warm_start(expansion, RowCounts(counts.used, counts.rejected), self._statistics)
        return stream

    @property
    def _linear_model(self) -> FeatureModel:
        assert isinstance(self._program.objective, FeatureModel)
        return self._program.objective

    def feed(self, rows: Rows, offsets: Array | None, threads: int) -> Notes:
        """The model first gains a column for each term that has been read. Rows that are refused leave it as it was."""
        stream = self._as_stream()
        stream.statistics.admit(rows)
        stream = self._widened(stream)
        self._solved = None
        self.shortcut = None
        self._use_threads(stream, threads)
        if self.feedback:
            self.feedback.feed(stream, self._linear_model.conformed(rows), offsets)
        else:
            stream.feed(self._linear_model.conformed(rows))
        return self.fresh_notes()

    def _widened(self, stream: Stream) -> Stream:
        """From now on this is the model's stream, with a column for each term that has been read."""
        if len(self.definition.names) > self._linear_model.width:
            program = self.definition.program(self._program.start)
            stream = stream.changed(program, self.definition.settings, row_by_row=self.row_by_row)
            self._program = program
            self.has_grown = True
        self._stream = stream
        return stream

    def open_stream(self) -> Stream:
        """For a shortcut, which may have read new terms."""
        assert self._stream is not None
        return self._widened(self._stream)

    def flush(self) -> None:
        if self.shortcut:
            self.shortcut.flush()

    def drop_shortcut(self) -> None:
        self.flush()
        self.shortcut = None

    def fresh_notes(self) -> Notes:
        """The warnings and the advice that the stream has not had before."""
        warnings, advice = stream_notes(self._as_stream())
        # A warning's later words may list levels, which keep coming.
        fresh = [text for text in warnings if text[:_SAID_LENGTH] not in self._said]
        advice = None if advice in self._said else advice
        self._said.update((text[:_SAID_LENGTH] for text in fresh), filter(None, [advice]))
        return Notes(fresh, advice)

    def _use_threads(self, stream: Stream, threads: int) -> None:
        """Before rows are fed."""
        stream.use_threads(threads)

    def predictor(self, rows: Rows) -> Array:
        return self.definition.model.predictor(self.x, rows.features)

    def predictor_one(self, row: Rows) -> Array:
        """By a model that may be a little stale, since every row would otherwise cost a round."""
        if self._stream is None or not self._stream.method.staleness:
            return self.predictor(row)
        return self._linear_model.predictor(self._stream.recent(), row.features)

    def with_classes(self, definition: ModelDefinition) -> "FittedModel":
        """What has been learnt, under a softmax loss whose first classes are those so far."""
        earlier = self._as_stream()
        present = self._linear_model
        model = definition.model
        if isinstance(present, MultiOutputModel):
            start = (
                ColumnChange.keeping(present.width, present.outputs).onto(model).vector(earlier.method.published().x)
            )
            program = definition.program(start)
            stream = earlier.changed(program, definition.settings)
        else:
            halves = np.append([-0.5, 0.5], np.zeros(model.outputs - 2))
            program = definition.program(np.kron(self.x, halves))
            stream = Stream(as_softmax(earlier.method, program, definition.settings))
        successor = FittedModel(definition, program)
        successor.seconds = self.seconds
        successor._said = self._said
        successor._stream = stream
        return successor

    def forget_unlearnt_terms(self) -> None:
        """Those of rows that were read and then refused."""
        schema = self.definition.schema
        if schema and schema.vocabulary is not None:
            schema.vocabulary.truncate(self._linear_model.width)
            # It may remember their columns.
            self.shortcut = None

    def settled_stream(self) -> Stream:
        """With every row that was fed in its model."""
        stream = self._as_stream()
        stream.progress()
        return stream

    def can_continue(self, settings: Settings) -> bool:
        """Whether these settings choose the same method as before."""
        old = self.definition.settings
        return self._stream is None or all(
            getattr(old, key) == getattr(settings, key) for key in ("method", "scheduled", "precondition")
        )

    def redefined(
        self, definition: ModelDefinition, sample: Rows, change: ColumnChange | None = None, appended: bool = False
    ) -> "FittedModel":
        """What has been learnt, under other constraints, penalties or settings, or with further columns.

        `appended` says that nothing has changed but for columns at the end.
        """
        start = self.x if change is None else change.onto(definition.model).vector(self.x)
        program = definition.feasible_program(start, sample.finite_rows())
        successor = type(self)(definition, program)
        successor.seconds = self.seconds
        successor._said = self._said
        # Without constraints, further columns that were 0 in every row leave the model as good as it was.
        only_wider = appended and not definition.constraints
        successor._stream = self._as_stream().changed(program, definition.settings, change, only_wider, self.row_by_row)
        successor.row_by_row = self.row_by_row
        successor.has_grown = appended
        successor._go_on_from(self)
        return successor

    def _go_on_from(self, earlier: "FittedModel") -> None:
        if self.feedback and earlier.feedback:
            self.feedback.restore(earlier.feedback.stored(), same_models=False)

    @property
    def x(self) -> Array:
        """The coefficients, and then the intercept if there is one."""
        if self._stream is None:
            return self._program.start
        return self.settled_stream().method.published().x

    @property
    def result(self) -> Result:
        if self._solved:
            result = self._solved[0]
        else:
            result = stream_result(self.settled_stream(), self.definition.names, "running", final=True)
        result.update(self.feedback.described() if self.feedback else {}, seconds=self.seconds)
        if isinstance(coefficients := result["coefficients"], Coefficients) and len(coefficients) <= _MOST_LISTED:
            result["coefficients"] = coefficients.listed()
        return result

    def export(self) -> dict[str, Any]:
        self.flush()
        result = self._solved and dict(self._solved[0])
        if result and "largest" in result:
            del result["coefficients"]
        workers = self._stream and self._stream.method.workers
        numerical = {
            "start": self._program.start,
            "learner": self._stream and self._stream.snapshot(),
            "solved": self._solved and self._solved[1:],
            "statistics": self._statistics if self._solved else None,
            "feedback": self.feedback and self.feedback.stored(),
        }
        return {
            "definition": self.definition.export(),
            "numerical": encode(numerical),
            "result": result,
            "seconds": self.seconds,
            "threads": workers.size if workers else 1,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        definition = ModelDefinition.restore(saved["definition"])
        numerical = decode(saved["numerical"])
        fitted = cls(definition, definition.program(numerical["start"]))
        fitted.seconds = saved["seconds"]
        fitted._statistics = numerical.get("statistics") or Summaries()
        if fitted.feedback:
            fitted.feedback.restore(numerical["feedback"])
        if numerical["solved"]:
            counts, expansion = numerical["solved"]
            names = definition.model.coefficient_names(definition.names)
            listed = {"coefficients": named_coefficients(names, numerical["start"])["coefficients"]}
            fitted._solved = Result(saved["result"] | listed), counts, expansion
        if numerical["learner"]:
            fitted._resume(numerical["learner"], saved)
        return fitted

    def _resume(self, snapshot: dict[str, Any], saved: dict[str, Any]) -> None:
        self._stream = Stream.resumed(snapshot, self._program, self.definition.settings)
        if (threads := saved.get("threads", 1)) > 1:
            # The open round was planned for these.
            self._stream.method.workers = Threads(threads)
