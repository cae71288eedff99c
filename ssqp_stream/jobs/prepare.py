"""Everything about a job that can be checked before an engine starts."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array, one_thread
from ssqp_stream.errors import DomainError, InputError
from ssqp_stream.features.choosing.schema_inference import infer_features
from ssqp_stream.features.choosing.summaries import is_scanned
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.features.transforms import Vector
from ssqp_stream.io.array_source import ArraySource
from ssqp_stream.io.base import Source, chunks
from ssqp_stream.io.columns import find_column
from ssqp_stream.jobs.columns import fresh_columns, resumed_columns, sample_of
from ssqp_stream.jobs.constraint_edits import definitions
from ssqp_stream.jobs.constraint_spec import ConstraintReader
from ssqp_stream.jobs.factories import load_factory
from ssqp_stream.jobs.spec import Job, ProblemSpec
from ssqp_stream.problem.constraints.build import as_constraints, named
from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.problem.custom.objective import SampleForm
from ssqp_stream.problem.custom.problem import Problem, general_program, problem_variables, sample_rows
from ssqp_stream.problem.inference.groups import Seen, check_groups, with_rows
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import Loss, VectorLoss, as_loss
from ssqp_stream.problem.outputs.select import one_output, program_of
from ssqp_stream.problem.program import Keying, ModelTerms, Program, preview
from ssqp_stream.problem.robust import typical_loss
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.variables import Variables
from ssqp_stream.result import Result
from ssqp_stream.solvers.feasibility import Conflict, find_feasible_point
from ssqp_stream.solvers.keys.variants import named_programs
from ssqp_stream.solvers.online.columns import ColumnChange
from ssqp_stream.solvers.reporting import conflict_result


@dataclass(frozen=True)
class Recipe:
    """A linear model's problem, apart from its columns, which may grow."""

    loss: Loss
    spec: ModelSpec
    constraints: Sequence[Constraint]
    level: float | Sequence[float] = 0.0  # the intercepts at the start
    seen: Seen = field(default_factory=dict)  # in a solve, the groups that constraints name
    live: bool = False

    def program(self, schema: FeatureSchema) -> tuple[Variables, Program]:
        schema.mention(self.constraints)
        model = schema.model(self.loss, self.spec.intercept)
        start = np.zeros(model.size)
        intercepts = start[model.width * model.outputs :]
        levels = np.ravel(self.level)[: len(intercepts)]
        intercepts[: len(levels)] = levels
        variables = replace(schema.variables(*one_output(model, start)), seen=self.seen)
        spec = self.spec
        terms = ModelTerms(
            self.constraints, spec.l1, spec.l2, spec.group_l1, spec.groups, spec.standard_errors, spec.non_crossing
        )
        program = program_of(model, variables, start, terms)
        return variables, replace(program, keying=Keying(spec.pool, spec.expire, refuses_rows=self.live))


@dataclass(frozen=True)
class Prepared:
    """A job's source and problem, checked and ready to run."""

    source: Source
    schema: FeatureSchema
    sample: Rows  # the first finite rows
    variables: Variables
    program: Program
    model: dict[str, Any] | None  # what a saved linear model needs besides its coefficients
    infeasible: Result | None = None
    recipe: "Recipe | None" = None
    definitions: Mapping[str, str] = field(default_factory=dict)  # of the job's constraints, by name
    change: ColumnChange | None = None  # from the checkpoint's columns
    history: Source | None = None  # unless it has been learnt

    @property
    def names(self) -> Sequence[str]:
        return self.variables.names


def prepare(
    job: Job, problem: Problem | None = None, saved: dict[str, Any] | None = None, streaming: bool = True
) -> Prepared:
    """`problem` stands in for the job's factory. With a checkpoint's `saved` schema, no row is needed."""
    if isinstance(job.subject, ModelSpec):
        return _linear_model(job, job.subject, saved, streaming)
    assert isinstance(job.subject, ProblemSpec)
    return _general(job, job.subject, problem or _from_factory(job.subject.factory, job.folder))


def with_feasible_start(prepared: Prepared) -> Prepared:
    """With a feasible start, or with the conflict."""
    program = prepared.program
    model = program.objective if isinstance(program.objective, FeatureModel) else None
    with one_thread():
        verdict = find_feasible_point(program, model.spread(prepared.sample) if model else None)
    if isinstance(verdict, Conflict):
        return replace(prepared, infeasible=conflict_result(program, prepared.names, verdict, first_row=1))
    for _, own, conflict in named_programs(program):
        if conflict:
            return replace(prepared, infeasible=conflict_result(own, prepared.names, conflict, first_row=1))
    if (
        model is None
        and not np.array_equal(verdict, program.start)
        and not _is_defined(program, verdict, prepared.sample)
    ):
        # The nearest feasible point is often on a bound, where an objective such as an entropy has no gradient.
        verdict = program.start if _is_defined(program, program.start, prepared.sample) else verdict
    # Each worker gets a copy of the objective, and would count these checks again.
    program.objective.take_spent()
    program = replace(program, start=verdict, typical_loss=typical_loss(prepared.sample) if model else 0.0)
    return replace(prepared, program=program, infeasible=None)


