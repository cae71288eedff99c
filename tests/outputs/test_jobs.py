"""Several outputs in jobs: results, saved models, requests and sinks."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import log_loss

import ssqp_stream as ssqp
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.jobs.saved_model import saved_model
from tests.outputs.tables import LABELS, classes, frame_of, notes, pinball, spreading
from tests.serving.events import events, joined_job, served
from tests.support import command, job, read_log, request, stop, wait_for_rows, write_job

SOFTMAX = {"loss": "softmax"}
QUANTILES = {"loss": "quantile", "quantile": [0.1, 0.5, 0.9]}


def predictions(result, path):
    """By the model as it would be saved, with its outputs in order."""
    found = np.concatenate(list(saved_model(json.loads(json.dumps(result))).predict(SourceSpec(uri=str(path)))))
    return found[:, np.argsort(result.outputs)]


@pytest.mark.parametrize("loss", ["softmax", "logistic"])
def test_a_solve_is_the_estimators(tmp_path, loss):
    X, y = classes()
    frame_of(X, y).to_csv(path := tmp_path / "rows.csv", index=False)
    cap = {"kind": "mean_loss", "bound": 0.4, "output": "ash"}
    result = ssqp.solve(job(path, cap, model={"loss": loss, "l2": 0.01}), workers=2, engine="local")
    model = ssqp.ConstrainedClassifier(ssqp.MeanLossBound(bound=0.4, output="ash"), l2=0.01).fit(X, y)
    assert (result.status, result.outputs) == ("optimal", LABELS.tolist())
    np.testing.assert_allclose(predictions(result, path), model.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("solver", [{}, {"method": "skip"}])
def test_a_resumed_stream_gains_classes_on_two_workers(tmp_path, solver):
    X, y = classes(24_000)
    kept = np.isin(y, ["elm", "cedar"]) | (np.arange(len(y)) > 2000)
    frame = frame_of(X, y)[kept]
    (folder := tmp_path / "rows").mkdir()
    run = {"state": str(tmp_path / "state"), "workers": 2, "engine": "local"}
    log = {"uri": str(tmp_path / "iterates.parquet")}
    for number, part in enumerate([frame[:500], frame[500:9000], frame[9000:]]):
        part.assign(y=part.y.str.upper() if number == 2 else part.y).to_csv(folder / f"{number}.csv", index=False)
        result = ssqp.run(job(folder, model=SOFTMAX, solver=solver, run=run, sink=[log]))
    assert result.rows == {"used": len(frame), "rejected": 0}
    assert (result.outputs[:2], len(result.outputs)) == (["cedar", "elm"], 4)
    best = ssqp.ConstrainedClassifier().fit(X[kept], y[kept]).result_.objective
    assert log_loss(frame.y, predictions(result, folder)) < best + 0.003
    last = pq.read_table(log["uri"]).to_pylist()[-1]
    assert (dict(last["intercepts"]), last["coefficients"]) == (result.intercepts, result.coefficients)


def test_listed_classes_keep_their_order_and_reject_others(tmp_path):
    X, y = classes()
    frame_of(X, np.where(np.arange(len(y)) == 5, "yew", y)).to_csv(path := tmp_path / "rows.csv", index=False)
    result = ssqp.run(job(path, model=SOFTMAX | {"classes": LABELS[::-1].tolist()}))
    assert (result.outputs, result.rows["rejected"]) == (LABELS[::-1].tolist(), 1)


@pytest.mark.parametrize("options", [{}, {"hash": 14}])
@pytest.mark.parametrize("mode", [ssqp.run, ssqp.solve])
def test_text(tmp_path, mode, options):
    X, y = notes(3000, words=400)
    X.assign(y=y).to_parquet(path := tmp_path / "rows.parquet")
    log = {"uri": str(tmp_path / "iterates.jsonl")}
    result = mode(job(path, model=SOFTMAX | {"text": ["note"], "l2": 1e-3, **options}, sink=[log]))
    assert (LABELS[predictions(result, path).argmax(axis=1)] == y).mean() > 0.8
    assert read_log(tmp_path / "iterates.jsonl")[-1]["intercepts"] == result.intercepts


@pytest.mark.parametrize("mode", [ssqp.run, ssqp.solve])
def test_quantiles(tmp_path, mode):
    X, y = spreading(12_000)
    frame_of(X, y).to_parquet(path := tmp_path / "rows.parquet")
    result = mode(job(path, model=QUANTILES, run={"workers": 2, "engine": "local"}))
    best = ssqp.ConstrainedRegressor(**QUANTILES).fit(X, y).predict(X)
    shares = QUANTILES["quantile"]
    assert pinball(y, predictions(result, path), shares) == pytest.approx(pinball(y, best, shares), rel=1e-3)
    assert [entry["name"] for entry in result.constraints] == ["non_crossing"]


@pytest.mark.parametrize("model", [SOFTMAX, QUANTILES])
def test_predictions_are_served_before_their_labels_come(tmp_path, model):
    frame = events(2500)
    if model is SOFTMAX:
        frame["y"] = LABELS[np.digitize(frame.y, [-0.3, 0.5])]
    result, scores = served(tmp_path, joined_job(tmp_path, frame, model=model))
    table = pd.DataFrame(scores.prediction.tolist())
    assert (scores.id.tolist(), list(table)) == (frame.id.tolist(), result.outputs)
    if model is SOFTMAX:
        assert (scores["class"] == table.idxmax(axis=1)).all()
        assert (scores["class"] == frame.y)[500:].mean() > 0.7
        assert result.objective == pytest.approx(log_loss(frame.y, table), rel=0.05)
    else:
        np.testing.assert_allclose(table.gt(frame.y, axis=0)[500:].mean(), model["quantile"], atol=0.03)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"classes": ["a", "b"]}, 'belongs to loss = "softmax"'),
        (QUANTILES | {"interval": 0.9}, "interval cannot go with several outputs"),
        (QUANTILES | {"key": "c"}, "key cannot go with several outputs"),
        ({"loss": "logistic"}, "needs two classes"),
    ],
)
def test_refusals(tmp_path, model, message):
    frame_of(*spreading(200)).to_csv(path := tmp_path / "rows.csv", index=False)
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.run(job(path, model=model))


@pytest.mark.slow
def test_the_commands(tmp_path):
    X, y = classes()
    X[3, 0] = np.nan
    frame_of(X, np.where(y == "ash", "=ash", y)).to_csv(path := tmp_path / "rows.csv", index=False)
    tables = job(path, model=SOFTMAX | {"splines": {"b": 5}})
    solved = command("solve", write_job(tmp_path / "job.toml", tables), "--output", tmp_path / "model.json")
    assert "(intercept)[elm]" in solved.stdout
    assert "b[1][elm]" not in solved.stdout
    found = pd.read_csv(io.StringIO(command("predict", tmp_path / "model.json", path).stdout))
    assert list(found) == ["prediction[=ash]", "prediction[beech]", "prediction[cedar]", "prediction[elm]", "class"]
    assert found.isna().all(axis=1).to_numpy().nonzero()[0].tolist() == [3]
    assert (found["class"].str.lstrip("'=") == y).mean() > 0.6
    assert not found["class"].str.startswith("=").any()


@pytest.mark.slow
def test_a_live_job_on_ray_meets_a_class_and_is_constrained_on_it(service, tmp_path, page):
    X, y = classes(6000)
    frame = frame_of(X, y)
    first = frame[:2000][frame.y[:2000] != "elm"]
    first.to_csv(path := tmp_path / "rows.csv", index=False)
    tables = job(path, model=SOFTMAX | {"l2": 1e-3}, source={"follow": True}, run={"engine": "ray"})
    process, port = service(tables)
    assert wait_for_rows(port, len(first))["outputs"] == ["ash", "beech", "cedar"]
    frame[2000:].to_csv(path, index=False, header=False, mode="a")
    model = wait_for_rows(port, len(first) + 4000)
    status, answer = request(port, "/predict", [dict(zip("abcd", X[0], strict=True)), {"a": None}])
    z = np.array([X[0] @ [model["coefficients"][f"{name}[{label}]"] for name in "abcd"] for label in LABELS])
    odds = np.exp(z + list(model["intercepts"].values()))
    assert (status, answer["classes"]) == (200, [LABELS[odds.argmax()], None])
    assert answer["predictions"] == [pytest.approx(dict(zip(LABELS, odds / odds.sum(), strict=True))), None]
    page.goto(f"http://127.0.0.1:{port}")
    page.get_by_text("(intercept)[elm]").wait_for()
    assert request(port, "/constraints", {"kind": "bounds", "name": "cap", "upper": 0.1, "output": "elm"})[0] < 300
    assert max(stop(process).coefficients[f"{name}[elm]"] for name in "abcd") <= 0.1
