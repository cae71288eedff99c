"""A seeded run of faults against live jobs: python -m tests.chaos [FAULTS [SEED]]

Rows keep arriving while processes are killed, the broker restarts, the disk fills and files are rotated. At the end
each row must have been counted once, and the model must be that of a run which nothing disturbed. The steps of a
sparse model depend on how its rows arrive, so it must only predict as well.
"""

import json
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import ssqp_stream as ssqp
from ssqp_stream.io.records import inline
from ssqp_stream.jobs.saved_model import SavedModel
from tests.broker import Broker
from tests.support import actors, eventually, fitted, free_port, job, plant, read_log, request, running, write_job

# Each fault's weight. A restart takes seconds, so those are fewer.
_COMMON = {"driver killed": 2, "disk full": 6}
_BY_SOURCE = {"files": {"file rotated": 8}, "kafka": {"broker restarted": 2}}
_BY_ENGINE = {"local": {}, "ray": {"driver killed": 1, "solver killed": 3, "worker killed": 4}}
SCENARIOS = [(source, engine) for source in _BY_SOURCE for engine in _BY_ENGINE]
_BOUND = {"kind": "norm", "bound": 3}
# The rows are made up to a multiple of this at the end, so that the newest keys have enough to decide their models.
_EPOCH_ROWS = 500


class Dense:
    """A kind of job: its tables, what it adds to a record, and how its result must match an undisturbed run's."""

    def __init__(self, **model):
        self.model = {"features": list("abc"), **model}
        self.constraint = _BOUND

    def complete(self, record, number):
        pass

    def compare(self, result, unbroken, records):
        np.testing.assert_allclose(fitted(result), fitted(unbroken), rtol=0, atol=1e-7)


class Keyed(Dense):
    """Half of the rows are of the first keys. The others are of keys that come and then go quiet."""

    def complete(self, record, number):
        epoch = number // _EPOCH_ROWS if number % 2 else 0
        record["store"] = f"é{epoch}-{number % 7}"
        record["y"] = record["y"] * np.cos(number % 7) + epoch

    def compare(self, result, unbroken, records):
        assert result.models.keys() == unbroken.models.keys()
        for key, expected in unbroken.models.items():
            found = result.models[key]
            assert found["rows"] == expected["rows"], key
            np.testing.assert_allclose(_point(found), _point(expected), rtol=0, atol=1e-7)


class Sparse(Dense):
    """Each row has two common words, which move its target, and a word that is new every so often."""

    def __init__(self, **model):
        super().__init__(text=["note"], **model)
        self.constraint = {"kind": "prediction", "rows": [{"a": 0, "b": 0, "c": 0, "note": "u1"}], "upper": 0.5}

    def complete(self, record, number):
        record["note"] = f"u{number % 11} v{number % 13} w{number // 100}"
        record["y"] += np.sin(number % 11) + np.cos(number % 13)

    def compare(self, result, unbroken, records):
        assert result.feasible
        # A hashed model names its columns, and any other its terms. None may be lost or made up.
        assert result.coefficients.keys() == unbroken.coefficients.keys()
        good = [record for record in records if record["b"] is not None]
        target = np.array([record["y"] for record in good])
        errors = []
        for saved in (result, unbroken):
            model = SavedModel(saved)
            errors.append(np.mean((model.fields(inline(good, model.schema.columns))["prediction"] - target) ** 2))
        assert errors[0] < errors[1] + 0.01 * target.var(), errors


def _point(entry):
    return [*entry["coefficients"].values(), entry["intercept"]]


KINDS = {"dense": Dense(), "keyed": Keyed(key="store"), "hashed text": Sparse(hash=16), "text": Sparse()}
# A sparse job meets its source as a dense one does, so files are enough for it.
CASES = [
    (kind, source, engine)
    for kind in KINDS
    for source, engine in SCENARIOS
    if source == "files" or not isinstance(KINDS[kind], Sparse)
]


class Files:
    """A log that is rotated by renaming, after which old logs move to an archive or are deleted."""

    def __init__(self, folder, rng):
        self.uri, self._folder, self._rng, self._rotated = "in", folder / "in", rng, []
        (self._folder / "archive").mkdir(parents=True)

    def send(self, records):
        with (self._folder / "log.jsonl").open("a") as file:
            file.write("".join(json.dumps(record) + "\n" for record in records))

    def rotate(self):
        self._rotated.append((self._folder / "log.jsonl").rename(self._folder / f"log-{len(self._rotated)}.jsonl"))
        old = self._rng.choice(self._rotated)
        if old.exists() and self._rng.random() < 0.5:
            old.rename(self._folder / "archive" / old.name)

    def close(self):
        pass


class Topic:
    def __init__(self, folder, rng):
        self.broker = Broker(folder / "broker").start()
        self._name = self.broker.topic(3)
        self.uri = self.broker.uri(self._name)

    def send(self, records):
        self.broker.send(self._name, records, partitions=(0, 1, 2))

    def close(self):
        self.broker.stop()


