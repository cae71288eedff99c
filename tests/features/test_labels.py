"""A typed or listed label is itself. Only a text table's cells are guessed at, and the result says where."""

import datetime as dt
import io
import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ssqp_stream as ssqp
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.jobs.saved_model import SavedModel
from tests.support import ROOT, job

AWKWARD = [
    ["EU", "NA", "AS"],
    ["AA", "Aa", "aa"],
    ["250", "250.0", "250.00"],
    ["1", "01", "001"],
    ["null", "?", "N/A"],
    ["etc", "etc.", "None"],
    ["true", "True", "1"],
    ["1,000", "1000", "1.000"],
]
MEANS = [0.0, 5.0, 9.0]


def rows(labels):
    return pd.DataFrame({"k": labels * 40, "y": MEANS * 40})


def predictions(result, path):
    return np.concatenate(list(SavedModel(json.loads(json.dumps(result))).predict(SourceSpec(uri=str(path)))))


@pytest.mark.parametrize("labels", AWKWARD, ids=str)
@pytest.mark.parametrize("given", [{}, {"interactions": [["k", "one"]]}], ids=["fixed", "terms"])
def test_a_frame_keeps_its_labels_apart(labels, given):
    X = rows(labels)[["k"]].assign(one=1.0)
    model = ssqp.ConstrainedRegressor(categorical=["k"], **given).fit(X, MEANS * 40)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), MEANS * 40, atol=1e-6)


@pytest.mark.parametrize("labels", AWKWARD, ids=str)
@pytest.mark.parametrize("way", ["parquet", "json", "listed", "exact_labels"])
@pytest.mark.parametrize("verb", [ssqp.solve, ssqp.run])
def test_a_job_keeps_typed_or_listed_labels_apart(tmp_path, labels, way, verb):
    frame = rows(labels)
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_json(tmp_path / "t.json", orient="records", lines=True)
    path = tmp_path / f"t.{way if way in ('parquet', 'json') else 'csv'}"
    model = {"levels": {"k": labels}} if way == "listed" else {"categorical": ["k"]}
    result = verb(job(path, model=model, source={"exact_labels": way == "exact_labels", "decimal": "."}))
    assert "notes" not in result.model
    for file in ("t.csv", "t.parquet") if "1,000" not in labels else ("t.parquet",):
        np.testing.assert_allclose(predictions(result, tmp_path / file), frame.y, atol=1e-6)


def test_a_text_table_says_what_it_has_guessed(tmp_path):
    late = pd.DataFrame({"k": ["HIGH", "NA"], "y": [9.0, 1.0]})
    pd.concat([*[rows(["low", "mid", "High"])] * 3000, late]).to_csv(tmp_path / "t.csv", index=False)
    result = ssqp.solve(job(tmp_path / "t.csv", model={"features": ["k"]}))
    assert (result.rows["rejected"], len(result.coefficients)) == (1, 2)
    assert [note.split(" To keep")[0] for note in result.model["notes"]] == [
        "In 'k', 'NA' is read as missing.",
        "In 'k', these spellings are read as one: 'HIGH' and 'High'.",
    ]


def test_a_hash_says_that_it_ignores_case():
    with pytest.warns(UserWarning, match="read as one: 'AA', 'Aa' and 'aa'"):
        ssqp.ConstrainedRegressor(hash=10).fit(rows(AWKWARD[1])[["k"]], MEANS * 40)


def test_a_model_of_typed_rows_reads_a_text_table_s_gaps(tmp_path):
    pd.DataFrame({"k": ["a", "b", None] * 40, "y": MEANS * 40}).to_parquet(tmp_path / "t.parquet")
    (tmp_path / "t.csv").write_text("k,z\na,1\nB,1\nNA,1\n,1\n")
    result = ssqp.solve(job(tmp_path / "t.parquet", model={"features": ["k"], "missing_level": True}))
    np.testing.assert_allclose(predictions(result, tmp_path / "t.csv"), [0, 5, 9, 9], atol=1e-6)


@pytest.mark.parametrize(
    "labels", [*AWKWARD[:4], ["x" * 120 + end for end in "abc"]], ids=lambda labels: labels[1][-6:]
)
@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
def test_no_group_escapes_its_bound(labels, verb):
    X = pd.DataFrame({"a": np.tile([0.0, 2.0, 1.0], 40) + np.sin(np.arange(120)), "k": labels * 40})
    model = getattr(ssqp.ConstrainedRegressor([ssqp.Parity("k", 0.1)], features=["a"]), verb)(X, X.a)
    assert np.ptp(pd.Series(model.predict(X)).groupby(X.k).mean()) == pytest.approx(0.1)


def test_a_text_table_names_a_group_that_it_takes_for_a_gap(tmp_path):
    frame = pd.DataFrame({"a": np.sin(np.arange(150_000)), "k": ["EU", "AS"] * 74_950 + ["NA"] * 100})
    frame.assign(y=frame.a).to_csv(tmp_path / "t.csv", index=False)
    tables = job(tmp_path / "t.csv", {"kind": "parity", "group": "k", "bound": 0.1})
    assert "'NA' is read as missing, and is in no group" in ssqp.solve(tables).model["notes"][-1]
    tables["source"]["exact_labels"] = True
    assert list(ssqp.solve(tables).constraints[0]["groups"]) == ["AS", "EU", "NA"]


