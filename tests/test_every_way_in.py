"""The same rows give the same model and the same predictions, however they come in."""

import json
import re
from collections import Counter
from contextlib import ExitStack
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction import DictVectorizer

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.jobs.saved_model import SavedModel
from tests import ways_in
from tests.support import job, needs_data, request, wait_for_rows
from tests.ways_in import FILES, FRAMES, ROWS, records, table

L2 = 1e-3
PLAIN = ["a", "count", "city", "floor", "open"]
CATEGORIES = ["city", "floor", "open"]
TERMS = {"features": [*PLAIN, "tags"], "categorical": CATEGORIES, "text": ["note", "title"], "l2": L2}


def usable(rows):
    return [row for row in rows if all(row[name] is not None for name in PLAIN)]


def plain_terms(row):
    levels = (f"{name}={json.dumps(row[name], ensure_ascii=False).strip(chr(34))}" for name in CATEGORIES)
    return {"a": row["a"], "count": row["count"], **dict.fromkeys(levels, 1.0)}


def all_terms(row):
    phrases = Counter()
    for name in ("note", "title"):
        words = re.findall(r"\w+", (row[name] or "").lower())
        phrases.update(f"{name}={phrase}" for phrase in (*words, *map(" ".join, pairwise(words))))
    return plain_terms(row) | phrases | {f"tags[{tag}]": value for tag, value in row["tags"].items()}


@cache
def ridge(count=ROWS):
    """The coefficients by name, the intercept, and each usable row's prediction, from the normal equations."""
    rows, vectoriser = usable(records()[:count]), DictVectorizer(sparse=False)
    X, y = vectoriser.fit_transform(map(all_terms, rows)), np.array([row["y"] for row in rows])
    centred = X - X.mean(axis=0)
    weights = np.linalg.solve(centred.T @ centred + len(y) * L2 * np.eye(X.shape[1]), centred.T @ y)
    intercept = y.mean() - X.mean(axis=0) @ weights
    return dict(zip(vectoriser.feature_names_, weights, strict=True)), intercept, X @ weights + intercept


@cache
def key_fit(key):
    """A key's first usable rows, and what least squares on all of them predicts there."""
    rows = [row for row in usable(records()) if row["store"] == key]
    X = DictVectorizer(sparse=False).fit_transform(map(plain_terms, rows))
    return rows[:50], (X @ np.linalg.lstsq(X, [row["y"] for row in rows], rcond=None)[0])[:50]


def predicted(model, rows, terms):
    coefficients = model["coefficients"]
    return [
        model["intercept"] + sum(coefficients.get(name, 0) * value for name, value in terms(row).items())
        for row in rows
    ]


def check_ridge(result, count=ROWS):
    coefficients, intercept, _ = ridge(count)
    assert dict(result.coefficients) == pytest.approx(coefficients, abs=1e-6)
    assert result.intercept == pytest.approx(intercept, abs=1e-6)


