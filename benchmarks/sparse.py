"""Sparse rows, against Vowpal Wabbit, scikit-learn and glum."""

import contextlib
import itertools
import json
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import mean_poisson_deviance

import ssqp_stream as ssqp
from benchmarks.datasets import DATA, ROOT
from benchmarks.harness import markdown, one_core, race, regression, timed

BOUNDS = 200


def labelled(name, seed=0):
    """A shuffled table, its labels, and the estimator's parameters for it."""
    frame = pd.read_csv(DATA / "tables" / f"{name}.csv").sample(frac=1, random_state=seed, ignore_index=True)
    if name == "clinc150":
        return frame[["text"]], frame["even_intent"].to_numpy(), {"text": ["text"], "hash": 20}
    y, columns = frame.pop("ACTION").to_numpy(), list(frame)
    return frame, y, {"categorical": columns, "interactions": list(itertools.combinations(columns, 2)), "hash": 20}


def log_loss(z, y):
    return float(np.mean(np.logaddexp(0, z) - y * z))


def wabbit_lines(frame, y):
    """Vowpal Wabbit's own format, with the same words, and the options that give it the same pairs."""
    if "text" in frame:
        bodies, options = [" ".join(re.findall(r"[^\W_]+", text.lower())) for text in frame["text"]], "--ngram 2"
    else:
        bodies, options = [" ".join(f"{j}_{v}" for j, v in enumerate(row)) for row in frame.to_numpy()], "-q aa"
    return [f"{2 * label - 1} |a {body}" for label, body in zip(y, bodies, strict=True)], options


def wabbit(options):
    from vowpalwabbit import Workspace

    return Workspace(f"--quiet --loss_function logistic -b 20 {options}")


def binding_bounds(frame, y, features):
    """Ceilings on 200 negative rows, half a unit below the scores that a pass without them gives."""
    rows = np.flatnonzero(y == 0)[:BOUNDS]
    scores = ssqp.ConstrainedClassifier(**features).partial_fit(frame, y).decision_function(frame.iloc[rows])
    return ssqp.PredictionBound(frame.iloc[rows], upper=scores - 0.5)


def one_pass(name, seed):
    """Held-out log losses: Vowpal Wabbit's, ours, ours with bounds. Then how many bind, and the violation."""
    frame, y, features = labelled(name, seed)
    cut, (lines, options) = len(y) * 4 // 5, wabbit_lines(frame, y)
    peer = wabbit(options)
    for line in lines[:cut]:
        peer.learn(line)
    scores = [np.array([peer.predict(line[line.index("|") :]) for line in lines[cut:]])]
    bounds = binding_bounds(frame[:cut], y[:cut], features)
    for constraints in ([], [bounds]):
        model = ssqp.ConstrainedClassifier(constraints, **features).partial_fit(frame[:cut], y[:cut])
        scores.append(model.decision_function(frame[cut:]))
    result = model.result_
    return [*(log_loss(z, y[cut:]) for z in scores), result.constraints[0]["binding"], result.max_violation]


def accuracy(folder):
    lines = []
    for name in ("amazon_access", "clinc150"):
        runs = np.array([one_pass(name, seed) for seed in range(5)])
        ratios = [f"{np.median(r):.3f} ({r.min():.3f} to {r.max():.3f})" for r in (runs[:, 1:3] / runs[:, :1]).T]
        lines.append([name, np.median(runs[:, 0]), *ratios, int(np.median(runs[:, 3])), runs[:, 4].max()])
    headers = [
        "Vowpal Wabbit's log loss",
        "Ours, as a ratio",
        "With 200 bounds",
        "Binding at the end",
        "Worst violation",
    ]
    return markdown(["Table", *headers], lines)


class Pass(NamedTuple):
    """What a pass with 200 bounds gave."""

    loss: float  # on held-out rows
    violation: float


def on_workers(name, seed, counts):
    """One pass on each of these numbers of workers."""
    frame, y, features = labelled(name, seed)
    cut = len(y) * 4 // 5
    bounds = binding_bounds(frame[:cut], y[:cut], features)
    passes = []
    for count in counts:
        model = ssqp.ConstrainedClassifier([bounds], n_jobs=count, **features).partial_fit(frame[:cut], y[:cut])
        passes.append(Pass(log_loss(model.decision_function(frame[cut:]), y[cut:]), model.result_.max_violation))
    return passes