def test_typed_keys_classes_and_conditions_are_taken_as_they_are(tmp_path):
    frame = rows(["7", "007", "NA"]).assign(a=np.sin(np.arange(120)), label=["NA", "EU", "EU", "EU"] * 30)
    frame.to_parquet(path := tmp_path / "t.parquet")
    keyed = ssqp.run(job(path, model={"key": "k", "features": ["a"]}))
    assert {key: round(model["intercept"], 6) for key, model in keyed.models.items()} == {"7": 0, "007": 5, "NA": 9}
    classed = ssqp.solve(job(path, target="label", model={"loss": "logistic", "features": [], "positive": "NA"}))
    assert classed.intercept == pytest.approx(np.log(1 / 3), abs=1e-5)
    for where, count in (("k = 'NA'", 40), ("label <> 'EU'", 30), ("k IS NOT NULL", 120)):
        assert ssqp.solve(job(path, source={"where": where}, model={"features": ["a"]})).rows["used"] == count


NOON = dt.datetime(2026, 1, 1, 12)
EQUALS = {
    "small": [[0, 1], [0.0, 1.0], [False, True], [Decimal("0.00"), Decimal(1)], [np.float32(-0.0), np.uint8(1)]],
    "long": [[10**15, 12345678901], [1e15, 12345678901.0], [Decimal("1E+15"), Decimal("12345678901.0")]],
    "fractions": [[0.5, 1.25], [Decimal("0.50"), Decimal("1.250")], [np.float32(0.5), np.float16(1.25)]],
    "singles": [[np.float32(0.1), np.float32(2.7)], [float(np.float32(0.1)), float(np.float32(2.7))]],
    "times": [
        [NOON, NOON.replace(hour=13)],
        [pd.Timestamp(NOON).as_unit("ns"), pd.Timestamp("2026-01-01 13:00").as_unit("s")],
    ],
    "zones": [
        [pd.Timestamp(hour, unit="h", tz="UTC").tz_convert(zone) for hour in (5, 6)] for zone in ("UTC", "Asia/Tokyo")
    ],
}


@pytest.mark.parametrize("kind", EQUALS)
@pytest.mark.parametrize("given", [{}, {"hash": 12}, {"text": ["note"]}], ids=["fixed", "hashed", "terms"])
def test_a_value_that_equals_a_level_is_that_level(kind, given):
    def frame(values):
        return pd.DataFrame({"k": values, "note": ""})

    for first in EQUALS[kind]:
        model = ssqp.ConstrainedRegressor(features=["k"], categorical=["k"], **given).fit(frame(first * 5), [2, 7] * 5)
        model = pickle.loads(pickle.dumps(model))
        for later in EQUALS[kind]:
            np.testing.assert_allclose(model.predict(frame(later)), [2, 7], atol=1e-5)
            assert model.predict_one({"k": later[1], "note": ""}) == pytest.approx(7, abs=1e-5)


@pytest.mark.parametrize("levels", [[True, False], [1, 0], [1.0, 0.0], np.array([1, 0])], ids=str)
def test_listed_levels_may_have_another_type_than_their_column(levels):
    for column in ([True, False], [1, 0], [1.0, 0.0]):
        model = ssqp.ConstrainedRegressor(levels={"k": levels}).fit({"k": column}, [2, 7])
        assert (model.intercept_, *model.coef_) == pytest.approx((2, 5))


@pytest.mark.parametrize("labels", [["10115", "20095", "80331"], ["1", "2", "3+"]])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, lambda X: pa.table(X).to_pylist()])
def test_strings_of_digits_are_a_category(labels, make):
    X = make({"k": labels * 40})
    with pytest.warns(UserWarning, match="Fitted as categories, since they are strings: 'k'"):
        model = ssqp.ConstrainedRegressor(features=["k"]).fit(X, [3, 9, 1] * 40)
    np.testing.assert_allclose(model.predict(X), [3, 9, 1] * 40, atol=1e-6)


def test_strings_that_are_amounts_stay_numbers_and_say_so():
    with pytest.warns(UserWarning, match="Fitted as numbers, though they are strings: 'k'"):
        model = ssqp.ConstrainedRegressor().fit(pd.DataFrame({"k": ["$1.50", "$2", "$1,000"]}), [3, 4, 2000])
    assert model.coef_ == pytest.approx([2])


def test_a_stray_word_among_a_record_s_numbers_costs_only_its_row(tmp_path):
    records = [{"k": k, "y": 2 * k} for k in range(50)] + [{"k": "oops", "y": 1}]
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, records)))
    result = ssqp.solve(job(tmp_path / "t.jsonl", model={"features": ["k"]}))
    assert (result.coefficients, result.rows["rejected"]) == (pytest.approx({"k": 2}), 1)


def test_a_constraint_finds_a_level_that_comes_later_in_another_case():
    model = ssqp.ConstrainedRegressor([ssqp.CoefficientBounds(upper={"k=oslo": 1})], categorical=["k"])
    model.partial_fit({"k": ["Bern", "Lima"] * 20}, [0, 3] * 20).partial_fit({"k": ["Oslo", "Bern"] * 20}, [9, 0] * 20)
    assert np.diff(model.predict({"k": ["Bern", "Oslo"]})) == pytest.approx(1)


def test_a_model_that_stores_no_rule_keeps_the_former_one(tmp_path):
    saved = json.loads((ROOT / "tests/fixtures/model-1-labels.json").read_text())
    pd.read_json(io.StringIO('[{"k": "HIGH."}, {"k": "007"}, {"k": "NA"}]'), dtype=False).to_parquet(
        tmp_path / "t.parquet"
    )
    np.testing.assert_allclose(predictions(saved, tmp_path / "t.parquet"), [9, 5, np.nan], atol=1e-6)
