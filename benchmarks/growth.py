"""The whole command's time and memory, from its start-up and as each dimension grows."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import as_table, markdown, race, regression, regression_job, run_command, shards, timed
from tests.support import job, write_job

HEADERS = ["`run`, seconds", "Peak MiB", "`solve`, seconds", "Peak MiB"]


def both(folder, tables):
    return [figure for verb in ("run", "solve") for figure in run_command(folder, tables, verb)[:2]]


def start_up(folder):
    as_table(*regression(10_000, 10)).to_pandas().to_csv(folder / "data.csv", index=False)
    path = write_job(folder / "job.toml", job("data.csv", {"kind": "norm", "bound": 0.3}))

    def command(*arguments, **variables):
        subprocess.run(
            [sys.executable, "-m", "ssqp_stream", *arguments],
            check=True,
            capture_output=True,
            env=os.environ | variables,
        )

    entrants = {
        "`ssqp --help`": lambda: command("--help"),
        "`ssqp run`, 10,000 rows of CSV": lambda: command("run", path),
    }
    lines = [[name, seconds] for name, (seconds, _) in race(entrants, 5).items()]
    lines.append(
        ["The first such run, which compiles", timed(lambda: command("run", path, NUMBA_CACHE_DIR=str(folder)))[0]]
    )
    return markdown(["", "Seconds"], lines)


def rows(folder):
    lines = []
    for count in (1, 10, 100):
        tables = regression_job(folder, shards(folder / str(count), count, 200_000))
        lines.append([count * 200_000, *both(folder, tables)])
    return markdown(["Rows", *HEADERS], lines)


def columns(folder):
    """Ten factors and noise, in raw units, as one list column."""
    lines, count = [], 30_000
    for width in (100, 1000, 10_000):
        rng = np.random.default_rng(0)
        loadings, weights = rng.normal(0, 0.3, (10, width)), rng.normal(0, width**-0.5, width)
        scales, path = 10 ** rng.uniform(-3, 3, width), folder / "data.parquet"
        schema = pa.schema({"x": pa.list_(pa.float32(), width), "y": pa.float64()})
        with pq.ParquetWriter(path, schema, use_dictionary=False, compression="none") as writer:
            for _ in range(count // 1000):
                Z = 0.3 * rng.standard_normal((1000, width)) + rng.standard_normal((1000, 10)) @ loadings
                X, y = ((Z + 5) * scales).astype(np.float32), Z @ weights + 0.5 * rng.standard_normal(1000)
                writer.write_table(
                    part := pa.table([pa.FixedSizeListArray.from_arrays(X.ravel(), width), y], schema=schema)
                )
        pq.write_table(part[:100], folder / "critical.parquet")
        tables = job(path, {"kind": "residual", "rows": "critical.parquet", "bound": 0.8})
        runs = [run_command(folder, tables, verb) for verb in ("run", "solve")]
        fits = [np.array([*run[2]["coefficients"].values(), run[2]["intercept"]]) for run in runs]
        Z = 0.3 * rng.standard_normal((2000, width)) + rng.standard_normal((2000, 10)) @ loadings
        errors = [np.mean((((Z + 5) * scales) @ x[:-1] + x[-1] - Z @ weights) ** 2) for x in fits]
        lines.append([width, *runs[0][:2], errors[0], *runs[1][:2], errors[1], runs[1][2]["passes"]])
    return markdown(["Columns", *HEADERS[:2], "Error", *HEADERS[2:], "Error", "Passes"], lines)


def constraints(folder):
    tables, lines = regression_job(folder, shards(folder, 1, 500_000)), []
    for count in (1000, 10_000, 100_000):
        pq.write_table(as_table(*regression(count - 500, seed=7)), folder / "loose.parquet")
        loose = {"kind": "residual", "rows": "loose.parquet", "bound": 10.0}
        lines.append([count, *both(folder, tables | {"constraint": [*tables["constraint"], loose]})])
    return markdown(["Constraints", *HEADERS], lines)


def workers(folder):
    """Ray's processes are not the command's to wait for, so their memory is sampled from outside."""
    tables = regression_job(folder, shards(folder, 20, 200_000))

    def measured(verb, count):
        with ThreadPoolExecutor() as pool:
            run, peak = pool.submit(run_command, folder, tables | {"run": {"workers": count, "engine": "ray"}}, verb), 0
            while not wait([run], 0.5).done:
                with suppress(psutil.Error):
                    sizes = [process.memory_info() for process in psutil.Process().children(recursive=True)]
                    peak = max(peak, sum(size.rss - size.shared for size in sizes))
        return run.result()[0], peak / 2**20

    lines = [[count, *measured("run", count), *measured("solve", count)] for count in (1, 10)]
    return markdown(["Ray workers", *HEADERS], lines)
