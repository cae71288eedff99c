"""Tables with several classes, and with quantiles that spread out."""

import numpy as np
import pandas as pd

LABELS = np.array(["ash", "beech", "cedar", "elm"])


def classes(rows=600, seed=0, columns=4, count=4, strength=1.0):
    """Columns, and labels that a softmax model has drawn. The model does not depend on the seed."""
    weights = strength * np.random.default_rng(99).normal(size=(columns, count))
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    return X, LABELS[(X @ weights + rng.gumbel(size=(rows, count))).argmax(axis=1)]


def spreading(rows=600, seed=0):
    """The noise grows with the first column, and vanishes at its low end. Separate quantiles cross there."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.uniform(0, 2, rows), rng.normal(size=(rows, 2))])
    return X, 1 + X @ [1.0, -0.5, 0.0] + X[:, 0] ** 2 * rng.normal(size=rows)


def notes(rows=4000, seed=0, words=1500):
    """Short texts. Each class favours its own quarter of the words."""
    rng = np.random.default_rng(seed)
    target = rng.integers(4, size=rows)
    ranks = (words / 4 * rng.random((rows, 8)) ** 3).astype(int)
    owners = np.where(rng.random((rows, 8)) < 0.4, target[:, None], rng.integers(4, size=(rows, 8)))
    texts = [" ".join(f"w{word}" for word in row) for row in 4 * ranks + owners]
    return pd.DataFrame({"note": texts}), LABELS[target]


def frame_of(X, y):
    return pd.DataFrame(X, columns=list("abcdefgh")[: X.shape[1]]).assign(y=y)


def pinball(y, predictions, quantiles):
    """Summed over the quantiles."""
    errors = np.asarray(y)[:, None] - predictions
    return np.maximum(errors * quantiles, errors * (np.array(quantiles) - 1)).sum(axis=1).mean()
