"""Splines, shapes and penalties that are found from the rows."""

import pickle
import signal

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from sklearn.linear_model import BayesianRidge, LogisticRegressionCV, RidgeCV

import ssqp_stream as ssqp
from benchmarks.models import california, fitted_curve
from tests.support import command, fitted, job, needs_data, required, wait_for_rows, write_job

SIGNS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def wavy(count=1500, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.uniform(18, 80, count), "z": rng.normal(size=count)})
    return frame.assign(y=np.sin(frame.age / 8) + frame.age / 30 + 0.5 * frame.z + noise * rng.normal(size=count))


def effect(model, ages):
    return model.predict(pd.DataFrame({"age": ages, "z": 0.0}))


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(list(SIGNS)), min_size=1, max_size=2, unique_by=lambda own: SIGNS[own][0]),
    st.sampled_from([4, 40, 1500]), st.sampled_from([1, 3, 12, 40]), st.sampled_from(["fit", "partial_fit"]),
)  # fmt: skip
def test_a_shape_holds_far_beyond_the_data(shape, count, size, verb):
    frame = wavy(count)
    model = ssqp.ConstrainedRegressor([ssqp.Shape("age", shape)], splines={"age": size})
    values = effect(getattr(model, verb)(frame[["age", "z"]], frame.y), np.linspace(-200, 300, 2001))
    assert model.result_.feasible
    assert all((sign * np.diff(values, order)).min() > -1e-9 for order, sign in map(SIGNS.get, shape))


def test_a_monotone_fit_is_the_penalised_optimum_over_b_splines():
    frame, knots = wavy(), np.array([18.0, 25, 30, 42, 55, 70, 80])
    model = ssqp.ConstrainedRegressor([ssqp.Shape("age", "increasing")], splines={"age": knots}, l2="auto")
    model.fit(frame[["age", "z"]], frame.y)
    basis, weights = BSpline(np.r_[18, 18, knots, 80, 80], np.eye(8), 2), list(model.result_.l2.values())
    control, slope = cp.Variable(8), cp.Variable()
    slopes = basis.derivative()(knots) @ control
    loss = cp.mean(cp.square(basis(frame.age) @ control + slope * frame.z.to_numpy() - frame.y.to_numpy()))
    penalty = np.array(weights[1:7]) @ cp.square(cp.diff(slopes)) + weights[7] * cp.square(slope)
    cp.Problem(cp.Minimize(loss + penalty), [slopes >= 0]).solve(cp.CLARABEL)
    assert model.result_.constraints[0]["binding"]
    np.testing.assert_allclose(effect(model, knots), basis(knots) @ control.value, atol=1e-5)


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
@pytest.mark.parametrize(("unit", "shift"), [(1.0, 0.0), (1e-6, 0.0), (1e5, 1.7e12)])
def test_smoothness_is_found_in_any_units(verb, unit, shift):
    frame, ages = wavy(), np.linspace(20, 78, 200)
    X = frame.assign(age=frame.age * unit + shift)[["age", "z"]]
    for y, truth, allowed in ((frame.y, np.sin(ages / 8), 0.035), (frame.y - np.sin(frame.age / 8), 0, 0.02)):
        model = getattr(ssqp.ConstrainedRegressor(splines={"age": 40}), verb)(X, y)
        assert np.sqrt(np.mean((effect(model, ages * unit + shift) - truth - ages / 30) ** 2)) < allowed


def test_a_wild_value_and_ties_waste_no_knots():
    frame = wavy(5000)
    frame.loc[:2000, ["age", "y"]] = np.c_[np.full(2001, 18.0), np.sin(18 / 8) + 0.6 + 0.5 * frame.z[:2001]]
    frame.loc[0, "age"], ages = 99_999, np.linspace(20, 78, 200)
    model = ssqp.ConstrainedRegressor(splines={"age": 12}).fit(frame[["age", "z"]], frame.y)
    assert np.abs(effect(model, ages) - np.sin(ages / 8) - ages / 30).mean() < 0.04


