"""Keys that share a prior, against the posterior under the true one."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize

import ssqp_stream as ssqp
from tests.keys.stores import COLUMNS, MEAN, SPREAD, design, error, predictor, stores, vector
from tests.support import job

POOLED = {"features": COLUMNS, "key": "store", "pool": True}


def estimator(loss="squared", *constraints, **parameters):
    if loss == "logistic":
        return ssqp.ConstrainedClassifier(list(constraints), **POOLED | parameters)
    return ssqp.ConstrainedRegressor(list(constraints), loss=loss, **POOLED | parameters)


def best_error(frame, loss="squared"):
    """That of each store's most probable model, given the true prior."""
    precision = 1 / np.maximum(SPREAD, 1e-3) ** 2
    slopes = {"logistic": lambda z: 1 / (1 + np.exp(-z)), "poisson": np.exp}
    bends = {"logistic": lambda mean: mean * (1 - mean), "poisson": lambda mean: mean}
    total = 0.0
    for _, rows in frame.groupby("store"):
        X, y, x = design(rows), rows.y.to_numpy(), MEAN
        for _ in range(25 if loss in slopes else 1):
            mean = slopes.get(loss, lambda z: z)(X @ x)
            hessian = (X.T * bends.get(loss, np.ones_like)(mean)) @ X + np.diag(precision)
            step = np.linalg.solve(hessian, X.T @ (mean - y) + precision * (x - MEAN))
            x = x - step / max(1, abs(step).max() * (loss in slopes))
        total += ((X @ x - rows.z.to_numpy()) ** 2).sum()
    return total / len(frame)


@pytest.mark.parametrize("way", ["partial_fit", "fit"])
@pytest.mark.parametrize("loss", ["squared", "huber", "quantile", "logistic", "poisson"])
def test_pooling_is_nearly_as_good_as_knowing_the_prior(loss, way):
    frame = stores(loss=loss)
    result = getattr(estimator(loss), way)(frame, frame.y).result_
    # A robust loss is less efficient on Gaussian noise.
    assert error(result, frame) < {"quantile": 1.7, "huber": 1.25}.get(loss, 1.15) * best_error(frame, loss)
    np.testing.assert_allclose(vector(result), MEAN, atol=0.15)


@pytest.mark.parametrize("memory", ["auto", 1000])
def test_pooling_with_a_memory(memory):
    frame = stores()
    assert error(estimator(memory=memory).partial_fit(frame, frame.y).result_, frame) < 1.3 * best_error(frame)


def test_a_pooled_key_follows_its_drift():
    frame = stores(20, 400)
    frame = frame.assign(
        z=frame.z + 4 * frame.a * np.linspace(0, 1, len(frame)), y=lambda rows: rows.z + frame.y - frame.z
    )
    still, moving = (estimator(memory=memory).partial_fit(frame, frame.y).result_ for memory in (None, "auto"))
    assert error(moving, frame[-200:]) < 0.2 * error(still, frame[-200:])


def test_the_variances_are_found_in_any_units():
    frame = stores(2000)
    pool = estimator().fit(frame.assign(a=1e6 * frame.a, b=1e-4 * frame.b), 10 * frame.y).result_.pool
    found = np.array([1e12 * pool["variances"]["a"], 1e-8 * pool["variances"]["b"], pool["intercept_variance"]]) / 100
    np.testing.assert_allclose(found, SPREAD**2, rtol=0.12, atol=0.01)
    assert pool["noise_variance"] == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("scale", [1e3, 1e9])
def test_no_key_suffers_for_a_wild_one(scale):
    frame = stores()
    wild = frame.store == "s0"
    spoilt = frame.assign(y=frame.y.where(~wild, scale * frame.y), a=frame.a.where(frame.store != "s1", scale))
    sound = frame[~frame.store.isin(["s0", "s1"])]
    assert error(estimator().partial_fit(spoilt, spoilt.y).result_, sound) < 1.25 * best_error(sound)


def test_a_key_that_is_unlike_the_others_keeps_its_own_model():
    frame = stores(100, 60)
    odd = frame.store == "s0"
    frame = frame.assign(y=frame.y + 50 * odd * frame.b, z=frame.z + 50 * odd * frame.b)
    assert error(estimator().partial_fit(frame, frame.y).result_, frame[odd]) < 0.5


