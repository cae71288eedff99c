"""One pass over a stream: speed, memory and accuracy."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import vowpalwabbit
from river import linear_model, optim
from sklearn.linear_model import SGDClassifier, SGDRegressor

import ssqp_stream as ssqp
from benchmarks.datasets import table
from benchmarks.harness import (
    as_table,
    critical_rows,
    gram_then_qp,
    markdown,
    one_core,
    race,
    regression,
    regression_job,
    run_command,
    shards,
)
from benchmarks.reference import critical_set, exact_fit, squared_loss
from ssqp_actors.cluster import connection
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Squared
from ssqp_stream.problem.objective import NO_ROW
from ssqp_stream.problem.rows import Rows

# Where Vowpal Wabbit keeps its intercept.
_CONSTANT = 116060


def _best(learn, settings, X, y):
    """`learn` with the setting that fits best."""
    return partial(learn, min(settings, key=lambda setting: squared_loss(X, y, *learn(setting)[1:])))


def _river(X, y, many):
    """Its input is made beforehand."""
    if many:
        calls = [(pd.DataFrame(X[k : k + 5000]), pd.Series(y[k : k + 5000])) for k in range(0, len(y), 5000)]
    else:
        calls = [(dict(enumerate(row)), target) for row, target in zip(X.tolist(), y.tolist(), strict=True)]

    def learn(rate):
        model = linear_model.LinearRegression(optim.SGD(rate), intercept_lr=rate)
        for arguments in calls:
            (model.learn_many if many else model.learn_one)(*arguments)
        return len(y), np.array([model.weights[j] for j in range(X.shape[1])]), model.intercept

    return _best(learn, [0.03, 0.1, 0.2] if many else [3e-5, 1e-4, 3e-4], X, y)


def _wabbit(folder, X, y):
    """From its own binary cache, which is its fastest input."""
    line = "%.6f |" + "".join(f" {j}:%.6f" for j in range(X.shape[1]))
    np.savetxt(folder / "rows.vw", np.column_stack([y, X]), fmt=line)

    def learn(options):
        model = vowpalwabbit.Workspace(f"--quiet --data {folder}/rows.vw --cache {options}")
        weights, intercept = np.array([model.get_weight(j) for j in range(X.shape[1])]), model.get_weight(_CONSTANT)
        model.finish()
        return len(y), weights, intercept

    return _best(learn, [f"--sgd --learning_rate {rate}" for rate in (0.003, 0.01, 0.03)], X, y)


def in_memory(folder):
    X, y = regression(4_000_000)
    rows, target, bound = critical = critical_rows()

    def chunked(model, size):
        for start in range(0, len(X), size):
            model.partial_fit(X[start : start + size], y[start : start + size])
        return len(X), model.coef_, np.sum(model.intercept_)

    def ours(**solver):
        return ssqp.ConstrainedRegressor([ssqp.ResidualBound(*critical)], solver=solver)

    def sgd(**options):
        return SGDRegressor(shuffle=False, penalty=None, **options)

    def exact():
        x = gram_then_qp(X, y, *critical)
        return len(X), x[:-1], x[-1]

    entrants = {
        "`partial_fit`, one call": lambda: chunked(ours(), len(X)),
        "`partial_fit`, 10,000 rows a call": lambda: chunked(ours(), 10_000),
        '`partial_fit`, one call, `method = "skip"`': lambda: chunked(ours(method="skip"), len(X)),
        "The exact fit: Gram matrix, then one QP": exact,
        "scikit-learn `SGDRegressor`, one call": lambda: chunked(sgd(), len(X)),
        "scikit-learn, 10,000 rows a call": lambda: chunked(sgd(), 10_000),
        "scikit-learn, averaged": lambda: chunked(sgd(average=True), len(X)),
        "Vowpal Wabbit, first 200,000 rows": _wabbit(folder, X[:200_000], y[:200_000]),
        "River `learn_many`, first 500,000 rows": _river(X[:500_000], y[:500_000], many=True),
        "River `learn_one`, first 50,000 rows": _river(X[:50_000], y[:50_000], many=False),
    }
    results, lines = race(entrants, 5), []
    # Each is judged against the exact answer to its own problem, on all the rows.
    free = gram_then_qp(X, y, rows, target, 1e9)
    least = [
        squared_loss(X, y, *results["The exact fit: Gram matrix, then one QP"][1][1:]),
        squared_loss(X, y, free[:-1], free[-1]),
    ]
    for place, (name, (seconds, (count, w, b))) in enumerate(results.items()):
        violation = max(0.0, np.abs(rows @ w + b - target).max() - bound)
        ratio = (lines[0][1] if lines else count / seconds) / (count / seconds)
        lines.append([name, count / seconds, ratio, squared_loss(X, y, w, b) / least[place > 3] - 1, violation])
    return markdown(["", "Rows a second", "First row's ratio", "Relative gap", "Violation"], lines)


def logistic(folder):
    X, y = regression(2_000_000)
    y, (rows, _, _) = y > 0, critical_rows()

    def loss(model):
        z = X @ model.coef_[0] + model.intercept_[0]
        return np.mean(np.logaddexp(0, z) - y * z)

    def ours(**solver):
        return ssqp.ConstrainedClassifier([ssqp.PredictionBound(rows, lower=-2, upper=2)], solver=solver)

    def sgd(rate):
        return SGDClassifier("log_loss", penalty=None, shuffle=False, learning_rate="constant", eta0=rate, average=True)

    rate = min((1e-3, 3e-3, 1e-2), key=lambda own: loss(sgd(own).partial_fit(X, y, classes=[False, True])))
    makers = {
        "`partial_fit`": ours,
        '`partial_fit`, `method = "skip"`': partial(ours, method="skip"),
        "scikit-learn `SGDClassifier`, averaged, at the best of three rates": partial(sgd, rate),
    }
    results = race(
        {name: lambda make=make: make().partial_fit(X, y, classes=[False, True]) for name, make in makers.items()}
    )
    least, first = (
        [loss(ours().fit(X, y))] * 2 + [loss(ssqp.ConstrainedClassifier().fit(X, y))],
        next(iter(results.values()))[0],
    )
    lines = [
        [name, len(X) / seconds, seconds / first, loss(model) / best - 1]
        for (name, (seconds, model)), best in zip(results.items(), least, strict=True)
    ]
    return markdown(["", "Rows a second", "First row's ratio", "Relative gap"], lines)


def one_pass(folder):
    X, y = regression(4_000_000)
    model, rows, x = LinearModel(Squared(), 90, True), Rows.of(X, y), np.ones(91)
    entrants = {
        "One read: `X.max()`": X.max,
        "One read: `X @ w`": lambda: X @ x[:-1],
        "A full-gradient pass": lambda: model.sweep(x, rows, NO_ROW),
    }
    times = {name: seconds for name, (seconds, _) in race(entrants, 9).items()}
    lines = [
        [name, seconds, X.nbytes / seconds / 1e9, seconds / min(times.values())] for name, seconds in times.items()
    ]
    return markdown(["", "Seconds", "GB a second", "Times the fastest"], lines)


def parquet(folder):
    tables = regression_job(folder, place := shards(folder, 50, 500_000))

    def bare(rows, **options):
        return sum(
            len(batch)
            for path in place.iterdir()
            for batch in pq.ParquetFile(path, **options).iter_batches(rows, use_threads=False)
        )

    entrants = {
        "`ssqp run`, start-up included": lambda: run_command(folder, tables)[2]["rows"]["used"],
        "pyarrow's decoding alone, on its defaults": lambda: bare(65_536),
        "The same, mapped, in batches of 16,384": lambda: bare(16_384, memory_map=True, pre_buffer=False),
    }
    with one_core():
        rates = {name: count / seconds for name, (seconds, count) in race(entrants, 2).items()}
    ours = next(iter(rates.values()))
    return markdown(
        ["", "Rows a second", "Our share of it"], [[name, rate, ours / rate] for name, rate in rates.items()]
    )


def _skip_on_ray(folder, X, y, critical, seed):
    for name, own in {"draws": (X, y), "critical": critical[:2]}.items():
        pq.write_table(as_table(*own), folder / f"{name}.parquet", row_group_size=16_384)
    constraint = {"kind": "residual", "rows": str(folder / "critical.parquet"), "bound": critical[2]}
    tables = {"source": {"uri": str(folder / "draws.parquet")}, "model": {"target": "y"}, "constraint": [constraint]}
    return ssqp.run(tables | {"solver": {"method": "skip", "seed": seed}, "run": {"workers": 2, "engine": "ray"}})


def accuracy(folder):
    lines = []
    with connection(None):
        for name in ("gas", "casp", "california", "power", "year"):
            X, y = table(name)
            critical, runs = critical_set(X, y), []
            best = squared_loss(X, y, *exact_fit(X, y, critical))
            for seed in range(5):
                i, constraint = (
                    np.random.default_rng(seed).integers(len(X), size=524_288),
                    ssqp.ResidualBound(*critical),
                )
                models = [
                    ssqp.ConstrainedRegressor(constraint, solver={"method": m, "seed": seed})
                    for m in ("newton", "ssqp", "skip")
                ]
                results = [model.partial_fit(X[i], y[i]).result_ for model in models]
                results.append(_skip_on_ray(folder, X[i], y[i], critical, seed))
                fits = [exact_fit(X, y, critical, i), *((result.x, result.intercept) for result in results)]
                runs.append([squared_loss(X, y, *fit) / best - 1 for fit in fits])
            exact, *gaps = np.mean(runs, axis=0)
            lines.append([name, exact, *(f"{gap / exact:.2f}×" for gap in gaps)])
    return markdown(["Table", "Exact fit's gap", "`newton`", "`ssqp`", "`skip`", "`skip`, 2 Ray workers"], lines)
