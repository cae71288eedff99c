"""The `ssqp` command. Heavy packages are imported inside the commands, so that help is instant."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from ssqp_stream.errors import SsqpError
from ssqp_stream.result import EXIT_CODES
from ssqp_stream.startup import lasting_imports
from ssqp_stream.text import printable

app = typer.Typer(
    help="Fit models under hard convex constraints, on streams and tables, with nothing to tune.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result alone, as JSON.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", metavar="MODEL.json", help="Save the model.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the run's progress, as PNG, SVG or PDF.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a key of the job.")]


@app.command("run")
def run_command(
    job: JobFile, as_json: AsJson = False, output: Output = None, plot: Plot = None, overrides: Set = None
) -> None:
    """Stream a job until its source ends or a signal arrives."""
    with lasting_imports():
        from ssqp_stream.api import run_job
        from ssqp_stream.cli.run import fit

    result = fit(run_job, job, overrides or [], as_json, output, plot)
    raise typer.Exit(EXIT_CODES.get(result["status"], 0))


@app.command("solve")
def solve_command(
    job: JobFile, as_json: AsJson = False, output: Output = None, plot: Plot = None, overrides: Set = None
) -> None:
    """Solve a job on a finite source to a tolerance."""
    with lasting_imports():
        from ssqp_stream.api import solve_job
        from ssqp_stream.cli.run import fit

    result = fit(solve_job, job, overrides or [], as_json, output, plot)
    raise typer.Exit(EXIT_CODES.get(result["status"], 0))


@app.command("path")
def path_command(
    job: JobFile,
    varied: Annotated[str, typer.Option("--vary", metavar="NAME", help="l1, l2, group_l1, or a constraint's name.")],
    values: Annotated[str, typer.Option(metavar="A,B,C", help="The penalties, or the constraint's bounds.")],
    as_json: AsJson = False,
    plot: Plot = None,
    overrides: Set = None,
) -> None:
    """Solve a job for each of a list of penalties or bounds. It writes to no sink or state."""
    with lasting_imports():
        from ssqp_stream.cli.path import report

    raise typer.Exit(report(job, varied, values, overrides or [], as_json, plot))


@app.command("check")
def check_command(job: JobFile, as_json: AsJson = False, overrides: Set = None) -> None:
    """Show how a job's input is read, and whether its constraints can hold."""
    from ssqp_stream.cli.check import report

    raise typer.Exit(report(job, overrides or [], as_json))


@app.command("compile")
def compile_command() -> None:
    """Compile the numerical kernels now, so that no job waits for that."""
    from ssqp_stream.cli.compile import compile_kernels

    compile_kernels()


@app.command("backtest")
def backtest_command(
    job: JobFile,
    season: Annotated[
        str | None, typer.Option(metavar="ROWS|DURATION", help="Compare with the label this much earlier too.")
    ] = None,
    as_json: AsJson = False,
    plot: Plot = None,
    overrides: Set = None,
) -> None:
    """Replay a job's history with its true delays, beside simple baselines. It writes to no sink or state."""
    with lasting_imports():
        from ssqp_stream.cli.backtest import report

    raise typer.Exit(report(job, overrides or [], season, as_json, plot))


@app.command("rewind")
def rewind_command(
    job: JobFile,
    to: Annotated[
        str | None, typer.Option(metavar="VERSION|TIME|AGE", help="Return to the newest that is not after this.")
    ] = None,
    as_json: AsJson = False,
    overrides: Set = None,
) -> None:
    """List the checkpoints that a job has kept, or return to one."""
    from ssqp_stream.cli.rewind import go_back, list_checkpoints

    if to is None:
        list_checkpoints(job, overrides or [], as_json)
    else:
        go_back(job, overrides or [], as_json, to)


@app.command("init")
def init_command(
    file: Annotated[str, typer.Argument(help="The data.")],
    target: Annotated[str, typer.Option(metavar="COLUMN", help="The column to predict: a name, or a place from 1.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="JOB.toml", help="Write here.")] = Path("job.toml"),
    overrides: Set = None,
) -> None:
    """Write a commented job to start from."""
    from ssqp_stream.cli.init import write_job

    write_job(file, target, output, overrides or [])


@app.command("predict")
def predict_command(
    model: Annotated[Path, typer.Argument(metavar="MODEL.json", show_default=False)],
    uri: Annotated[str, typer.Argument(metavar="INPUT", help="A file, glob, folder or - for standard input.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="Write here.")] = None,
    overrides: Set = None,
) -> None:
    """Apply a saved model, and print a line of CSV for each row."""
    from ssqp_stream.cli.predict import write_predictions

    write_predictions(model, uri, output, overrides or [])


@app.command("watch")
def watch_command(
    url: Annotated[str, typer.Argument(help="The job's listen address.")], as_json: AsJson = False
) -> None:
    """Follow a running job."""
    from ssqp_stream.cli.watch import follow

    follow(url, as_json)


@app.command("feed")
def feed_command(
    file: Annotated[str, typer.Argument(help="Any source that ends.")],
    uri: Annotated[str, typer.Argument(help="kafka://host:9092/topic or grpc://host:8815/name")],
    rate: Annotated[float | None, typer.Option(min=1e-6, help="Rows a second; by default, as fast as it goes.")] = None,
    encoding: Annotated[str, typer.Option(help="For Kafka: json, a row a message, or arrow, a batch.")] = "json",
    options: Annotated[
        list[str] | None, typer.Option("--option", metavar="KEY=VALUE", help="A client setting.")
    ] = None,
) -> None:
    """Replay a file into Kafka or Arrow Flight."""
    from ssqp_stream.cli.feed import replay

    replay(file, uri, rate, encoding, options or [])


class _Printable(logging.Formatter):
    """Names in a log come from users' files."""

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record), "\n")


def main() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Printable())
    logging.getLogger("ssqp").addHandler(handler)
    logging.getLogger("ssqp").setLevel(logging.INFO)
    try:
        app()
    except (SsqpError, OSError) as error:
        print(printable(f"error: {error}", "\n"), file=sys.stderr)
        sys.exit(getattr(error, "exit_code", 1))