@pytest.mark.parametrize("constraint", [ssqp.NormBound(0.8), ssqp.CoefficientBounds(upper=0.7), ssqp.Ordered(COLUMNS)])
@pytest.mark.parametrize("l1", [0, 0.01])
def test_constraints_hold_for_every_key_and_for_a_new_one(constraint, l1):
    frame = stores(40)
    model = estimator("squared", constraint, l1=l1).partial_fit(frame, frame.y)
    a, b, _ = np.array([vector(model.result_), *map(vector, model.result_.models.values())]).T
    excess = {ssqp.NormBound: np.hypot(a, b) - 0.8, ssqp.CoefficientBounds: a - 0.7, ssqp.Ordered: a - b}
    assert excess[type(constraint)].max() < 1e-8
    assert excess[type(constraint)][0] > -1e-6
    assert model.predict(frame[:1].assign(store="new"))[0] == pytest.approx(
        design(frame[:1])[0] @ vector(model.result_)
    )


@pytest.mark.parametrize("others", [[], [ssqp.CoefficientBounds(lower={"b": -0.1})]])
def test_each_key_has_its_optimum_under_a_norm_bound(others):
    frame = stores(15, 20).assign(a=lambda rows: 3 * rows.a + 40)
    result = estimator("squared", ssqp.NormBound(0.3), *others, pool=False).partial_fit(frame, frame.y).result_
    for key, rows in frame.groupby("store"):
        X, y = design(rows) - design(rows).mean(axis=0), (rows.y - rows.y.mean()).to_numpy()
        expected = minimize(
            lambda w, X=X, y=y: np.mean((X[:, :2] @ w - y) ** 2),
            np.zeros(2),
            bounds=[(None, None), (-0.1 if others else None, None)],
            constraints={"type": "ineq", "fun": lambda w: 0.09 - w @ w},
            tol=1e-13,
        )
        np.testing.assert_allclose(vector(result.models[key])[:2], expected.x, atol=1e-5)


def test_a_job_resumes_on_other_workers_and_may_begin_to_pool(tmp_path):
    frame = stores()
    (folder := tmp_path / "rows").mkdir()
    tables = job(folder, model=POOLED, run={"state": str(tmp_path / "state"), "engine": "local"})
    results = []
    for part, (pool, workers) in enumerate([(False, 1), (True, 3), (True, 2)]):
        frame[1600 * part : 1600 * (part + 1)].to_csv(folder / f"{part}.csv", index=False)
        results.append(ssqp.run(tables, {"model.pool": pool, "run.workers": workers}))
    assert ["advice" in result for result in results] == [True, False, False]
    assert error(results[-1], frame) < 1.1 * best_error(frame)


def test_large_keys_get_no_advice():
    frame = stores(5, 2000)
    assert "advice" not in estimator(pool=False).partial_fit(frame, frame.y).result_


def test_an_estimator_goes_on_from_a_pickle_row_by_row_and_with_new_levels():
    frame = stores(60).assign(day=lambda rows: np.where(rows.index < 500, "mon", "tue"))
    model = estimator(features=[*COLUMNS, "day"], n_jobs=2).fit(frame[:400], frame.y[:400])
    copy = pickle.loads(pickle.dumps(model))
    assert copy.result_.models == model.result_.models
    for each in (model, copy):
        each.partial_fit(frame[400:700], frame.y[400:700])
        for row in frame[700:].to_dict("records"):
            each.learn_one(row, row["y"])
    np.testing.assert_allclose(copy.predict(frame), model.predict(frame), atol=1e-8)
    assert (model.result_.rows["used"], np.mean((model.predict(frame) - frame.z) ** 2) < 0.2) == (720, True)
    assert model.predict_one(frame.iloc[0].to_dict()) == pytest.approx(model.predict(frame[:1])[0])


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "huber"])
def test_a_solve_gives_each_key_its_own_optimum(tmp_path, loss):
    frame = stores(6, 150, loss)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    model = {"features": COLUMNS, "loss": loss, "l2": 0.01, **({"delta": 1.0} if loss == "huber" else {})}
    bound = {"kind": "bounds", "upper": {"a": 0.9}}
    result = ssqp.solve(job(tmp_path / "rows.csv", bound, model=model | {"key": "store"}))
    assert result.status == "optimal"
    for key, rows in frame.groupby("store"):
        alone = ssqp.solve(job(tmp_path / "rows.csv", bound, model=model, source={"where": f"store = '{key}'"}))
        np.testing.assert_allclose(predictor(result, rows), design(rows) @ vector(alone), atol=1e-3)


def test_a_solve_says_when_a_key_has_no_optimum():
    frame = stores(30, 4, "logistic")
    with pytest.warns(Warning, match="Pool them"):
        assert estimator("logistic", pool=False).fit(frame, frame.y).result_.status == "limit"
