"""Results for a terminal. Names come from users' files, so they are always plain text, never markup."""

import math
import re
import time
from collections.abc import Container
from typing import Any, Self

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ssqp_stream.result import Result
from ssqp_stream.text import printable

_MOST_ROWS = 40
_MOST_ALARMS = 10
# Seconds between lines of progress in a log.
_LOG_EVERY = 5.0


def plain(text: object, style: str = "") -> Text:
    return Text(printable(str(text)), style)


def _number(value: float | None, digits: int = 6) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def headline(result: Result) -> Text:
    rows = result["rows"]
    # A job of an earlier release, which `watch` may follow, names no method.
    parts = [result["method"]] if "method" in result else []
    parts += [f"{rows['used']:,} rows" + (f" ({rows['rejected']:,} rejected)" if rows["rejected"] else "")]
    parts += [f"{result['qp_solves']:,} QPs", f"objective {_number(result['objective'])}"]
    if "qp_probability" in result:
        parts += [f"p {result['qp_probability']:.2g}", f"{result['skipped_share']:.0%} of steps skipped the QP"]
    if result.get("faults"):
        parts += [f"faults {result['faults']:,}"]
    if "passes" in result:
        parts += [f"{result['passes']:.3g} passes"]
    if "kkt_residual" in result:
        parts += [f"KKT residual {_number(result['kkt_residual'], 2)}"]
    parts += ["constraints hold" if result["feasible"] else f"violation {_number(result['max_violation'])}"]
    good = result["status"] in ("running", "finished", "stopped", "optimal")
    status = Text(result["status"], "bold green" if good else "bold red")
    return Text.assemble(status, " · ", plain(" · ".join([*parts, f"{result['seconds']:.1f} s"])))


def table(headers: list[str], rows: list[list[Any]], left: tuple[int, ...] = (0,), most: int = _MOST_ROWS) -> Table:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, header in enumerate(headers):
        grid.add_column(header, justify="left" if index in left else "right", overflow="fold")
    for row in rows[:most]:
        grid.add_row(*(plain(_number(cell) if cell is None or isinstance(cell, float) else cell) for cell in row))
    if len(rows) > most:
        grid.add_row(f"… {len(rows) - most:,} more")
    return grid


def _state(entry: dict[str, Any], result: Result) -> str:
    if entry["name"] in result.get("conflict", ()):
        return "in conflict"
    if entry["binding"]:
        return "binds" if entry["binding"] == 1 else f"{entry['binding']} bind"
    return "violated" if entry["violation"] and not result["feasible"] else "free"


def is_of_curve(name: str, curves: Container[str]) -> bool:
    """A curve's coefficient has its number in brackets, before those of any output."""
    return any(name[: found.start()] + name[found.end() :] in curves for found in re.finditer(r"\[\d+\]", name))


def _coefficients(result: Result) -> Table:
    """Those of a curve mean little one by one, so they are left to `_curves`."""
    curves = result.get("curves", {})
    errors = result.get("standard_errors")
    pool = result.get("pool")
    shown = result.get("largest", result["coefficients"]).items()
    terms = [("(intercept)", "intercept", result["intercept"])] if result["intercept"] else []
    terms += [(f"(intercept)[{output}]", "", value) for output, value in result.get("intercepts", {}).items() if value]
    terms += [(name, name, value) for name, value in shown if not is_of_curve(name, curves)]
    if pool:
        variances = pool["variances"] | {"intercept": pool["intercept_variance"]}
        rows = [[label, value, math.sqrt(variances[name])] for label, name, value in terms]
        return table(["coefficient", "value", "spread among keys"], rows)
    if errors is None:
        return table(["coefficient", "value"], [[label, value] for label, _, value in terms])
    rows = [[label, value, "pinned" if name in result["pinned"] else errors.get(name)] for label, name, value in terms]
    return table(["coefficient", "value", "standard error"], rows)


def _curves(result: Result) -> list[RenderableType]:
    rows = [
        [name, *(_number(curve[key][k], 4) for key in ("values", "effects") for k in (0, -1))]
        for name, curve in result.get("curves", {}).items()
    ]
    return ["", table(["curve", "from", "to", "first effect", "last effect"], rows)] if rows else []


