"""Softmax and several quantiles, beside their peers."""

import time
import warnings

import numpy as np
import pandas as pd
from river import linear_model, optim, preprocessing
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from benchmarks.harness import markdown, race, regression

GAP = 1e-6
# Past this many variables, the peer's whole Hessian is tens of times slower than its other solvers.
_MOST_FACTORED = 500


def _segments():
    frame = pd.read_csv(DATA / "tables/image_segments.csv")
    return frame.drop(columns="category"), frame.category.to_numpy()


def _generated(rows, columns, classes):
    X, _ = regression(rows, columns)
    rng = np.random.default_rng(3)
    z = X @ rng.normal(size=(columns, classes)) * 2 / np.sqrt(columns)
    return X, (z + rng.gumbel(size=z.shape)).argmax(axis=1)


def _softmax(name, X, y):
    """Each of the peer's solvers gets the loosest tolerance that brings it within GAP."""
    l2 = 1 / len(y)
    y = np.unique(y, return_inverse=True)[1]

    def objective(model):
        return log_loss(y, model.predict_proba(X)) + 0.5 * l2 * np.sum(model.coef_**2)

    best = objective(ssqp.ConstrainedClassifier(l2=l2).fit(X, y))
    runs = {"ours": lambda: ssqp.ConstrainedClassifier(l2=l2).fit(X, y)}
    for solver in ("lbfgs", "newton-cg", "newton-cholesky"):
        if solver == "newton-cholesky" and X.shape[1] * (y.max() + 1) > _MOST_FACTORED:
            continue
        for tolerance in 10.0 ** -np.arange(4, 11):
            peer = LogisticRegression(solver=solver, tol=tolerance, max_iter=5000)
            with warnings.catch_warnings(action="ignore"):
                if objective(peer.fit(X, y)) <= (1 + GAP) * best:
                    runs[solver] = lambda peer=peer: peer.fit(X, y)
                    break
    times = {key: seconds for key, (seconds, _) in race(runs).items()}
    ours = times.pop("ours")
    fastest = min(times, key=times.get)
    return [name, *X.shape, int(y.max() + 1), ours, fastest, times[fastest], ours / times[fastest]]


def softmax(folder):
    segments, kinds = _segments()
    flights = pd.read_parquet(DATA / "streams/flights.parquet")[::10]
    lines = [
        _softmax("Image segments, standardised", StandardScaler().fit_transform(segments), kinds),
        _softmax("Generated", *_generated(200_000, 20, 5)),
        _softmax("Generated", *_generated(50_000, 100, 10)),
        _softmax(
            "Flights' carrier, sparse", OneHotEncoder().fit_transform(flights[["origin", "dest"]]), flights.carrier
        ),
    ]
    return markdown(["Table", "Rows", "Columns", "Classes", "Seconds", "Fastest solver", "Its seconds", "Ratio"], lines)


def _progressive(model, rows, labels):
    right = 0
    started = time.perf_counter()
    for row, label in zip(rows, labels, strict=True):
        right += model.predict_one(row) == label
        model.learn_one(row, label)
    return right / len(rows), 1e3 * (time.perf_counter() - started) / len(rows)


def one_pass(folder):
    frame, labels = _segments()
    rows = frame.to_dict("records")
    peers = [
        preprocessing.StandardScaler() | linear_model.SoftmaxRegression(optimiser(rate))
        for optimiser in (optim.SGD, optim.AdaGrad)
        for rate in (0.01, 0.03, 0.1, 0.3, 1, 3)
    ]
    lines = [
        ["ssqp-stream, on raw columns", *_progressive(ssqp.ConstrainedClassifier(), rows, labels)],
        ["River's softmax, scaled, at its best", *max(_progressive(peer, rows, labels) for peer in peers)],
    ]
    return markdown(["Model", "Accuracy", "Milliseconds a row"], lines)


def quantiles(folder):
    frame = pd.read_parquet(DATA / "streams/flights.parquet")
    X, y = frame[["dep_delay", "distance", "air_time", "carrier", "dest"]], frame.arr_delay
    design = pd.get_dummies(X, prefix_sep="=", dtype=float)
    lines = []
    for joint in (True, False):
        model = ssqp.ConstrainedRegressor(loss="quantile", quantile=[0.1, 0.25, 0.5, 0.75, 0.9], non_crossing=joint)
        result = model.fit(X, y).result_
        predictors = design[model.coef_names_].to_numpy() @ model.coef_.T + model.intercept_
        crossed = int((np.diff(predictors) < -1e-7).any(axis=1).sum())
        lines.append([str(joint), crossed, f"{result.objective:.5f}", result.passes, result.seconds])
    return markdown(["`non_crossing`", "Rows that cross", "Objective", "Passes", "Seconds"], lines)
