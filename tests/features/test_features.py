import io
import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from sklearn.linear_model import LogisticRegression

import ssqp_stream as ssqp
from benchmarks.datasets import DATA, stream, table
from benchmarks.reference import exact_fit, squared_loss
from tests.support import command, fitted, job, least_squares, needs_data, plant, write_job


def numbered(last):
    return list(range(1, last + 1))


@needs_data
@pytest.mark.parametrize(
    ("name", "file", "target", "features"),
    [
        ("gas", "tables/gas_turbine.csv", -1, numbered(9)),
        ("california", "tables/california_housing.csv", "MedHouseVal", None),
        ("casp", "tables/casp_protein.txt", "column_10", None),
        ("power", "tables/power_plant.txt", 5, None),
        ("naval", "tables/naval.txt", -2, numbered(16)),
        ("year", "tables/msd_1176x90_raw.csv", 1, None),
        ("air", "streams/AirQualityUCI.csv", "CO(GT)", [4, 7, 9, 11, 12, "T", "RH", "AH"]),
        ("beijing", "streams/beijing_pm25.csv", "pm2.5", ["DEWP", "TEMP", "PRES", "Iws", "Is", "Ir"]),
        ("elec2", "streams/elec2.csv", "class", None),
        ("kdd", "tables/kdd04_bio_train.parquet", "target", "all but the ids"),
    ],
)
@pytest.mark.slow
def test_real_files_as_they_lie(name, file, target, features):
    X, y = stream(name) if file.startswith("streams") else table(name)
    if name == "kdd":
        features = list(pd.read_parquet(DATA / file).columns.drop(["EXAMPLE_ID", "BLOCK_ID", "target"]))
    source = {"missing": ["-200"]} if name == "air" else {}
    result = ssqp.solve(
        job(DATA / file, target=target, source=source, model={"features": features} if features else {})
    )
    assert result.rows["used"] == len(y)
    assert squared_loss(X, y, result.x, result.intercept) == pytest.approx(
        squared_loss(X, y, *exact_fit(X, y)), rel=1e-6
    )


@needs_data
@pytest.mark.slow
def test_a_model_from_adult_data_predicts_on_adult_test(tmp_path):
    columns = [1, 5, 6, 9, 10, 11, 13, 14]
    tables = job(DATA / "tables/adult.data", target=15, model={"features": columns, "loss": "logistic", "l2": 1e-4})
    assert command("solve", write_job(tmp_path / "job.toml", tables), "-o", tmp_path / "m.json").returncode == 0
    ours = pd.read_csv(io.StringIO(command("predict", tmp_path / "m.json", DATA / "tables/adult.test").stdout))
    options = {"header": None, "skipinitialspace": True, "na_values": "?", "names": numbered(15)}
    train, test = (
        pd.read_csv(DATA / f"tables/adult.{end}", skiprows=int(end == "test"), **options) for end in ("data", "test")
    )
    train, known = train.dropna(subset=columns), test[columns].notna().all(axis=1)
    X = pd.get_dummies(pd.concat([train, test[known]])[columns].rename(columns=str), drop_first=True).astype(float)
    peer = LogisticRegression(C=1e4 / len(train), solver="newton-cholesky", tol=1e-10).fit(X[: len(train)], train[15])
    np.testing.assert_allclose(ours["prediction"][known], peer.predict_proba(X[len(train) :])[:, 1], atol=1e-4)
    assert ours["prediction"][~known].isna().all()
    assert (ours["class"][known] == test[15][known].str.rstrip(".")).mean() > 0.8


def test_categories_late_levels_and_order(tmp_path):
    frame = plant(60_000)
    frame["grade"] = np.append(np.resize(["low", "mid", "High"], 59_990), ["top"] * 10)
    frame["y"] += frame["grade"].map({"low": 0, "mid": 2, "High": 1, "top": 5})
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert ssqp.solve(job(tmp_path / "t.csv")).model["left_out"] == ["grade"]
    order = {"kind": "ordered", "features": ["grade=low", "grade=mid", "grade=high"]}
    result = ssqp.solve(job(tmp_path / "t.csv", order, model={"features": ["a", "b", "c", "grade"]}))
    steps = [result.coefficients[f"grade={level}"] for level in ("low", "mid", "top")]
    np.testing.assert_allclose(steps, [-1.5, 0, 3.5], atol=0.1)
    declared = ssqp.solve(job(tmp_path / "t.csv", model={"levels": {"grade": ["low", "mid", "high"]}}))
    assert declared.rejections["reasons"] == {"'grade' has a level that the model does not know": 10}


