"""A stream whose features or levels change between runs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import ssqp_stream as ssqp
from tests.support import fitted, job, least_squares, plant, read_log


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Adds a file, and runs the job on the same state."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "in").mkdir()

    def run(frame, *constraints, solver=None, **model):
        if frame is not None:
            frame.to_csv(folder / f"{len(list(folder.iterdir()))}.csv", index=False)
        sinks = [{"uri": "log.jsonl"}, {"uri": "log.parquet"}]
        return ssqp.run(job("in", *constraints, model=model, solver=solver or {}, run={"state": "state"}, sink=sinks))

    return run


def with_sites(count, seed, sites):
    frame = plant(count, seed).assign(site=np.resize(list(sites), count))
    return frame.assign(y=frame.y + frame.site.map({"n": 0, "s": 1, "q": -2}))


@pytest.mark.parametrize("first", [{"levels": {"site": ["n", "s"]}}, {"categorical": ["site"]}])
def test_features_or_levels_change_between_runs(rerun, tmp_path, first):
    parts = [with_sites(500, 0, "ns"), with_sites(300, 1, "nsq"), with_sites(300, 2, "nsq")]
    rerun(parts[0], **first)
    rerun(parts[1], **(first if "categorical" in first else {"levels": {"site": list("nsq")}}))
    result = rerun(parts[2], features=["site", "b", "a"], levels={"site": list("nqs")})
    assert (result.rows["used"], list(result.coefficients)) == (1100, ["site=q", "site=s", "b", "a"])
    expected = least_squares(pd.get_dummies(pd.concat(parts))[["site_q", "site_s", "b", "a", "y"]])
    np.testing.assert_allclose(fitted(result), expected, atol=1e-9)
    assert "c" in pd.read_parquet(tmp_path / "log.parquet").coefficients[0]
    assert read_log(tmp_path / "log.jsonl")[-1] == result


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_earlier_rows_say_nothing_of_a_new_feature(rerun, offset):
    old, new = plant(2000), plant(400, seed=1)
    new["c"] += offset
    before = rerun(old.drop(columns="c"))
    result = rerun(new, features=["a", "c", "b"])
    # The earlier rows have an intercept of their own.
    design = pd.concat([old.assign(c=0.0, old=1.0), new.assign(c=new.c - offset, old=0.0)])[["a", "c", "b", "old", "y"]]
    expected = least_squares(design)
    np.testing.assert_allclose(result.x, expected[:3], atol=1e-6)
    assert result.intercept + offset * result.x[1] == pytest.approx(expected[-1], abs=1e-5)
    assert (before.rows["used"], result.rows["used"]) == (2000, 2400)


def test_a_change_with_no_new_rows_keeps_the_model_and_its_constraints(rerun):
    frame, cap = plant(2000).assign(b=lambda own: own.b + 1e6), {"kind": "bounds", "upper": {"a": 1.5}}
    rerun(frame, cap, features=["a", "b"])
    dropped, added = rerun(None, cap, features=["a"]), rerun(None, cap, features=["a", "c"])
    np.testing.assert_allclose(fitted(dropped), [1.5, (frame.y - 1.5 * frame.a).mean()], atol=1e-7)
    np.testing.assert_allclose(fitted(added), [1.5, 0.0, dropped.intercept], atol=1e-7)


def test_a_classifier_drops_a_strong_feature(rerun):
    frame = plant(60_000, noise=2.0).assign(y=lambda own: 1 * (own.y > 0))
    rerun(frame, loss="logistic")
    exact = LogisticRegression(C=np.inf, tol=1e-10).fit(frame[["a", "c"]], frame.y)
    result = rerun(None, loss="logistic", features=["a", "c"])
    np.testing.assert_allclose(fitted(result), [*exact.coef_[0], *exact.intercept_], atol=0.02)


@pytest.mark.parametrize(
    ("solver", "model"),
    [
        ({"memory": "auto"}, {}),
        ({"memory": 3000}, {}),
        ({"memory": 50_000}, {}),
        ({}, {"key": "site"}),
        ({}, {"loss": "huber"}),
        ({"method": "skip"}, {}),
        ({}, {"text": ["site"]}),
        ({}, {"text": ["site"], "hash": 10}),
    ],
)
def test_every_method_goes_on(rerun, solver, model):
    old, new = (
        with_sites(6000, seed, "ns").assign(noise=np.sin(np.arange(6000)), c=lambda own: own.c + 100) for seed in (0, 1)
    )
    old["y"], new["y"] = old.y - (old.site == "s"), new.y - (new.site == "s")
    rerun(old.drop(columns="c"), solver=solver, features=["noise", "a", "b"], **model)
    kept = rerun(None, solver=solver, features=["b", "a"], **model)
    assert [kept.coefficients[name] for name in "ab"] == pytest.approx([2, -3], abs=0.15)
    result = rerun(new, solver=solver, features=["b", "c", "a"], **model)
    assert result.rows == {"used": 12_000, "rejected": 0}
    assert [result.coefficients[name] for name in "abc"] == pytest.approx([2, -3, 0.5], abs=0.1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"levels": {"site": list("snq")}}, "Keep that first"),
        ({"levels": {"site": list("ns")}}, "'site=q', so that level must stay"),
        ({"categorical": ["site", "a"]}, "learnt 'a' as a number"),
        ({"features": ["a", "bb"]}, "no column 'bb'"),
        ({"features": ["a", "y"]}, "the target"),
    ],
)
def test_a_change_that_would_mislead_is_refused_and_costs_nothing(rerun, model, message):
    before = rerun(with_sites(300, 0, "nsq"), levels={"site": list("nsq")})
    with pytest.raises(ssqp.InputError, match=message):
        rerun(None, **model)
    np.testing.assert_allclose(fitted(rerun(None, levels={"site": list("nsq")})), fitted(before))
