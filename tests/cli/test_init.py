"""`ssqp init` writes a job that runs."""

import json

import numpy as np
import pytest

import ssqp_stream as ssqp
from ssqp_stream.cli.init import write_job as init
from tests.support import fitted, job, least_squares, plant

FRAME = plant(240)


def test_columns_that_would_reject_most_rows_are_left_out(tmp_path, capsys):
    row = np.arange(240)
    gappy = FRAME.assign(
        rare=FRAME.a.where(row % 12 == 0) ** 2, p=FRAME.b.where(row % 5 > 1) ** 2, q=FRAME.c.where(row % 5 != 2) ** 2
    )
    gappy.to_csv(tmp_path / "t.csv", index=False)
    init(str(tmp_path / "t.csv"), "y", tmp_path / "job.toml", [])
    assert capsys.readouterr().out.splitlines()[:2] == [
        "'rare' is missing in 92% of the rows, so it is left out.",
        "'p' is missing in 40% of the rows, so it is left out.",
    ]
    expected = least_squares(gappy.drop(columns=["rare", "p"]).dropna())
    np.testing.assert_allclose(fitted(ssqp.solve(tmp_path / "job.toml")), expected, atol=1e-7)


def test_a_nested_target_is_never_its_own_feature(tmp_path):
    rows = [{"sensor": {"a": a, "b": b, "c": c}, "label": {"y": y}} for a, b, c, y in FRAME.to_numpy().tolist()]
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    init(str(tmp_path / "t.jsonl"), "label.y", tmp_path / "job.toml", [])
    listed = job(tmp_path / "t.jsonl", target="label.y", model={"features": ["sensor", "label"]})
    for tables in (tmp_path / "job.toml", listed):
        np.testing.assert_allclose(fitted(ssqp.solve(tables)), least_squares(FRAME), atol=1e-6)


@pytest.mark.parametrize(
    ("target", "settings", "said"),
    [("word", [], "rejects most of the first rows, chiefly because 'word'"), ("y", ["model.weight=w"], "does not run")],
)
def test_a_job_that_fails_its_trial_says_why(tmp_path, capsys, target, settings, said):
    FRAME.assign(word=["p", "q", "r"] * 80).to_csv(tmp_path / "t.csv", index=False)
    init(str(tmp_path / "t.csv"), target, tmp_path / "job.toml", settings)
    assert said in capsys.readouterr().out
