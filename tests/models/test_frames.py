"""Data frames as they are."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

import ssqp_stream as ssqp
from tests.support import fitted, job, least_squares, plant

SIZES = ["S", "M", "L"]
FRAME = plant(600).assign(
    size=np.resize(SIZES, 600), town=np.resize(["x", "y", None, "x"], 600), code=np.resize([7, 3], 600)
)
FRAME["y"] += (FRAME["size"] == "L") - 2 * FRAME.town.isna() + (FRAME.code == 7)
X, Y = FRAME.drop(columns="y"), FRAME.y
NAMES = ["a", "b", "c", "size=M", "size=L", "town=y", "town=(missing)", "code=7"]
EXPECTED = least_squares(
    pd.get_dummies(FRAME.fillna({"town": "(missing)"}), columns=["size", "town", "code"], prefix_sep="=")[[*NAMES, "y"]]
)
FRAMES = {
    "pandas": lambda: X.astype({"size": pd.CategoricalDtype(SIZES, True), "code": "category"}),
    "pandas, objects": lambda: X.astype({"size": pd.CategoricalDtype(SIZES, True), "code": str, "town": object}).astype(
        {"code": "category"}
    ),
    "polars": lambda: (
        pl.from_pandas(X).cast({"size": pl.Enum(SIZES), "code": pl.String}).cast({"code": pl.Categorical})
    ),
}


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_columns_are_read_by_their_types(make, verb):
    model = getattr(ssqp.ConstrainedRegressor(missing_level=True), verb)(make(), Y)
    assert model.coef_names_ == NAMES
    np.testing.assert_allclose(fitted(model.result_), EXPECTED, atol=1e-7)
    np.testing.assert_allclose(model.predict(X[X.columns[::-1]]), model.predict(make()))


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_a_frame_needs_no_parameter_and_a_gap_names_its_mend(make):
    with pytest.raises(ssqp.InputError, match=r"row 2 of X, 'town' is missing\. Set missing_level"):
        ssqp.ConstrainedRegressor().fit(make(), Y)
    assert cross_val_score(ssqp.ConstrainedRegressor(), make()[["a", "b", "size"]], Y).min() > 0.85


@pytest.mark.parametrize("verb", [ssqp.solve, ssqp.run])
def test_a_job_has_the_same_missing_level(tmp_path, verb):
    FRAME.to_csv(tmp_path / "d.csv", index=False, na_rep="?")
    model = {"features": list(X), "categorical": ["code"], "levels": {"size": SIZES}, "missing_level": True}
    result = verb(job(tmp_path / "d.csv", model=model))
    assert [result.coefficients[name] for name in NAMES] == pytest.approx(EXPECTED[:-1], abs=1e-7)


@pytest.mark.parametrize("weights", ["balanced", {"up": 5.0}])
def test_class_weights_match_scikit_learn(weights):
    labels, rows = np.where(Y > 4, "up", "down"), 1.0 + X.index % 2
    ours = ssqp.ConstrainedClassifier(class_weight=weights).fit(X[list("abc")], labels, rows)
    theirs = LogisticRegression(C=np.inf, tol=1e-12, class_weight=weights).fit(X[list("abc")], labels, rows)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    with pytest.raises(ssqp.InputError, match="class_weight must be a dict whose keys"):
        ssqp.ConstrainedClassifier(class_weight={"Up": 2}).fit(X[list("abc")], labels)


def test_the_bins_of_pandas_cut_are_an_ordered_category():
    frame = pd.DataFrame({"band": pd.cut(np.arange(1, 13), [0, 3, 10, 12])})
    model = ssqp.ConstrainedRegressor([ssqp.Shape("band", "increasing")]).fit(frame, [3] * 3 + [1] * 7 + [9] * 2)
    assert list(model.coef_names_) == ["band=(3, 10]", "band=(10, 12]"]
    np.testing.assert_allclose(model.predict(frame), [1.6] * 10 + [9] * 2, atol=1e-6)


@pytest.mark.parametrize("given", [{}, {"fit_intercept": False}, {"text": ["note"], "l2": 1e-9}])
@pytest.mark.parametrize("rule", [ssqp.Shape("size", "increasing"), ssqp.Ordered(["size"])])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_declared_order_is_not_the_alphabet_s(library, rule, given):
    order = ["small", "medium", "large"]
    sizes = order * 4
    frame = pd.DataFrame({"size": pd.Categorical(sizes, order, ordered=True), "note": ["same"] * 12})
    if library == "polars":
        frame = pl.DataFrame({"size": pl.Series(sizes, dtype=pl.Enum(order)), "note": ["same"] * 12})
    frame = frame if "text" in given else frame[["size"]]
    model = pickle.loads(pickle.dumps(ssqp.ConstrainedRegressor([rule], **given).fit(frame, [3, 1, 9] * 4)))
    np.testing.assert_allclose(model.predict(frame), [2, 2, 9] * 4, atol=1e-3)
