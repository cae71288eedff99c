"""Timing, test data and tables."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import daqp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tomli_w
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def race(entrants, repeats=3):
    """Each entrant's best time and last result. They take turns, so that a slow spell of the machine hits all."""
    best = {}
    for _ in range(repeats):
        for name, function in entrants.items():
            seconds, result = timed(function)
            best[name] = min(seconds, best.get(name, (np.inf,))[0]), result
    return best


@contextmanager
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def regression(rows, columns=90, seed=0):
    """A generated table of the Year Prediction table's kind: standardised, correlated, and mostly noise."""
    fixed = np.random.default_rng(0)
    mixing = np.eye(columns) + fixed.standard_normal((columns, columns)) * 0.5 / np.sqrt(columns)
    mixing /= np.linalg.norm(mixing, axis=0)
    weights = fixed.standard_normal(columns) * 0.5 / np.sqrt(columns)
    rng, X = np.random.default_rng([seed, 1]), np.empty((rows, columns))
    for start in range(0, rows, 65_536):
        X[start : start + 65_536] = rng.standard_normal((min(65_536, rows - start), columns)) @ mixing
    return X, X @ weights + 0.87 * rng.standard_normal(rows)


def critical_rows(count=500, columns=90):
    """Rows, and a residual bound that about twenty of the usual 500 reach."""
    return *regression(count, columns, seed=10_000), 1.8


def gram_then_qp(X, y, rows, target, bound):
    """The exact constrained fit, as an expert would write it. The intercept comes last."""
    sums = X.sum(axis=0)
    gram = np.block([[X.T @ X, sums[:, None]], [sums, len(y)]]) / len(y)
    design = np.column_stack([rows, np.ones(len(rows))])
    return daqp.solve(gram, -np.append(y @ X, y.sum()) / len(y), design, target + bound, target - bound)[0]


def as_table(X, y):
    return pa.table({f"x{j}": X[:, j] for j in range(X.shape[1])} | {"y": y})


def write_parquet(path, rows, columns=90, group=65_536):
    table = as_table(*regression(min(rows, group), columns))
    with pq.ParquetWriter(path, table.schema, use_dictionary=False) as writer:
        for start in range(0, rows, group):
            writer.write_table(as_table(*regression(min(group, rows - start), columns, seed=start)))
    return path


def shards(folder, count, rows, columns=90):
    """A folder of `count` links to one Parquet file: a long stream that the page cache can hold."""
    (folder := Path(folder, "shards")).mkdir(parents=True)
    first = write_parquet(folder / "0.parquet", rows, columns)
    for number in range(1, count):
        os.link(first, folder / f"{number}.parquet")
    return folder


def regression_job(folder, uri, **tables):
    X, y, bound = critical_rows()
    pq.write_table(as_table(X, y), Path(folder, "critical.parquet"))
    constraint = {"kind": "residual", "rows": str(Path(folder, "critical.parquet")), "bound": bound}
    return {"source": {"uri": str(uri)}, "model": {"target": "y"}, "constraint": [constraint], **tables}


# A child's peak starts from its parent's size at the fork, so a small process stands between.
_MEASURED = (
    "import resource, subprocess, sys; code = subprocess.call(sys.argv[1:]);"
    " print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
)


def run_command(folder, tables, verb="run"):
    """Seconds, peak MiB of the largest process, and the result of the `ssqp` command on this job."""
    path = Path(folder, "job.toml")
    path.write_text(tomli_w.dumps(tables))
    command = [sys.executable, "-c", _MEASURED, sys.executable, "-m", "ssqp_stream", verb, path, "--json"]
    seconds, done = timed(lambda: subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD))
    if done.returncode:
        raise RuntimeError(done.stderr)
    result, peak = done.stdout.splitlines()
    return seconds, int(peak) / 1024, json.loads(result)


class Curves:
    """Log-log panels, each given as its two axes' names. A method has one colour throughout."""

    def __init__(self, panels, columns=None):
        columns = columns or len(panels)
        self._figure = Figure(figsize=(4 * columns + 2.5, 3.4 * len(panels) // columns + 0.4), layout="constrained")
        self._panels, self._lines = self._figure.subplots(len(panels) // columns, columns).ravel(), {}
        for axes, (across, up) in zip(self._panels, panels, strict=True):
            axes.set(xlabel=across, ylabel=up, xscale="log", yscale="log")
            axes.grid(alpha=0.25)

    def add(self, panel, name, across, up):
        colour = self._lines[name].get_color() if name in self._lines else f"C{len(self._lines)}"
        style = {"color": colour, "linewidth": 2.5 if name == "Default" else 1.1}
        (self._lines[name],) = self._panels[panel].plot(across, np.clip(up, 1e-10, 1e2), **style)

    def save(self, name):
        """Returns the picture's Markdown."""
        self._figure.legend(self._lines.values(), self._lines, loc="outside right center", frameon=False)
        self._figure.savefig(DOCS / f"{name}.png", dpi=80)
        return f"![Each method's progress]({name}.png)"


def figure(value):
    if isinstance(value, str):
        return value
    if not abs(value) < 1e15:
        return "diverged"
    if isinstance(value, int | np.integer) or abs(value) >= 999.5:
        return f"{float(f'{value:.3g}') if isinstance(value, float) else value:,.0f}"
    return f"{value:.3g}" if abs(value) >= 0.01 or value == 0 else f"{value:.1e}"


def markdown(headers, rows):
    lines = [headers, ["---"] * len(headers), *([figure(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
