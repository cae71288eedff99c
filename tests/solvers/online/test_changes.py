"""A stream that gains columns, constraints or another method either goes on whole or is left as it was."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ssqp_stream as ssqp
from tests.support import job

FAMILIES = {"squared": sm.families.Gaussian(), "logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}

pytestmark = pytest.mark.filterwarnings("ignore:Forgetting old rows")


def estimator(loss, *constraints, **given):
    if loss == "logistic":
        return ssqp.ConstrainedClassifier(list(constraints), **given)
    return ssqp.ConstrainedRegressor(list(constraints), loss=loss, **given)


def shops(count, levels, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=count), "team": rng.choice(["m", "f"], count)})
    X["shop"] = [f"s{k % levels}" for k in range(count)]
    return X, 2 * X.a + 0.1 * rng.normal(size=count)


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("loss", FAMILIES)
def test_learn_one_takes_keys_that_come_late_or_are_left_out(loss, labels):
    rng = np.random.default_rng(0)
    count = 900
    index = np.arange(count)
    X = pd.DataFrame({"a": rng.normal(size=count) * (index % 7 != 3), "b": rng.normal(size=count) * (index >= 60)})
    if labels:
        X["shop=q"] = 1.0 * (index % 3 == 1)
        X["town=x"] = 1.0 * ((index > 90) & (index % 2 == 0))
    z = X @ [0.5, -0.4, 0.3, 0.6][: X.shape[1]]
    draws = {"squared": z + rng.normal(size=count), "logistic": z > rng.logistic(size=count)}
    y = draws.get(loss, pd.Series(rng.poisson(np.exp(z))))
    model = estimator(loss, **({"categorical": ["shop"]} if labels else {}))
    for k, row in enumerate(X.to_dict("records")):
        x = {name: row[name] for name in "ab" if row[name]}
        if labels:
            x["shop"] = "q" if row["shop=q"] else "p"
            x |= {"town": "x"} if row["town=x"] else {}
        model.learn_one(x, y.iloc[k].item())
        if k == 75:
            model = pickle.loads(pickle.dumps(model))
    exact = sm.GLM(y * 1.0, sm.add_constant(X), FAMILIES[loss]).fit()
    found = dict(zip(model.coef_names_, np.ravel(model.coef_), strict=True))
    assert model.result_.rows == {"used": count, "rejected": 0}
    assert found.keys() == set(X)
    for name in X:
        assert found[name] == pytest.approx(exact.params[name], abs=0.6 * exact.bse[name])


def test_a_new_key_leaves_a_constraints_rows_where_they_were():
    bound = ssqp.PredictionBound(pd.DataFrame({"a": [0.0], "shop": ["q"]}), upper=1.0)
    model = estimator("squared", bound, categorical=["shop"])
    rng = np.random.default_rng(0)
    for k in range(200):
        a, b = rng.normal(size=2)
        late = {"b": b} if k > 20 else {}
        model.learn_one({"a": a, "shop": "pq"[k % 2]} | late, a + 3 * late.get("b", 0) + 2 * (k % 2))
    assert model.predict_one({"shop": "q"}) == pytest.approx(1.0)
    assert model.predict_one({"shop": "q", "b": 1.0}) == pytest.approx(4.0, abs=0.2)


def test_learn_one_passes_over_keys_that_features_leaves_out():
    model = estimator("squared", features=["a", "shop"]).learn_one({"a": 1.0, "shop": "p"}, 1.0)
    assert "b" not in model.learn_one({"a": 2.0, "shop": "p", "b": 1.0}, 2.0).coef_names_


@pytest.mark.parametrize(
    ("given", "batch"),
    [
        ({"standard_errors": True}, shops(2100, 2100)),
        ({"l2": "auto", "solver": {"method": "skip"}}, shops(2100, 2100)),
        ({"splines": {"a": 4}}, shops(2100, 2100)),
        ({"memory": "auto"}, shops(1100, 1100)),
        ({"constraints": [ssqp.Parity("shop", 0.5)]}, shops(500, 70)),
    ],
)
def test_a_refused_batch_leaves_no_trace(given, batch):
    first, later = shops(500, 5), shops(500, 7, seed=1)
    tried, spared = (ssqp.ConstrainedRegressor(features=["a", "shop"], **given).partial_fit(*first) for _ in range(2))
    with pytest.raises(ssqp.InputError):
        tried.partial_fit(*batch)
    tried = pickle.loads(pickle.dumps(tried))
    assert tried.partial_fit(*later).result_.coefficients == pytest.approx(
        spared.partial_fit(*later).result_.coefficients
    )
    assert tried.result_.rows["used"] == 1000


@pytest.mark.parametrize("given", [{}, {"solver": {"method": "skip"}}, {"memory": "auto"}])
def test_statistics_follow_new_levels(given):
    parts = [shops(3000, 3), shops(6000, 6, seed=1)]
    options = {"features": ["a", "shop"], "standard_errors": True}
    model = estimator("squared", ssqp.Parity("team", 0.5), **options, **given)
    for part in parts:
        model.partial_fit(*part)
    X, y = (pd.concat(side, ignore_index=True) for side in zip(*parts, strict=True))
    exact = estimator("squared", ssqp.Parity("team", 0.5), **options).fit(X, y)
    assert model.standard_errors_ == pytest.approx(exact.standard_errors_, rel=0.15)
    np.testing.assert_allclose(model.predict(X), exact.predict(X), atol=0.02)


@pytest.mark.slow
def test_parity_outlives_the_change_to_sparse_steps():
    model = estimator("squared", ssqp.Parity("team", 0.01), features=["a", "shop"]).partial_fit(*shops(500, 5))
    result = model.partial_fit(*shops(4200, 2100)).result_
    groups = result.constraints[0]["groups"]
    assert (result.method, result.feasible, groups["m"]["rows"] + groups["f"]["rows"]) == ("skip", True, 4700)


def test_a_short_memory_gains_parity_between_runs(tmp_path):
    (folder := tmp_path / "rows").mkdir()
    X, y = shops(4000, 2)
    frame = X.assign(a=X.a + (X.team == "m"), y=y + 2 * (X.team == "m"))
    tables = job(folder, model={"features": ["a"]}, solver={"memory": 5000}, run={"state": str(tmp_path / "state")})
    frame[:2000].to_csv(folder / "1.csv", index=False)
    ssqp.run(tables)
    frame[2000:].to_csv(folder / "2.csv", index=False)
    result = ssqp.run(tables | {"constraint": [{"kind": "parity", "group": "team", "bound": 0.1}]})
    gap = frame[2000:].groupby("team").a.mean().diff().iloc[-1]
    assert result.method == "kalman"
    assert result.coefficients["a"] == pytest.approx(0.1 / gap, rel=0.02)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_file_that_is_added_after_a_crash_brings_its_levels(tmp_path, workers):
    def crash(iterate):
        if iterate.rows["used"] > 100:
            raise ZeroDivisionError

    def write(name, X, y):
        X.assign(y=y).to_csv(folder / name, index=False)

    (folder := tmp_path / "rows").mkdir()
    run = {"state": str(tmp_path / "state"), "checkpoint_every": 0.001, "workers": workers, "engine": "local"}
    tables = job(folder, model={"features": ["a", "shop"]}, run=run)
    write("1.csv", *shops(50_000, 2))
    with pytest.raises(ZeroDivisionError):
        ssqp.run(tables, callback=crash)
    write("2.csv", *shops(900, 3))
    result = ssqp.run(tables)
    assert (result.rows, list(result.coefficients)) == ({"used": 50_900, "rejected": 0}, ["a", "shop=s1", "shop=s2"])


def test_new_levels_cannot_take_keys_past_their_limit(tmp_path):
    (folder := tmp_path / "rows").mkdir()
    tables = job(folder, model={"features": ["a", "shop"], "key": "store"}, run={"state": str(tmp_path / "state")})
    X, y = shops(5000, 2)
    X.assign(y=y, store=X.index).to_csv(folder / "1.csv", index=False)
    before = ssqp.run(tables)
    X, y = shops(900, 900)
    X.assign(y=y, store=X.index).to_csv(folder / "2.csv", index=False)
    with pytest.raises(ssqp.InputError, match="5,000 keys would then pass the limit of 2 GiB"):
        ssqp.run(tables)
    (folder / "2.csv").unlink()
    assert ssqp.run(tables).coefficients == pytest.approx(before.coefficients)


def test_a_late_map_is_passed_over_with_a_warning():
    model = estimator("squared", categorical=["shop"]).learn_one({"a": 1.0, "shop": "p"}, 1.0)
    with pytest.warns(UserWarning, match="passed over"):
        model.learn_one({"a": 2.0, "shop": "p", "tags": {"red": 1.0}}, 2.0)
    assert (model.coef_names_, model.result_.rows["used"]) == (["a"], 2)


@pytest.mark.parametrize("memory", ["auto", 500])
def test_a_solves_rows_are_kept_when_memory_is_set(memory):
    X, y = shops(3000, 2)
    model = estimator("squared").fit(X[["a"]], y).set_params(memory=memory)
    assert model.partial_fit(pd.DataFrame({"a": [1.0]}), [2.5]).coef_ == pytest.approx([2.0], abs=0.01)