class Run:
    def __init__(self, folder, source, engine, seed, kind):
        self.kind = KINDS[kind]
        self.folder, self.rng, self.port = folder, random.Random(f"{seed} {source} {engine}"), free_port()
        self.source = {"files": Files, "kafka": Topic}[source](folder, self.rng)
        self.weights, self.records, self.driver = _COMMON | _BY_SOURCE[source] | _BY_ENGINE[engine], [], None
        run = {"engine": engine, "workers": 2, "state": "state", "checkpoint_every": 0.2}
        tables = job(
            self.source.uri, self.kind.constraint, model=self.kind.model,
            run=run | {"listen": f"127.0.0.1:{self.port}"},
            source={"follow": True, "dead_letter": "dead.jsonl", "dead_letter_rotate": 0.002},
            sink=[{"uri": "log.jsonl", "rotate": 0.01}],
        )  # fmt: skip
        self.path = write_job(folder / "job.toml", tables)

    def feed(self, count):
        """One row in fifty has a gap."""
        fresh = plant(count, seed=len(self.records)).to_dict("records")
        for number, record in enumerate(fresh, len(self.records)):
            self.kind.complete(record, number)
            record.update({"b": None, "a": number} if number % 50 == 49 else {})
        self.records += fresh
        self.source.send(fresh)

    def start(self):
        command = [sys.executable, "-m", "ssqp_stream", "run", self.path, "--json"]
        # Through a pipe, since the limit that stands for a full disk applies to every file.
        self.logger = subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=(self.folder / "errors").open("a"))
        self.driver = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=self.logger.stdin, text=True)
        self.logger.stdin.close()

    def kill(self):
        family = psutil.Process(self.driver.pid).children(recursive=True)
        self.driver.kill()
        self.driver.communicate()
        eventually(lambda: not running(family), 60)
        self.logger.wait()

    def catch_up(self):
        def done():
            assert self.driver.poll() is None, (self.folder / "errors").read_text()[-3000:]
            status, model = request(self.port, "/model")
            return status == 200 and sum(model["rows"].values()) >= len(self.records)

        eventually(done, 180)

    def inject(self, fault):
        if fault == "driver killed":
            self.kill()
            self.feed(20)
            self.start()
        elif fault == "disk full":
            # Sometimes a write is torn, and sometimes only the checkpoint fails.
            room = self.rng.choice([0, (self.folder / "log.jsonl").stat().st_size + self.rng.randrange(2000)])
            resource.prlimit(self.driver.pid, resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
            self.feed(60)
            time.sleep(self.rng.uniform(0.1, 0.6))
            resource.prlimit(self.driver.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        elif fault == "file rotated":
            self.source.rotate()
        elif fault == "broker restarted":
            self.source.broker.stop()
            self.source.broker.start()
        else:
            kind = {"solver killed": "SolverActor", "worker killed": "SfoWorker"}[fault]
            with suppress(psutil.NoSuchProcess):
                self.rng.choice(eventually(lambda: actors(self.driver.pid, kind))).kill()

    def go(self, count):
        self.feed(500)
        self.start()
        self.catch_up()
        # Every kind comes at least once.
        faults = [*self.weights, *self.rng.choices(list(self.weights), list(self.weights.values()), k=count)][:count]
        for fault in faults:
            self.feed(self.rng.randrange(1, 200))
            time.sleep(self.rng.uniform(0, 0.06))
            self.inject(fault)
            self.feed(self.rng.randrange(1, 50))
            # Half of the faults find the job still busy with the last.
            if fault == "driver killed" or self.rng.random() < 0.5:
                self.catch_up()
        self.feed(_EPOCH_ROWS - len(self.records) % _EPOCH_ROWS)
        self.catch_up()
        self.driver.terminate()
        output = self.driver.communicate(timeout=60)[0]
        assert self.driver.returncode == 0, (self.folder / "errors").read_text()[-3000:]
        self.check(ssqp.Result(json.loads(output)))
        return Counter(faults)

    def logged(self, stem):
        parts = sorted(self.folder.glob(f"{stem}.[0-9]*.jsonl"))
        return [record for path in (*parts, self.folder / f"{stem}.jsonl") for record in read_log(path)]

    def check(self, result):
        (whole := self.folder / "whole.jsonl").write_text("".join(json.dumps(own) + "\n" for own in self.records))
        unbroken = ssqp.run(job(whole, self.kind.constraint, model=self.kind.model))
        assert result.rows == unbroken.rows, (result.rows, unbroken.rows)
        self.kind.compare(result, unbroken, self.records)
        letters = sorted(round(float(json.loads(letter["record"])["a"])) for letter in self.logged("dead"))
        assert letters == list(range(49, len(self.records), 50))
        versions = [record["version"] for record in self.logged("log")]
        assert versions == sorted(set(versions))
        assert not list(self.folder.glob("*.earlier-*"))

    def close(self):
        if self.driver and self.driver.poll() is None:
            self.kill()
        self.source.close()


def survive(folder, source, engine, count, seed=0, kind="dense"):
    """Returns how many faults of each kind there were, and how many rows."""
    run = Run(folder, source, engine, seed, kind)
    try:
        return run.go(count), len(run.records)
    finally:
        run.close()


def main(faults=1000, seed=0):
    for kind, source, engine in CASES:
        started, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="ssqp-chaos-"))
        print(f"{kind}, from {source} on {engine}, in {folder}:", flush=True)
        counts, rows = survive(folder, source, engine, faults // len(CASES), seed, kind)
        print(f"  {rows:,} rows, each once, in {time.monotonic() - started:.0f} s: {dict(counts)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
