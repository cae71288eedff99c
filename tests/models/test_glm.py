"""Weights, offsets, exposure and standard errors under each loss, against statsmodels."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

import ssqp_stream as ssqp
from tests.support import command, fitted, job, plant, write_job

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, var_power=1.5),
}
TRUTH = np.array([0.4, -0.3, 0.2])
pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")


def portfolio(loss, count=4000, seed=0):
    """The noise grows with a, so only robust errors are right."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=count), "b": rng.normal(size=count), "o": rng.normal(0, 0.4, count)})
    frame = frame.assign(w=rng.uniform(0.5, 2, count), e=rng.uniform(0.1, 3, count))
    z, spread = frame[["a", "b"]] @ TRUTH[:2] + TRUTH[2] + frame.o, 0.3 + 0.5 * frame.a.abs()
    mean = np.exp(z) * frame.e
    draws = {
        "logistic": lambda: 1 * (rng.logistic(size=count) < z),
        "poisson": lambda: rng.poisson(mean * rng.gamma(spread**-2, spread**2)),
        "gamma": lambda: mean * rng.gamma(spread**-2, spread**2),
        "tweedie": lambda: rng.gamma(rng.poisson(mean / 2), 2.0),
    }
    return frame.assign(y=draws.get(loss, lambda: z + spread * rng.normal(size=count))())


def roles(loss):
    return {"weight": "w", "offset": "o"} | ({"exposure": "e"} if loss in ("poisson", "gamma", "tweedie") else {})


def reference(loss, frame):
    exposure = frame.e if "exposure" in roles(loss) else None
    model = sm.GLM(frame.y, frame[["a", "b"]].assign(one=1.0), FAMILIES[loss], frame.o, exposure, var_weights=frame.w)
    return model.fit(cov_type="HC0", tol=1e-12)


def estimator(loss, *constraints, **given):
    given = {"features": ["a", "b"], "standard_errors": True} | roles(loss) | given
    if loss == "logistic":
        return ssqp.ConstrainedClassifier(list(constraints), **given)
    return ssqp.ConstrainedRegressor(list(constraints), loss=loss, **given)


def errors(result):
    return np.array(list(result["standard_errors"].values()), float)


@pytest.mark.parametrize("loss", FAMILIES)
def test_jobs_and_estimators_match_statsmodels(loss, tmp_path):
    frame = portfolio(loss)
    frame.to_parquet(path := tmp_path / "d.parquet")
    exact, model = reference(loss, frame), estimator(loss).fit(frame, frame.y)
    tables = job(path, model={"loss": loss, "features": ["a", "b"], "standard_errors": True} | roles(loss))
    for result in (ssqp.solve(tables, workers=2, engine="local", worker_memory=0), model.result_):
        assert result.status == "optimal"
        np.testing.assert_allclose(fitted(result), exact.params, atol=2e-6)
        np.testing.assert_allclose(errors(result), exact.bse, rtol=1e-4)
    later = frame.drop(columns=["w", "y"])
    predicted = model.predict_proba(later)[:, 1] if loss == "logistic" else model.predict(later)
    np.testing.assert_allclose(predicted, exact.fittedvalues, rtol=1e-5, atol=1e-5)
    resumed = pickle.loads(pickle.dumps(estimator(loss).fit(frame[:1500], frame.y[:1500])))
    for result in (ssqp.run(tables), resumed.partial_fit(frame[1500:], frame.y[1500:]).result_):
        assert (np.abs(fitted(result) - exact.params) < 0.1 * exact.bse).all()
        np.testing.assert_allclose(errors(result), exact.bse, rtol=0.05)


@pytest.mark.slow
def test_the_command_predicts_with_exposure_and_needs_no_weight(tmp_path):
    frame = portfolio("tweedie", 500)
    bad = frame[:3].assign(e=[0, 1, 1], w=[1, -1, 1], o=[0, 0, np.nan])
    pd.concat([frame, bad]).to_csv(tmp_path / "d.csv", index=False)
    frame.drop(columns=["w", "y"]).to_csv(tmp_path / "new.csv", index=False)
    write_job(tmp_path / "job.toml", job("d.csv", model={"loss": "tweedie"} | roles("tweedie")))
    result = json.loads(command("solve", "job.toml", "--json", "-o", "m.json", cwd=tmp_path).stdout)
    assert (list(result["coefficients"]), len(result["rejections"]["reasons"])) == (["a", "b"], 3)
    printed = command("predict", "m.json", "new.csv", cwd=tmp_path).stdout.split()[1:]
    np.testing.assert_allclose(np.array(printed, float), reference("tweedie", frame).fittedvalues, rtol=1e-5)


