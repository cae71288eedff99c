"""What `run` and `solve` do around a job: progress, the summary, the saved model and the plot."""

import json
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

from rich.console import Console

from ssqp_stream.cli.display import ProgressLine, summary
from ssqp_stream.cli.plot import Trace
from ssqp_stream.jobs.saved_model import check_writable, save
from ssqp_stream.jobs.spec import Job, parse_overrides
from ssqp_stream.result import Result
from ssqp_stream.text import printable

Method = Callable[[Job, Callable[[Result], object]], Result]


def fit(
    method: Method, path: Path, overrides: list[str], as_json: bool, output: Path | None, plot: Path | None
) -> Result:
    job = Job.load(path, parse_overrides(overrides))
    job.check_outputs(*(str(file.absolute()) for file in (output, plot) if file))
    for file in filter(None, (output, plot)):
        check_writable(file)
    trace = Trace(plot) if plot else None
    # Standard output is for results alone, but Ray reports a lost actor there, and users' code may print.
    with redirect_stdout(sys.stderr), ProgressLine() as progress:

        def watch(iterate: Result) -> None:
            progress.show(iterate)
            if trace:
                trace.add(iterate)

        result = method(job, watch)
    # A failed job must not replace a good model.
    if output and result["status"] != "infeasible":
        save(result, output)
    taken = any(sink.uri == "-" for sink in job.sinks)
    if as_json and not taken:
        print(json.dumps(result))
    if as_json:
        remarks = [result[key] for key in ("message", "warning", "advice") if key in result]
        for remark in (*remarks, *result.get("model", {}).get("notes", ())):
            print(printable(remark), file=sys.stderr)
    else:
        Console(stderr=taken).print(summary(result))
    if trace:
        trace.draw()
    return result