def workers(folder):
    lines = []
    for name in ("amazon_access", "clinc150"):
        runs = np.array([on_workers(name, seed, (1, 2, 8, 32)) for seed in range(5)])
        losses = runs[..., 0]
        ratios = [f"{np.median(r):.3f} ({r.min():.3f} to {r.max():.3f})" for r in (losses[:, 1:] / losses[:, :1]).T]
        lines.append([name, np.median(losses[:, 0]), *ratios, runs[..., 1].max()])
    return markdown(["Table", "One worker's log loss", "2 workers, as a ratio", "8", "32", "Worst violation"], lines)


def clicks(count, bits, seed=0, skewed=False):
    """Rows of 30 non-zeros, one in each thirtieth of the columns, which are equally common or follow Zipf's law."""
    rng, span = np.random.default_rng([seed, 1]), (1 << bits) // 30
    draws = (
        np.exp(rng.uniform(0, np.log(span), (count, 30))).astype(np.int64) * 7919 % span
        if skewed
        else rng.integers(0, span, (count, 30))
    )
    columns = (draws + span * np.arange(30)).astype(np.int32)
    X = sp.csr_array(
        (np.ones(columns.size), columns.ravel(), 30 * np.arange(count + 1, dtype=np.int32)), (count, 1 << bits)
    )
    return X, 1 * (0.5 * np.sin(columns * 12.9898).sum(axis=1) > rng.logistic(size=count))


