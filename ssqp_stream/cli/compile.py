"""`ssqp compile` fills Numba's cache by using the kernels once, so that no later job waits for the compiler."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

import ssqp_stream as ssqp
from ssqp_stream.arrays import Array


def _models(X: Array, counts: Array) -> None:
    for loss in ("squared", "huber", "poisson", "tweedie", "quantile"):
        for solver in ({}, {"L": 2.0}):
            ssqp.ConstrainedRegressor([ssqp.NormBound(0.1)], loss=loss, solver=solver).partial_fit(X, counts).predict(X)
    ssqp.ConstrainedRegressor(loss="gamma").fit(X, counts + 1)
    for offset in (None, 1):
        ssqp.ConstrainedClassifier(offset=offset).fit(X, counts > 0)
    ssqp.ConstrainedRegressor(memory="auto").partial_fit(X, counts).predict(X)
    ssqp.ConstrainedRegressor(categorical=[0], hash=12, n_jobs=2).partial_fit(counts[:, None], X[:, 0])
    for memory in (None, "auto"):
        ssqp.ConstrainedRegressor(memory=memory, delay=5, interval=0.9).partial_fit(X, counts).predict_interval(X)
    ssqp.ConstrainedRegressor([ssqp.NormBound(0.1)], key=0, pool=True).partial_fit(
        np.column_stack([counts, X]), X[:, 0]
    )
    ssqp.ConstrainedClassifier().partial_fit(np.tile(X, (20, 20)), np.tile(counts > 0, 20))
    words = sp.random_array((len(X), 3000), density=0.002, format="csr", rng=0)
    ssqp.ConstrainedClassifier(l1=1e-4).fit(words, counts > 0)


def _single_rows(X: Array, counts: Array) -> None:
    for model in (ssqp.ConstrainedRegressor(l1=0.1), ssqp.ConstrainedRegressor(text=["count"])):
        for value, count in zip(X[:20, 0].tolist(), counts.tolist(), strict=False):
            row = {"value": value, "count": str(count)}
            model.learn_one(row, count).predict_one(row)


def _filters(X: Array, counts: Array) -> None:
    for signal in (X[:, 0], X @ [1, 1j]):
        for taps in (4, 130):
            ssqp.SetMembershipFilter(taps).process(signal, 0.5 * signal + 0.01 * counts)


def _jobs(rng: np.random.Generator) -> None:
    """Large tables and blocks of JSON have kernels of their own."""
    with tempfile.TemporaryDirectory() as folder:
        table = pa.table({f"x{j}": rng.standard_normal(80_000) for j in range(9)})
        pq.write_table(table, f"{folder}/rows.parquet")
        Path(folder, "rows.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in table[:2000].to_pylist()))
        for name, loss in (("rows.parquet", "squared"), ("rows.parquet", "huber"), ("rows.jsonl", "squared")):
            ssqp.solve({"source": {"uri": f"{folder}/{name}"}, "model": {"target": "x0", "loss": loss}})


def compile_kernels() -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 2))
    counts = rng.poisson(np.exp(0.3 * X[:, 0])).astype(float)
    with warnings.catch_warnings():
        # These made-up models are of no interest.
        warnings.simplefilter("ignore")
        _models(X, counts)
        _single_rows(X, counts)
        _filters(X, counts)
        _jobs(rng)
