"""Stores whose coefficients are drawn from a known prior."""

import numpy as np
import pandas as pd

MEAN = np.array([1.0, -0.5, 0.2])
SPREAD = np.array([0.4, 0.0, 0.6])
COLUMNS = ["a", "b"]


def stores(keys=400, each=12, loss="squared", seed=0):
    """With `z`, the true linear predictor. The last of the coefficients is the intercept."""
    rng = np.random.default_rng(seed)
    owners = rng.permutation(np.arange(keys * each) % keys)
    frame = pd.DataFrame({"a": rng.normal(size=len(owners)), "b": rng.normal(size=len(owners))})
    z = np.einsum("ij,ij->i", design(frame), (MEAN + SPREAD * rng.normal(size=(keys, 3)))[owners])
    targets = {"logistic": 1 * (z > rng.logistic(size=len(z))), "poisson": rng.poisson(np.exp(z))}
    y = targets.get(loss, z + rng.normal(size=len(z)))
    return frame.assign(store=[f"s{owner}" for owner in owners], t=1e9 + np.arange(len(z)), y=y, z=z)


def design(frame):
    return np.column_stack([frame.a, frame.b, np.ones(len(frame))])


def vector(model):
    return np.array([*model["coefficients"].values(), model["intercept"]])


def predictor(result, frame):
    table = {key: vector(model) for key, model in result["models"].items()}
    return np.einsum("ij,ij->i", design(frame), [table[key] for key in frame.store])


def error(result, frame):
    return np.mean((predictor(result, frame) - frame.z) ** 2)
