"""The driver of any job: it starts the engine, and passes what the solver publishes to the sinks."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from ssqp_stream.jobs.preparation import Prepared
from ssqp_stream.jobs.protocols import Engine, Lane, Pool, Solver
from ssqp_stream.jobs.registry import open_sink
from ssqp_stream.jobs.signals import Stop
from ssqp_stream.jobs.spec import Job
from ssqp_stream.result import Result

# How long the solver runs between two visits of the driver.
_SLICE = 0.25


@dataclass(frozen=True)
class Crew:
    """How to make a job's solver, which has `advance` and `finish`, and a worker, given its number and lanes."""

    solver: Callable[[Pool], Any]
    worker: Callable[[int, Mapping[int, Lane]], Any]
    lanes: Sequence[Lane]


def drive(
    job: Job, prepared: Prepared, engine: Engine, crew: Crew, callback: Callable[[Result], object] | None
) -> Result:
    started = time.monotonic()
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
            solver = _start(job, prepared, stack.enter_context(engine), crew)
            stop.claim()
            while not stop.requested:
                update = solver.call("advance", _SLICE, bool(sinks))
                publish(update.iterates)
                if update.ended:
                    break
            result = solver.call("finish")
        if prepared.model:
            result["model"] = prepared.model
        publish([result])
    return result


def _start(job: Job, prepared: Prepared, engine: Engine, crew: Crew) -> Solver:
    lanes = crew.lanes
    if prepared.source.local:
        lanes = [engine.relay(lane, prepared.layout.columns) for lane in lanes]
    count = min(job.run.workers, len(lanes))
    workers = [partial(crew.worker, index, dict(list(enumerate(lanes))[index::count])) for index in range(count)]
    return engine.start(crew.solver, workers)