def test_bands_cover_the_true_curve():
    covered = []
    for seed in range(60):
        frame = wavy(800, seed)
        model = ssqp.ConstrainedRegressor(splines={"age": 15}, standard_errors=True).fit(frame[["age", "z"]], frame.y)
        ages, effects, errors = map(np.array, model.result_.curves["age"].values())
        truth = np.sin(ages / 8) + ages / 30
        covered.append(np.mean(np.abs(effects - truth + truth.mean()) <= 1.96 * errors))
    assert 0.92 < np.mean(covered) < 0.99


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "gamma", "quantile"])
@pytest.mark.slow
def test_a_sorted_file_gives_one_curve_solved_streamed_or_resumed(tmp_path, loss):
    frame, rng = wavy(40_000).sort_values("age"), np.random.default_rng(1)
    draws = {
        "logistic": 1 * (frame.y > 1 + rng.logistic(size=len(frame))),
        "poisson": rng.poisson(np.exp(frame.y - 1)),
        "gamma": np.exp(frame.y),
    }
    frame.assign(y=draws.get(loss, frame.y)).to_csv(tmp_path / "d.csv", index=False)
    model = {"loss": loss, "splines": {"age": 12}, "standard_errors": True}
    tables = job(tmp_path / "d.csv", {"kind": "shape", "feature": "age", "shape": "increasing"}, model=model)
    solved, streamed, state = ssqp.solve(tables), ssqp.run(tables), {"run.state": str(tmp_path / "state")}
    ours, theirs = (own.curves["age"] for own in (streamed, solved))
    assert (solved.status, ours["values"][-1]) == ("optimal", frame.age.max())
    np.testing.assert_allclose(ours["effects"], theirs["effects"], atol=max(theirs["standard_errors"]))
    assert streamed.standard_errors["z"] == pytest.approx(solved.standard_errors["z"], rel=0.15)
    ssqp.run(
        tables,
        state | {"run.checkpoint_every": 1e-4},
        callback=lambda own: own.version == 5 and signal.raise_signal(signal.SIGTERM),
    )
    np.testing.assert_allclose(fitted(ssqp.run(tables, state)), fitted(streamed), atol=1e-9)


@pytest.mark.parametrize("shape", [["increasing"], ["decreasing", "convex"], ["concave"]])
def test_a_shape_on_a_category_uses_its_order_and_its_spacing(shape):
    doses, means = np.array([1, 2, 5, 10, 20.0]), np.array([3.0, 1, 2, 0.5, 4, -7])
    X = pd.DataFrame({"dose": pd.Categorical([*doses, None], doses, ordered=True)})
    model, own = (
        ssqp.ConstrainedRegressor([ssqp.Shape("dose", shape)], missing_level=True).fit(X, means),
        cp.Variable(6),
    )
    slopes = cp.diff(own[:5]) / np.diff(doses)
    rules = [sign * (slopes, cp.diff(slopes))[order - 1] >= 0 for order, sign in map(SIGNS.get, shape)]
    cp.Problem(cp.Minimize(cp.sum_squares(own - means)), rules).solve(cp.CLARABEL)
    np.testing.assert_allclose(model.predict(X), own.value, atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "given", "message"),
    [
        (("age", ["increasing", "decreasing"]), {}, "its opposite"),
        (("age", "rising"), {}, "no shape 'rising'"),
        (("age", "convex"), {"interactions": [["age", "z"]]}, "also in an interaction"),
        (("age", "convex"), {"splines": {"z": 5}, "categorical": ["z"]}, "needs a feature of numbers"),
        (("age", "convex"), {"splines": {"age": 5}, "solver": {"L": 2.0}}, "splines cannot go with L, mu or step_size"),
    ],
)
def test_a_shape_that_cannot_be_kept_is_refused(shape, given, message):
    frame = wavy(100)
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.ConstrainedRegressor([ssqp.Shape(*shape)], **given).partial_fit(frame[["age", "z"]], frame.y)


