"""Everything about a job that can be checked before an engine starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ssqp_stream.arrays import one_thread
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.array_source import ArraySource
from ssqp_stream.jobs.constraint_tables import ConstraintReader
from ssqp_stream.jobs.features import Feature, Layout
from ssqp_stream.jobs.inference import infer_features, infer_layout
from ssqp_stream.jobs.lags import with_lags
from ssqp_stream.jobs.protocols import Chunk, Source
from ssqp_stream.jobs.registry import load_factory, open_source
from ssqp_stream.jobs.spec import Job, ModelSpec, ProblemSpec
from ssqp_stream.problem.assembly import model_program
from ssqp_stream.problem.general import Problem, general_program, sample_rows, variables
from ssqp_stream.problem.kinds import Constraint
from ssqp_stream.problem.linear_model import LinearModel, make_loss
from ssqp_stream.problem.program import Program, preview
from ssqp_stream.problem.rows import Rows
from ssqp_stream.problem.sampled import SampleForm
from ssqp_stream.problem.space import Space
from ssqp_stream.reporting import conflict_result
from ssqp_stream.result import Result
from ssqp_stream.solvers.feasibility import Conflict, examine


@dataclass(frozen=True)
class Prepared:
    source: Source
    layout: Layout
    sample: Rows  # the first sound rows
    space: Space
    program: Program
    model: dict[str, Any] | None  # what a saved linear model needs besides its coefficients
    infeasible: Result | None = None

    @property
    def names(self) -> Sequence[str]:
        return self.space.names


def prepare(job: Job, problem: Problem | None = None, saved: dict[str, Any] | None = None) -> Prepared:
    """`problem` stands in for the job's factory. With a checkpoint's `saved` layout, no row is needed."""
    if isinstance(job.subject, ModelSpec):
        return _linear_model(job, job.subject, saved)
    assert isinstance(job.subject, ProblemSpec)
    return _general(job, job.subject, problem or _from_factory(job.subject.factory, job.folder))


def examined(prepared: Prepared) -> Prepared:
    """With a feasible start, or with the conflict."""
    program, model = prepared.program, prepared.space.model
    with one_thread():
        verdict = examine(program, model.spread(prepared.sample) if model else None)
    if isinstance(verdict, Conflict):
        return replace(prepared, infeasible=conflict_result(program, prepared.names, verdict, first_row=1))
    return replace(prepared, program=replace(program, start=verdict), infeasible=None)


def _sample(layout: Layout, first: Chunk) -> Rows:
    converted = layout.convert(first)
    sound = np.delete(np.arange(len(converted.rows)), list(converted.rejects))
    return converted.rows[sound[: len(preview(converted.rows))]]


def _constraints(job: Job, layout: Layout, space: Space) -> list[list[Constraint]]:
    reader = ConstraintReader(layout, space.names, job.folder, job.source)
    return [reader.read(table, place) for place, table in enumerate(job.constraints, 1)]


def _linear_model(job: Job, spec: ModelSpec, saved: dict[str, Any] | None) -> Prepared:
    assert job.source is not None
    source = open_source(job.source, job.folder)
    if saved:
        layout, left_out, sample = Layout.from_json(saved["model"]), saved["model"]["left_out"], saved["sample"]
        layout, spec = (
            replace(layout, missing=job.source.missing),
            spec.model_copy(update={"delta": saved["model"]["delta"]}),
        )
    else:
        first = source.preview()
        layout, left_out = infer_layout(spec, job.source.missing, source, first.table)
        sample = _sample(layout, with_lags(source, layout.lags, layout.cells).preview() if layout.lags else first)
    source = with_lags(source, layout.lags, layout.cells)
    model = LinearModel(make_loss(layout.loss, spec.delta, sample), len(layout.names), spec.intercept)
    space = Space(layout.names, model.start(sample), model, layout.groups)
    program = model_program(space, _constraints(job, layout, space), spec.l1, spec.l2)
    described = layout.to_json() | {"delta": model.loss.parameter or None, "left_out": left_out}
    return Prepared(source, layout, sample, space, program, described)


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
        source, layout = ArraySource(sample.features), Layout([Feature("sample", sample.features.shape[1])], None)
    elif problem.samples is not None:
        raise InputError("The problem has samples and the job has a [source]. Remove one.")
    else:
        source = open_source(job.source, job.folder)
        first = source.preview()
        layout = infer_features(spec.features, job.source.missing, source, first.table)
        form, sample = SampleForm((len(layout.names),)), _sample(layout, first)
    space = variables(problem)
    program = general_program(problem, form, sample, _constraints(job, layout, space))
    return Prepared(source, layout, preview(sample), space, program, None)
