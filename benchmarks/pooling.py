"""Keys that share a prior, beside separate models and one model."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from benchmarks.harness import markdown, race
from tests.support import job


def _cases():
    """Each is a table, its target, its key, its features and its loss."""
    flights = pd.read_parquet(DATA / "streams/flights.parquet").assign(hour=lambda rows: rows.scheduled.dt.hour)
    first, numbers = flights[:40_000], ["dep_delay", "distance", "hour"]
    chem = pd.read_parquet(DATA / "tables/chem97.parquet")
    claims = pd.read_parquet(DATA / "tables/beMTPL97.parquet").sample(frac=1, random_state=0)
    return {
        "flights: arr_delay by aircraft": (first, "arr_delay", "tailnum", numbers, "squared"),
        "flights: air_time by route and carrier": (
            first,
            "air_time",
            ["origin", "dest", "carrier"],
            numbers,
            "squared",
        ),
        "chem97: score by school": (chem, "score", "school", [*chem.columns.drop(["score", "school"])], "squared"),
        "flights: late by flight number": (
            flights.sample(frac=1, random_state=0),
            "late",
            "flight",
            numbers,
            "logistic",
        ),
        "beMTPL97: claims by postcode": (claims, "nclaims", "postcode", ["ageph", "bm", "power", "expo"], "poisson"),
    }


def _held_out_loss(frame, target, features, loss, **keys):
    """Of one pass over the first 70% of the rows: the squared error, the log loss or the Poisson deviance."""
    cut, y = len(frame) * 7 // 10, frame[target].to_numpy(float)
    kind = ssqp.ConstrainedClassifier if loss == "logistic" else partial(ssqp.ConstrainedRegressor, loss=loss)
    model = kind(features=features, **keys).partial_fit(frame[:cut], y[:cut])
    if loss == "logistic":
        z = model.decision_function(frame[cut:])
        return np.mean(np.logaddexp(0, z) - y[cut:] * z)
    mean, y = model.predict(frame[cut:]), y[cut:]
    return np.mean((mean - y) ** 2 if loss == "squared" else 2 * (y * np.log(np.maximum(y, 1) / mean) - y + mean))


def accuracy(folder):
    lines = []
    for name, (frame, target, key, features, loss) in _cases().items():
        score = partial(_held_out_loss, frame, target, features, loss)
        separate, one, pooled = score(key=key), score(), score(key=key, pool=True)
        lines.append([name, separate, one, pooled, f"{pooled / np.fmin(separate, one):.3f}"])
    return markdown(["Data", "Separate models", "One model", "Pooled", "Over the better"], lines)


def variances(folder):
    chem = pd.read_parquet(DATA / "tables/chem97.parquet")
    ours = ssqp.ConstrainedRegressor(features=["gcsescore"], key="school", pool=True).fit(chem, chem.score).result_.pool
    # Its optimiser needs the feature centred.
    centre = chem.gcsescore.mean()
    peer = smf.mixedlm("score ~ x", chem.assign(x=chem.gcsescore - centre), groups="school", re_formula="~x").fit()
    assert peer.converged
    back = np.array([[1, -centre], [0, 1]])
    found = ours["intercept_variance"], ours["variances"]["gcsescore"], ours["noise_variance"]
    pairs = zip(
        ("Intercept", "gcsescore", "Noise"),
        found,
        (*np.diag(back @ peer.cov_re.to_numpy() @ back.T), peer.scale),
        strict=True,
    )
    return markdown(["Variance", "Ours", "MixedLM", "Ratio"], [[name, a, b, a / b] for name, a, b in pairs])


def speed(folder):
    rng, lines = np.random.default_rng(0), []
    for keys, count in ((10_000, 200_000), (10_000, 2_000_000)):
        X, owners = rng.normal(size=(count, 10)), rng.integers(keys, size=count)
        y = np.einsum("ij,ij->i", X, 1 + 0.3 * rng.normal(size=(keys, 10))[owners]) + rng.normal(size=count)
        pd.DataFrame(X).add_prefix("x").assign(y=y, store=owners).to_parquet(path := folder / "rows.parquet")
        bounds, norm = {"kind": "bounds", "upper": 1}, {"kind": "norm", "bound": 2}
        jobs = {
            "separate": job(path, bounds, model={"key": "store"}),
            "pooled": job(path, bounds, model={"key": "store", "pool": True}),
            "norm": job(path, norm, model={"key": "store"}),
        }
        times = race({name: partial(ssqp.run, tables) for name, tables in jobs.items()})
        assert times["norm"][1].constraints[0]["binding"] > 0.9 * keys
        separate, pooled, bounded = (seconds for seconds, _ in times.values())
        lines.append([keys, count, separate, pooled / separate, bounded / separate])
    return markdown(["Keys", "Rows", "Separate models, s", "Pooled, over that", "Under a norm bound, over that"], lines)