def check_one_pass(result, count=ROWS):
    """A pass of SSQP-Skip depends on the rows' order. It must find exactly the terms, and nearly the best fit."""
    coefficients, _, best = ridge(count)
    assert set(result.coefficients) == set(coefficients)
    assert (
        np.abs(predicted(result, usable(records()[:2000]), all_terms) - best[: len(usable(records()[:2000]))]).mean()
        < 0.1
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The model of one way in, for every other way to predict with."""
    return json.loads(json.dumps(ssqp.solve(job(FILES["parquet"](tmp_path_factory.mktemp("saved")), model=TERMS))))


@pytest.fixture(scope="module", params=[*FILES, "flight"])
def uri(request, tmp_path_factory):
    with ExitStack() as stack:
        if request.param == "flight":
            yield stack.enter_context(ways_in.on_flight())
        else:
            yield str(FILES[request.param](tmp_path_factory.mktemp("rows")))


def terms_job(uri, **tables):
    spread = {"features": [*PLAIN, "tags[sale]", "tags[new]"]} if str(uri).endswith(".csv") else {}
    return job(uri, model=TERMS | spread, **tables)


def check_counts(result):
    assert result.rows == {"used": len(usable(records())), "rejected": ROWS - len(usable(records()))}


def check_keys(uri):
    result = ssqp.run(job(uri, model={"features": PLAIN, "categorical": CATEGORIES, "key": "store"}))
    check_counts(result)
    assert set(result.models) == set(ways_in.KEYS)
    for key, model in result.models.items():
        rows, expected = key_fit(key)
        np.testing.assert_allclose(predicted(model, rows, plain_terms), expected, atol=1e-8)


def check_predictions(found, count=ROWS):
    found = np.array(found, float)
    assert np.isnan(found).tolist() == [not usable([row]) for row in records()[:count]]
    np.testing.assert_allclose(found[~np.isnan(found)], ridge()[2][: len(usable(records()[:count]))], atol=1e-5)


@pytest.mark.slow
def test_a_solve_of_a_source(uri):
    result = ssqp.solve(terms_job(uri), workers=3, engine="local")
    check_counts(result)
    check_ridge(result)


def test_a_stream_of_a_source(uri):
    result = ssqp.run(terms_job(uri))
    check_counts(result)
    check_one_pass(result)


@pytest.mark.slow
def test_a_source_is_scored_before_it_is_learnt(uri, tmp_path):
    sink = {"uri": str(tmp_path / "scores.parquet"), "records": "predictions"}
    ssqp.run(job(uri, model={"features": PLAIN, "categorical": CATEGORIES, "key": "store", "delay": 9}, sink=[sink]))
    scores = pq.read_table(sink["uri"]).to_pandas()
    assert (len(scores), scores.prediction.count()) == (ROWS, len(usable(records())))
    for key, mean in scores.groupby("key").prediction.mean().items():
        assert mean == pytest.approx(np.mean([row["y"] for row in usable(records()) if row["store"] == key]), abs=0.02)


@pytest.mark.slow
def test_a_constraint_over_the_rows_of_a_source(uri):
    floor = {"kind": "prediction", "lower": "a", "where": "city = 'Zürich'"}
    result = ssqp.solve(job(uri, floor, model={"features": PLAIN, "categorical": CATEGORIES}))
    rows = [row for row in usable(records()) if row["city"] == "Zürich"]
    margins = np.subtract(predicted(result, rows, plain_terms), [row["a"] for row in rows])
    assert (result.constraints[0]["rows"], margins.min()) == (len(rows), pytest.approx(0, abs=1e-7))


@pytest.mark.slow
def test_a_group_lasso_of_a_source(uri):
    """At the optimum each group's gradient has the penalty's norm, or less if the group is 0."""
    result = ssqp.solve(job(uri, model={"features": PLAIN, "categorical": CATEGORIES, "group_l1": 0.05}))
    rows = usable(records())
    errors = np.subtract(predicted(result, rows, plain_terms), [row["y"] for row in rows])
    design = pd.DataFrame([plain_terms(row) for row in rows]).fillna(0)
    for feature in PLAIN:
        names = [name for name in result.coefficients if name.partition("=")[0] == feature]
        norm = np.linalg.norm(errors @ design[names].to_numpy(float)) / len(rows)
        assert norm == pytest.approx(0.05, rel=1e-4) if result.coefficients[names[0]] else norm < 0.05


@pytest.mark.slow
def test_the_classes_of_a_source(uri):
    """At the optimum each class's probabilities add up to its count."""
    result = ssqp.solve(job(uri, target="store", model={"features": ["a", "count"], "loss": "softmax"}))
    rows = [row for row in records() if row["a"] is not None and row["count"] is not None]
    slopes = [[result.coefficients[f"{name}[{key}]"] for key in result.outputs] for name in ("a", "count")]
    odds = np.exp(np.array([[row["a"], row["count"]] for row in rows]) @ slopes + list(result.intercepts.values()))
    totals = dict(zip(result.outputs, (odds / odds.sum(axis=1, keepdims=True)).sum(axis=0), strict=True))
    assert totals == pytest.approx(Counter(row["store"] for row in rows), rel=1e-4)


@pytest.mark.slow
def test_files_that_are_cut_alike_give_the_very_same_stream(tmp_path):
    model = {"features": PLAIN, "categorical": CATEGORIES, "text": ["note", "title"], "hash": 16}
    kinds = ["csv", "json lines", "small row groups", "arrow"]
    first, *others = (ssqp.run(job(FILES[kind](tmp_path), model=model)) for kind in kinds)
    for result in others:
        np.testing.assert_allclose(result.x, first.x, atol=1e-9)


@pytest.mark.slow
def test_a_keyed_stream_of_a_source(uri):
    check_keys(uri)


@pytest.mark.slow
def test_predictions_for_a_source(uri, saved):
    if uri.endswith(".csv"):
        saved = json.loads(json.dumps(ssqp.solve(terms_job(uri))))
    found = np.concatenate(list(SavedModel(saved).predict(SourceSpec(uri=uri))))
    if uri.endswith("delta"):
        # A table's files have no order.
        np.testing.assert_allclose(np.sort(found[~np.isnan(found)]), np.sort(ridge()[2]), atol=1e-5)
    else:
        check_predictions(found)


@pytest.mark.slow
def test_kafka(broker):
    uri = ways_in.in_kafka(broker)
    check_ridge(ssqp.solve(terms_job(uri)))
    check_one_pass(ssqp.run(terms_job(uri)))
    check_keys(uri)


@pytest.mark.slow
def test_a_request_for_predictions(service, tmp_path):
    _, port = service(terms_job(FILES["parquet"](tmp_path), source={"follow": True}))
    model, rows = wait_for_rows(port, ROWS), records()[:40_000]
    status, answer = request(port, "/predict", json.dumps(rows, separators=(",", ":")).encode())
    assert (status, answer["version"]) == (200, model["version"])
    found = [value for value in answer["predictions"] if value is not None]
    np.testing.assert_allclose(found, predicted(model, usable(rows), all_terms), atol=1e-9)
    assert request(port, "/predict", usable(rows)[-1])[1]["predictions"] == pytest.approx(found[-1:])


def complete(count):
    rows = table()[:count].filter(pa.array([bool(usable([row])) for row in records()[:count]]))
    return rows.drop_columns(["y", "store"]), rows["y"].to_numpy()


@pytest.mark.parametrize("way", FRAMES)
def test_an_estimator(way):
    X, y = complete(count := 40_000)
    frame = FRAMES[way](X)
    model = ssqp.ConstrainedRegressor(**TERMS).fit(frame, y)
    check_ridge(model.result_, count)
    np.testing.assert_allclose(model.predict(frame), ridge(count)[2], atol=1e-5)
    gappy = FRAMES[way](table()[:count].drop_columns(["y", "store"]))
    streamed = ssqp.ConstrainedRegressor(**TERMS).partial_fit(gappy, table()["y"][:count].to_numpy())
    assert streamed.result_.rows["used"] == len(y)
    check_one_pass(streamed.result_, count)


@cache
def small_model():
    return ssqp.ConstrainedRegressor(**TERMS).fit(*complete(400))


@settings(max_examples=40)
@given(st.sampled_from(list(FRAMES)), st.lists(st.integers(0, 380), min_size=2, max_size=6, unique=True))
def test_any_slices_and_chunks_predict_alike(way, cuts):
    X, cuts = complete(400)[0], sorted(cuts)
    chunked = pa.concat_tables([X[start:stop] for start, stop in pairwise(cuts)])
    np.testing.assert_allclose(
        small_model().predict(FRAMES[way](chunked)), ridge(400)[2][cuts[0] : cuts[-1]], atol=1e-5
    )


@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from(list(FRAMES)), st.integers(1, 150)), min_size=1, max_size=5))
def test_a_stream_may_change_its_way_in_at_any_row(parts):
    X, y = complete(1500)
    model, start = ssqp.ConstrainedRegressor(features=PLAIN, categorical=CATEGORIES), 0
    for way, size in [*parts, ("arrow", len(y))]:
        model.partial_fit(FRAMES[way](X[start : start + size]), y[start : start + size])
        start += size
    design = DictVectorizer(sparse=False).fit_transform(map(plain_terms, usable(records()[:1500])))
    np.testing.assert_allclose(model.predict(X), design @ np.linalg.lstsq(design, y, rcond=None)[0], atol=1e-6)


