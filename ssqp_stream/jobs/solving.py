"""A batch job: solve a finite source to a tolerance."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ssqp_stream.arrays import one_thread
from ssqp_stream.errors import InputError
from ssqp_stream.jobs.driver import drive
from ssqp_stream.jobs.preparation import examined, prepare
from ssqp_stream.jobs.protocols import Lane, Pool, Update
from ssqp_stream.jobs.shards import ShardedTable, ShardWorker, memory_budget
from ssqp_stream.jobs.spec import FilterSpec, Job, RunSpec
from ssqp_stream.jobs.task import Task
from ssqp_stream.problem.general import Problem
from ssqp_stream.problem.program import Program
from ssqp_stream.reporting import batch_result
from ssqp_stream.result import Result
from ssqp_stream.solvers.batch import BatchSolve
from ssqp_stream.solvers.learner import stream_method
from ssqp_stream.solvers.settings import Settings


def solve(
    problem: Problem | str | Path | Mapping[str, Any],
    method: str | None = None,
    *,
    callback: Callable[[Result], object] | None = None,
    **settings: Any,
) -> Result:
    """Solve a Problem, a job file or a job's tables to a tolerance.

    `method` is "varas", "skip" or "ssqp". `settings` are keys of a job's [solver] and [run] tables, such as
    `tolerance` and `workers`. `callback` gets each epoch's iterate. Check the result's `status`.
    """
    given = settings | ({"method": method} if method else {})
    overrides = {f"{'run' if key in RunSpec.model_fields else 'solver'}.{key}": value for key, value in given.items()}
    if not isinstance(problem, Problem):
        return solve_job(Job.load(problem, overrides), callback)
    return solve_job(Job.load({"problem": {"factory": ""}}, overrides), callback, problem)


def solve_job(job: Job, callback: Callable[[Result], object] | None, problem: Problem | None = None) -> Result:
    return drive(job, lambda saved: SolveTask(job, problem), callback, resumable=False)


class SolveTask(Task):
    def __init__(self, job: Job, problem: Problem | None) -> None:
        if isinstance(job.subject, FilterSpec):
            raise InputError("A filter adapts sample by sample, so it has no batch solve. Use run.")
        if job.solver.memory:
            raise InputError(
                "[solver] memory tracks a stream, and a solve weighs all rows alike. Remove it, or use run."
            )
        if job.source and (job.source.follow or job.source.serve):
            raise InputError("A solve needs a source that ends. Remove [source] follow and serve, or use run.")
        self.job, self._prepared = job, (prepared := examined(prepare(job, problem)))
        if not prepared.source.finite:
            raise InputError("A solve needs a source that ends, and this one does not. Give it an end, or use run.")
        if job.solver.method in ("ssqp", "skip"):
            stream_method(prepared.program, job.solver)
        self.source, self.columns, self.lanes = (
            prepared.source,
            prepared.layout.columns,
            prepared.source.split(job.run.workers),
        )
        self.model, self.infeasible = prepared.model, prepared.infeasible

    def solver(self, snapshot: Any) -> Callable[[Pool], Any]:
        return partial(Passes, self._prepared.program, self._prepared.names, self.job.solver)

    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]:
        run, prepared = self.job.run, self._prepared
        budget = partial(memory_budget, run.workers) if run.worker_memory is None else partial(float, run.worker_memory)
        spill = run.spill and str(self.job.folder / run.spill)
        return partial(ShardWorker, prepared.layout, prepared.program.objective, budget, spill, index, lanes)


class Passes:
    """The solver of a batch job. It is deterministic, so one that replaces a lost one reaches the same answer."""

    def __init__(self, program: Program, names: Sequence[str], settings: Settings, pool: Pool) -> None:
        self._table, self._names, self._begun = ShardedTable(pool), names, False
        if self._table.rejects.count > self._table.used or not self._table.used:
            raise self._table.rejects.refuse(self._table.used)
        with one_thread():
            self._solve = BatchSolve(program, self._table, settings)

    def snapshot(self) -> None:
        """A solve is short enough to start again."""

    def advance(self, seconds: float, every: bool) -> Update:
        """One epoch, however long it takes."""
        if self._begun:
            with one_thread():
                self._solve.step()
        self._begun, ended = True, self._solve.status != "running"
        return Update([] if ended else [self._result()], ended)

    def finish(self) -> Result:
        if self._solve.status == "running":
            self._solve.give_up("stopped")
        return self._result()

    def _result(self) -> Result:
        return self._table.rejects.added_to(batch_result(self._solve, self._names))