def account(result: Result) -> list[Text]:
    """What became of the events and the labels, and how well the intervals covered."""
    lines = []
    for kind in ("events", "labels"):
        if counts := [f"{count:,} {state}" for state, count in result.get(kind, {}).items() if count]:
            lines.append(f"{kind.capitalize()}: {', '.join(counts)}.")
    if (interval := result.get("interval")) and interval["coverage"] is not None:
        lines.append(f"The {100 * interval['level']:g}% intervals covered {interval['coverage']:.1%} of the labels.")
    return list(map(plain, lines))


def alarm_line(alarm: dict[str, Any]) -> Text:
    whose = "" if alarm["key"] is None else f" of {alarm['key']!r}"
    when = f"read at {alarm['time']}" if alarm["time"] else f"found at {alarm['found']}"
    return plain(f"Fault: no weights explain sample {alarm['sample']:,}{whose}, {when}.", "bold red")


def summary(result: Result) -> RenderableType:
    parts: list[RenderableType] = [headline(result), *account(result)]
    parts += map(alarm_line, result.get("alarms", [])[-_MOST_ALARMS:])
    parts += [plain(result[key]) for key in ("message", "warning", "advice") if key in result]
    if result.get("model", {}).get("loss") == "quantile":
        parts += [
            plain(f"The quantile loss is smoothed within {_number(result['delta'], 3)} of the prediction.", "dim")
        ]
    if "drift" in result:
        slopes, level = (f"about {memory:,.0f}" if memory else "all" for memory in result["drift"].values())
        parts += [plain(f"The coefficients remember {slopes} rows, and the intercept {level}.")]
    if "keys" in result:
        shown = [[key, f"{model['rows']:,}", model["recent_loss"]] for key, model in result["shown"].items()]
        parts += ["", table(["key", "rows", "recent loss"], shown)]
        parts += [
            plain(
                f"These are the busiest and the worst fitted of {result['keys']:,} keys. The mean of all is below.",
                "dim",
            )
        ]
    if result["status"] != "infeasible":
        parts += ["", _coefficients(result), *_curves(result)]
        if "largest" in result:
            parts += [plain(f"These are the constrained and the largest of {len(result['coefficients']):,}.", "dim")]
    if result["constraints"]:
        rows = [
            [c["name"], _state(c, result), c["multiplier"], c["slack"], c["violation"]] for c in result["constraints"]
        ]
        parts += ["", table(["constraint", "state", "multiplier", "slack", "violation"], rows, left=(0, 1))]
    if groups := [
        [entry["name"], label, f"{group['rows']:,}", group["mean"], *([group["rate"]] if "rate" in group else [])]
        for entry in result["constraints"]
        for label, group in entry.get("groups", {}).items()
    ]:
        headers = ["constraint", "group", "rows", "mean predictor", "positive rate"][: max(map(len, groups))]
        parts += ["", table(headers, groups, left=(0, 1))]
    rejections = result.get("rejections", {})
    if rejections.get("reasons"):
        parts += [
            "",
            table(["rejected because", "rows"], [[why, f"{n:,}"] for why, n in rejections["reasons"].items()]),
        ]
        parts += [plain(example, "dim") for example in rejections["first"]]
    if notes := result.get("model", {}).get("notes"):
        parts += ["", *map(plain, notes)]
    if (classes := result.get("model", {}).get("classes")) and "outputs" not in result:
        parts += ["", plain(f"The model gives the odds of {classes[1]!r} against {classes[0]!r}.")]
    return Group(*parts)


class ProgressLine:
    """On standard error: one line that updates in a terminal, or a line now and then in a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._live = Live(Text("starting…", "dim"), console=self._console, transient=True, redirect_stdout=False)
        self._logged = time.monotonic()
        self._alarms: list[dict[str, Any]] = []

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def show(self, iterate: Result) -> None:
        alarms = iterate.get("alarms", [])
        for alarm in [alarm for alarm in alarms[-_MOST_ALARMS:] if alarm not in self._alarms]:
            self._console.print(alarm_line(alarm), soft_wrap=True)
        self._alarms = alarms
        if self._console.is_terminal:
            self._live.update(headline(iterate))
        elif time.monotonic() - self._logged > _LOG_EVERY:
            self._logged = time.monotonic()
            self._console.print(headline(iterate), soft_wrap=True)
