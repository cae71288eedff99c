"""The driver of a streaming job: it starts the engine, and passes what the solver publishes to the sinks."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from ssqp_stream.jobs.preparation import Prepared, prepare
from ssqp_stream.jobs.protocols import Engine, Solver
from ssqp_stream.jobs.registry import choose_engine, open_sink
from ssqp_stream.jobs.rounds import Rounds
from ssqp_stream.jobs.signals import Stop
from ssqp_stream.jobs.spec import Job
from ssqp_stream.jobs.worker import Worker
from ssqp_stream.result import Result
from ssqp_stream.solvers.learner import stream_method

# How long the solver runs between two visits of the driver.
_SLICE = 0.25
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
    started, engine, prepared = time.monotonic(), choose_engine(job), prepare(job)
    # Settings that do not fit together are refused here, before an engine starts.
    stream_method(prepared.program, job.solver)
    with ExitStack() as stack:
        sinks = [stack.enter_context(closing(open_sink(spec, job.folder))) for spec in job.sinks]

        def publish(iterates: list[Result]) -> None:
            for iterate in iterates:
                iterate["seconds"] = time.monotonic() - started
            for sink in sinks:
                sink.write(iterates)
            if callback and iterates:
                callback(iterates[-1])

        result = prepared.infeasible
        if result is None:
            stop = stack.enter_context(Stop())
            solver = _start(job, prepared, stack.enter_context(engine))
            stop.claim()
            while not stop.requested:
                update = solver.call("advance", _SLICE, bool(sinks))
                publish(update.iterates)
                if update.ended:
                    break
            result = solver.call("finish")
        result["model"] = prepared.model
        publish([result])
    return result


def _start(job: Job, prepared: Prepared, engine: Engine) -> Solver:
    source, layout, program = prepared.source, prepared.layout, prepared.program
    count = job.run.workers
    if not program.objective.quadratic and not job.solver.scheduled and not source.live:
        count *= max(1, min(_MIXING_LANES, _MIXING_COLUMNS // len(layout.columns)) // count)
    # To track, rows must come in their order.
    lanes = source.split(1 if job.solver.memory else count)
    if source.local:
        lanes = [engine.relay(lane, layout.columns) for lane in lanes]
    count = min(job.run.workers, len(lanes))
    workers = [
        partial(Worker, index, dict(list(enumerate(lanes))[index::count]), layout, program.objective)
        for index in range(count)
    ]
    sizes, max_delay = [lane.size for lane in lanes], job.run.max_delay if source.live else None
    return engine.start(partial(Rounds, program, layout.names, job.solver, sizes, max_delay), workers)