def speed(folder):
    lines = []
    for skewed, calls, threads in ((True, 1, 1), (False, 1, 1), (True, 100, 1), (True, 1, 2)):
        X, y = clicks(1_000_000, 20, skewed=skewed)
        parts = [(X[k * len(y) // calls : (k + 1) * len(y) // calls], own) for k, own in enumerate(np.split(y, calls))]
        bounds = ssqp.PredictionBound(X[np.flatnonzero(y)[:BOUNDS]], upper=-1.0)

        def learn(make, parts=parts):
            model = make()
            for part in parts:
                model.partial_fit(*part, classes=[0, 1])
            return model.coef_, model

        peer = partial(SGDClassifier, "log_loss", shuffle=False)
        ours = partial(ssqp.ConstrainedClassifier, [bounds], n_jobs=threads)
        with one_core() if threads == 1 else contextlib.nullcontext():
            best = race({"peer": partial(learn, peer), "ours": partial(learn, ours)}, 5)
        result = best["ours"][1][1].result_
        label = f"{'Zipf' if skewed else 'Uniform'}, {calls} call{'s' * (calls > 1)}"
        label += f", `n_jobs={threads}`" if threads > 1 else ""
        rates = [len(y) / best[name][0] for name in ("peer", "ours")]
        lines.append([label, *rates, rates[1] / rates[0], result.qp_solves, result.constraints[0]["binding"]])
    return markdown(["Columns and calls", "`SGDClassifier`, rows a second", "Ours", "Ratio", "QPs", "Binding"], lines)


def text_job(folder):
    frame, y, _ = labelled("clinc150")
    (lines, options), copies = wabbit_lines(frame, y), 100
    pd.concat([frame.assign(y=y)] * copies).to_csv(folder / "text.csv", index=False)
    (folder / "text.vw").write_text("\n".join(lines * copies) + "\n")
    rows = frame[y == 0][:BOUNDS].to_dict("records")
    job = {
        "source": {"uri": str(folder / "text.csv")},
        "model": {"target": "y", "loss": "logistic", "text": ["text"], "hash": 20},
    }
    job["constraint"] = [{"kind": "prediction", "rows": rows, "upper": -4.0}]
    lines = []
    for label, cores, workers in (("One core", one_core(), 1), ("Two cores", contextlib.nullcontext(), 2)):
        entrants = {
            "peer": lambda: wabbit(f"{options} -d {folder / 'text.vw'}").finish(),
            "ours": partial(ssqp.run, job | {"run": {"workers": workers, "engine": "local"}}),
        }
        with cores:
            best = race(entrants)
        rates = [len(y) * copies / best[name][0] for name in entrants]
        lines.append([label, *rates, rates[1] / rates[0]])
    return markdown(["", "Vowpal Wabbit, rows a second", "Ours, with 200 bounds", "Ratio"], lines)


def postcodes(folder):
    from glum import GeneralizedLinearRegressor

    frame, lines = pd.read_parquet(DATA / "tables" / "beMTPL97.parquet"), []
    y, weights = (frame["nclaims"] / frame["expo"]).to_numpy(), frame["expo"].to_numpy()
    for numbers, categories in (
        ([], ["postcode"]),
        (["ageph", "bm", "power", "agec"], ["coverage", "fuel", "use", "postcode"]),
    ):
        X = frame[numbers + categories].astype(dict.fromkeys(numbers, float) | dict.fromkeys(categories, "category"))
        entrants = {
            "peer": lambda: GeneralizedLinearRegressor(family="poisson", alpha=1e-6, l1_ratio=0, drop_first=True),
            "ours": partial(ssqp.ConstrainedRegressor, loss="poisson", l2=1e-6, categorical=categories),
        }
        best = race(
            {name: lambda m=make, X=X: m().fit(X, y, sample_weight=weights) for name, make in entrants.items()}, 5
        )
        deviances = [
            f"{mean_poisson_deviance(y, model.predict(X), sample_weight=weights):.6f}" for _, model in best.values()
        ]
        lines.append(
            [f"{len(X.columns)}", best["peer"][0], best["ours"][0], best["peer"][0] / best["ours"][0], *deviances]
        )
    return markdown(["Columns", "glum, seconds", "Ours", "Speed ratio", "glum's deviance", "Ours"], lines)


def _long_stream(rows, bits):
    """Prints the seconds spent learning, and the process's peak MiB."""
    X = clicks(BOUNDS, bits, seed=10**6)[0]
    model, spent = ssqp.ConstrainedClassifier([ssqp.PredictionBound(X, upper=-1.0)]), 0.0
    for seed in range(rows // 100_000):
        spent += timed(partial(model.partial_fit, *clicks(100_000, bits, seed)))[0]
    assert model.result_.feasible
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(json.dumps([spent, int(peak) / 1024]))


def growth(folder):
    lines = []
    for rows, bits in ((10**6, 20), (10**7, 20), (10**6, 24), (10**7, 24)):
        command = [sys.executable, "-c", f"from benchmarks.sparse import _long_stream as s; s({rows}, {bits})"]
        seconds, peak = json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
        lines.append([f"2^{bits}", rows, seconds, 1e9 * seconds / rows / 30, peak])
    return markdown(["Columns", "Rows", "Seconds", "Nanoseconds a non-zero", "Peak MiB"], lines)


def dense_rows(folder):
    """Whether the sparse method could stand in for the dense one on a wide table."""
    X, y = regression(24_000, 2500)
    lines, floor = [], 0.87**2
    for label, shared in (("Nearly independent", 0.0), ("With a common factor", 2.0)):
        table, cells = X + shared * np.random.default_rng(0).normal(size=(len(y), 1)), []
        for form in (table[:20_000], sp.csr_array(table[:20_000])):
            seconds, model = timed(
                lambda f=form, t=table: ssqp.ConstrainedRegressor().partial_fit(f, y[:20_000]).predict(t[20_000:])
            )
            cells += [np.mean((model - y[20_000:]) ** 2) / floor, seconds]
        lines.append([label, *cells])
    return markdown(
        ["Columns", "`averaged_sgd`, error over noise", "Seconds", "`skip` on sparse rows", "Seconds"], lines
    )


def _named_terms(count):
    """Prints the process's resident bytes after it has learnt so many different words, and its peak."""
    model = ssqp.ConstrainedClassifier(text=["text"])
    for start in range(0, count, 50_000):
        words = pd.DataFrame({"text": [f"word{k}" for k in range(start, start + 50_000)]})
        model.partial_fit(words, np.arange(50_000) % 2)
    assert model.coef_.size == count
    status = Path("/proc/self/status").read_text()
    print(json.dumps([1024 * int(re.search(rf"{name}:\s*(\d+)", status)[1]) for name in ("VmRSS", "VmHWM")]))


def term_memory(folder):
    few, many = 100_000, 2_100_000
    sizes = []
    for count in (few, many):
        command = [sys.executable, "-c", f"from benchmarks.sparse import _named_terms as s; s({count})"]
        sizes.append(json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout))
    resident, peak = np.subtract(sizes[1], sizes[0]) / (many - few)
    return markdown(["Terms", "Resident bytes a term", "At the peak"], [[many, resident, peak]])
