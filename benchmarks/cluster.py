"""Several workers: their speed-up, a slow network, and what a round costs."""

import json
import pickle
import sys
import time
from unittest.mock import patch

import numpy as np
import psutil

import ssqp_stream as ssqp
from benchmarks.harness import ONE_THREAD, figure, markdown, one_core, regression_job, shards, timed
from ssqp_actors.cluster import connection
from ssqp_actors.tree import FAN_OUT, branches
from ssqp_stream.runtime.local_engine import LocalPool
from ssqp_stream.runtime.scheduler import ROUND_VALUES, ReadScheduler
from tests.network import Cluster, obstacle
from tests.support import actors, job, read_log, write_job

_ROUND_TRIP = """
import socket, time
times = []
for _ in range(9):
    start = time.perf_counter()
    socket.create_connection(("10.77.0.1", 6379)).close()
    times.append(time.perf_counter() - start)
print(1000 * sorted(times)[4])
"""


def rate(iterates):
    """Rows a second from the first model on, which leaves start-up out."""
    first, last = iterates[0], iterates[-1]
    return (last["rows"]["used"] - first["rows"]["used"]) / (last["seconds"] - first["seconds"])


def streamed(tables, **run):
    iterates = []
    ssqp.run(tables | {"run": run}, callback=iterates.append)
    return iterates


def two_workers(folder):
    tables, local, on_ray = regression_job(folder, shards(folder, 40, 500_000)), [], []
    for _ in range(3):
        with one_core():
            local.append(rate(streamed(tables)))
        on_ray.append(rate(streamed(tables, workers=2)))
    return markdown(
        ["Local engine, rows a second", "2 Ray workers", "Ratio"], [[max(local), max(on_ray), max(on_ray) / max(local)]]
    )


def delay(folder):
    if obstacle():
        raise PermissionError(obstacle())
    cluster, lines = Cluster(), []
    cluster.environment |= ONE_THREAD
    narrow = job(shards(folder / "narrow", 50, 1_000_000, columns=10), {"kind": "norm", "bound": 0.3})
    jobs = {"10 columns": narrow, "90 columns": regression_job(folder, shards(folder, 100, 500_000))}
    try:
        cluster.boot(0, 1, 2)
        for milliseconds in (0, 20):
            for number in (1, 2) if milliseconds else ():
                cluster.delay(number, milliseconds)
            trip = float(cluster.nodes[1].run(sys.executable, "-c", _ROUND_TRIP))
            for name, tables in jobs.items():
                tables |= {"run": {"address": Cluster.HEAD, "workers": 2}, "sink": [{"uri": "log.jsonl"}]}
                result = cluster.nodes[0].run("ssqp", "run", write_job(folder / "job.toml", tables), "--json")
                lines.append([name, trip, json.loads(result)["version"], rate(read_log(folder / "log.jsonl"))])
    finally:
        cluster.close()
    lines = [[*line, line[-1] / lines[index % len(jobs)][-1]] for index, line in enumerate(lines)]
    return markdown(["Table", "Round trip, ms", "Rounds", "Rows a second", "Share of no delay"], sorted(lines))


def critical_path(tables, workers):
    """Seconds a round on the longest way down the tree and back, without Ray's calls and the workers' own reading.

    The workers are in this process, and each message is pickled as it would be between actors.
    """
    paths, within, original = [], [0.0], ReadScheduler.round

    def node(pool, method, calls, combine, own):
        start = time.perf_counter()
        sent = [pickle.dumps(branch, 5) for branch in branches(calls, FAN_OUT)]
        spent = time.perf_counter() - start
        below = [child(pool, method, message, combine) for message in sent]
        start = time.perf_counter()
        replies = combine([*own, *(reply for message, _ in below for reply in pickle.loads(message))])
        return replies, spent + time.perf_counter() - start + max((path for _, path in below), default=0)

    def child(pool, method, message, combine):
        unpacking, calls = timed(lambda: pickle.loads(message))
        first = min(calls)
        replies, path = node(pool, method, calls, combine, pool.map(method, {first: calls.pop(first)}).values())
        packing, message = timed(lambda: pickle.dumps(replies, 5))
        return message, unpacking + path + packing

    def reduce(pool, method, calls, combine):
        within[0], (replies, path) = timed(lambda: node(pool, method, calls, combine, ()))
        within[0] -= path
        return replies

    def timed_round(*arguments, **options):
        seconds, reports = timed(lambda: original(*arguments, **options))
        paths.append(seconds - within[0])
        return reports

    with patch.object(LocalPool, "reduce", reduce, create=True), patch.object(ReadScheduler, "round", timed_round):
        streamed(tables, workers=workers, engine="local")
    return np.median(paths)


def solver_time(tables, workers):
    """Processor seconds of the solver actor for each round. Unlike the clock's, they do not count shared cores."""
    marks = []

    def mark(iterate):
        (solver,) = actors(psutil.Process().pid, "SolverActor") if not marks else [marks[0][0]]
        marks.append((solver, iterate.version, sum(solver.cpu_times()[:2])))

    ssqp.run(tables | {"run": {"workers": workers, "engine": "ray"}}, callback=mark)
    time.sleep(1)
    return (marks[-1][2] - marks[0][2]) / (marks[-1][1] - marks[0][1])


def cost_model(folder):
    # Short rounds, so that there are enough of them to time.
    brief = regression_job(folder, shards(folder / "few", 32, 15_000), solver={"batch_size": 512})
    with connection(None):
        measured = {count: solver_time(brief, count) for count in (1, 2, 4, 8, 16, 32)}
    tables = regression_job(folder, shards(folder, 16, 500_000))
    speed, rows, lines = rate(streamed(tables)), ROUND_VALUES // (90 + 8), []
    for count in (*measured, 100, 1000):
        small = regression_job(folder, shards(folder / str(count), count, 400), solver={"batch_size": 32 * count})
        levels, path = (
            int(np.ceil(np.log(count * (FAN_OUT - 1) / FAN_OUT + 1) / np.log(FAN_OUT) - 1e-9)),
            critical_path(small, count),
        )
        # Each level is charged the solver's whole time for its children, though only the solver has a QP.
        waiting = levels * measured[min(count, FAN_OUT)] + path
        efficiency = rows / speed / (rows / speed + waiting)
        lines.append(
            [count, levels, 1000 * measured[count] if count in measured else "", 1000 * path, f"{efficiency:.0%}"]
        )
    headers = ["Workers", "Levels", "Solver's ms a round", "Messages' ms a round", "Predicted efficiency"]
    return f"{markdown(headers, lines)}\n\nA worker reads {figure(speed)} rows a second, and up to {rows:,} a round."
