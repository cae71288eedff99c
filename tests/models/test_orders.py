"""A shape on a category follows its declared order, or the numbers in its labels, at levels seen or not."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.isotonic import isotonic_regression

import ssqp_stream as ssqp
from ssqp_stream.io.records import inline
from ssqp_stream.jobs.saved_model import SavedModel
from ssqp_stream.problem.level_order import in_numeric_order
from tests.support import job

ORDERS = [
    ["0-4", "5-9", "10-14"],
    ["<18", "18 - 64", "65+"],
    ["under 5", "5 to 100", "over 100"],
    ["-10", "-2.5", "3"],
    ["-20--10", "-10-0", "0-10"],
    ["(-inf, 9.5]", "(9.5, 100.0]", "(100.0, inf]"],
    ["[0,100)", "[100,200)", "[1000,2000)"],
    ["$0-$9,999", "$10,000-$99,999", "$100,000 or more"],
    ["0", "1 year", "10 years"],
    ["S-1", "S-2", "S-10"],
    ["9k-10k", "10k-50k", "100k+"],
    ["2025-12-31", "2026-01-05", "2026-02-01"],
    ["2", "10", "10+"],
]
UNKNOWN = [
    ["low", "medium", "high"],
    ["6 months", "1 year"],
    ["500", "1k"],
    ["Q4 2025", "Q1 2026"],
    ["0-10", "5-20"],
    ["1", "2", "other"],
    ["31/12/2025", "01/01/2026"],
]


@pytest.mark.parametrize("labels", ORDERS, ids=str)
@pytest.mark.parametrize("given", [{}, {"text": ["note"], "l2": 1e-10}], ids=["fixed", "terms"])
@pytest.mark.filterwarnings("error")
def test_bands_are_in_numeric_order(labels, given):
    X = pd.DataFrame({"band": labels[::-1] * 4, "note": ""})
    model = ssqp.ConstrainedRegressor(
        [ssqp.Shape("band", "increasing")], features=["band"], categorical=["band"], **given
    )
    np.testing.assert_allclose(model.fit(X, [9, 1, 3] * 4).predict(X[2::-1]), isotonic_regression([3, 1, 9]), atol=1e-4)


@pytest.mark.parametrize("labels", UNKNOWN, ids=str)
def test_other_labels_have_no_order(labels):
    assert in_numeric_order(labels) is None


@given(
    st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=9, unique=True),
    st.sampled_from(["{}-{}", "({}, {}]", "{} to {} kg"]),
)
def test_any_run_of_bands_is_in_order(edges, form):
    edges = sorted(edges)
    labels = list(map(form.format, edges, edges[1:]))
    assert in_numeric_order(sorted(labels)) == labels


@pytest.mark.parametrize("rule", [ssqp.Shape("k", "increasing"), ssqp.Ordered(["k"])])
@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_an_unknown_order_asks_for_levels(rule, verb):
    X, y = {"k": UNKNOWN[0] * 5}, [0, 5, 9] * 5
    with pytest.warns(UserWarning, match="'high', 'low' and 'medium'. Give their order in levels"):
        model = getattr(ssqp.ConstrainedRegressor([rule], categorical=["k"]), verb)(X, y)
    assert "order" in model.result_.warning
    model = getattr(ssqp.ConstrainedRegressor([rule], levels={"k": UNKNOWN[0]}), verb)(X, y)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-6)
    assert "warning" not in model.result_


@pytest.mark.parametrize(
    ("shape", "expected"), [("increasing", [1, 1, 4, 9, 17, 25, 25]), ("convex", [-2, 1, 4, 9, 17, 25, 33])]
)
@pytest.mark.parametrize("terms", [False, True])
def test_an_unseen_level_lies_between_its_neighbours(tmp_path, shape, expected, terms):
    frame = pd.DataFrame({"k": [1, 2, 3, 5] * 5, "note": "", "y": [1, 4, 9, 25] * 5})
    given = {"features": ["k"], "categorical": ["k"]} | ({"text": ["note"], "l2": 1e-10} if terms else {})
    probe = pd.DataFrame({"k": range(7), "note": ""})
    model = ssqp.ConstrainedRegressor([ssqp.Shape("k", shape)], **given).fit(frame, frame.y)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(probe), expected, atol=1e-4)
    frame.to_csv(tmp_path / "t.csv", index=False)
    result = ssqp.solve(job(tmp_path / "t.csv", {"kind": "shape", "feature": "k", "shape": shape}, model=given))
    saved = SavedModel(json.loads(json.dumps(result)))
    np.testing.assert_allclose(
        saved.fields(inline(probe.to_dict("records"), saved.schema.columns))["prediction"], expected, atol=1e-4
    )


def test_a_band_that_comes_late_takes_its_place():
    model = ssqp.ConstrainedRegressor([ssqp.Shape("k", "increasing")], categorical=["k"])
    model.partial_fit({"k": ["10-14", "20-24"] * 20}, [3, 9] * 20).partial_fit({"k": ["5-9"] * 20}, [5] * 20)
    np.testing.assert_allclose(
        model.predict({"k": ["0-4", "5-9", "10-14", "15-19", "20-24"]}), [4, 4, 4, 6.5, 9], atol=1e-6
    )