@settings(max_examples=15)
@given(st.sampled_from(["gamma", "tweedie"]), st.floats(-12, 12), st.floats(-6, 6), st.sampled_from([0.0, 1e8]))
def test_units_and_offsets_change_nothing(loss, target_unit, unit, shift):
    frame = portfolio(loss, 600)
    plain = estimator(loss).fit(frame, frame.y)
    scaled = estimator(loss).fit(frame.assign(a=frame.a * 10**unit, b=frame.b + shift), frame.y * 10**target_unit)
    assert scaled.result_.status == "optimal"
    np.testing.assert_allclose(scaled.coef_ * [10**unit, 1], plain.coef_, atol=1e-5)
    np.testing.assert_allclose(errors(scaled.result_)[:2] * [10**unit, 1], errors(plain.result_)[:2], rtol=1e-4)


@pytest.mark.parametrize("loss", ["gamma", "tweedie", "quantile"])
@pytest.mark.parametrize("way", [{"memory": "auto"}, {"solver": {"method": "skip"}}, {}])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_new_losses_stream_under_each_method(loss, way, unit):
    frame = portfolio(loss, 20_000)
    model = estimator(loss, standard_errors=False, **way, offset=None if loss == "quantile" else "o")
    y = frame.y - frame.o if loss == "quantile" else frame.y
    found = model.partial_fit(frame, y * unit).coef_ / (unit if loss == "quantile" else 1)
    np.testing.assert_allclose(found, TRUTH[:2], atol=0.06)


@pytest.mark.parametrize("quantile", [0.05, 0.5, 0.9])
def test_quantiles_match_the_linear_program(quantile):
    frame = plant(3000).assign(y=lambda own: own.y + np.random.default_rng(1).gamma(3, size=3000))
    X, y = frame[list("abc")], frame.y
    exact, theirs = (
        QuantileRegressor(quantile=quantile, alpha=0).fit(X, y),
        sm.QuantReg(y, X.assign(one=1)).fit(quantile),
    )
    model = ssqp.ConstrainedRegressor(loss="quantile", quantile=quantile, standard_errors=True).fit(X, y)
    ours, least = (mean_pinball_loss(y, own.predict(X), alpha=quantile) for own in (model, exact))
    assert least <= ours <= min(least + model.result_.delta / 4, 1.001 * least)
    assert (np.abs(fitted(model.result_) - theirs.params) < 0.4 * theirs.bse).all()
    np.testing.assert_allclose(errors(model.result_), theirs.bse, rtol=0.25)


def test_huber_matches_statsmodels():
    frame = plant(5000).assign(y=lambda own: own.y + np.random.default_rng(1).standard_t(2, 5000))
    X = frame[list("abc")]
    theirs = sm.RLM(frame.y, X.assign(one=1)).fit(tol=1e-12, conv="coefs")
    model = ssqp.ConstrainedRegressor(loss="huber", delta=1.345 * theirs.scale, standard_errors=True).fit(X, frame.y)
    np.testing.assert_allclose(fitted(model.result_), theirs.params, atol=1e-5)
    np.testing.assert_allclose(errors(model.result_), theirs.bse, rtol=0.06)


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_errors_are_those_of_the_model_that_binding_constraints_leave(verb):
    frame = plant(2000, noise=1.0).assign(d=lambda own: np.sin(own.index), twin=lambda own: np.cos(own.index))
    limits = [ssqp.CoefficientBounds(upper={"a": 1.0, "d": 9}), ssqp.Ordered(["c", "b"])]
    X = frame.drop(columns="y").assign(again=frame.twin)
    model = getattr(ssqp.ConstrainedRegressor(limits, standard_errors=True), verb)(X, frame.y)
    left = sm.OLS(frame.y - frame.a, X[["d", "twin"]].assign(both=frame.b + frame.c, one=1.0)).fit(cov_type="HC0").bse
    found, expected = model.standard_errors_, {"a": 0, "b": left.both, "c": left.both, "d": left.d}
    assert (found.pop("twin"), found.pop("again"), model.result_.pinned) == (None, None, ["a"])
    assert found == pytest.approx(expected | {"intercept": left.one}, rel=1e-4)


