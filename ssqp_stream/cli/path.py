"""`ssqp path`"""

import json
import sys
from contextlib import redirect_stdout
from copy import copy
from pathlib import Path
from typing import Any

from rich.console import Console, Group, RenderableType

from ssqp_stream.api import solve_job
from ssqp_stream.cli.display import ProgressLine, plain, table
from ssqp_stream.cli.plot import check_picture
from ssqp_stream.errors import InputError
from ssqp_stream.features.spec import ModelSpec
from ssqp_stream.jobs.saved_model import check_writable
from ssqp_stream.jobs.spec import Job, parse_overrides
from ssqp_stream.problem.constraints.bound_field import bound_field, place_of, with_value
from ssqp_stream.result import EXIT_CODES, Result

_PENALTIES = ("l1", "l2", "group_l1")
_MOST_LINES = 10


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"The values are {text!r:.60}. Write numbers with commas between, such as 0.1,0.5,1."
        ) from None


def _job_at(job: Job, varied: str, value: float) -> Job:
    """With this penalty or this constraint's bound, and with nothing to write to."""
    changed = copy(job)
    changed.sinks = []
    changed.run = job.run.model_copy(update={"state": None, "keep": None, "listen": None})
    if varied in _PENALTIES and isinstance(job.subject, ModelSpec):
        changed.subject = ModelSpec.parse(job.subject.model_dump(exclude_unset=True) | {varied: value}, "[model]")
        return changed
    names = [str(each.get("name") or f"{each.get('kind')}-{place}") for place, each in enumerate(job.constraints, 1)]
    place = place_of(varied, names)
    given = job.constraints[place]
    field = bound_field(varied, given)
    changed.constraints = list(job.constraints)
    changed.constraints[place] = {**given, "name": varied, field: with_value(given[field], value)}
    return changed


def _multiplier(result: Result, name: str) -> float | None:
    return next((entry["multiplier"] for entry in result["constraints"] if entry["name"] == name), None)


def _nonzeros(result: Result) -> int:
    return sum(1 for value in result["coefficients"].values() if value)


def _summary(varied: str, results: list[tuple[float, Result]]) -> RenderableType:
    rows = []
    for value, result in results:
        figures = [result["objective"], _nonzeros(result) if varied in _PENALTIES else _multiplier(result, varied)]
        rows.append([value, result["status"], *(["", ""] if result["status"] == "infeasible" else figures)])
    last = "coefficients not 0" if varied in _PENALTIES else "multiplier"
    remarks = [
        plain(f"At {value:g}: {result[key]}")
        for value, result in results
        for key in ("message", "warning")
        if key in result
    ]
    return Group(table([varied, "status", "objective", last], rows), *remarks)


def _draw_coefficients(axes: Any, values: list[float], results: list[Result]) -> None:
    sizes: dict[str, float] = {}
    for result in results:
        for name, value in result["coefficients"].items():
            sizes[name] = max(sizes.get(name, 0.0), abs(value))
    names = sorted(sizes, key=lambda name: -sizes[name])[:_MOST_LINES]
    lines = [axes.plot(values, [each["coefficients"].get(name, 0.0) for each in results], "o-")[0] for name in names]
    axes.set_title("Largest coefficients")
    for text in axes.legend(lines, names, fontsize="small").get_texts():
        text.set_parse_math(False)


def _draw(varied: str, solved: dict[float, Result], picture: Path) -> None:
    from matplotlib.figure import Figure

    values = sorted(solved)
    results = [solved[value] for value in values]
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(values, [result["objective"] for result in results], "o-")
    left.set_title("Objective")
    if varied in _PENALTIES:
        _draw_coefficients(right, values, results)
    else:
        right.plot(values, [_multiplier(result, varied) for result in results], "o-")
        right.set_title("Price: the fall in the objective for each unit of the bound")
    for axes in (left, right):
        axes.set_xlabel(varied, parse_math=False)
        axes.set_xscale("log" if varied in _PENALTIES and values[0] > 0 else "linear")
        axes.grid(alpha=0.3)
    figure.savefig(picture, dpi=130)


def report(path: Path, varied: str, values: str, overrides: list[str], as_json: bool, plot: Path | None) -> int:
    job = Job.load(path, parse_overrides(overrides))
    jobs = [(value, _job_at(job, varied, value)) for value in _numbers(values)]
    if job.source and job.source.uri == "-":
        raise InputError("A path reads its source once for each value, so it cannot read standard input. Name a file.")
    if plot:
        check_picture(plot)
        job.check_outputs(str(plot.absolute()))
        check_writable(plot)
    results = []
    with redirect_stdout(sys.stderr), ProgressLine() as progress:
        for value, changed in jobs:
            result = solve_job(changed, progress.show)
            results.append((value, result))
            if result["status"] == "stopped":
                break
    if as_json:
        print(json.dumps([{"value": value, **result} for value, result in results]))
    else:
        Console().print(_summary(varied, results))
    solved = {value: result for value, result in results if result["status"] == "optimal"}
    if plot and solved:
        _draw(varied, solved, plot)
    return min(EXIT_CODES.get(result["status"], 0) for _, result in results)
