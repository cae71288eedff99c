"""The picture that --plot draws."""

import math
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ssqp_stream.cli.display import is_of_curve
from ssqp_stream.errors import InputError
from ssqp_stream.result import Result

_FORMATS = (".png", ".svg", ".pdf")
_MOST_POINTS = 2000
_MOST_LINES = 10
_PANELS_ACROSS = 3
# Where a zero is drawn on a logarithmic axis.
_FLOOR = 1e-16


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot {path}: the name must end in one of {', '.join(_FORMATS)}.")
    if not find_spec("matplotlib"):
        raise InputError("--plot needs matplotlib. Install ssqp-stream with its plot extra.")


def _draw_band(axes: Any, line: Any, errors: list[float | None]) -> None:
    """The 95% interval about a line, where it has one."""
    if any(errors):
        across, up, reach = (np.array(values, float) for values in (*line.get_data(), errors))
        axes.fill_between(across, up - 1.96 * reach, up + 1.96 * reach, color=line.get_color(), alpha=0.2, linewidth=0)


def _draw_curve(name: str, curve: dict[str, Any], axes: Any) -> None:
    _draw_band(axes, axes.plot(curve["values"], curve["effects"])[0], curve.get("standard_errors", []))
    axes.set_xlabel(name, parse_math=False)
    axes.set_ylabel("effect on the linear predictor")


def _draw_groups(constraint: dict[str, Any], axes: Any) -> None:
    groups = constraint["groups"]
    key = "rate" if all("rate" in group for group in groups.values()) else "mean"
    axes.bar_label(axes.barh(range(len(groups)), [group[key] for group in groups.values()]), fmt="%.3g", padding=3)
    axes.set_yticks(range(len(groups)), list(groups), parse_math=False)
    axes.set_xlabel({"rate": "share predicted positive", "mean": "mean linear predictor"}[key])
    axes.set_title(constraint["name"], parse_math=False)
    axes.margins(x=0.15)


class Trace:
    """A run's iterates, thinned so that any length of run fits in memory."""

    def __init__(self, path: Path) -> None:
        check_picture(path)
        self.path = path
        self._stride = 1
        self._seen = 0
        self.iterates: list[Result] = []
        self._curves: dict[str, Any] = {}

    def add(self, iterate: Result) -> None:
        self._seen += 1
        if self._seen % self._stride == 0 or iterate["status"] != "running":
            self.iterates.append(
                Result(iterate, coefficients=iterate.get("largest", iterate["coefficients"]), curves=None)
            )
        self._curves = iterate.get("curves", {})
        if len(self.iterates) > _MOST_POINTS:
            self.iterates = self.iterates[::2]
            self._stride = 2 * self._stride

    def draw(self) -> None:
        from matplotlib.figure import Figure

        panels = [partial(_draw_curve, *curve) for curve in self._curves.items()]
        panels += [
            partial(_draw_groups, constraint)
            for constraint in self.iterates[-1]["constraints"]
            if "groups" in constraint
        ]
        across = min(len(panels), _PANELS_ACROSS)
        lines = math.ceil(len(panels) / _PANELS_ACROSS)
        figure = Figure(figsize=(11, 4 + 3 * lines), layout="constrained")
        grid = figure.add_gridspec(1 + lines, 1, height_ratios=[3] * lines + [4])
        bottom = grid[-1].subgridspec(1, 2)
        rows = [grid[line].subgridspec(1, across) for line in range(lines)]
        progress = self._solve if "kkt_residual" in self.iterates[-1] else self._stream
        progress(figure.add_subplot(bottom[0]), figure.add_subplot(bottom[1]))
        cells = [row[k] for row in rows for k in range(across)]
        for cell, panel in zip(cells, panels, strict=False):
            panel(figure.add_subplot(cell))
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        figure.savefig(self.path, dpi=130)

    def _solve(self, left: Any, right: Any) -> None:
        passes = [iterate["passes"] for iterate in self.iterates]
        best = self.iterates[-1]["objective"]
        gaps = [abs(iterate["objective"] - best) / (abs(best) or 1.0) for iterate in self.iterates]
        curves = (
            (left, gaps, "relative gap to the final objective"),
            (left, [iterate["kkt_residual"] for iterate in self.iterates], "KKT residual"),
            (right, [iterate["max_violation"] for iterate in self.iterates], "largest violation"),
        )
        for axes, values, label in curves:
            axes.semilogy(passes, [max(value or 0.0, _FLOOR) for value in values], "o-", label=label)
            axes.set(xlabel="passes")
            axes.legend()

    def _stream(self, left: Any, right: Any) -> None:
        rows = [iterate["rows"]["used"] for iterate in self.iterates]
        for key, label in (("objective", "since the start"), ("recent_loss", "recent")):
            left.plot(rows, [iterate.get(key) for iterate in self.iterates], label=label)
        left.set(xlabel="rows", title="Loss on rows not yet learnt")
        left.legend()
        last = self.iterates[-1]["coefficients"]
        names = sorted(last, key=lambda name: -abs(last[name]))
        names = [name for name in names if not is_of_curve(name, self._curves)][:_MOST_LINES]
        lines = [
            right.plot(rows, [iterate["coefficients"].get(name) for iterate in self.iterates])[0] for name in names
        ]
        for name, line in zip(names, lines, strict=True):
            errors = [iterate.get("standard_errors", {}).get(name) for iterate in self.iterates]
            _draw_band(right, line, errors)
        right.set(xlabel="rows", title="Largest coefficients")
        for text in right.legend(lines, names, fontsize="small").get_texts():
            text.set_parse_math(False)
