"""Events with late labels, and jobs that serve them."""

import numpy as np
import pandas as pd

import ssqp_stream as ssqp
from tests.support import job, read_log

START = 1_700_000_000
WAIT = 60


def events(count=3000, loss="squared", seed=0):
    """One a second. Each label is `known` 1 to 50 seconds after its event."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(count), "t": START + np.arange(count)})
    frame = frame.assign(a=rng.normal(size=count), b=rng.normal(size=count), shop=rng.choice(list("pqr"), count))
    z = (0.6 * frame.a - 0.4 * frame.b + 0.5 * (frame.shop == "q")).to_numpy()
    targets = {
        "logistic": 1 * (z > rng.logistic(size=count)),
        "poisson": rng.poisson(np.exp(z)),
        "tweedie": rng.poisson(np.exp(z)) * rng.gamma(4, 0.25, count),
        "gamma": np.exp(z) * rng.gamma(4, 0.25, count),
    }
    return frame.assign(
        y=targets.get(loss, z + 0.3 * rng.normal(size=count)), known=frame.t + rng.integers(1, 51, count)
    )


def split(frame):
    """The events without their labels, and the labels in the order in which they came."""
    return frame.drop(columns=["y", "known"]), frame[["id", "known", "y"]].dropna().sort_values("known", kind="stable")


def joined_job(folder, frame, *constraints, labels=None, **tables):
    """`labels` is a table of them, or else keys of [labels]."""
    folder.mkdir(exist_ok=True)
    unlabelled, found = split(frame)
    unlabelled.to_csv(folder / "events.csv", index=False)
    (labels if isinstance(labels, pd.DataFrame) else found).to_csv(folder / "labels.csv", index=False)
    keys = labels if isinstance(labels, dict) else {}
    return job(
        folder / "events.csv",
        *constraints,
        source={"id": "id", "time": "t", **tables.pop("source", {})},
        model={"features": ["a", "b", "shop"], **tables.pop("model", {})},
        labels={"uri": str(folder / "labels.csv"), "time": "known", "wait": WAIT, **keys},
        sink=[predictions_sink(folder)],
        **tables,
    )


def predictions_sink(folder):
    return {"uri": str(folder / "scores.jsonl"), "records": "predictions"}


def served(folder, tables):
    """The result, and the predictions as a frame."""
    result = ssqp.run(tables)
    return result, pd.DataFrame(read_log(folder / "scores.jsonl"))


def design(frame):
    return np.column_stack([frame.a, frame.b, frame.shop == "q", frame.shop == "r", np.ones(len(frame))]).astype(float)


def least_squares_predictions(learnt, asked):
    return design(asked) @ np.linalg.lstsq(design(learnt), learnt.y, rcond=None)[0]


def model_predictions(model, frame):
    coefficients = model["coefficients"]
    shops = frame.shop.map(lambda shop: coefficients.get(f"shop={shop}", 0.0))
    return (model["intercept"] + coefficients["a"] * frame.a + coefficients["b"] * frame.b + shops).to_numpy()
