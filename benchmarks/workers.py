"""Who does the work in each kind of stream, what travels, and what more workers would bring."""

import os
import pickle
import time
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import ssqp_stream as ssqp
from benchmarks.harness import as_table, markdown, regression
from ssqp_actors.cluster import connection
from ssqp_actors.tree import FAN_OUT
from ssqp_stream.runtime.local_engine import LocalPool
from ssqp_stream.solvers.keys import parcels
from tests.support import actors, job

DENSE_ROWS = 100_000_000
ROWS = 20_000_000
TEXT_ROWS = 10_000_000
FILE_ROWS = 1_000_000
WORDS = 20_000
KEYS = 1000
# Of the tree of 1,000 workers.
LEVELS = 5
NORM = {"kind": "norm", "bound": 0.3}


def numbers():
    X, y = regression(FILE_ROWS, 10)
    rng = np.random.default_rng(0)
    table = as_table(X, y).append_column("label", pa.array(1 * (y > 0)))
    table = table.append_column("team", pa.array(np.where(X[:, 0] > rng.normal(size=len(y)), "m", "f")))
    return table.append_column("key", pa.array(rng.integers(KEYS, size=len(y))).cast(pa.string()))


def texts():
    """Ten words a row, around a topic that follows Zipf's law. With their pairs, a row has about 19 non-zeros."""
    rng = np.random.default_rng(0)
    topics = np.exp(rng.uniform(0, np.log(WORDS), FILE_ROWS)).astype(np.int64)
    picks = (topics[:, None] * np.arange(1, 11) + rng.geometric(0.7, (FILE_ROWS, 10))) % WORDS
    words = pa.array([f"w{k}" for k in range(WORDS)])
    text = pc.binary_join_element_wise(*(words.take(column) for column in picks.T), " ")
    return pa.table({"text": text, "label": 1 * (np.sin(2.1 * picks).sum(axis=1) > rng.logistic(size=FILE_ROWS))})


def linked(folder, table, rows):
    """So many rows, as links to one file."""
    folder.mkdir()
    pq.write_table(table, folder / "00.parquet", row_group_size=65_536, use_dictionary=["team", "key"])
    for number in range(1, rows // len(table)):
        os.link(folder / "00.parquet", folder / f"{number:02}.parquet")
    return folder


def kinds(folder):
    table = numbers()
    dense = linked(folder / "long", table, DENSE_ROWS)
    shorter = linked(folder / "short", table, ROWS)
    text = linked(folder / "texts", sentences := texts(), TEXT_ROWS)
    features = {"features": [f"x{j}" for j in range(10)]}
    words = {"loss": "logistic", "text": ["text"]}
    ceilings = {"kind": "prediction", "rows": sentences.select(["text"]).slice(0, 200).to_pylist(), "upper": 0.0}
    parity = {"kind": "parity", "group": "team", "bound": 0.05}
    return {
        "Dense": job(dense, NORM, model=features),
        "Logistic": job(dense, NORM, target="label", model=features | {"loss": "logistic"}),
        "Hashed text": job(text, ceilings, target="label", model=words | {"hash": 20}),
        "Unhashed text": job(text, ceilings, target="label", model=words),
        "1,000 keys": job(shorter, {"kind": "bounds", "lower": -0.1}, model=features | {"key": "key"}),
        "Parity with standard errors": job(shorter, parity, model=features | {"standard_errors": True}),
    }


class Mark(NamedTuple):
    """Totals at one moment of a run."""

    rows: int
    rounds: int
    seconds: float
    solver: float  # processor seconds
    workers: float
    driver: float


def on_ray(tables, workers):
    """What the run took from its first model on, which leaves start-up out, and what its second half took."""
    driver = psutil.Process()
    processes = []
    marks = []

    def mark(iterate):
        if not processes:
            processes.extend([actors(driver.pid, "SolverActor"), actors(driver.pid, "SfoWorker"), [driver]])
        spent = [sum(sum(process.cpu_times()[:2]) for process in group) for group in processes]
        marks.append((iterate.rows["used"], iterate.version, time.perf_counter(), *spent))

    ssqp.run(tables | {"run": {"workers": workers, "engine": "ray"}}, callback=mark)
    time.sleep(1)
    middle = next(mark for mark in reversed(marks) if 2 * mark[0] <= marks[-1][0])
    return [Mark(*np.subtract(marks[-1], start)) for start in (marks[0], middle)]


class Reference:
    """Weighs as little as one of Ray's, which is how routed rows pass the solver."""

    def __init__(self, value):
        self.open = lambda: value

    def __reduce__(self):
        return bytes, (bytes(100),)


def traffic(tables):
    """The bytes a row that reach the solver, and those that it sends, with two workers."""
    sizes = np.zeros(2)
    original = LocalPool.map

    def weighed(pool, method, arguments):
        replies = original(pool, method, arguments)
        sizes[:] += [sum(len(pickle.dumps(part, 5)) for part in parts.values()) for parts in (replies, arguments)]
        return replies

    with patch.object(LocalPool, "map", weighed), patch.object(parcels, "_wrap_large", Reference):
        result = ssqp.run(tables | {"run": {"workers": 2, "engine": "local"}})
    return sizes / result.rows["used"]


def predicted_efficiency(late, combined):
    """With 1,000 workers, from the second half of a run on two. `combined` says that the tree combines all replies."""
    working = late.workers / 2
    waiting = late.solver / 2 * (FAN_OUT * LEVELS if combined else 1000)
    return working / (working + waiting)


def shares(folder):
    lines = []
    with connection(None):
        for name, tables in kinds(folder).items():
            to_solver, from_solver = traffic(tables)
            one, _ = on_ray(tables, 1)
            two, late = on_ray(tables, 2)
            share = two.solver / (two.solver + two.workers + two.driver)
            rates = [run.rows / run.seconds for run in (one, two)]
            efficiency = predicted_efficiency(late, combined=name not in ("Unhashed text", "1,000 keys"))
            lines.append(
                [name, f"{share:.1%}", to_solver, from_solver, *rates, rates[1] / rates[0], f"{efficiency:.0%}"]
            )
    headers = ["Solver's share", "Bytes a row to it", "From it", "One worker, rows a second", "Two", "Speed-up"]
    return markdown(["Stream", *headers, "Efficiency at 1,000"], lines)
