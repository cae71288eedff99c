"""`run` and `solve`: a job from its file to its result."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from ssqp_stream.features.spec import FilterSpec, ModelSpec
from ssqp_stream.jobs.spec import Job, RunSpec
from ssqp_stream.problem.custom.problem import Problem
from ssqp_stream.result import Result
from ssqp_stream.runtime.driver import drive
from ssqp_stream.runtime.serving.task import ServingTask
from ssqp_stream.runtime.status import JobStatus
from ssqp_stream.runtime.tasks.batch import SolveTask
from ssqp_stream.runtime.tasks.keyed_solve import solve_keyed
from ssqp_stream.runtime.tasks.stream import StreamTask

_OWN_PROBLEM = {"problem": {"factory": ""}}


def run(
    job: Problem | str | Path | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Stream a job until its source ends or a signal arrives, and return the last model.

    Parameters
    ----------
    job : Problem, str, Path or dict
        Your own problem, a job file, or a job's tables.
    overrides : dict, optional
        Values by "table.key", as the command's `--set` takes them.
    callback : callable, optional
        Is given the newest iterate several times a second.

    Returns
    -------
    Result
        Constraints that conflict give the status "infeasible". A bad job raises `InputError`.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> result = ssqp.run({"source": {"uri": "sim://plant?rows=1000"}, "model": {"target": "y"}})
    >>> result.status, result.rows["used"]
    ('finished', 1000)
    """
    if isinstance(job, Problem):
        return run_job(Job.load(_OWN_PROBLEM, overrides), callback, job)
    return run_job(Job.load(job, overrides), callback)


def run_job(job: Job, callback: Callable[[Result], object] | None, problem: Problem | None = None) -> Result:
    if isinstance(job.subject, FilterSpec):
        from ssqp_stream.runtime.tasks.filter.task import FilterTask

        return drive(job, partial(FilterTask, job), callback, _serve, solving=False)
    return drive(job, partial(_stream_task, job, problem), callback, _serve, solving=False)


def _stream_task(job: Job, problem: Problem | None, saved: dict[str, Any] | None) -> StreamTask:
    """A checkpoint that holds waiting events needs the task that made it, whatever the job now asks for."""
    if job.serves or (saved and "serving" in saved["solver"]):
        return ServingTask(job, saved)
    return StreamTask(job, saved, problem)


def solve(
    problem: Problem | str | Path | Mapping[str, Any],
    method: str | None = None,
    *,
    callback: Callable[[Result], object] | None = None,
    **settings: Any,
) -> Result:
    """Pass over a finite problem's rows until its optimum is certified.

    Parameters
    ----------
    problem : Problem, str, Path or dict
        Your own problem, a job file, or a job's tables.
    method : str, optional
        As `method` in a job's [solver] table.
    callback : callable, optional
        Is given each epoch's iterate. These may break the constraints, and their `feasible` field says so.
    **settings : dict
        Keys of a job's [solver] and [run] tables, such as `tolerance` and `workers`.

    Returns
    -------
    Result
        Check its `status`: only "optimal" means that the certificate holds.

    Examples
    --------
    >>> import ssqp_stream as ssqp
    >>> result = ssqp.solve(ssqp.Problem(lambda x: -x.sum(), [0.0, 0.0], constraints=ssqp.NormBound(1.0)))
    >>> result.status, result.x.round(3)
    ('optimal', array([0.707, 0.707]))
    """
    given = settings | ({"method": method} if method else {})
    overrides = {f"{'run' if key in RunSpec.model_fields else 'solver'}.{key}": value for key, value in given.items()}
    if not isinstance(problem, Problem):
        return solve_job(Job.load(problem, overrides), callback)
    return solve_job(Job.load(_OWN_PROBLEM, overrides), callback, problem)


def solve_job(job: Job, callback: Callable[[Result], object] | None, problem: Problem | None = None) -> Result:
    if isinstance(job.subject, ModelSpec) and job.subject.key is not None:
        return solve_keyed(job, callback)
    return drive(job, lambda saved: SolveTask(job, problem), callback, _serve, solving=True)


def _serve(address: str, status: JobStatus) -> AbstractContextManager[None]:
    """The HTTP stack is imported only by a job that listens."""
    from ssqp_stream.server import serving

    return serving(address, status)
