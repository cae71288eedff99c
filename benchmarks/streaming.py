"""One pass over a stream: speed, memory and accuracy."""

import numpy as np
from river import linear_model
from sklearn.linear_model import SGDRegressor

import ssqp_stream as ssqp
from benchmarks.harness import critical_rows, markdown, race, regression, regression_job, run_command, write_parquet
from tests.support import critical_set, exact_fit, squared_loss, table


def in_memory(folder):
    X, y = regression(4_000_000)
    rows, target, bound = critical_rows()
    records = [dict(enumerate(row)) for row in X[:20_000].tolist()]

    def chunked(model, size):
        for start in range(0, len(X), size):
            model.partial_fit(X[start : start + size], y[start : start + size])
        return len(X), model.coef_, np.sum(model.intercept_)

    def learn_one():
        model = linear_model.LinearRegression()
        for record, value in zip(records, y.tolist()[: len(records)], strict=True):
            model.learn_one(record, value)
        return len(records), np.array([model.weights[j] for j in range(90)]), model.intercept

    def ours():
        return ssqp.ConstrainedRegressor([ssqp.ResidualBound(rows, target, bound)])

    entrants = {
        "`partial_fit`, one call": lambda: chunked(ours(), len(X)),
        "`partial_fit`, 10,000 rows a call": lambda: chunked(ours(), 10_000),
        "scikit-learn `SGDRegressor`, one call": lambda: chunked(SGDRegressor(shuffle=False, penalty=None), len(X)),
        "scikit-learn, 10,000 rows a call": lambda: chunked(SGDRegressor(shuffle=False, penalty=None), 10_000),
        "River `learn_one`, first 20,000 rows": learn_one,
    }
    results = race(entrants)
    rates = {name: count / seconds for name, (seconds, (count, _, _)) in results.items()}
    lines = [
        [
            name,
            rates[name],
            next(iter(rates.values())) / rates[name],
            max(0.0, np.abs(rows @ w + b - target).max() - bound),
        ]
        for name, (_, (_, w, b)) in results.items()
    ]
    return markdown(["", "Rows a second", "First row's ratio", "Violation"], lines)


def peak_memory(folder):
    lines = []
    for rows in (400_000, 4_000_000):
        job = regression_job(folder, write_parquet(folder / "data.parquet", rows))
        lines.append([rows, *run_command(folder, job)[:2]])
    return markdown(["Rows", "Seconds", "Peak MiB"], lines)


def accuracy(folder):
    lines = []
    for name in ("gas", "casp", "california", "power", "year"):
        X, y = table(name)
        critical = critical_set(X, y)
        best = squared_loss(X, y, *exact_fit(X, y, critical))
        for draws in (5000, 524_288):
            runs = []
            for seed in range(5):
                i = np.random.default_rng(seed).integers(len(X), size=draws)
                gaps, constraints = (
                    [squared_loss(X, y, *exact_fit(X, y, critical, i)) / best - 1],
                    [ssqp.ResidualBound(*critical)],
                )
                for solver in ({"L": 1.4}, {}):
                    model = ssqp.ConstrainedRegressor(constraints, random_state=seed, solver=solver).partial_fit(
                        X[i], y[i]
                    )
                    gaps.append(squared_loss(X, y, model.coef_, model.intercept_) / best - 1)
                runs.append([*gaps, model.result_.qp_solves])
            exact, stepwise, pooled, solves = np.median(runs, axis=0)
            lines.append([name, draws, exact, f"{pooled / exact:.2f}×", int(solves), f"{stepwise / exact:.2f}×"])
    return markdown(["Table", "Draws", "Exact fit's gap", "Default", "Its QPs", "Step by step"], lines)
