"""Real tables, and reference solutions that share no code with the product."""

import http.client
import importlib.util
import io
import json
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest
import scipy.io
import scipy.optimize
import tomli_w

import ssqp_stream as ssqp

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data sets are not at ../shared/data")


@cache
def table(name):
    """Features and target of a real table, in raw units."""
    path = DATA / "tables"
    if name == "kdd":
        frame = pd.read_parquet(path / "kdd04_bio_train.parquet").drop(columns=["EXAMPLE_ID", "BLOCK_ID"])
        target = frame.pop("target").astype(float).to_numpy()
        return np.ascontiguousarray(frame.to_numpy(float)), target
    if name == "adult":
        frame = pd.read_csv(path / "adult.data", header=None, skipinitialspace=True)
        target = (frame.pop(14) == ">50K").to_numpy(float)
        return np.ascontiguousarray(
            pd.get_dummies(frame, columns=[1, 5, 6, 7, 8, 9]).drop(columns=[3, 13]).to_numpy(float)
        ), target
    file, options, features, target = {
        "gas": ("gas_turbine.csv", {"delimiter": ",", "skiprows": 1}, slice(0, 9), -1),
        "california": ("california_housing.csv", {"delimiter": ",", "skiprows": 1}, slice(0, -1), -1),
        "casp": ("casp_protein.txt", {}, slice(0, -1), -1),
        "power": ("power_plant.txt", {}, slice(0, -1), -1),
        "naval": ("naval.txt", {}, slice(0, -2), -2),
        "year": ("msd_1176x90_raw.csv", {"delimiter": ","}, slice(1, None), 0),
    }[name]
    values = np.loadtxt(path / file, **options)
    return np.ascontiguousarray(values[:, features]), values[:, target].copy()


class Whitened:
    """Orthonormal coordinates for a table's predictions, so that CVXPY is accurate on raw columns."""

    def __init__(self, X):
        self.mean, spread = X.mean(axis=0), X.std(axis=0)
        spread[spread <= 1e-12 * np.abs(self.mean)] = np.inf
        _, values, vectors = np.linalg.svd((X - self.mean) / spread, full_matrices=False)
        keep = values > 1e-9 * values[0]
        self.basis = vectors[keep].T / values[keep] * np.sqrt(len(X)) / spread[:, None]
        self.variable = cp.Variable(keep.sum() + 1)
        self.coef = self.basis @ self.variable[:-1]
        self.intercept = self.variable[-1] - self.mean @ self.coef

    def design(self, X):
        return np.column_stack([(X - self.mean) @ self.basis, np.ones(len(X))])

    def predict(self, X):
        return self.design(X) @ self.variable

    def squared_loss(self, X, y, counts=None):
        """The mean of ½(y − ŷ)², through a QR factor so that its size does not depend on the rows."""
        counts = np.ones(len(X)) if counts is None else counts
        factor = np.linalg.qr(np.column_stack([self.design(X), y]) * np.sqrt(counts / counts.sum())[:, None], mode="r")
        return 0.5 * cp.sum_squares(factor[:, :-1] @ self.variable - factor[:, -1])

    def solve(self, objective, constraints=()):
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-11, tol_feas=1e-11)
        assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        return self.coef.value, float(self.intercept.value)


def squared_loss(X, y, coef, intercept):
    return 0.5 * np.mean((X @ coef + intercept - y) ** 2)


def exact_fit(X, y, critical=None, draws=None):
    """Least squares under |y − ŷ| ≤ bound on the rows of critical = (X, y, bound); of the given draws, if any."""
    space, centre = Whitened(X), y.mean()
    counts = None if draws is None else np.bincount(draws, minlength=len(X))
    rows = [] if critical is None else [cp.abs(space.predict(critical[0]) - critical[1] + centre) <= critical[2]]
    coef, intercept = space.solve(space.squared_loss(X, y - centre, counts), rows)
    return coef, intercept + centre


def critical_set(X, y, count=500, seed=0):
    """Random rows, and a residual bound midway between the least possible and the unconstrained fit's."""
    chosen = np.random.default_rng(seed).choice(len(X), count, replace=False)
    rows, target = X[chosen], y[chosen]
    coef, intercept = exact_fit(X, y)
    loose = np.abs(rows @ coef + intercept - target).max()
    space = Whitened(X)
    coef, intercept = space.solve(cp.norm_inf(space.predict(rows) - target))
    return rows, target, 0.5 * (loose + np.abs(rows @ coef + intercept - target).max())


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
        "import os, time, ssqp_stream as ssqp\n"
        "def slope(x):\n"
        f"    time.sleep({seconds} * os.path.exists({str(brake)!r}))\n"
        "    return [1.0, 0.0, 0.0, 0.0]\n"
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


def maros_meszaros(name):
    """Keyword arguments of `minimize` for one of these QPs."""
    data = scipy.io.loadmat(DATA / "qp" / f"{name}.mat")
    P, A = data["P"].astype(float), data["A"].astype(float).tocsr()
    q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
    lower[lower <= -9e19], upper[upper >= 9e19] = -np.inf, np.inf
    return {
        "fun": lambda x: 0.5 * x @ (P @ x) + q @ x + r[0],
        "x0": np.zeros(len(q)),
        "jac": lambda x: P @ x + q,
        "constraints": scipy.optimize.LinearConstraint(A, lower, upper),
    }


def example(path):
    """One of the examples, as a module."""
    spec = importlib.util.spec_from_file_location(Path(path).stem, ROOT / "examples" / path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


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

    return eventually(model)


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


def stream(name):
    """Features and target of a real stream, in time order, cleaned with pandas."""
    path = DATA / "streams"
    if name == "air":
        frame = pd.read_csv(path / "AirQualityUCI.csv", sep=";", decimal=",", na_values=["-200", "-200,0"])
        columns = [column for column in frame if column.startswith("PT08")] + ["T", "RH", "AH", "CO(GT)"]
    elif name == "beijing":
        frame, columns = pd.read_csv(path / "beijing_pm25.csv"), ["DEWP", "TEMP", "PRES", "Iws", "Is", "Ir", "pm2.5"]
    else:
        frame = pd.read_csv(path / "elec2.csv")
        columns = list(frame)
    values = frame[columns].dropna().to_numpy(float)
    return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()


def rls_errors(X, y, memory):
    """Errors before learning, of exponentially weighted least squares solved afresh at each row."""
    A = np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), np.ones(len(y))])
    gram, moment, errors, keep = np.zeros((A.shape[1],) * 2), np.zeros(A.shape[1]), [], np.exp(-1 / memory)
    for a, target in zip(A, y - y.mean(), strict=True):
        errors.append(target - a @ np.linalg.solve(gram + 1e-2 * np.eye(len(a)), moment))
        gram, moment = keep * gram + np.outer(a, a), keep * moment + a * target
    return np.array(errors)
