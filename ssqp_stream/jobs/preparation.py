"""Everything about a job that can be checked before an engine starts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssqp_stream.arrays import one_thread
from ssqp_stream.jobs.constraint_tables import ConstraintReader
from ssqp_stream.jobs.features import Layout, infer_layout
from ssqp_stream.jobs.protocols import Source
from ssqp_stream.jobs.registry import open_source
from ssqp_stream.jobs.spec import Job
from ssqp_stream.problem.assembly import model_program
from ssqp_stream.problem.linear_model import LinearModel, make_loss
from ssqp_stream.problem.program import PREVIEW_ROWS, Program
from ssqp_stream.problem.space import Space
from ssqp_stream.reporting import conflict_result
from ssqp_stream.result import Result
from ssqp_stream.solvers.feasibility import Conflict, examine


@dataclass(frozen=True)
class Prepared:
    source: Source
    layout: Layout
    program: Program
    model: dict[str, Any]  # what a saved model needs besides its coefficients
    infeasible: Result | None


def prepare(job: Job) -> Prepared:
    source = open_source(job.source, job.folder)
    preview = source.preview()
    layout, left_out = infer_layout(job.model, job.source.missing, preview.table)
    converted = layout.convert(preview)
    sample = converted.rows[np.delete(np.arange(len(converted.rows)), list(converted.rejects))[:PREVIEW_ROWS]]
    model = LinearModel(make_loss(layout.loss, job.model.delta, sample), len(layout.names), job.model.intercept)
    space = Space(layout.names, np.zeros(model.size), model, layout.groups)
    reader = ConstraintReader(layout, job.folder)
    constraints = [reader.read(table, place) for place, table in enumerate(job.constraints, 1)]
    program = model_program(space, constraints, job.model.l1, job.model.l2)
    described = layout.to_json() | {"delta": model.loss.parameter or None, "left_out": left_out}
    with one_thread():
        verdict = examine(program, model.spread(sample))
    if isinstance(verdict, Conflict):
        return Prepared(source, layout, program, described, conflict_result(program, layout.names, verdict, 1))
    return Prepared(source, layout, replace(program, start=verdict), described, None)
