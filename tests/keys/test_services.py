"""What a keyed service needs: several columns, lags, delays, intervals, expiry and constraints on some keys."""

import json
import os

import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from ssqp_stream.io.changes import ChangeDecoder
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.jobs.saved_model import SavedModel
from ssqp_stream.solvers.keys import key_bank
from tests.keys.stores import COLUMNS, design, stores, vector
from tests.serving.events import predictions_sink, served
from tests.support import job, least_squares, read_log, request, stop, wait_for_rows

KEYED = {"features": COLUMNS, "key": "store"}


def keyed_job(folder, frame, *constraints, model=None, **tables):
    frame.to_csv(folder / "rows.csv", index=False)
    return job(folder / "rows.csv", *constraints, model=KEYED | (model or {}), **tables)


def test_a_key_of_two_columns(tmp_path):
    frame = stores(4, 100)
    pairs = {"s0": ("a|b", "c"), "s1": ("a", "b|c"), "s2": ("a", "007"), "s3": ("a\\", "c")}
    frame[["shop", "item"]] = [pairs[store] for store in frame.store]
    result = ssqp.run(keyed_job(tmp_path, frame, model={"key": ["shop", "item"]}))
    assert set(result.models) == {"a\\|b|c", "a|b\\|c", "a|7", "a\\\\|c"}
    found = next(SavedModel(result).predict(SourceSpec(uri=str(tmp_path / "rows.csv"))))
    for _, rows in frame.groupby("store"):
        np.testing.assert_allclose(found[rows.index], design(rows) @ least_squares(rows[[*COLUMNS, "y"]]), atol=1e-8)


