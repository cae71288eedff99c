"""Standard errors of ordinary models, against statsmodels' HC0."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ssqp_stream as ssqp
from tests.support import job

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": RNG.normal(size=3000), "g": RNG.choice(list("ABC"), 3000), "h": RNG.choice(list("pq"), 3000)}
)
FRAME["y"] = FRAME.x * (1 + (FRAME.g == "B")) + (FRAME.g == "C") * (FRAME.h == "q") + RNG.normal(size=3000)


def by_our_names(values):
    names = values.index.str.replace(r"\[(?:T\.)?(\w+)\]", r"=\1", regex=True).str.replace(":", "*")
    return dict(zip(names.str.replace("Intercept", "intercept"), values, strict=True))


@pytest.mark.parametrize(
    ("formula", "features", "interactions"),
    [
        ("x * g", ["x", "g"], [["x", "g"]]),
        ("g * h", ["g", "h"], [["g", "h"]]),
        ("g + x:g", ["g"], [["x", "g"]]),
        ("x + x:g", ["x"], [["x", "g"]]),
        ("x * g * h", ["x", "g", "h"], [["x", "g"], ["x", "h"], ["g", "h"], ["x", "g", "h"]]),
    ],
)
@pytest.mark.parametrize("way", ["fit", "partial_fit", "solve", "run"])
def test_interactions(tmp_path, formula, features, interactions, way):
    exact = smf.ols(f"y ~ {formula}", FRAME).fit(cov_type="HC0")
    given = {"features": features, "interactions": interactions, "standard_errors": True}
    if way in ("solve", "run"):
        FRAME.to_csv(tmp_path / "t.csv", index=False)
        result = getattr(ssqp, way)(job(tmp_path / "t.csv", model=given))
    else:
        model = getattr(ssqp.ConstrainedRegressor(**given), way)(FRAME, FRAME.y)
        result = pickle.loads(pickle.dumps(model)).result_
    assert result.coefficients | {"intercept": result.intercept} == pytest.approx(by_our_names(exact.params), abs=1e-6)
    assert result.standard_errors == pytest.approx(by_our_names(exact.bse), rel=0.01)
    assert "warning" not in result


def test_asking_for_errors_changes_no_prediction_under_a_bound_on_every_coefficient():
    models = (
        ssqp.ConstrainedRegressor(
            ssqp.CoefficientBounds(upper=0.2), features=["x", "g"], interactions=[["x", "g"]], standard_errors=asked
        )
        for asked in (False, True)
    )
    np.testing.assert_allclose(*(model.fit(FRAME, FRAME.y).predict(FRAME) for model in models), atol=1e-6)


@pytest.mark.parametrize("cause", ["empty", "weightless", "no claims"])
@pytest.mark.parametrize("way", ["fit", "partial_fit", "solve"])
def test_an_unsound_reference_is_passed_over(tmp_path, cause, way):
    frame = FRAME.assign(y=np.random.default_rng(1).poisson(1 + 1.0 * (FRAME.g == "C")), w=1.0)
    others = frame[frame.g != "A"]
    exact = smf.glm("y ~ g", others, family=sm.families.Poisson()).fit(cov_type="HC0")
    frame = others if cause == "empty" else frame
    frame = frame.assign(
        **{
            "w" if cause == "weightless" else "y": lambda rows: (
                rows["w" if cause == "weightless" else "y"] * (rows.g != "A")
            )
        }
    )
    given = {"features": ["g"], "levels": {"g": list("ABC")}, "weight": "w", "loss": "poisson", "standard_errors": True}
    if way == "solve":
        frame.to_csv(tmp_path / "t.csv", index=False)
        result = ssqp.solve(job(tmp_path / "t.csv", model=given))
    else:
        result = getattr(ssqp.ConstrainedRegressor(**given), way)(frame, frame.y).result_
    assert result.coefficients["g=C"] == pytest.approx(exact.params.iloc[1], abs=1e-3)
    assert result.standard_errors["g=C"] == pytest.approx(exact.bse.iloc[1], rel=0.02)


def test_a_shape_keeps_its_order_when_the_reference_moves():
    band = pd.Categorical(["mid", "high"] * 10, ["low", "mid", "high"], ordered=True)
    model = ssqp.ConstrainedRegressor([ssqp.Shape("band", "increasing")]).fit(
        pd.DataFrame({"band": band}), [-4, -1] * 10
    )
    low, mid, high = model.predict({"band": ["low", "mid", "high"]})
    assert (mid, high) == pytest.approx((-4, -1))
    assert low <= mid + 1e-9


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
@pytest.mark.filterwarnings("ignore:A few rows")
def test_high_leverage_is_named_where_hc3_is_far_larger(verb):
    frame = pd.concat([FRAME.assign(z=RNG.normal(size=3000))] * 30, ignore_index=True)
    frame.loc[[40, 80_000], "g"] = "rare"
    frame.loc[50_000, "z"] = 900.0
    exact = smf.ols("y ~ x + z + g", frame).fit()
    larger = {name for name, ratio in by_our_names(exact.HC3_se / exact.HC0_se).items() if ratio > 1.2}
    result = getattr(ssqp.ConstrainedRegressor(features=["x", "z", "g"], standard_errors=True), verb)(
        frame, frame.y
    ).result_
    assert {name for name in result.coefficients if repr(name) in result.warning} == larger == {"z", "g=rare"}
