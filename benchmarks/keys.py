"""A million keys on two workers, with checkpoints."""

import signal
import time
from contextlib import suppress

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import ssqp_stream as ssqp
from benchmarks.harness import as_table, markdown

FEATURES = 10
GROUP_ROWS = 100_000


def write_keyed(path, keys, passes):
    """Each pass has every key once, in a random order."""
    rng = np.random.default_rng(0)
    owners = np.concatenate([rng.permutation(keys) for _ in range(passes)])
    writer = None
    for group in np.array_split(owners, max(1, len(owners) // GROUP_ROWS)):
        X = rng.normal(size=(len(group), FEATURES))
        y = X.sum(axis=1) * np.cos(group) + rng.normal(size=len(group))
        table = as_table(X, y).append_column("store", pa.array(group))
        writer = writer or pq.ParquetWriter(path, table.schema, use_dictionary=False)
        writer.write_table(table)
    writer.close()
    return path


class Watch:
    """A callback that notes when each iterate came, the checkpoints, and the workers' memory."""

    def __init__(self, state, stop_after=np.inf):
        self.started = time.perf_counter()
        self.times = []
        self.rows = []
        self.checkpoints = set()
        self.peak_bytes = 0
        self._state = state
        self._stop_after = stop_after
        self._workers = []

    def __call__(self, iterate):
        if iterate.status != "running":
            return
        self.times.append(time.perf_counter())
        self.rows.append(iterate.rows["used"])
        self.checkpoints.update(self._state.glob("checkpoint-*"))
        with suppress(psutil.Error):
            children = () if self._workers else psutil.Process().children(recursive=True)
            self._workers += [child for child in children if child.name().startswith("ray::SfoWorker")]
            self.peak_bytes = max([self.peak_bytes, *(worker.memory_info().rss for worker in self._workers)])
        if self.rows[-1] >= self._stop_after:
            self._stop_after = np.inf
            signal.raise_signal(signal.SIGTERM)


def million(folder, keys=1_000_000, passes=12):
    """The job is stopped two thirds of the way through its rows, and resumed. A pause is the time between iterates."""
    tables = {
        "source": {"uri": str(write_keyed(folder / "keyed.parquet", keys, passes))},
        "model": {"target": "y", "key": "store"},
        "constraint": [{"kind": "bounds", "lower": 0}],
        "run": {"workers": 2, "state": str(folder / "state")},
    }
    lines = []
    for name, stop_after in (("New, then SIGTERM", keys * passes * 2 // 3), ("Resumed", np.inf)):
        watch = Watch(folder / "state", stop_after)
        result = ssqp.run(tables, callback=watch)
        ended = time.perf_counter()
        assert result["keys"] == keys
        rate = (watch.rows[-1] - watch.rows[0]) / (watch.times[-1] - watch.times[0])
        pause = np.diff(watch.times).max()
        start = watch.times[0] - watch.started
        lines.append([name, rate, pause, start, ended - watch.times[-1], watch.peak_bytes >> 20])
        print(f"{name}: {len(watch.checkpoints)} checkpoints were seen while it ran", flush=True)
        used = result.rows["used"]
        del result
    assert used == keys * passes
    headers = ["Run", "Rows a second", "Longest pause, s", "Start, s", "End, s", "A worker's peak MiB"]
    return markdown(headers, lines)
