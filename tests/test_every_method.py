"""Every feature with every method, in a solve and on a stream, against the default solve of the same rows."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from tests.support import job

ROWS = 12_000
LOSSES = ("squared", "logistic", "poisson")
COLUMNS = ["a", "b", "shop"]
FEATURES = {
    "plain": {},
    "weights": {"weight": "w"},
    "penalties": {"l1": 0.01, "l2": 0.05},
    "group lasso": {"group_l1": 0.01},
    "bounds": {"constraints": [ssqp.NormBound(0.5), ssqp.CoefficientBounds(upper={"a": 0.3})]},
    "curves": {"splines": {"b": 6}},
    "shape": {"splines": {"b": 6}, "constraints": [ssqp.Shape("b", "increasing")]},
    "parity": {"constraints": [ssqp.Parity("team", 0.1)]},
    "every row": {"constraints": [ssqp.PredictionBound(lower=-1.2, where="team = 'f'")]},
    "standard_errors": {"standard_errors": True},
    "automatic_l2": {"l2": "auto"},
    "all": {"splines": {"b": 6}, "l2": "auto", "standard_errors": True, "constraints": [ssqp.Parity("team", 0.1)]},
}
STATISTICS = {"curves", "shape", "standard_errors", "automatic_l2", "all"}
STREAMS = {
    "newton": {},
    "skip": {"solver": {"method": "skip"}},
    "ssqp": {"solver": {"method": "ssqp"}},
    "kalman": {"memory": "auto"},
}
# The root mean square gap between two linear predictors. Sampling noise alone is 0.025, and 0.055 under logistic loss.
CLOSE = {"squared": 0.025, "poisson": 0.025, "logistic": 0.055}

pytestmark = pytest.mark.filterwarnings("ignore:Forgetting old rows")


@cache
def table(loss):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"a": rng.normal(size=ROWS), "b": rng.uniform(-2, 2, ROWS), "w": rng.uniform(0.5, 2, ROWS)})
    X["shop"] = rng.choice(list("pqrst"), ROWS)
    X["team"] = np.where(X.a + rng.normal(size=ROWS) > 0, "m", "f")
    z = 0.4 * X.a + 0.5 * np.tanh(2 * X.b) + 0.3 * (X.shop == "q")
    targets = {"squared": z + rng.normal(size=ROWS), "logistic": z > rng.logistic(size=ROWS)}
    return X, targets.get(loss, pd.Series(rng.poisson(np.exp(z))))


def estimator(loss, feature, **method):
    if loss == "logistic":
        return ssqp.ConstrainedClassifier(features=COLUMNS, **FEATURES[feature], **method)
    return ssqp.ConstrainedRegressor(loss=loss, features=COLUMNS, **FEATURES[feature], **method)


@cache
def solved(loss, feature):
    return estimator(loss, feature).fit(*table(loss))


@cache
def streamed(loss, feature, method):
    """It is pickled and opened again half way."""
    X, y = table(loss)
    half = ROWS // 2
    model = estimator(loss, feature, **STREAMS[method]).partial_fit(X[:half], y[:half])
    return pickle.loads(pickle.dumps(model)).partial_fit(X[half:], y[half:])


def predictor(model, loss):
    X = table(loss)[0][:2000]
    if loss == "logistic":
        return model.decision_function(X)
    return np.log(model.predict(X)) if loss == "poisson" else model.predict(X)


def assert_agrees(model, reference, loss, feature):
    assert np.sqrt(np.mean((predictor(model, loss) - predictor(reference, loss)) ** 2)) < CLOSE[loss]
    result, expected = model.result_, reference.result_
    assert result.feasible
    if feature in ("standard_errors", "all"):
        for name in ("a", "shop=q"):
            assert result.standard_errors[name] == pytest.approx(expected.standard_errors[name], rel=0.1)
    if feature in ("automatic_l2", "all"):
        assert result.l2["a"] == pytest.approx(expected.l2["a"], rel=0.5)
    if feature in ("parity", "all"):
        X = table(loss)[0]
        scores = model.decision_function(X) if loss == "logistic" else model.predict(X)
        means = pd.Series(np.log(scores) if loss == "poisson" else scores).groupby(X.team).mean()
        assert abs(means["m"] - means["f"]) == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("method", STREAMS)
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_stream_agrees_with_the_solve_and_with_newton(loss, feature, method):
    model = streamed(loss, feature, method)
    assert model.result_.method == method
    assert_agrees(model, solved(loss, feature), loss, feature)
    assert_agrees(model, streamed(loss, feature, "newton"), loss, feature)


@pytest.mark.parametrize("method", STREAMS)
@pytest.mark.parametrize("loss", LOSSES)
def test_threads_agree_with_one_on_every_statistic(loss, method):
    model = estimator(loss, "all", n_jobs=3, **STREAMS[method]).partial_fit(*table(loss))
    assert_agrees(model, solved(loss, "all"), loss, "all")


@pytest.mark.parametrize("feature", FEATURES)
def test_a_solve_on_threads_is_the_solve_on_one(feature):
    model = estimator("logistic", feature, n_jobs=3).fit(*table("logistic"))
    np.testing.assert_allclose(
        predictor(model, "logistic"), predictor(solved("logistic", feature), "logistic"), atol=1e-3
    )
    assert_agrees(model, solved("logistic", feature), "logistic", feature)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", ["varas", "skip", "ssqp"])
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_solve_by_another_method_agrees_with_the_default(request, loss, feature, method):
    needs_optimum = feature in ("standard_errors", "all")
    solver = {"method": method}
    if method != "varas":
        solver |= {"tolerance": 5e-3, "max_passes": 500 if needs_optimum else 64}
    if loss == "logistic" and method != "varas" and needs_optimum:
        reason = "random draws do not reach the tolerance even in 500 passes, and only an optimum has standard errors"
        request.applymarker(pytest.mark.xfail(strict=True, raises=AttributeError, reason=reason))
    model = estimator(loss, feature, solver=solver).fit(*table(loss))
    assert model.result_.method == method
    assert_agrees(model, solved(loss, feature), loss, feature)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", STREAMS)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_stream_goes_on_from_a_solve_with_every_statistic(loss, method):
    X, y = table(loss)
    model = estimator(loss, "all").fit(X[:4000], y[:4000]).set_params(**STREAMS[method])
    if method in ("skip", "ssqp"):
        model = estimator(loss, "all", solver={"method": method, "max_passes": 32}).fit(X[:4000], y[:4000])
    assert_agrees(model.partial_fit(X[4000:], y[4000:]), solved(loss, "all"), loss, "all")


@pytest.mark.parametrize("solver", [{}, {"method": "skip"}, {"method": "ssqp"}, {"memory": "auto"}, {"memory": "9w"}])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_job_on_two_workers_resumes_with_every_statistic(tmp_path, loss, solver):
    X, y = table(loss)
    frame = X.assign(y=y * 1, t=np.arange(ROWS))
    (folder := tmp_path / "rows").mkdir()
    model = {"loss": loss, "features": COLUMNS, "splines": {"b": 6}, "l2": "auto", "standard_errors": True}
    run = {"state": str(tmp_path / "state"), "workers": 2, "engine": "local"}
    tables = job(folder, model=model, solver=solver, run=run)
    tables["constraint"] = [{"kind": "parity", "group": "team", "bound": 0.1}]
    if solver.get("memory") == "9w":
        tables["source"]["time"] = "t"
    for number, part in enumerate((frame[:5000], frame[5000:])):
        part.to_csv(folder / f"{number}.csv", index=False)
        result = ssqp.run(tables)
    expected = solved(loss, "all").result_
    assert result.rows == {"used": ROWS, "rejected": 0}
    for name in ("a", "shop=q"):
        assert result.coefficients[name] == pytest.approx(expected.coefficients[name], abs=CLOSE[loss])
        assert result.standard_errors[name] == pytest.approx(expected.standard_errors[name], rel=0.1)
    groups = result.constraints[0]["groups"]
    assert groups["m"]["rows"] + groups["f"]["rows"] == ROWS
    assert groups["m"]["mean"] - groups["f"]["mean"] == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "given",
    [{"hash": 18, "interactions": [["shop", "team"]]}, {"solver": {"L": 1.5, "batch_size": 32}}],
    ids=["hashed", "given constants"],
)
def test_parity_needs_no_quadratic_model(loss, given):
    X, y = table(loss)
    model = estimator(loss, "parity", **given).partial_fit(X[:5000], y[:5000])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[5000:], y[5000:])
    reference = estimator(loss, "parity", **{key: value for key, value in given.items() if key != "solver"}).fit(X, y)
    assert model.result_.method == "skip"
    assert np.sqrt(np.mean((predictor(model, loss) - predictor(reference, loss)) ** 2)) < 3 * CLOSE[loss]
    assert model.result_.feasible
    groups = model.result_.constraints[0]["groups"]
    assert groups["m"]["mean"] - groups["f"]["mean"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("feature", sorted(STATISTICS))
def test_given_constants_are_refused_with_what_needs_a_quadratic_model(feature):
    with pytest.raises(ssqp.InputError, match=r"cannot go with L, mu or step_size\. Leave out L, mu and step_size, or"):
        estimator("squared", feature, solver={"L": 1.5}).partial_fit(*table("squared"))


def test_standard_errors_of_a_drifting_model_are_flagged():
    X, y = table("squared")
    drifting = y + 3 * X.a * np.sin(np.arange(ROWS) / 500)
    model = estimator("squared", "standard_errors", memory="auto").partial_fit(X, drifting)
    assert "following a drift" in model.result_.warning
    assert "warning" not in streamed("squared", "standard_errors", "kalman").result_


@cache
def with_outputs(kind, feature, method=None):
    """The solve, or else a stream that is pickled and opened again half way. With its predictions."""
    X, y = table("squared")
    options = {"features": COLUMNS, **FEATURES[feature], **STREAMS.get(method, {})}
    if kind == "softmax":
        y = np.digitize(y, [-0.4, 0.6])
        model = ssqp.ConstrainedClassifier(**options)
    else:
        model = ssqp.ConstrainedRegressor(loss="quantile", quantile=[0.25, 0.5, 0.75], **options)
    if method is None:
        model.fit(X, y)
    else:
        model = pickle.loads(pickle.dumps(model.partial_fit(X[:6000], y[:6000]))).partial_fit(X[6000:], y[6000:])
    return model, 3 * model.predict_proba(X) if kind == "softmax" else model.predict(X)


@pytest.mark.filterwarnings("ignore:Only the differences between classes")
@pytest.mark.parametrize("method", STREAMS)
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("kind", ["softmax", "quantiles"])
def test_a_stream_with_several_outputs_agrees_with_the_solve_or_is_refused(kind, feature, method):
    needs_one = feature in ("parity", "standard_errors", "all") or (kind, feature) == ("softmax", "every row")
    if needs_one or method == "kalman":
        with pytest.raises(ssqp.InputError, match=r"several outputs|one output|several classes"):
            with_outputs(kind, feature, method)
        return
    model, found = with_outputs(kind, feature, method)
    assert (model.result_.method, model.result_.feasible) == (method, True)
    assert np.sqrt(np.mean((found - with_outputs(kind, feature)[1]) ** 2)) < 0.04
