"""Constraints on groups of the source's own rows."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from benchmarks.models import adult, gap
from tests.support import fitted, job, needs_data, plant, request, stop, wait_for_rows

FEATURES = list("abc")


def people(count=3000, seed=0):
    """The last team appears only late, and some rows have none."""
    frame = plant(count, seed, noise=1.0)
    team = np.where(frame.a + 0.5 * np.sin(frame.index) > 0.3, "Red", "blue").astype(object)
    team[(frame.index > count // 2) & (frame.b > 1)], team[::50] = "green", None
    return frame.assign(team=team, w=1 + frame.index % 3, label=np.where(frame.y > 1, "yes", "no"))


def exact(frame, rules):
    x, design = cp.Variable(4), frame[FEATURES].assign(one=1.0).to_numpy()
    loss = cp.multiply(frame.w.to_numpy(), cp.square(design @ x - frame.y.to_numpy()))
    cp.Problem(cp.Minimize(cp.sum(loss) / len(frame)), rules(x, design, loss)).solve(cp.CLARABEL)
    return x.value


def every_way(frame, path, table):
    frame.to_csv(path, index=False)
    kind = {"parity": ssqp.Parity, "mean_loss": ssqp.MeanLossBound}[table["kind"]]
    constraint, model = (
        kind(**{key: own for key, own in table.items() if key != "kind"}),
        {"features": FEATURES, "weight": "w"},
    )
    yield ssqp.solve(job(path, table, model=model))
    yield ssqp.run(job(path, table, model=model, run={"workers": 2, "engine": "local"}))
    X, stream = frame.drop(columns="y"), ssqp.ConstrainedRegressor([constraint], **model)
    yield ssqp.ConstrainedRegressor([constraint], **model).fit(X, frame.y).result_
    stream.fit(X[:700], frame.y[:700])
    for start in range(700, len(frame), 500):
        stream = pickle.loads(pickle.dumps(stream)).partial_fit(X[start : start + 500], frame.y[start : start + 500])
        assert stream.result_.feasible
    yield stream.result_


@pytest.mark.parametrize("where", [None, "y > 0 AND c < 1"])
def test_parity_of_means_matches_cvxpy(tmp_path, where):
    frame = people()
    counted = frame.team.notna() & ((frame.y > 0) & (frame.c < 1) if where else True)
    shares = {team: (own := frame.w * counted * (frame.team == team)) / own.sum() for team in ("Red", "blue", "green")}

    def rules(x, design, loss):
        means = cp.hstack([own.to_numpy() @ design @ x for own in shares.values()])
        return [cp.max(means) - cp.min(means) <= 0.5]

    expected, table = exact(frame, rules), {"kind": "parity", "group": "team", "bound": 0.5}
    for result in every_way(frame, tmp_path / "d.csv", table | ({"where": where} if where else {})):
        np.testing.assert_allclose(fitted(result), expected, atol=1e-5)
        for team, own in result.constraints[0]["groups"].items():
            mean = shares[team] @ frame[FEATURES].assign(one=1) @ expected
            assert own == {"rows": (shares[team] > 0).sum(), "mean": pytest.approx(mean, abs=1e-5)}


def test_a_mean_loss_on_some_rows_matches_cvxpy(tmp_path):
    frame = people().assign(y=lambda own: own.y + 3 * (own.c > 1) * own.a)
    own = (frame.c > 1).to_numpy()
    expected = exact(frame, lambda x, design, loss: [0.5 * cp.sum(loss[own]) / frame.w[own].sum() <= 0.9])
    for result in every_way(frame, tmp_path / "d.csv", {"kind": "mean_loss", "where": "c > 1", "bound": 0.9}):
        np.testing.assert_allclose(fitted(result), expected, atol=1e-4)
        assert result.constraints[0]["group"] == {"rows": own.sum(), "sampled": False, "mean_loss": pytest.approx(0.9)}


def test_a_long_stream_bounds_a_classifiers_loss_on_a_sample_and_says_so():
    frame = plant(400_000, noise=3.0)
    X, y = frame[FEATURES], frame.y > 4
    model = ssqp.ConstrainedClassifier([ssqp.MeanLossBound(where="NOT y", bound=0.1)]).partial_fit(X, y)
    assert model.result_.constraints[0]["group"]["sampled"]
    assert -np.log(model.predict_proba(X[~y])[:, 0]).mean() == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize(("bound", "where"), [(0.02, None), (0.1, None), (0.03, "label = 'yes'"), (1.0, None)])
@pytest.mark.parametrize("given", [{}, {"class_weight": "balanced"}, {"offset": "c"}])
def test_parity_of_rates_holds_on_the_table(bound, where, given):
    frame, parity = people(), ssqp.Parity("team", bound, where, "rate")
    X = frame.drop(columns=["y", "label"])
    model = ssqp.ConstrainedClassifier([parity], features=FEATURES, l2=1e-4, **given).fit(X, frame.label)
    counted = frame[frame.label == "yes"] if where else frame
    rates = pd.Series(model.predict(counted) == "yes", counted.index).groupby(counted.team).mean()
    assert (model.result_.status, model.result_.feasible, np.ptp(rates) <= bound) == ("optimal", True, True)
    assert {team: own["rate"] for team, own in model.result_.constraints[0]["groups"].items()} == pytest.approx(
        rates.to_dict()
    )
    assert ("warning" in model.result_) == (bound < 1)


def test_rates_that_cannot_be_met_are_not_called_feasible():
    frame = people(300)
    pinned = [
        ssqp.CoefficientBounds(lower={"a": 5, "intercept": 0}, upper={"intercept": 0}),
        ssqp.Parity("team", 0.01, measure="rate"),
    ]
    with pytest.warns(UserWarning, match="rates|feasible|satisf"):
        result = ssqp.ConstrainedClassifier(pinned, features=["a"]).fit(frame, frame.label).result_
    assert (result.status, result.feasible, result.constraints[1]["violation"] > 0.1) == ("limit", False, True)


@needs_data
def test_adult_keeps_every_row_and_is_as_fair_as_fairlearn():
    (X, y), (later, truth) = adult()
    model = ssqp.ConstrainedClassifier([ssqp.Parity("sex", 0.015, measure="rate")], missing_level=True, l2=1e-5).fit(
        X, y
    )
    assert (model.result_.rows["used"], gap(model.predict(X), X.sex) <= 0.015) == (32_561, True)
    assert (model.score(later, truth), gap(model.predict(later), later.sex)) == pytest.approx((0.833, 0.015), abs=0.005)


def test_a_live_job_keeps_its_groups_through_a_change_and_a_restart(tmp_path, service):
    frame, parity = people(), {"name": "fair", "kind": "parity", "group": "team", "bound": 0.5}
    frame[:1000].to_csv(path := tmp_path / "d.csv", index=False)
    tables = job(
        path, parity, source={"follow": True}, model={"features": [*FEATURES, "label"]}, run={"state": "state"}
    )
    driver, port = service(tables)
    wait_for_rows(port, 1000)
    status, body = request(port, "/constraints/fair", parity | {"bound": 0.1}, "PUT")
    assert (status, np.ptp([own["mean"] for own in body["constraints"][0]["groups"].values()])) == (
        200,
        pytest.approx(0.1),
    )
    assert request(port, "/constraints/other", parity | {"name": "other", "group": "w"}, "PUT")[0] == 400
    stop(driver)
    frame[1000:].to_csv(path, index=False, header=False, mode="a")
    model = wait_for_rows(service(tables)[1], 3000)
    scores = frame[FEATURES].assign(label=frame.label == "yes", one=1).astype(float) @ fitted(ssqp.Result(model))
    assert np.ptp(scores.groupby(frame.team).mean()) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("verb", "table", "message"),
    [
        (ssqp.solve, {"group": "taem"}, "no column 'taem'"),
        (ssqp.run, {"group": "a"}, "over 64 values"),
        (ssqp.solve, {"group": "team", "where": "team = 'Red'"}, "fewer than two values"),
        (ssqp.solve, {"group": "team", "measure": "rates"}, "no measure"),
        (ssqp.run, {"group": "team", "measure": "rate"}, "needs the whole table"),
        (ssqp.run, {"group": "team", "where": 3}, "condition in SQL"),
    ],
)
def test_a_bad_parity_is_refused(tmp_path, verb, table, message):
    people().to_csv(tmp_path / "d.csv", index=False)
    model = {"loss": "logistic", "features": ["b"]}
    with pytest.raises(ssqp.InputError, match=message):
        verb(job(tmp_path / "d.csv", {"kind": "parity", "bound": 0.1} | table, target="label", model=model))