def sites(count=12, hours=700):
    """Daily load, whose size and noise differ a hundredfold among the sites."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"hour": np.arange(hours).repeat(count), "site": np.tile(np.arange(count), hours)})
    frame = frame.assign(heat=rng.normal(size=len(frame)), size=10 ** (2 * frame.site / count))
    shape = 5 + np.sin(2 * np.pi * frame.hour / 24 + frame.site) + 0.3 * frame.heat + 0.1 * rng.normal(size=len(frame))
    # Sites do not report equally often.
    return frame.assign(y=frame["size"] * shape)[(frame.site > 0) | (frame.hour % 2 == 0)].reset_index(drop=True)


def test_lags_and_delays_count_within_each_key_across_a_resume(tmp_path):
    frame = sites(3, 300)
    (folder := tmp_path / "rows").mkdir()
    model = {"key": "site", "features": ["heat"], "lags": {"y": [24, 25]}, "delay": 24}
    tables = job(folder, model=model, sink=[predictions_sink(tmp_path)], run={"state": str(tmp_path / "state")})
    for part, rows in enumerate((frame[:400], frame[400:])):
        rows.to_csv(folder / f"{part}.csv", index=False)
        result, scores = served(tmp_path, tables)
    for site, rows in frame.groupby("site"):
        table = pd.concat([rows.heat, rows.y.shift(24).rename("a"), rows.y.shift(25).rename("b"), rows.y], axis=1)
        np.testing.assert_allclose(vector(result.models[str(site)]), least_squares(table.dropna()), atol=1e-7)
        expected = np.append(table.iloc[-1, :3], 1) @ least_squares(table[:-24].dropna())
        assert scores.prediction[rows.index[-1]] == pytest.approx(expected)


@pytest.mark.parametrize("pool", [False, True])
def test_each_site_gets_a_forecast_with_its_own_interval(tmp_path, pool):
    frame = sites()
    model = {"key": "site", "features": ["heat"], "lags": {"y": [24, 48]}, "delay": 24, "interval": 0.9, "pool": pool}
    signs = {"kind": "bounds", "lower": 0}
    result, scores = served(tmp_path, keyed_job(tmp_path, frame, signs, model=model, sink=[predictions_sink(tmp_path)]))
    later = frame.hour >= 300
    covered = frame.y.between(scores.lower, scores.upper)[later].groupby(frame.site).mean()
    assert covered.between(0.83, 0.97).all()
    assert ((scores.prediction - frame.y) / frame["size"])[later].groupby(frame.site).std().max() < 0.45
    fields = next(SavedModel(result).all_fields(SourceSpec(uri=str(tmp_path / "rows.csv"))))
    widths = ((fields["upper"] - fields["lower"]) / frame["size"])[later]
    assert widths.between(0.5, 2).all()


def test_idle_keys_are_forgotten_and_subscribers_are_told(tmp_path):
    frame = stores(6, 3000)
    # One store closes, one is rebuilt after a long gap, and one row's clock is wrong.
    frame = frame[(frame.store != "s0") | (frame.index < 2000)]
    frame = frame[(frame.store != "s1") | ~frame.index.to_series().between(1000, 16_000)].copy()
    frame.loc[frame.index[-2], ["t", "store"]] = 4e9, "s5"
    tables = keyed_job(
        tmp_path, frame, model={"expire": "1h"}, source={"time": "t"}, sink=[{"uri": str(tmp_path / "log.jsonl")}]
    )
    tables["run"] = {"state": str(tmp_path / "state"), "workers": 2, "engine": "local"}
    frame[:3000].to_csv(tmp_path / "rows.csv", index=False)
    ssqp.run(tables)
    frame[3000:].to_csv(tmp_path / "rows.csv", index=False, header=False, mode="a")
    for _ in range(2):
        result = ssqp.run(tables)
        assert sorted(result.models) == ["s1", "s2", "s3", "s4", "s5"]
    rebuilt = frame[(frame.store == "s1") & (frame.index > 16_000)]
    np.testing.assert_allclose(vector(result.models["s1"]), least_squares(rebuilt[[*COLUMNS, "y"]]), atol=1e-8)
    decoder = ChangeDecoder()
    seen = [
        "s0" in decoder.iterate()["models"] for record in read_log(tmp_path / "log.jsonl")[:-1] if decoder.add(record)
    ]
    assert (seen[0], seen[-1], result.expired_keys >= 1) == (True, False, True)


@pytest.mark.parametrize("pool", [False, True])
def test_a_constraint_on_some_keys(tmp_path, pool):
    low = {"kind": "bounds", "upper": {"a": -1}, "keys": ["s0", "unopened"]}
    high = {"kind": "linear", "coefficients": {"a": 1}, "lower": 3, "keys": ["s1"]}
    tables = keyed_job(tmp_path, stores(5, 50), low, high, model={"pool": pool})
    result = ssqp.run(tables)
    slopes = {key: model["coefficients"]["a"] for key, model in result.models.items()}
    assert (slopes["s0"], slopes["unopened"], slopes["s1"]) == pytest.approx((-1, -1, 3))
    assert -0.5 < slopes["s2"] < 2.5
    assert [(entry["binding"], entry["violation"] < 1e-8) for entry in result.constraints] == [(2, True), (1, True)]
    high["keys"].append("s0")
    assert ssqp.run(tables).conflict == ["bounds-1", "linear-2"]
    with pytest.raises(ssqp.InputError, match="has no key"):
        ssqp.run(job(tmp_path / "rows.csv", low, model={"features": COLUMNS}))


def test_a_key_that_is_plainly_wrong_is_suspect(tmp_path):
    forced = {"kind": "bounds", "lower": {"b": 20}, "keys": ["s3"]}
    result = ssqp.run(keyed_job(tmp_path, stores(8, 100), forced))
    assert [key for key, model in result.models.items() if model.get("suspect")] == ["s3"]
    assert (result.suspect_keys, "marked suspect" in result.warning) == (1, True)


def test_a_live_job_rejects_the_rows_of_keys_past_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(key_bank, "MOST_KEYS", 7)
    stores(10, 30).to_csv(tmp_path / "rows.csv", index=False)
    with (tmp_path / "rows.csv").open() as piped:
        held = os.dup(0)
        os.dup2(piped.fileno(), 0)
        try:
            result = ssqp.run(job("-", model=KEYED, source={"dead_letter": str(tmp_path / "dead.jsonl")}))
        finally:
            os.dup2(held, 0)
    assert (result["keys"], result.rows, result.refused_rows) == (7, {"used": 210, "rejected": 90}, 90)
    refused = [json.loads(letter["record"])["key"] for letter in read_log(tmp_path / "dead.jsonl")]
    assert (len(refused), len(set(refused) | set(result.models))) == (90, 10)


def test_a_pooled_job_on_ray_spells_keys_as_its_rows_do(service, tmp_path):
    frame = stores(30).assign(store=lambda rows: rows.store.str[1:].str.zfill(3))
    tables = keyed_job(tmp_path, frame, model={"pool": True}, source={"follow": True}, run={"workers": 2})
    driver, port = service(tables)
    wait_for_rows(port, len(frame))
    capped = {"name": "cap", "kind": "bounds", "upper": {"a": -2}, "keys": ["007"]}
    assert request(port, "/constraints", capped)[0] == 201
    assert request(port, "/model?key=007")[1]["coefficients"]["a"] == -2
    assert request(port, "/constraints", capped | {"name": "floor", "upper": None, "lower": {"a": 0}})[0] == 409
    assert request(port, "/constraints/cap", method="DELETE")[0] == 200
    alone = ssqp.run(tables, {"source.follow": False, "run.workers": 1})
    np.testing.assert_allclose(vector(stop(driver).models["7"]), vector(alone.models["7"]), atol=0.05)
