"""Constraints over a linear model's own rows, against CVXPY."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from tests.support import job, request, required, stop, wait_for_rows

cp = required("cvxpy")
COLUMNS = ["a", "b", "c"]


@cache
def table(count=20_000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.gamma(2, 50, count), "b": rng.normal(size=count), "c": rng.integers(3, size=count)})
    z = 0.01 * frame.a - frame.b + 0.3 * frame.c
    frame = frame.assign(
        y=z + rng.uniform(-1, 1, count) * (1 + (frame.b > 1)), event=1 * (z - 2 > rng.logistic(size=count))
    )
    return frame.assign(low=0.8 * z - 0.2, high=0.8 * z + 0.5)


def design(frame):
    return np.column_stack([frame[COLUMNS], np.ones(len(frame))])


def cvar(losses, level):
    threshold = cp.Variable()
    return threshold + cp.sum(cp.pos(losses - threshold)) / losses.size / (1 - level)


# Each has our constraint, and the same of CVXPY's predictor z on a frame.
CASES = {
    "floor": ({"kind": "prediction", "lower": 0}, lambda z, rows: [z >= 0]),
    "band": (
        {"kind": "prediction", "lower": "low", "upper": "high"},
        lambda z, rows: [z >= rows.low.to_numpy(), z <= rows.high.to_numpy()],
    ),
    "where": (
        {"kind": "prediction", "upper": 4, "where": "c = 2"},
        lambda z, rows: [z[np.flatnonzero(rows.c == 2)] <= 4],
    ),
    "residual": ({"kind": "residual", "bound": 1.9985}, lambda z, rows: [cp.abs(z - rows.y.to_numpy()) <= 1.9985]),
    "mean": (
        {"kind": "mean_loss", "bound": 0.669, "where": "b > 1"},
        lambda z, rows: [
            cp.sum_squares((z - rows.y.to_numpy())[np.flatnonzero(rows.b > 1)]) / 2 / (rows.b > 1).sum() <= 0.669
        ],
    ),
    "tail": (
        {"kind": "cvar", "level": 0.9, "bound": 1.046},
        lambda z, rows: [cvar(cp.square(z - rows.y.to_numpy()) / 2, 0.9) <= 1.046],
    ),
}
KINDS = {
    "prediction": ssqp.PredictionBound,
    "residual": ssqp.ResidualBound,
    "mean_loss": ssqp.MeanLossBound,
    "cvar": ssqp.Cvar,
}


def constraint(case):
    keys = dict(CASES[case][0])
    return KINDS[keys.pop("kind")](**keys)


@cache
def skewed():
    """Its noise is one-sided where b is large, so that the mean and the tail pull another way than the whole."""
    frame = table()
    return frame.assign(y=frame.y + 0.5 * (frame.b > 1) * (frame.c == 2))


def frame_of(case):
    return skewed() if case in ("mean", "tail") else table()


@cache
def optimum(case):
    """The objective, the summed multiplier and the coefficients."""
    frame = frame_of(case)
    w = cp.Variable(4)
    root = np.linalg.qr(np.column_stack([design(frame), frame.y]), "r") / np.sqrt(len(frame))
    constraints = CASES[case][1](design(frame) @ w, frame)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root[:, :-1] @ w - root[:, -1]) / 2), constraints)
    problem.solve("CLARABEL")
    return problem.value, sum(np.sum(each.dual_value) for each in constraints), w.value


def check(result, case, rel=1e-6):
    objective, multiplier, _ = optimum(case)
    assert multiplier > 1e-4
    assert (result.status, result.feasible) == ("optimal", True)
    assert result.objective == pytest.approx(objective, rel=rel)
    assert result.constraints[0]["multiplier"] == pytest.approx(multiplier, rel=0.02)


@pytest.mark.parametrize("case", CASES)
def test_a_solve_is_exact(case):
    frame = frame_of(case)
    result = ssqp.ConstrainedRegressor([constraint(case)], features=COLUMNS).fit(frame, frame.y).result_
    check(result, case)


@pytest.mark.parametrize("case", CASES)
def test_workers_that_spill_give_the_same(tmp_path, case):
    frame_of(case).to_parquet(tmp_path / "rows.parquet", row_group_size=3000)
    tables = job(tmp_path / "rows.parquet", CASES[case][0], model={"features": COLUMNS})
    check(ssqp.solve(tables, workers=3, engine="local", worker_memory=0), case)


@pytest.mark.parametrize("case", ["floor", "tail"])
@pytest.mark.usefixtures("cluster")
def test_two_ray_workers_give_the_same(tmp_path, case):
    frame_of(case).to_parquet(tmp_path / "rows.parquet", row_group_size=3000)
    tables = job(tmp_path / "rows.parquet", CASES[case][0], model={"features": COLUMNS}, run={"workers": 2})
    check(ssqp.solve(tables), case)
    np.testing.assert_allclose(ssqp.run(tables).x, optimum(case)[2][:3], atol=0.01)


@pytest.mark.parametrize("method", [{}, {"solver": {"method": "skip"}}, {"memory": "auto"}, {"n_jobs": 2}])
@pytest.mark.parametrize("case", ["floor", "band", "where", "mean", "tail"])
def test_a_stream_comes_close_across_a_pickle(case, method):
    frame = frame_of(case)
    model = ssqp.ConstrainedRegressor([constraint(case)], features=COLUMNS, **method)
    model = pickle.loads(pickle.dumps(model.partial_fit(frame[:9000], frame.y[:9000])))
    predictions = model.partial_fit(frame[9000:], frame.y[9000:]).predict(frame)
    assert model.result_.feasible
    assert np.sqrt(np.mean((predictions - design(frame) @ optimum(case)[2]) ** 2)) < 0.04
    if case == "floor":
        assert predictions.min() > -1e-6
        assert 0 < model.result_.constraints[0]["broken_share"] < 0.02


def test_the_least_bound_is_the_chebyshev_fit():
    frame = table()
    w = cp.Variable(4)
    least = cp.Problem(cp.Minimize(cp.norm_inf(design(frame) @ w - frame.y.to_numpy()))).solve("CLARABEL")
    for way in ("fit", "partial_fit"):
        model = getattr(ssqp.ConstrainedRegressor([ssqp.ResidualBound(bound="least")]), way)(frame[COLUMNS], frame.y)
        assert model.result_.constraints[0]["bound"] == pytest.approx(least, rel=1e-6)
        assert np.abs(model.predict(frame[COLUMNS]) - frame.y).max() == pytest.approx(least, rel=1e-6)

    with pytest.raises(ssqp.InfeasibleError) as raised:
        ssqp.ConstrainedRegressor([ssqp.ResidualBound(bound=1)]).fit(frame[COLUMNS], frame.y)
    entry = raised.value.result.constraints[0]
    assert entry["smallest_bound"] == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(np.abs(design(frame) @ w.value - frame.y)[entry["deciding_rows"]], least, rtol=1e-5)


def test_a_job_names_the_records_of_a_conflict(tmp_path):
    table().to_csv(tmp_path / "rows.csv", index=False)
    result = ssqp.solve(job(tmp_path / "rows.csv", {"kind": "residual", "bound": 1}, model={"features": COLUMNS}))
    assert result.status == "infeasible"
    assert all(np.isclose(table().y, record["target"]).any() for record in result.constraints[0]["deciding_records"])


def test_neyman_pearson():
    frame = table(60_000)
    positive, negative = (design(frame[:20_000][frame.event[:20_000] == label]) for label in (1, 0))
    w = cp.Variable(4)
    cap = cp.sum(cp.logistic(negative @ w)) / len(negative) <= 0.3
    best = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-positive @ w)) / len(positive)), [cap]).solve("CLARABEL")
    bound = ssqp.MeanLossBound(where="y = 0", bound=0.3)
    model = ssqp.ConstrainedClassifier([bound], class_weight={0: 0, 1: 1})
    result = model.fit(frame[COLUMNS][:20_000], frame.event[:20_000]).result_
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-6))
    assert result.constraints[0]["multiplier"] == pytest.approx(cap.dual_value, rel=1e-3)

    for each in (
        model,
        ssqp.ConstrainedClassifier([bound], class_weight={0: 0, 1: 1}).partial_fit(
            frame[COLUMNS][:20_000], frame.event[:20_000]
        ),
    ):
        each.partial_fit(frame[COLUMNS][20_000:], frame.event[20_000:])
        error = np.logaddexp(0, each.decision_function(frame[COLUMNS])[frame.event == 0]).mean() - 0.3
        assert abs(error) < 3e-4
        assert 0 < each.result_.constraints[0]["group"]["standard_error"] < 3e-4


@pytest.mark.parametrize("way", ["fit", "partial_fit"])
def test_hashed_rows(way):
    frame = table()[:3000].assign(shop=lambda rows: (rows.a // 5).astype(int).astype(str))
    features = {
        "features": ["b", "shop"],
        "categorical": ["shop"],
        "interactions": [["shop", "b"]],
        "hash": 16,
        "l2": 1e-3,
    }
    constraints = [ssqp.PredictionBound(lower=-1), ssqp.MeanLossBound(where="c = 2", bound=0.27)]
    model = getattr(ssqp.ConstrainedRegressor(constraints, **features), way)(frame, frame.y)
    predictions = model.predict(frame)
    assert model.result_.feasible
    assert np.mean(predictions < -1 - 1e-6) <= (1e-3 if way == "partial_fit" else 0)
    # One pass of SSQP-Skip ends near the optimum, and so need not end on the bound.
    assert (
        (0.26 if way == "partial_fit" else 0.27 - 1e-6)
        < np.mean((predictions - frame.y)[frame.c == 2] ** 2) / 2
        < 0.27 + 1e-6
    )


def test_each_kind_is_added_to_a_running_job_and_survives_a_resume(service, tmp_path):
    frame = skewed()
    frame[:1000].to_csv(path := tmp_path / "rows.csv", index=False)
    tables = job(path, source={"follow": True}, model={"features": COLUMNS}, run={"state": "state"})
    driver, port = service(tables)
    wait_for_rows(port, 1000)
    added = [
        {"kind": "prediction", "lower": -2},
        {"kind": "mean_loss", "bound": 9},
        {"kind": "cvar", "level": 0.9, "bound": 9},
    ]
    for table_of in added:
        assert request(port, "/constraints", table_of | {"name": table_of["kind"]})[0] == 201
    frame[1000:9000].to_csv(path, index=False, header=False, mode="a")
    wait_for_rows(port, 9000)
    stop(driver)
    frame[9000:].to_csv(path, index=False, header=False, mode="a")
    result = ssqp.run(tmp_path / "job.toml", {"source.follow": False})
    floor, mean, tail = result.constraints
    assert (floor["rows"], mean["group"]["rows"], tail["rows"]) == (19_000,) * 3
    assert (design(frame[1000:]) @ np.append(result.x, result.intercept)).min() == pytest.approx(-2)


@pytest.mark.parametrize("method", [{}, {"memory": "auto"}, {"solver": {"method": "skip"}}])
@pytest.mark.parametrize("bound", [ssqp.ResidualBound(bound=1), ssqp.MeanLossBound(bound=0.1), ssqp.Cvar(0.9, 0.5)])
def test_a_stream_goes_on_past_a_conflict_and_says_so(bound, method):
    frame = table()[:4000]
    with pytest.warns(Warning, match="cannot hold on the rows so far"):
        result = ssqp.ConstrainedRegressor([bound], **method).partial_fit(frame[COLUMNS], frame.y).result_
    assert (result.feasible, result.max_violation > 0.1) == (False, True)
    np.testing.assert_allclose(result.x, [0.01, -1, 0.3], atol=0.06)
