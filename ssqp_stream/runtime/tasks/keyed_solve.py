"""A solve with a model for each key. It holds all the rows in this process."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from ssqp_stream.io.base import chunks
from ssqp_stream.io.changes import whole
from ssqp_stream.io.rejects import Rejects
from ssqp_stream.jobs.prepare import Prepared
from ssqp_stream.jobs.spec import Job
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import Result
from ssqp_stream.runtime.outputs import Outputs
from ssqp_stream.runtime.tasks.batch import prepared_for_solve
from ssqp_stream.solvers.keys.in_memory import solve_keys


def _all_rows(prepared: Prepared) -> tuple[Rows, Rejects]:
    blocks = []
    rejects = Rejects()
    for chunk in chunks(prepared.source, prepared.schema.columns):
        converted = prepared.schema.convert(chunk)
        first = sorted(converted.rejects.items())[: rejects.wanted_examples]
        rejects += Rejects.of([*converted.rejects.values()], [f"{chunk.place(row)}: {why}" for row, why in first])
        blocks.append(converted.usable.with_weight())
    used = sum(map(len, blocks))
    if not used or rejects.count > used:
        raise rejects.refuse(used)
    return Rows.join(blocks), rejects


def solve_keyed(job: Job, callback: Callable[[Result], object] | None) -> Result:
    started = time.monotonic()
    prepared = prepared_for_solve(job, None)
    with ExitStack() as stack:
        stack.enter_context(closing(prepared.source))
        outputs = Outputs(job, None, stack, solving=True)
        if not (result := prepared.infeasible):
            rows, rejects = _all_rows(prepared)
            _, solved = solve_keys(prepared.program, job.solver, rows, prepared.names, job.run.workers)
            result = Result(rejects.added_to(whole(solved)), model=prepared.model)
        outputs.publish([result], last=True)
        outputs.flush()
    result["seconds"] = time.monotonic() - started
    if callback:
        callback(result)
    return result
