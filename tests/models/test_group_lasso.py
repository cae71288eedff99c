"""The group lasso, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssqp_stream as ssqp
from tests.support import job

GROUPS = [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10]]
RISING = np.eye(12)[[7, 8]] - np.eye(12)[[6, 7]]
# Ours, and the same for CVXPY. The last column is a group by itself.
CONSTRAINTS = {
    "none": ([], lambda w: []),
    "not negative": ([ssqp.CoefficientBounds(lower=0)], lambda w: [w >= 0]),
    "a sum": ([ssqp.LinearBound(np.ones(12), 1, 1)], lambda w: [cp.sum(w) == 1]),
    "an order in a group at 0": ([ssqp.LinearBound(RISING, lower=0)], lambda w: [RISING @ w >= 0]),
    "a floor that keeps a group": ([ssqp.CoefficientBounds(lower={"x9": 0.05})], lambda w: [w[9] >= 0.05]),
    "a ball": ([ssqp.NormBound(1.05)], lambda w: [cp.norm(w) <= 1.05]),
}


def table(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 12)) + 0.5 * rng.normal(size=(rows, 1))
    return X, X[:, :6] @ [1, -0.5, 0.7, 0.3, 0.4, -0.2] + 2 + rng.normal(size=rows)


def by_cvxpy(X, y, weight, constraints=lambda w: [], groups=GROUPS, l1=0.0, l2=0.0):
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    z = X @ w + b
    loss = cp.sum(cp.logistic(z) - cp.multiply(y, z)) if y.dtype == bool else cp.sum_squares(z - y) / 2
    alone = [[j] for j in range(X.shape[1]) if not any(j in group for group in groups)]
    penalty = weight * sum(cp.norm(w[group]) for group in [*groups, *alone])
    penalty += l1 * cp.norm1(w) + l2 * cp.sum_squares(w) / 2
    problem = cp.Problem(cp.Minimize(loss / len(y) + penalty), constraints(w))
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return w.value, problem.value


def check(model, w, objective):
    assert model.result_.status == "optimal"
    assert model.result_.objective == pytest.approx(objective, rel=1e-7)
    np.testing.assert_allclose(model.coef_.ravel(), w, atol=2e-4)
    np.testing.assert_array_equal(model.coef_.ravel() == 0, np.abs(w) < 1e-6)


@pytest.mark.parametrize("method", ["newton", "varas"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_solve_has_the_optimum_and_its_zeros(name, method):
    X, y = table()
    ours, theirs = CONSTRAINTS[name]
    model = ssqp.ConstrainedRegressor(ours, group_l1=0.2, groups=GROUPS, solver={"method": method}).fit(X, y)
    check(model, *by_cvxpy(X, y, 0.2, theirs))
    assert not model.coef_[6:9].any()


def test_with_logistic_loss_and_the_other_penalties():
    X, y = table()
    model = ssqp.ConstrainedClassifier(group_l1=0.03, groups=GROUPS, l1=0.02, l2=0.01).fit(X, y > 2)
    check(model, *by_cvxpy(X, y > 2, 0.03, l1=0.02, l2=0.01))


@pytest.mark.parametrize("stream", [{}, {"solver": {"method": "skip"}}, {"memory": "auto"}], ids=str)
@pytest.mark.parametrize("name", ["none", "a sum", "a ball"])
def test_a_stream_has_the_same_zeros(name, stream):
    X, y = table(8000)
    given = {"constraints": CONSTRAINTS[name][0], "group_l1": 0.2, "groups": GROUPS}
    model = ssqp.ConstrainedRegressor(**given, **stream).partial_fit(X[:4000], y[:4000])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[4000:], y[4000:])
    exact = ssqp.ConstrainedRegressor(**given).fit(X, y).coef_
    np.testing.assert_allclose(model.coef_, exact, atol=0.03)
    assert not model.coef_[6:11].any()
    assert model.result_.feasible


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([8, 40, 300]), st.sampled_from([1e-3, 0.1, 1, 1e6]), st.integers(0, 4))
def test_any_units_offsets_and_twin_columns(seed, rows, weight, decades):
    X, y = table(rows, seed)
    rng = np.random.default_rng(seed)
    X[:, 4] = X[:, 3]
    X[:, 10] = 1.0
    X *= 10 ** rng.uniform(-decades / 2, decades / 2, 12)
    model = ssqp.ConstrainedRegressor(group_l1=weight, groups=GROUPS).fit(X + 1e4 * rng.normal(size=12), y)
    assert model.result_.status == "optimal"
    objective = by_cvxpy(X, y, min(weight, 1e4))[1]
    assert model.result_.objective == pytest.approx(objective, rel=1e-6, abs=1e-8)


def shops(rows=4000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=rows), "noise": rng.uniform(size=rows)})
    X["shop"] = rng.choice(list("pqrs"), rows)
    X["colour"] = rng.choice(list("rgb"), rows)
    return X, X.a + 2 * (X.shop == "q") + 0.1 * (X.shop == "r") + 0.5 * rng.normal(size=rows)


def columns_of(model, feature):
    return [j for j, name in enumerate(model.coef_names_) if name.startswith((f"{feature}=", f"{feature}["))]


def test_a_category_is_one_group():
    X, y = shops()
    model = ssqp.ConstrainedRegressor(group_l1=0.05).fit(X, y)
    design = pd.get_dummies(X, prefix_sep="=")[model.coef_names_].to_numpy(float)
    check(model, *by_cvxpy(design, y.to_numpy(), 0.05, groups=[columns_of(model, name) for name in ("shop", "colour")]))
    assert model.coef_[columns_of(model, "shop")].all()
    assert not model.coef_[columns_of(model, "colour")].any()


def test_a_curve_is_one_group():
    X, y = shops()
    model = ssqp.ConstrainedRegressor(group_l1=0.02, splines={"a": 5, "noise": 5}).fit(X, y + np.sin(2 * X.a))
    assert model.result_.status == "optimal"
    assert model.coef_[columns_of(model, "a")].all()
    assert model.coef_[columns_of(model, "noise")].tolist() == [0] * 5


def test_a_level_that_comes_late_joins_its_group(tmp_path):
    X, y = shops()
    late = (X.shop == "r") | (X.colour == "g")
    frame = X.assign(y=y)
    model = {"group_l1": 0.05, "features": list(X)}
    (folder := tmp_path / "rows").mkdir()
    tables = job(folder, model=model, run={"state": str(tmp_path / "state")})
    for number, part in enumerate((frame[~late], frame[late])):
        part.to_csv(folder / f"{number}.csv", index=False)
        result = ssqp.run(tables)
    solved = ssqp.solve(job(folder, model=model))
    assert result.coefficients["shop=r"] != 0
    assert [value for name, value in result.coefficients.items() if name.startswith("colour")] == [0, 0]
    assert result.coefficients["a"] == pytest.approx(solved.coefficients["a"], abs=2e-3)


def test_each_key_has_its_own_zeros():
    X, y = table(2000)
    frame = pd.DataFrame(X).add_prefix("x").assign(site=np.arange(2000) % 2)
    y = y + frame.site * X[:, 7]
    groups = [[f"x{j}" for j in group] for group in GROUPS]
    models = ssqp.ConstrainedRegressor(group_l1=0.2, groups=groups, key="site").fit(frame, y).result_.models
    for site in (0, 1):
        w = by_cvxpy(X[site::2], y.to_numpy()[site::2], 0.2)[0]
        found = np.array(list(models[str(site)]["coefficients"].values()))
        np.testing.assert_allclose(found, w, atol=1e-3)
        assert found[6:9].all() == found[6:9].any() == bool(site)


def test_standard_errors_match_the_spread_of_repeated_fits():
    given = {"group_l1": 0.3, "groups": GROUPS}
    spread = np.std([ssqp.ConstrainedRegressor(**given).fit(*table(2000, seed)).coef_[0] for seed in range(60)])
    errors = ssqp.ConstrainedRegressor(**given, standard_errors=True).fit(*table(2000)).standard_errors_
    assert errors["x0"] == pytest.approx(spread, rel=0.25)
    assert errors["x7"] == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"groups": [[0, 1], [1, 2]]}, "'x1' is in two of the groups"),
        ({"groups": [0, 0, 1]}, "must hold lists of features"),
        ({"groups": [["x0", "x99"]]}, "groups: There is no coefficient 'x99'"),
        ({"groups": [["x0", "intercept"]]}, "The intercept is not penalised"),
        ({"group_l1": -1}, "group_l1 is -1"),
        ({"group_l1": np.nan}, "group_l1 is nan"),
    ],
)
def test_a_mistake_is_named(given, message):
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.ConstrainedRegressor(**{"group_l1": 0.1} | given).fit(*table())


def test_too_many_columns_are_refused():
    with pytest.raises(ssqp.InputError, match="group_l1 needs a whole Hessian"):
        ssqp.ConstrainedRegressor(group_l1=0.1, hash=18).fit(*shops())