@pytest.mark.slow
def test_errors_under_a_curved_constraint_match_the_spread_of_refits():
    frames = [plant(400, seed, noise=2.0) for seed in range(300)]
    fits = [
        ssqp.ConstrainedRegressor([ssqp.NormBound(2.0)], standard_errors=True).fit(own[list("abc")], own.y)
        for own in frames
    ]
    spread = np.std([fitted(own.result_) for own in fits], axis=0)
    np.testing.assert_allclose(np.mean([errors(own.result_) for own in fits], axis=0), spread, rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "verb", "count"),
    [
        ("squared", "fit", 1000),
        ("tweedie", "fit", 1000),
        ("squared", "partial_fit", 80_000),
        ("logistic", "partial_fit", 5000),
    ],
)
def test_intervals_cover(loss, verb, count):
    """The longest stream is past the rows that wait to be measured."""
    results = [
        getattr(estimator(loss), verb)(own := portfolio(loss, count, seed), own.y).result_ for seed in range(300)
    ]
    assert 0.93 <= np.mean([np.abs(fitted(own) - TRUTH) <= 1.96 * errors(own) for own in results]) <= 0.97


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"exposure": "a"}, "exposure multiplies"),
        ({"power": 1.5}, 'belongs to loss = "tweedie"'),
        ({"loss": "tweedie", "power": 2}, "between 1 and 2"),
        ({"loss": "quantile", "quantile": 1}, "between 0 and 1"),
        ({"weight": "y"}, "cannot also be"),
        ({"weight": "wieght"}, "no column"),
        ({"l2": "often"}, "l2 cannot be"),
        ({"standard_errors": True, "key": "a"}, "cannot go with standard_errors"),
    ],
)
def test_what_does_not_fit_together_is_refused(data, model, message):
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.run(job(data, model=model))


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_level_with_no_claims_has_no_standard_error(loss, verb):
    frame = portfolio(loss).assign(k=["a"] * 3990 + ["z"] * 10)
    frame.loc[3990:, "y"] = 0
    found = getattr(estimator(loss, features=["a", "b", "k"]), verb)(frame, frame.y).result_.standard_errors
    assert found.pop("k=z") is None
    np.testing.assert_allclose(list(found.values()), reference(loss, frame[:3990]).bse, rtol=1e-3)


@pytest.mark.parametrize("verb", [ssqp.solve, ssqp.run])
def test_rows_of_weight_0_do_not_narrow_the_errors(tmp_path, verb):
    frame = portfolio("squared", 30_000)
    frame.loc[:25_000, ["w", "y"]] = 0, 1e6
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    result = verb(job(path, model={"features": ["a", "b"], "standard_errors": True} | roles("squared")))
    np.testing.assert_allclose(errors(result), reference("squared", frame[25_001:]).bse, rtol=0.02)


def test_a_mean_loss_on_selected_rows_keeps_their_exposure():
    frame = portfolio("poisson")
    fits = [
        estimator("poisson", ssqp.MeanLossBound(bound=5, **chosen)).fit(frame, frame.y).result_.constraints[0]["slack"]
        for chosen in ({"rows": (frame.a > 1.5).to_numpy()}, {"where": "a > 1.5"})
    ]
    own = frame[frame.a > 1.5]
    z, weights = reference("poisson", frame).params @ [own.a, own.b, 0 * own.a + 1], own.w * own.e * np.exp(own.o)
    np.testing.assert_allclose(fits, 5 - np.average(np.exp(z) - own.y * own.w / weights * z, weights=weights), 1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_column_far_from_0_takes_few_passes(loss, seed):
    frame = portfolio(loss, 600, seed)
    model = estimator(loss).fit(frame.assign(b=frame.b + 1e8), 10 * frame.y)
    assert (model.result_.status, model.result_.passes < 20) == ("optimal", True)
    np.testing.assert_allclose(model.coef_, reference(loss, frame).params[:2], atol=1e-5)