@pytest.mark.slow
def test_lags_survive_a_crash_and_reach_predict(tmp_path):
    frame = plant(3000)
    frame.to_csv(tmp_path / "t.csv", index=False)
    tables = job(
        tmp_path / "t.csv",
        model={"lags": {"y": 2, "a": [3]}},
        run={"state": str(tmp_path / "state"), "checkpoint_every": 1e-4},
    )
    with pytest.raises(ZeroDivisionError):
        ssqp.run(tables, callback=lambda iterate: 1 / (iterate.rows["used"] < 500))
    result = ssqp.run(tables)
    shifted = frame.assign(y1=frame["y"].shift(1), y2=frame["y"].shift(2), a3=frame["a"].shift(3))
    np.testing.assert_allclose(fitted(result), least_squares(shifted.dropna()), atol=1e-9)
    (tmp_path / "m.json").write_text(json.dumps(result))
    predicted = pd.read_csv(io.StringIO(command("predict", tmp_path / "m.json", tmp_path / "t.csv").stdout))[
        "prediction"
    ]
    np.testing.assert_allclose(predicted, shifted.drop(columns="y").to_numpy() @ result.x + result.intercept)


@pytest.mark.slow
def test_a_class_label_cannot_run_as_a_formula(tmp_path):
    frame = plant(200, noise=2)
    frame.assign(y=np.where(frame["y"] > 0, "=1+1", "@no")).to_csv(tmp_path / "t.csv", index=False)
    result = ssqp.solve(job(tmp_path / "t.csv", model={"loss": "logistic", "positive": "=1+1"}))
    assert result.coefficients["a"] > 0
    (tmp_path / "m.json").write_text(json.dumps(result))
    assert set(
        pd.read_csv(io.StringIO(command("predict", tmp_path / "m.json", tmp_path / "t.csv").stdout))["class"]
    ) == {"'=1+1", "'@no"}


@pytest.mark.parametrize("method", [ssqp.run, ssqp.solve])
def test_mostly_rejected_rows_stop_the_job(tmp_path, method):
    plant().assign(b=lambda frame: frame["b"].where(frame["b"] > 1)).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(ssqp.InputError, match="because 'b' is missing"):
        method(job(tmp_path / "t.csv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_saved_on_windows(data, encoding):
    data.with_name("job.toml").write_bytes(
        ("# größe\n" + tomli_w.dumps(job("data.csv"))).replace("\n", "\r\n").encode(encoding)
    )
    assert ssqp.solve(data.with_name("job.toml")).status == "optimal"


@pytest.mark.slow
def test_init_then_check(tmp_path):
    frame = plant().assign(same=lambda f: f["a"], flat=1, city="Oslo")
    frame.loc[::50, "b"] = -200
    frame.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    assert command("init", "t.csv", "--target", "Y", cwd=tmp_path).returncode == 0
    assert '# missing = ["-200"]' in (tmp_path / "job.toml").read_text()
    found = json.loads(command("check", "job.toml", "--json", cwd=tmp_path).stdout)
    columns = found["columns"]
    assert (found["detected"]["delimiter"], found["detected"]["decimal"]) == (";", ",")
    assert (
        columns["b"]["sentinels"],
        columns["same"]["duplicate_of"],
        columns["flat"]["constant"],
        columns["city"]["role"],
    ) == ([-200], "a", True, "left out")
    with (tmp_path / "job.toml").open("a") as file:
        file.write('[[constraint]]\nkind = "bounds"\nlower = 1\nupper = 0\n')
    done = command("check", "job.toml", cwd=tmp_path)
    assert (done.returncode, "cannot hold" in done.stdout) == (3, True)
