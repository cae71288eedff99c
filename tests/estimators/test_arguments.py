"""An argument of the wrong kind is refused by its name, and a setting that would be ignored is named."""

import numpy as np
import polars as pl
import pytest

import ssqp_stream as ssqp
from tests.support import job

X = np.random.default_rng(0).integers(0, 3, (60, 3)).astype(float)
Y = X[:, 0] + 5.0 * (X[:, 2] == 1)
WRONG = [
    {"categorical": [True, False]},
    {"categorical": "x1"},
    {"features": [0, True]},
    {"weight": True},
    {"hash": True},
    {"levels": ["x1"]},
    {"splines": {"x0": True}},
    {"interactions": ["x0", "x1"]},
    {"fit_intercept": "no"},
    {"standard_errors": "false"},
    {"l1": True},
    {"l1": "heavy"},
    {"l2": True},
    {"delta": "wide"},
    {"memory": True},
    {"random_state": np.random.RandomState(0)},
    {"solver": "skip"},
]


@pytest.mark.parametrize("given", WRONG, ids=lambda given: str(given)[:40])
@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_an_argument_of_the_wrong_kind(given, verb):
    with pytest.raises(ssqp.InputError, match=next(iter(given))):
        getattr(ssqp.ConstrainedRegressor(**given), verb)(X, Y)


@pytest.mark.parametrize("mask", [[False, False, True], np.array([False, False, True])])
def test_a_mask_chooses_columns_as_in_scikit_learn(mask):
    assert ssqp.ConstrainedRegressor(categorical=mask).fit(X, Y).coef_names_ == ["x0", "x1", "x2=1", "x2=2"]


def test_a_polars_frame_that_arrow_cannot_take():
    frame = pl.DataFrame({"x": [1, 2, 3], "shop": ["p", "q", "q"]})
    with pytest.raises(ssqp.InputError, match=r"X\.collect\(\)"):
        ssqp.ConstrainedRegressor().fit(frame.lazy(), [1, 3, 4])
    with pytest.raises(ssqp.InputError, match="'x' has the type Int128"):
        ssqp.ConstrainedRegressor().fit(frame.cast({"x": pl.Int128}), [1, 3, 4])


@pytest.mark.parametrize(
    ("given", "verb", "name"),
    [
        ({"memory": 10}, "fit", "memory"),
        ({"delta": 1.0}, "fit", "delta"),
        ({"hash": 8}, "fit", "hash"),
        ({"solver": {"tolerance": 1e-3}}, "partial_fit", "tolerance"),
    ],
)
def test_an_ignored_parameter_is_named(given, verb, name):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        model = getattr(ssqp.ConstrainedRegressor(**given), verb)(X, Y)
    np.testing.assert_allclose(model.coef_, np.linalg.lstsq(X - X.mean(axis=0), Y, rcond=None)[0], atol=1e-6)


def test_a_job_names_its_ignored_keys(data, caplog):
    ssqp.run(
        {"source": {"uri": str(data)}, "filter": {"input": "a", "desired": "y", "taps": 2}, "solver": {"memory": 9}}
    )
    ssqp.run(job(data, model={"positive": "yes"}, run={"spill": "/nowhere"}))
    assert [text.split(" has no effect")[0] for text in caplog.messages if "no effect" in text] == [
        "[solver] memory",
        "[model] positive",
        "[run] spill",
    ]


@pytest.mark.parametrize(
    "table", [{"run": {"workers": True}}, {"model": {"features": [True]}}, {"solver": {"seed": False}}]
)
def test_true_is_not_a_number_in_a_job(data, table):
    with pytest.raises(ssqp.InputError, match="takes no true or false"):
        ssqp.run(job(data, **table))
