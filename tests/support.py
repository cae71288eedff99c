"""Small tables, jobs, and ways to start and question the service."""

import http.client
import importlib.util
import io
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest
import tomli_w

import ssqp_stream as ssqp
from benchmarks.datasets import DATA

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the public data sets are absent; SSQP_DATA names their folder"
)


def command(*arguments, cwd=None, stdin=None, timeout=120, env=None):
    """Run the `ssqp` command as a user would."""
    return subprocess.run(
        [sys.executable, "-m", "ssqp_stream", *map(str, arguments)],
        cwd=cwd, input=stdin, capture_output=True, text=not isinstance(stdin, bytes), timeout=timeout, env=env,
    )  # fmt: skip


def plant(rows=2000, seed=0, noise=0.1):
    """y = 2a − 3b + 0.5c + 1 + noise"""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((rows, 3)), columns=list("abc"))
    return frame.assign(y=frame.to_numpy() @ [2.0, -3.0, 0.5] + 1 + noise * rng.standard_normal(rows))


def least_squares(frame, target="y"):
    """Coefficients, then the intercept."""
    design = frame.drop(columns=target).assign(_one=1.0).to_numpy(float)
    return np.linalg.lstsq(design, frame[target].to_numpy(float), rcond=None)[0]


def fitted(result):
    return np.append(result.x, result["intercept"])


def job(uri, *constraints, target="y", **tables):
    source = {"uri": str(uri), **tables.pop("source", {})}
    return {
        "source": source,
        "model": {"target": target, **tables.pop("model", {})},
        "constraint": list(constraints),
        **tables,
    }


def write_job(path, tables):
    path.write_text(tomli_w.dumps(tables))
    return path


def braked(folder, seconds):
    """A file, and a constraint that never binds but slows each step for as long as that file exists."""
    (brake := folder / "brake").touch()
    (folder / "braking.py").write_text(
        "import os, time, numpy as np, ssqp_stream as ssqp\n"
        "def slope(x):\n"
        f"    time.sleep({seconds} * os.path.exists({str(brake)!r}))\n"
        "    return np.eye(1, len(x))\n"
        "make = ssqp.ConvexConstraint(lambda x: x[0] - 100, slope)\n"
    )
    return brake, {"kind": "python", "factory": "braking:make"}


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.02)
    return value


def running(processes):
    """Those of the processes that have not ended."""
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def request(port, path, body=None, method=None, **headers):
    """The status and the body, parsed if it is JSON. Status 0 if nothing listens."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        body = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request(method or ("GET" if body is None else "POST"), path, body, headers)
        response = connection.getresponse()
        text = response.read().decode()
    except ConnectionError:
        return 0, None
    finally:
        connection.close()
    return response.status, json.loads(text) if "json" in response.getheader("content-type", "") else text


def wait_for_rows(port, count):
    """The first model seen that has taken in this many records."""

    def model():
        status, body = request(port, "/model")
        return status == 200 and sum(body["rows"].values()) >= count and body

    # This may include the start of Ray, which takes most of a minute on a busy machine.
    return eventually(model, 180)


def metric(port, name):
    """None while it is not served."""
    lines = (request(port, "/metrics")[1] or "").splitlines()
    return next((float(line.split()[1]) for line in lines if line.startswith(f"ssqp_{name} ")), None)


def stop(process):
    """SIGTERM a job that was started with --json, and return its result."""
    process.terminate()
    output, errors = process.communicate(timeout=60)
    assert process.returncode == 0, errors
    return ssqp.Result(json.loads(output))


def read_log(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def as_arrow(frame):
    sink, table = io.BytesIO(), pa.Table.from_pandas(frame, preserve_index=False)
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, 1000)
    return sink.getvalue()


def actors(parent, kind):
    """The Ray actors of this class among a process's descendants."""
    found = []
    for process in running(psutil.Process(parent).children(recursive=True)):
        with suppress(psutil.Error):
            found += [process] if " ".join(process.cmdline()).startswith(f"ray::{kind}") else []
    return found


def unavailable(reason):
    """CI must run every test, so there a missing tool is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def required(name):
    """A library that a test compares with."""
    if not importlib.util.find_spec(name):
        unavailable(f"{name} is not installed; it comes with the test extra")
    return importlib.import_module(name)
