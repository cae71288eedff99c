"""A streaming job: how its source is divided, and who works on it."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ssqp_stream.jobs.driver import Crew, drive
from ssqp_stream.jobs.preparation import prepare
from ssqp_stream.jobs.registry import choose_engine
from ssqp_stream.jobs.rounds import Rounds
from ssqp_stream.jobs.spec import Job
from ssqp_stream.jobs.worker import Worker
from ssqp_stream.result import Result
from ssqp_stream.solvers.learner import stream_method

# Lanes for a loss whose one-pass fit depends on the order of the rows: reading a file at many places at once
# makes a sorted one look shuffled. Each open lane holds a buffer for each column, so wide tables get fewer.
_MIXING_LANES, _MIXING_COLUMNS = 16, 512


def run(
    job: str | Path | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Stream a job until its source ends or a signal arrives, and return the last model.

    `job` is a job file, or its tables as a dict. `overrides` maps "table.key" to a value, as `--set` does.
    `callback` gets the newest iterate several times a second. A bad job raises InputError; constraints
    that conflict give a result with status "infeasible".
    """
    return run_job(Job.load(job, overrides), callback)


def run_job(job: Job, callback: Callable[[Result], object] | None) -> Result:
    engine, prepared = choose_engine(job), prepare(job)
    # Settings that do not fit together are refused here, before an engine starts.
    stream_method(prepared.program, job.solver)
    source, count = prepared.source, job.run.workers
    if not prepared.program.objective.quadratic and not job.solver.scheduled and not source.live:
        count *= max(1, min(_MIXING_LANES, _MIXING_COLUMNS // len(prepared.layout.columns)) // count)
    # To track, rows must come in their order.
    lanes = source.split(1 if job.solver.memory else count)
    sizes, max_delay = [lane.size for lane in lanes], job.run.max_delay if source.live else None
    solver = partial(Rounds, prepared.program, prepared.names, job.solver, sizes, max_delay)
    worker = partial(Worker, prepared.layout, prepared.program.objective)
    return drive(job, prepared, engine, Crew(solver, worker, lanes), callback)
