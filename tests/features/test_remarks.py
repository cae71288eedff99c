"""No column is dropped, or fitted as what it is not, without a word."""

import json
import tomllib
import unicodedata

import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from ssqp_stream.cli.init import write_job as init
from tests.support import command, fitted, job, least_squares, plant, write_job

FRAME = plant(60)
MIXED = FRAME.assign(
    id=range(1, 61),
    zip=[f"{1000 + 37 * (k % 9):05}" for k in range(60)],
    customerId=[k * k % 17 for k in range(60)],
    share=[f"{k % 13}%" for k in range(60)],
    price=[f"{'$€'[k % 2]}{k % 11}" for k in range(60)],
    shop=[f"s{k % 3}" for k in range(60)],
    gap=None,
)


@pytest.mark.parametrize(("verb", "flags"), [("solve", []), ("run", ["--json"])])
@pytest.mark.slow
def test_the_commands_name_columns_that_are_left_out_or_look_like_codes(tmp_path, verb, flags):
    MIXED.to_csv(tmp_path / "t.csv")
    done = command(verb, write_job(tmp_path / "job.toml", job("t.csv")), *flags)
    said = " ".join((done.stderr if flags else done.stdout).split())
    for words in (
        "as not numeric: shop.",
        "as empty: gap.",
        "as an index or unnamed: Unnamed: 1.",
        "like an index: id.",
        "like a postal or other code: zip.",
        "like an identifier: customerId.",
        "12% is read as 0.12",
        "amounts in $ and €",
    ):
        assert words in said


def test_columns_that_are_not_listed_are_named_and_a_plain_table_has_no_notes(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    assert "notes" not in ssqp.solve(job(tmp_path / "t.csv")).model
    notes = ssqp.solve(job(tmp_path / "t.csv", model={"features": ["a"]})).model["notes"]
    assert notes == ["Left out, as not listed in features: b and c."]


@pytest.mark.parametrize("name", [None, "plot"])
@pytest.mark.parametrize("writer", ["to_parquet", "to_feather"])
def test_a_pandas_index_is_no_feature(tmp_path, writer, name):
    getattr(FRAME.set_axis(pd.Index(np.arange(60) ** 2, name=name)), writer)(tmp_path / "t.data")
    np.testing.assert_allclose(fitted(ssqp.solve(job(tmp_path / "t.data"))), least_squares(FRAME), atol=1e-8)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("mark", [-99.99, -9.99, -999.999, 9999.9, -8888, 1e20])
def test_a_gap_mark_is_flagged_and_can_then_be_listed(tmp_path, mark, kind):
    FRAME.assign(a=FRAME["a"].mask(np.arange(60) % 20 == 0, mark).astype(kind)).to_parquet(
        path := tmp_path / "t.parquet"
    )
    assert ssqp.solve(job(path)).model["notes"][0].startswith(f"In 'a', {mark:.12g} may mean no value")
    assert ssqp.solve(job(path, source={"missing": [mark]})).rows == {"used": 57, "rejected": 3}


@pytest.mark.parametrize(
    "model", [{}, {"levels": {"k": ["bar", "cafe\u0301"]}}, {"interactions": [["a", "k"]], "l2": 1e-9}]
)
def test_an_accent_is_one_level_however_it_is_typed(tmp_path, model):
    levels, results = np.array(["bar", "caf\u00e9", "bar", "cafe\u0301"])[np.arange(60) % 4], []
    for own in (levels, [unicodedata.normalize("NFC", level) for level in levels]):
        FRAME.assign(k=own).to_csv(tmp_path / "t.csv", index=False)
        results.append(ssqp.solve(job(tmp_path / "t.csv", model={"features": ["a", "k"], **model})))
    assert results[0].rows["used"] == 60
    assert dict(results[0].coefficients) == pytest.approx(dict(results[1].coefficients))


def test_init_leaves_out_codes_and_says_so(tmp_path, capsys):
    MIXED.to_csv(tmp_path / "t.csv", index=False)
    init(str(tmp_path / "t.csv"), "y", tmp_path / "job.toml", [])
    assert tomllib.loads((tmp_path / "job.toml").read_text())["model"]["features"] == [*"abc", "share", "price"]
    said = capsys.readouterr().out
    assert all(name in said for name in ("'id'", "'zip'", "'customerId'", "shop"))


@pytest.mark.slow
def test_init_takes_what_it_asks_for(tmp_path):
    (tmp_path / "t.csv").write_text("a,y\n" + "".join(f'{a},"{1000 * a + 1:,}"\n' for a in (3, 1, 4, 2)))
    assert "pass --set source.decimal=VALUE" in command("init", "t.csv", "--target", "y", cwd=tmp_path).stderr
    keys = ["source.decimal=.", "solver.seed=2", "constraint.kind=bounds", "constraint.upper={ a = 2000 }"]
    command("init", "t.csv", "--target", "y", *(f"--set={key}" for key in keys), cwd=tmp_path)
    np.testing.assert_allclose(fitted(ssqp.solve(tmp_path / "job.toml")), [1000, 1], atol=1e-6)


@pytest.mark.slow
def test_any_heading_gives_valid_toml_and_no_raw_control_character(tmp_path):
    names = ["a\x7fb", "\x1b[31mred", 'q"\\{x}', "\x9b2J\U0001f600"]
    FRAME.set_axis(names, axis=1).assign(**{"t\x07": "x"}).to_parquet(tmp_path / "t\x1b.parquet")
    said = [command("init", "t\x1b.parquet", "--target", "4", cwd=tmp_path)]
    assert tomllib.loads((tmp_path / "job.toml").read_text("utf-8"))["model"]["features"] == names[:3]
    said += [command(*own, "job.toml", cwd=tmp_path) for own in (["solve"], ["check"], ["run", "--set=model.target=z"])]
    assert [own.returncode for own in said] == [0, 0, 0, 2]
    assert not {*"\x7f\x1b\x9b\x07"} & {*"".join(own.stdout + own.stderr for own in said)}


@pytest.mark.slow
def test_check_says_how_sure_it_is(tmp_path):
    (tmp_path / "t.csv").write_text("a;b;y\nMark;Stück;Euro\n1,5;2;3\n2;1;5\n4;4;4\n")
    path = write_job(tmp_path / "job.toml", job("t.csv", source={"decimal": ","}))
    found = json.loads(command("check", path, "--json").stdout)
    assert [found["certainty"][key] for key in ("delimiter", "decimal", "skip")] == ["sure", "given", "guess"]
    assert "but line 2 could be" in found["doubts"][0]


def test_lags_of_a_long_chunk_are_made_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("ssqp_stream.features.lags._MOST_VALUES", 600)
    (frame := plant(2000)).to_csv(tmp_path / "t.csv", index=False)
    result = ssqp.solve(job(tmp_path / "t.csv", model={"lags": {"a": [1, 400]}}))
    lagged = frame.assign(one=frame["a"].shift(1), far=frame["a"].shift(400)).dropna()
    np.testing.assert_allclose(fitted(result), least_squares(lagged), atol=1e-8)
