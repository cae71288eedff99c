"""`ssqp backtest`"""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from rich.console import Console, Group, RenderableType

from ssqp_stream.arrays import Array
from ssqp_stream.backtest.comparison import MODEL, TITLES, Backtest, backtest
from ssqp_stream.cli.display import ProgressLine, account, plain, table
from ssqp_stream.cli.plot import check_picture
from ssqp_stream.jobs.saved_model import check_writable
from ssqp_stream.jobs.spec import Job, parse_overrides
from ssqp_stream.result import EXIT_CODES, Result

# A plot has this many points, each for an equal share of the events.
_POINTS = 60


def _summary(result: Result) -> RenderableType:
    remarks = [plain(result[key]) for key in ("message", "warning", "advice") if key in result]
    if "scores" not in result:
        return Group(*remarks)
    rows = [[TITLES[name], *score.values()] for name, score in result["scores"].items()]
    headers = ["predictor", f"{result['loss']} loss", "in the later half", "mean absolute error"]
    return Group(
        plain(f"{result['judged']:,} predictions were judged, each made before its label was known."),
        *account(result),
        *remarks,
        "",
        table(headers, rows),
        "",
        plain(result["verdict"], "green" if result["best"] == MODEL else "yellow"),
    )


def _binned(values: Array, weights: Array) -> tuple[Array, Array]:
    """The place of the last event of each stretch, and the stretch's mean."""
    starts = np.unique(np.linspace(0, len(values), _POINTS, endpoint=False).astype(int))
    weights = np.where(np.isnan(values), 0.0, weights)
    with np.errstate(all="ignore"):
        means = np.add.reduceat(weights * np.nan_to_num(values), starts) / np.add.reduceat(weights, starts)
    return np.append(starts[1:], len(values)), means


def _draw(found: Backtest, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    panels = figure.subplots(1, 1 if found.covered is None else 2, squeeze=False)[0]
    for name, losses in found.losses.items():
        panels[0].semilogy(*_binned(losses, found.weights), label=TITLES[name], linewidth=2.2 if name == MODEL else 1)
    panels[0].set(title="Loss of the predictions", ylabel=f"{found.result['loss']} loss")
    panels[0].legend()
    if found.covered is not None:
        panels[1].plot(*_binned(found.covered, np.ones(len(found.covered))))
        panels[1].axhline(found.result["interval"]["level"], color="black", linestyle="--", linewidth=1)
        panels[1].set(title="Share of labels within their intervals", ylim=(0, 1.02))
    for axes in panels:
        axes.set_xlabel("events")
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=130)


def report(path: Path, overrides: list[str], season: str | None, as_json: bool, plot: Path | None) -> int:
    job = Job.load(path, parse_overrides(overrides))
    if plot:
        check_picture(plot)
        job.check_outputs(str(plot.absolute()))
        check_writable(plot)
    with redirect_stdout(sys.stderr), ProgressLine() as progress:
        found = backtest(job, season, progress.show)
    if as_json:
        print(json.dumps(found.result))
    else:
        Console().print(_summary(found.result))
    if plot and found.losses:
        _draw(found, plot)
    return EXIT_CODES.get(found.result["status"], 0)
