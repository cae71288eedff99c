"""Paths of penalties and of bounds, and warm starts."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LogisticRegression

import ssqp_stream as ssqp
from tests.support import command, job, write_job

PENALTIES = [1.0, 0.3, 0.1, 0.01, 1e-3]


def table(rows=3000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 8)) + rng.normal(size=(rows, 1))
    return X, X[:, :4] @ [1, -0.5, 0.3, 0.1] + rng.normal(size=rows)


def test_a_lasso_path_is_scikit_learns():
    X, y = table()
    weights = np.random.default_rng(1).integers(0, 3, len(y))
    given = ssqp.ConstrainedRegressor()
    models = ssqp.path(given, X, y, weights, l1=PENALTIES)
    for l1, model in zip(PENALTIES, models, strict=True):
        expected = Lasso(l1, tol=1e-12, max_iter=100_000).fit(X, y, weights)
        assert (model.l1, model.result_.status) == (l1, "optimal")
        np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)
        np.testing.assert_array_equal(model.coef_ == 0, expected.coef_ == 0)
    assert max(model.result_.passes for model in models[1:]) == 1
    assert (given.l1, hasattr(given, "n_features_in_")) == (0, False)


def test_a_classifiers_path_is_scikit_learns():
    X, y = table()
    labels = np.where(y > 0, "up", "down")
    for l2, model in zip(PENALTIES, ssqp.path(ssqp.ConstrainedClassifier(), X, labels, l2=PENALTIES), strict=True):
        expected = LogisticRegression(C=1 / (l2 * len(y)), solver="newton-cholesky", tol=1e-10).fit(X, labels)
        np.testing.assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("make", "bounds"),
    [
        (lambda bound: ssqp.NormBound(bound, name="it"), [0.5, 0.501, 0.2, 5]),
        (lambda bound: ssqp.CoefficientBounds(upper={"x0": bound}, name="it"), [0.5, 0.501, 0.1]),
        (lambda bound: ssqp.PredictionBound(upper=bound, name="it"), [2, 2.001, 1, 3]),
    ],
)
def test_a_path_of_bounds_gives_each_fit_and_its_price(make, bounds):
    X, y = table()
    other = ssqp.CoefficientBounds(lower=-0.2)
    models = ssqp.path(ssqp.ConstrainedRegressor([other, make(9)]), X, y, bounds=bounds, constraint="it")
    for bound, model in zip(bounds, models, strict=True):
        np.testing.assert_allclose(
            model.coef_, ssqp.ConstrainedRegressor([other, make(bound)]).fit(X, y).coef_, atol=1e-5
        )
    tight, loose = (model.result_ for model in models[:2])
    assert (tight.objective - loose.objective) / 0.001 == pytest.approx(tight.constraints[1]["multiplier"], rel=0.02)


def test_the_models_of_a_path_go_on_apart():
    X, y = table()
    frame = pd.DataFrame({"a": X[:, 0], "note": np.where(X[:, 1] > 0, "hot day", "cold day")})
    first, second = ssqp.path(ssqp.ConstrainedRegressor(text=["note"]), frame, y, l2=[0.1, 0.01])
    alone = ssqp.ConstrainedRegressor(text=["note"], l2=0.01).fit(frame, y)
    first.partial_fit(frame.assign(note="wet night"), y)
    assert len(first.coef_) > len(second.coef_)
    np.testing.assert_allclose(second.predict(frame), alone.predict(frame), atol=1e-5)


@pytest.mark.parametrize(
    ("constraints", "given", "message"),
    [
        (None, {}, "Give one of"),
        (None, {"l1": [1], "l2": [1]}, "Give one of"),
        (None, {"l1": 0.1}, "must be a list"),
        (None, {"bounds": [1]}, "the model has none"),
        ([ssqp.NormBound(1)] * 2, {"bounds": [1]}, "Name the constraint"),
        (ssqp.CoefficientBounds(0, 1), {"bounds": [1]}, "just one of bound, lower and upper"),
    ],
)
def test_a_mistake_is_named(constraints, given, message):
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.path(ssqp.ConstrainedRegressor(constraints), *table(), **given)


def test_a_bound_that_cannot_hold_is_named():
    with pytest.raises(ssqp.InfeasibleError, match=r"At 0\.5 in bounds"):
        ssqp.path(ssqp.ConstrainedRegressor(ssqp.ResidualBound(bound=9)), *table(), bounds=[9, 0.5])


def test_a_warm_start_saves_passes_and_changes_nothing():
    X, y = table()
    warm = ssqp.ConstrainedClassifier(l2=0.011, warm_start=True).fit(X, y > 0).set_params(l2=0.01).fit(X, y > 0)
    cold = ssqp.ConstrainedClassifier(l2=0.01).fit(X, y > 0)
    assert warm.result_.passes < cold.result_.passes
    np.testing.assert_allclose(warm.coef_, cold.coef_, atol=1e-5)
    for other in (X[:, :3], 1e4 * X[:, :3], -X[:, :3]):
        np.testing.assert_allclose(
            warm.fit(other, y > 0).predict_proba(other), cold.fit(other, y > 0).predict_proba(other), atol=1e-5
        )


def test_the_command_draws_a_constraints_price(tmp_path):
    X, y = table()
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_parquet(tmp_path / "data.parquet")
    tables = job("data.parquet", {"kind": "residual", "name": "$cap", "bound": 9}, run={"state": "state"})
    path = write_job(tmp_path / "job.toml", tables)
    done = command("path", path, "--vary", "$cap", "--values", "1,3.5,9", "--json", "--plot", tmp_path / "p.png")
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    assert [result["status"] for result in results] == ["infeasible", "optimal", "optimal"]
    expected = ssqp.ConstrainedRegressor(ssqp.ResidualBound(bound=3.5)).fit(X, y).result_
    assert results[1]["constraints"][0]["multiplier"] == pytest.approx(expected.constraints[0]["multiplier"], rel=1e-3)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "state").exists()
    done = command("path", path, "--vary", "l1", "--values", "0.1,10", "--plot", tmp_path / "p.svg")
    assert done.stdout.split()[-1] == "0", done.stdout + done.stderr
