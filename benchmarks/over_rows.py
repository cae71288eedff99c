"""Constraints over the rows: on every row, on average, and in the tail."""

import warnings
from functools import partial

import cvqp
import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from benchmarks.harness import markdown, race, regression, timed

LEVEL, ASSETS = 0.95, 20
FLIGHT_FEATURES = ["distance", "hour", "carrier", "origin"]


def every_row(folder):
    X, y = regression(1_000_000, 20)
    frame = pd.DataFrame(X).add_prefix("x")
    fit = partial(ssqp.ConstrainedRegressor, features=list(frame))
    fitted = fit().fit(frame, y).predict(frame)
    old = 0.9 * fitted + 0.02 * X[:, 0]
    frame = frame.assign(low=old - 0.1, high=old + 0.1)
    cases = {
        "None": [],
        "A floor": [ssqp.PredictionBound(lower=float(np.quantile(fitted, 0.01)))],
        "A band about an old model": [ssqp.PredictionBound(lower="low", upper="high")],
        "A residual bound": [ssqp.ResidualBound(bound=0.97 * np.abs(fitted - y).max())],
    }
    times = race({name: lambda given=given: fit(given).fit(frame, y).result_ for name, given in cases.items()})
    assert all(result.status == "optimal" for _, result in times.values())
    lines = [[name, result.passes, seconds, seconds / times["None"][0]] for name, (seconds, result) in times.items()]
    return markdown(["Constraint", "Passes", "Seconds", "Over a plain fit's"], lines)


def flights(folder):
    in_order = pd.read_parquet(DATA / "streams/flights.parquet").assign(hour=lambda rows: rows.scheduled.dt.hour)
    lines = []
    for order, frame in {"Shuffled": in_order.sample(frac=1, random_state=0), "In time": in_order}.items():
        floor = ssqp.ConstrainedRegressor([ssqp.PredictionBound(lower=0)], features=["dep_delay", *FLIGHT_FEATURES])
        cap = ssqp.MeanLossBound(where="y = 0", bound=0.3)
        alarm = ssqp.ConstrainedClassifier([cap], features=FLIGHT_FEATURES, class_weight={0: 0, 1: 1})
        with warnings.catch_warnings(action="ignore"):
            seconds = [
                timed(partial(model.partial_fit, frame, y))[0]
                for model, y in ((floor, frame.arr_delay), (alarm, frame.late))
            ]
        broken = np.mean(floor.predict(frame) < -1e-6)
        error = np.logaddexp(0, alarm.decision_function(frame)[frame.late == 0]).mean() / 0.3 - 1
        lines.append([order, f"{broken:.4%}", seconds[0], f"{error:+.4%}", seconds[1]])
    return markdown(["Order", "Rows under the floor", "Seconds", "Error in the cap on false alarms", "Seconds"], lines)


def scenarios(count):
    """Losses in percent, with fat tails and a common factor."""
    rng = np.random.default_rng(0)
    scales = np.linspace(0.5, 3, ASSETS)
    return scales * (rng.standard_t(5, (count, ASSETS)) + 0.7 * rng.normal(size=(count, 1)) - 0.1)


def true_cvar(losses):
    return np.sort(losses)[round(LEVEL * len(losses)) :].mean()


def _ours(losses, cap):
    common = {"samples": losses, "bounds": [(0, None)]}
    start, budget = np.full(ASSETS, 1 / ASSETS), ssqp.LinearBound(np.ones(ASSETS), 1, 1)
    if cap is None:
        return ssqp.solve(ssqp.Problem(ssqp.Cvar(LEVEL), start, constraints=[budget], **common))
    derivatives = {
        "jac": lambda x, rows: np.ones(len(rows)) @ rows / len(rows),
        "hess": lambda x, rows: np.zeros((ASSETS,) * 2),
    }
    constraints = [budget, ssqp.Cvar(LEVEL, cap)]
    return ssqp.solve(
        ssqp.Problem(lambda x, rows: (rows @ x).mean(), start, constraints=constraints, **derivatives, **common)
    )


def _by_cvxpy(losses, cap):
    x, threshold = cp.Variable(ASSETS, nonneg=True), cp.Variable()
    tail = threshold + cp.sum(cp.pos(losses @ x - threshold)) / len(losses) / (1 - LEVEL)
    objective, caps = (tail, []) if cap is None else (losses.mean(axis=0) @ x, [tail <= cap])
    cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1, *caps]).solve("CLARABEL")
    return x.value


def _by_cvqp(losses, cap):
    """As an objective, the value is one more variable. It may take 30 seconds, on its default tolerances."""
    extra = int(cap is None)
    rows = np.pad(np.vstack([np.ones(ASSETS), np.eye(ASSETS)]), ((0, 0), (0, extra)))
    cost = np.eye(ASSETS + 1)[-1] if extra else losses.mean(axis=0)
    matrix = np.column_stack([losses, -np.ones((len(losses), extra))])
    ends = np.append(1.0, np.zeros(ASSETS)), np.append(1.0, np.full(ASSETS, np.inf))
    settings = cvqp.Settings(time_limit=30)
    return cvqp.solve(None, cost, matrix, sp.csc_array(rows), *ends, LEVEL, cap or 0.0, settings=settings).x[:ASSETS]


def cvar(folder):
    lines = []
    _ours(scenarios(1000), None)
    for count in (10_000, 100_000, 1_000_000):
        losses = scenarios(count)
        for role, cap in {"Objective": None, "Cap": 3.0}.items():
            seconds, result = timed(partial(_ours, losses, cap))
            assert result.status == "optimal"
            line = [count, role, result.passes, seconds]
            for peer in (_by_cvxpy, _by_cvqp):
                if peer is _by_cvxpy and count > 100_000:
                    line += ["Not run", ""]
                    continue
                theirs, x = timed(partial(peer, losses, cap))
                tail = true_cvar(losses @ x)
                errors = (
                    [tail / result.objective - 1]
                    if cap is None
                    else [tail / cap - 1, (losses @ x).mean() / result.objective - 1]
                )
                line += [theirs / seconds, f"{max(map(abs, errors)):.0e}"]
            lines.append(line)
    return markdown(
        ["Scenarios", "As", "Passes", "Seconds", "CVXPY, over that", "Its error", "CVQP, over that", "Its error"], lines
    )