def _is_defined(program: Program, x: Array, sample: Rows) -> bool:
    try:
        program.objective.minibatch(x, sample[:16])
    except DomainError:
        return False
    return True


def _groups(source: Source, schema: FeatureSchema) -> Seen:
    if not is_scanned(source):
        raise InputError("A solve with a constraint on groups reads its source twice. Give it files, or use run.")
    seen: Seen = {}
    for chunk in chunks(source, schema.columns):
        seen = with_rows(seen, schema.groupings, schema.convert(chunk).usable)
    check_groups(seen, schema.groupings)
    return seen


def _constraints(job: Job, schema: FeatureSchema, names: Sequence[str]) -> list[list[Constraint]]:
    reader = ConstraintReader(schema, names, job.folder, job.source)
    return [reader.read(table, place) for place, table in enumerate(job.constraints, 1)]


def _linear_model(job: Job, spec: ModelSpec, saved: dict[str, Any] | None, streaming: bool) -> Prepared:
    assert job.source is not None
    columns = resumed_columns(job, spec, saved) if saved else fresh_columns(job, spec, streaming)
    source = columns.source
    schema = columns.schema
    if (job.solver.memory_seconds or spec.expire) and job.source.time is not None:
        known = saved["model"].get("time") if saved else None
        shown = columns.history or source
        time = known if known == job.source.time else find_column(job.source.time, shown.preview().table.column_names)
        schema = replace(schema, time=time)
    # A prediction may owe nothing to later labels, so a job that serves finds these from its labels as they come.
    labelled = columns.sample[:0] if streaming and job.serves else columns.sample
    parameters = (saved["model"] if saved else spec.model_dump()) | {"classes": schema.classes}
    loss = as_loss(schema.loss, parameters)._calibrated(labelled)
    if isinstance(loss, VectorLoss) and spec.interval:
        raise InputError(
            "[model] interval cannot go with several outputs. Leave it out. Two quantiles make an interval."
        )
    if schema.vocabulary is not None and schema.terms and not streaming and source.finite:
        # A solve's workers must agree on the columns.
        for chunk in chunks(source, schema.columns):
            schema.convert(chunk)
        schema.vocabulary.declare()
    built = _constraints(job, schema, schema.names)
    shaped = schema.shaped_by(as_constraints(built))
    if shaped.features != schema.features:
        # A constraint's rows must be read as the model's are.
        built = _constraints(job, shaped, shaped.names)
    constraints = named(as_constraints(built))
    level = schema.model(loss, spec.intercept).first_intercepts(labelled)
    schema = shaped.grouped_for(constraints)
    notes = columns.notes(schema)
    seen = _groups(source, schema) if any(each.needs != "marks" for each in schema.groupings) and not streaming else {}
    recipe = Recipe(loss, spec, constraints, level, seen, source.live)
    variables, program = recipe.program(schema)
    described = schema.to_json() | {"delta": None, **asdict(loss), "left_out": columns.left_out}
    if schema.vocabulary is not None and schema.vocabulary.unseen:
        described["unseen"] = schema.vocabulary.unseen
    if notes:
        described["notes"] = notes
    if schema.time is not None:
        described["time"] = schema.time
    return Prepared(
        source,
        schema if streaming else replace(schema, unknown="reject"),
        columns.sample,
        variables,
        program,
        described,
        recipe=recipe,
        definitions=definitions(job.constraints, built, constraints),
        change=columns.change,
        history=columns.history,
    )


def _from_factory(reference: str, folder: Path) -> Problem:
    made = load_factory(reference, folder)
    try:
        made = made() if callable(made) else made
    except Exception as error:
        raise InputError(f"The factory {reference} raised {error!r}.") from error
    if not isinstance(made, Problem):
        raise InputError(f"The factory {reference} returned {made!r:.60}. It must return an ssqp_stream.Problem.")
    return made


def _general(job: Job, spec: ProblemSpec, problem: Problem) -> Prepared:
    source: Source
    if job.source is None:
        form, sample = sample_rows(problem)
        source = ArraySource(sample.features)
        schema = FeatureSchema([Vector("sample", sample.features.shape[1])], None)
    elif problem.samples is not None:
        raise InputError("The problem has samples and the job has a [source]. Remove one.")
    else:
        source = job.open_source()
        first = source.preview()
        schema = infer_features(spec.features, job.source.missing, source, first.table)
        form = SampleForm((len(schema.names),))
        sample = sample_of(schema, first)
    variables = problem_variables(problem, form)
    built = _constraints(job, schema, variables.names)
    program = general_program(problem, form, sample, built)
    # The job's constraints follow the problem's.
    from_job = program.constraints.members[len(as_constraints(problem.constraints)) :]
    constraint_definitions = definitions(job.constraints, built, from_job)
    return Prepared(source, schema, preview(sample), variables, program, None, definitions=constraint_definitions)