def test_one_row_at_a_time():
    rows = records()[:400]
    plain = ssqp.ConstrainedRegressor(features=PLAIN, categorical=CATEGORIES)
    worded = ssqp.ConstrainedRegressor(**TERMS)
    for row in rows:
        plain.learn_one(row, row["y"])
        worded.learn_one(row, row["y"])
    design = DictVectorizer(sparse=False).fit_transform(map(plain_terms, usable(rows)))
    expected = design @ np.linalg.lstsq(design, [row["y"] for row in usable(rows)], rcond=None)[0]
    np.testing.assert_allclose([plain.predict_one(row) for row in usable(rows)], expected, atol=1e-6)
    assert set(worded.coef_names_) == set(ridge(400)[0])
    np.testing.assert_allclose([small_model().predict_one(row) for row in usable(rows)], ridge(400)[2], atol=1e-5)


@needs_data
@pytest.mark.slow
@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize("workers", [1, 2])
def test_the_text_tutorial_on_clinc150(tmp_path, workers):
    frame = pd.read_csv(DATA / "tables/clinc150.csv", keep_default_na=False)
    text = "text"
    pq.write_table(
        pa.table({text: pa.array(frame[text], pa.string()), "even_intent": frame.even_intent}), tmp_path / "t.parquet"
    )
    trusted = {"kind": "prediction", "rows": [{text: "Reset your password for the staff account"}], "upper": -3}
    lottery = {"kind": "bounds", "lower": {f"{text}=lottery": 2}}
    model = {"loss": "logistic", "features": [], "text": [text], "hash": 20}
    results = [
        ssqp.run(job(uri, trusted, lottery, target="even_intent", model=model, run={"workers": workers}))
        for uri in (DATA / "tables/clinc150.csv", tmp_path / "t.parquet")
    ]
    np.testing.assert_allclose(results[0].x, results[1].x, atol=1e-9)
