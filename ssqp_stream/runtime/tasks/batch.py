"""A batch job: solve a finite source to a tolerance."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ssqp_stream.arrays import one_thread
from ssqp_stream.errors import InputError, SsqpError
from ssqp_stream.features.spec import FilterSpec, ModelSpec
from ssqp_stream.io.base import Lane
from ssqp_stream.jobs.prepare import Prepared, prepare, with_feasible_start
from ssqp_stream.jobs.spec import Job
from ssqp_stream.problem.custom.problem import Problem
from ssqp_stream.problem.program import Program
from ssqp_stream.result import Result
from ssqp_stream.runtime.engine import Pool, Update
from ssqp_stream.runtime.solver import Solver
from ssqp_stream.runtime.task import Task
from ssqp_stream.runtime.tasks.rereading import RereadingWorker
from ssqp_stream.runtime.tasks.shards import ShardedDataset, ShardWorker, memory_budget
from ssqp_stream.solvers.batch.loop import BatchLoop, SolveState
from ssqp_stream.solvers.reporting import batch_result
from ssqp_stream.solvers.select import resampling_method, sweeps_only
from ssqp_stream.solvers.settings import Settings


def prepared_for_solve(job: Job, problem: Problem | None) -> Prepared:
    if isinstance(job.subject, FilterSpec):
        raise InputError("A filter adapts sample by sample, so it has no batch solve. Use run.")
    if job.solver.memory:
        raise InputError("[solver] memory tracks a stream, and a solve weighs all rows alike. Remove it, or use run.")
    if isinstance(job.subject, ModelSpec) and job.subject.expire:
        raise InputError("[model] expire forgets a stream's keys, and a solve fits them all. Remove it, or use run.")
    if job.labels:
        raise InputError("[labels] are joined as a stream runs. Use run, or solve a table that has its targets.")
    if job.source and (job.source.follow or job.source.serve):
        raise InputError("A solve needs a source that ends. Remove [source] follow and serve, or use run.")
    prepared = with_feasible_start(prepare(job, problem, streaming=False))
    if not prepared.source.finite:
        raise InputError("A solve needs a source that ends, and this one does not. Give it an end, or use run.")
    return prepared


class SolveTask(Task):
    """A job that solves a finite source to a tolerance."""

    def __init__(self, job: Job, problem: Problem | None) -> None:
        self.job = job
        self._prepared = prepared = prepared_for_solve(job, problem)
        if job.solver.method in ("ssqp", "skip"):
            resampling_method(prepared.program, job.solver)
        self.source = prepared.source
        self.columns = prepared.schema.columns
        self.lanes = prepared.source.split(job.run.workers)
        self.model = prepared.model
        self.infeasible = prepared.infeasible

    def solver(self, snapshot: Any) -> Callable[[Pool], Solver]:
        return partial(BatchSolver, self._prepared.program, self._prepared.names, self.job.solver, snapshot)

    @property
    def _keeps_no_rows(self) -> bool:
        """A job that says where to keep its rows has them kept."""
        program = self._prepared.program
        run = self.job.run
        few_passes = sweeps_only(program, self.job.solver) and not program.objective.sparse
        return few_passes and self.source.repeatable and run.worker_memory is None and run.spill is None

    def worker(self, index: int, lanes: Mapping[int, Lane]) -> Callable[[], Any]:
        run = self.job.run
        prepared = self._prepared
        budget = partial(memory_budget, run.workers) if run.worker_memory is None else partial(float, run.worker_memory)
        if self._keeps_no_rows:
            return partial(
                RereadingWorker, prepared.schema, prepared.program.objective, prepared.program.start, budget, lanes
            )
        spill = run.spill and str(self.job.folder / run.spill)
        return partial(ShardWorker, prepared.schema, prepared.program.objective, budget, spill, index, lanes)


class BatchSolver(Solver):
    """The solver of a batch job. One that replaces a lost one starts from the last snapshot's point."""

    def __init__(self, program: Program, names: Sequence[str], settings: Settings, snapshot: Any, pool: Pool) -> None:
        self._table = ShardedDataset(pool)
        self._names = names
        self._begun = False
        if self._table.rejects.count > self._table.used or not self._table.used:
            raise self._table.rejects.refuse(self._table.used)
        with one_thread():
            resumed = snapshot and self._resumed(program, settings, snapshot["solve"])
            self._solve: BatchLoop = resumed or BatchLoop(program, self._table, settings)

    def _resumed(self, program: Program, settings: Settings, earlier: SolveState) -> BatchLoop | None:
        """None if the rows or the problem have changed."""
        with suppress(SsqpError):
            solve = BatchLoop(program, self._table, settings, earlier)
            if solve.resumed:
                return solve
        return None

    def snapshot(self) -> dict[str, SolveState] | None:
        return {"solve": self._solve.saved()} if self._solve.epoch else None

    def advance(self, seconds: float, every: bool) -> Update:
        """One epoch, however long it takes."""
        if self._begun:
            with one_thread():
                self._solve.step()
        self._begun = True
        ended = self._solve.status != "running"
        return Update([] if ended else [self._result()], ended)

    def finish(self) -> Result:
        if self._solve.status == "running":
            self._solve.give_up("stopped")
        return self._result()

    def _result(self) -> Result:
        return self._table.rejects.added_to(batch_result(self._solve, self._names))
