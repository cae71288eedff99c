"""Streams that drift, rows that come one at a time, and a model for each key."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from river import compose, linear_model, optim, preprocessing

import ssqp_stream as ssqp
from benchmarks.datasets import stream
from benchmarks.harness import markdown, race, run_command, timed

RATES = (0.001, 0.01, 0.1, 0.5), (0.01, 0.1, 0.5, 2.0)


def as_dicts(X):
    return [{f"x{j}": value for j, value in enumerate(row)} for row in X.tolist()]


def progressive(model, rows, y, classify=False):
    """The mean squared error or log loss, with each row predicted before it is learnt."""
    total = 0.0
    for row, target in zip(rows, y, strict=True):
        if classify:
            total -= np.log(max(model.predict_proba_one(row)[target], 1e-15))
        else:
            total += min(abs(model.predict_one(row) - target), 1e100) ** 2
        model.learn_one(row, target)
    return total / len(y)


def river(rate, intercept_rate, classify=False):
    kind = linear_model.LogisticRegression if classify else linear_model.LinearRegression
    return preprocessing.StandardScaler() | kind(optim.SGD(rate), intercept_lr=intercept_rate)


def drift(folder):
    lines = []
    for name in ("air", "beijing", "elec2"):
        (X, y), classify = stream(name), name == "elec2"
        score = partial(progressive, rows=as_dicts(X), y=(y > 0 if classify else y).tolist(), classify=classify)
        kind = ssqp.ConstrainedClassifier if classify else ssqp.ConstrainedRegressor
        fixed = min(score(kind(memory=memory)) for memory in (30, 100, 300, 1000, 3000))
        best = min(score(river(*rates, classify)) for rates in product(*RATES))
        label = f"{name}, {'log loss' if classify else 'squared error'}"
        lines.append([label, score(kind()), fixed, score(kind(memory="auto")), best])
    return markdown(["Stream", "No `memory`", "Best of five numbers", '`"auto"`', "River, best of 16"], lines)


def river_with_category():
    numbers = compose.Discard("site") | preprocessing.StandardScaler()
    return (numbers + (compose.Select("site") | preprocessing.OneHotEncoder())) | linear_model.LinearRegression()


def one_row(folder):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 10))
    rows, y = as_dicts(X), (X @ np.linspace(-1, 1, 10) + rng.normal(size=len(X))).tolist()
    signs, regressor = [ssqp.CoefficientBounds(lower=0)], ssqp.ConstrainedRegressor
    makers = {
        "River, with no bounds": partial(river, 0.01, 0.01),
        "Bounds": partial(regressor, signs),
        "Bounds, `memory = 100`": partial(regressor, signs, memory=100),
        'Bounds, `memory = "auto"`': partial(regressor, signs, memory="auto"),
    }
    times = race({name: lambda make=make: progressive(make(), rows, y) for name, make in makers.items()}, 5)
    costs = {name: 1e6 * seconds / len(y) for name, (seconds, _) in times.items()}
    costs["A norm bound that binds"] = (
        1e3 * timed(lambda: progressive(regressor([ssqp.NormBound(1)]), rows[:1000], y[:1000]))[0]
    )
    peer = costs["River, with no bounds"]
    lines = [[name, cost, cost / peer] for name, cost in costs.items()]
    labelled = [row | {"site": f"site {k}"} for row, k in zip(rows, rng.integers(20, size=len(rows)), strict=True)]
    makers = {
        "River, with a category of 20": river_with_category,
        "Bounds, with that category": partial(regressor, signs, categorical=["site"]),
    }
    times = race({name: lambda make=make: progressive(make(), labelled, y) for name, make in makers.items()}, 3)
    peer = next(iter(times.values()))[0]
    lines += [[name, 1e6 * seconds / len(y), seconds / peer] for name, (seconds, _) in times.items()]
    return markdown(["Model", "µs a row", "Over River's"], lines)


def keys(folder):
    rng, count, lines = np.random.default_rng(0), 3_000_000, []
    for many, memory, workers in ((10_000, None, 1), (10_000, None, 2), (10_000, "auto", 1), (100_000, None, 1)):
        X, owners, path = rng.normal(size=(count, 10)), rng.integers(many, size=count), folder / "keyed.parquet"
        y = np.einsum("ij,ij->i", X, rng.normal(size=(many, 10))[owners]) + rng.normal(size=count)
        pd.DataFrame(X).add_prefix("x").assign(y=y, store=owners).to_parquet(path)
        tables = {
            "source": {"uri": str(path)},
            "model": {"target": "y", "key": "store"},
            "constraint": [{"kind": "bounds", "lower": 0}],
            "solver": {"memory": memory} if memory else {},
            "run": {"workers": workers, "state": f"state-{len(lines)}"},
        }
        seconds, peak, result = run_command(folder, tables)
        assert result["keys"] == many
        lines.append([many, memory or "None", workers, count / seconds, peak])
    return markdown(["Keys", "`memory`", "Workers", "Rows a second", "Peak MiB"], lines)