def noisy(count, width, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count + 5000, width)) + 0.5 * rng.normal(size=(count + 5000, 1))
    z = X @ rng.normal(0, 0.2, width)
    return X[:count], z[:count], X[count:], z[count:], rng


@pytest.mark.parametrize(("count", "width"), [(120, 60), (50, 80), (3000, 10)])
@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_an_automatic_l2_does_as_well_as_cross_validation_in_any_units(count, width, verb):
    X, z, later, truth, rng = noisy(count, width)
    y, units = z + rng.normal(size=count), 10 ** rng.uniform(-4, 4, width)
    model = pickle.loads(pickle.dumps(getattr(ssqp.ConstrainedRegressor(l2="auto"), verb)(X * units + 50 * units, y)))
    ours = np.mean((model.predict(later * units + 50 * units) - truth) ** 2)
    peers = [
        np.mean((own.fit(X, y).predict(later) - truth) ** 2)
        for own in (RidgeCV(np.logspace(-3, 4, 50)), BayesianRidge())
    ]
    assert ours < 1.1 * max(peers)


def test_an_automatic_l2_gives_separable_classes_a_finite_fit():
    X, z, later, truth, rng = noisy(80, 50)
    y, chances = 2 * z > rng.logistic(size=80), 1 / (1 + np.exp(-2 * truth))
    ours = ssqp.ConstrainedClassifier(l2="auto").fit(X, y)
    peer = LogisticRegressionCV(Cs=20, scoring="neg_log_loss", l1_ratios=[0], use_legacy_attributes=False).fit(X, y)
    mine, theirs = (np.mean((own.predict_proba(later)[:, 1] - chances) ** 2) for own in (ours, peer))
    assert (ours.result_.status, mine < 1.15 * theirs) == ("optimal", True)


@needs_data
def test_a_curve_of_300_california_rows_does_not_run_wild():
    splits = [california(300, seed) for seed in range(10)]
    assert np.mean([np.mean((fitted_curve(a).predict(b[["MedInc"]]) - b.MedHouseVal) ** 2) for a, b in splits]) < 0.715


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "count"),
    [(20_000, 5), pytest.param(300, 20, marks=pytest.mark.xfail(strict=True, reason="0.6977 against pyGAM's 0.6965"))],
)
def test_a_california_curve_has_pygam_s_error_or_less(rows, count):
    pygam, errors = required("pygam"), []
    for train, test in (california(rows, seed) for seed in range(count)):
        peer = pygam.LinearGAM(pygam.s(0, constraints=["monotonic_inc", "concave"]))
        fits = fitted_curve(train), peer.fit(train[["MedInc"]], train.MedHouseVal)
        errors.append([np.mean((own.predict(test[["MedInc"]]) - test.MedHouseVal) ** 2) for own in fits])
    ours, theirs = np.mean(errors, axis=0)
    assert ours <= theirs


def test_the_plot_and_the_page_draw_each_curve(tmp_path, service, page):
    name = "<b>$age$</b>"
    parity = {"kind": "parity", "group": "team", "bound": 9}
    frame = wavy().rename(columns={"age": name}).assign(team=["<i>", "b", "c"] * 500)
    frame.to_csv(tmp_path / "d.csv", index=False)
    tables = job("d.csv", parity, model={"splines": {name: 8, "z": 4}, "standard_errors": True})
    done = command("solve", write_job(tmp_path / "solve.toml", tables), "--plot", "p.svg", cwd=tmp_path)
    assert ("standard error" in done.stdout, "<i>" in done.stdout) == (True, True)
    assert (tmp_path / "p.svg").read_text().count("PolyCollection") == 2
    _, port = service(tables | {"source": {"uri": "d.csv", "follow": True}})
    wait_for_rows(port, 1500)
    page.on("pageerror", (errors := []).append)
    page.goto(f"http://127.0.0.1:{port}")
    page.locator("#curves canvas").nth(1).wait_for()
    assert (name in page.inner_text("#curves"), "<i>" in page.inner_text("#groups"), errors) == (True, True, [])
    assert "±" in page.inner_text("#values")
