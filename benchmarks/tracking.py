"""Streams that drift, rows that come one at a time, and a model for each key."""

from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from river import compose, feature_extraction, linear_model, optim, preprocessing

import ssqp_stream as ssqp
from benchmarks import sparse
from benchmarks.datasets import stream
from benchmarks.harness import markdown, race, run_command, timed

RATES = (0.001, 0.01, 0.1, 0.5), (0.01, 0.1, 0.5, 2.0)
ONE_ROW_COUNT = 20_000
FIRST_ROWS = 5000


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


def river(rate, intercept_rate, classify=False, **options):
    kind = linear_model.LogisticRegression if classify else linear_model.LinearRegression
    return preprocessing.StandardScaler() | kind(optim.SGD(rate), intercept_lr=intercept_rate, **options)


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


def river_on_terms(extractor, **options):
    return extractor(**options) | linear_model.LogisticRegression(optim.AdaGrad(0.3))


def _numbers(rng, count):
    X = rng.normal(size=(count, 10))
    return as_dicts(X), (X @ np.linspace(-1, 1, 10) + rng.normal(size=count)).tolist()


def _one_row_races():
    """Each is some rows, their labels, River's model for them, and ours by their names."""
    rng = np.random.default_rng(0)
    regressor = ssqp.ConstrainedRegressor
    classifier = ssqp.ConstrainedClassifier
    signs = [ssqp.CoefficientBounds(lower=0)]
    rows, y = _numbers(rng, ONE_ROW_COUNT)
    ours = {
        "Ten numbers, with bounds": partial(regressor, signs),
        "The same, `memory = 100`": partial(regressor, signs, memory=100),
        'The same, `memory = "auto"`': partial(regressor, signs, memory="auto"),
        "Ten numbers, with a norm bound that binds": partial(regressor, [ssqp.NormBound(1)]),
    }
    yield rows, y, partial(river, 0.01, 0.01), ours
    yield rows, y, partial(river, 0.01, 0.01, l1=0.2), {"Ten numbers, with `l1`": partial(regressor, l1=0.2)}
    sites = rng.integers(20, size=len(rows))
    labelled = [row | {"site": f"site {k}"} for row, k in zip(rows, sites, strict=True)]
    ours = {"Ten numbers and a category, with bounds": partial(regressor, signs, categorical=["site"])}
    yield labelled, y, river_with_category, ours

    frame, y, _ = sparse.labelled("amazon_access")
    ours = {"Nine hashed categories": partial(classifier, categorical=list(frame), hash=20)}
    hashing = partial(river_on_terms, preprocessing.FeatureHasher, seed=0)
    yield frame.astype(str).to_dict("records"), (y > 0).tolist(), hashing, ours

    frame, y, _ = sparse.labelled("clinc150")
    rows = frame.to_dict("records")
    labels = (y > 0).tolist()
    ceilings = [ssqp.PredictionBound(frame[y == 0][:20], upper=-2.0)]
    words = partial(river_on_terms, feature_extraction.BagOfWords, on="text", ngram_range=(1, 2))
    ours = {
        "Text, with new words": partial(classifier, text=["text"]),
        "Hashed text": partial(classifier, text=["text"], hash=20),
        "Hashed text, with 20 bounds on predictions": partial(classifier, ceilings, text=["text"], hash=20),
        "Text, with `l1`": partial(classifier, text=["text"], l1=1e-5),
    }
    yield rows, labels, words, ours
    counts = [dict(Counter(row["text"].split())) for row in rows]
    bare = partial(linear_model.LogisticRegression, optim.AdaGrad(0.3))
    yield counts, labels, bare, {"Counts of words, as new keys": classifier}


def one_row(folder):
    lines = []
    for rows, y, peer, ours in _one_row_races():
        classify = isinstance(y[0], bool)

        def run(make, rows=rows, y=y, classify=classify):
            model = make()
            first = timed(lambda: progressive(model, rows[:FIRST_ROWS], y[:FIRST_ROWS], classify))
            return first, timed(lambda: progressive(model, rows[FIRST_ROWS:], y[FIRST_ROWS:], classify))

        runs = race({name: partial(run, make) for name, make in {"River": peer, **ours}.items()})
        peer_seconds, (_, (peer_later, peer_loss)) = runs.pop("River")
        for name, (seconds, (_, (later, loss))) in runs.items():
            costs = [1e6 * peer_seconds / len(y), 1e6 * seconds / len(y)]
            lines.append([name, len(y), *costs, seconds / peer_seconds, later / peer_later, loss / peer_loss])
    headers = ["River, µs a row", "Ours", "Ratio", f"After {FIRST_ROWS:,} rows", "Our loss over River's"]
    return markdown(["Rows", "How many", *headers], lines)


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
