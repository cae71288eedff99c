"""Keys in the workers: their shards, their snapshots and their checkpoints."""

import json
import shutil
import signal
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear

import ssqp_stream as ssqp
from ssqp_stream.runtime.sharding import files
from ssqp_stream.runtime.state import checkpoints
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from ssqp_stream.runtime.worker import BaseWorker
from ssqp_stream.solvers.keys import key_bank, owners
from ssqp_stream.solvers.keys.shards import SHARDS, shards_of
from ssqp_stream.solvers.online.workers import WorkerState
from tests.runtime.test_keys import SIGNS, by_store, point, stores
from tests.runtime.test_recovery import crash_at, overridden
from tests.support import ROOT, least_squares, read_log

ROWS = 3000
KEYS = 12


@pytest.fixture
def frame():
    """One row in a hundred is rejected, and the last keys come late."""
    made = stores(ROWS, KEYS)
    made.loc[:1500, "store"] = made["store"].replace({"s9": "s1", "s10": "s2", "s11": "s3"})
    made.loc[::100, "a"] = np.nan
    return made


@pytest.fixture
def tables(tmp_path, monkeypatch, frame):
    """Each visit is one round, and collects one shard from each worker, so keys learn on while they are frozen."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(owners, "_COLLECTED_BYTES_EACH", 1)
    frame.to_csv("in.csv", index=False)
    return by_store(
        "in.csv",
        SIGNS,
        source={"dead_letter": "dead.jsonl"},
        solver={"batch_size": 50},
        run={"state": "state", "checkpoint_every": 1e-4, "workers": 2, "engine": "local"},
    )


def assert_exact(result, frame):
    """Against an independent fit of each key under `SIGNS`."""
    good = frame.dropna()
    assert list(result.models) == list(good["store"].unique())
    for key, rows in good.groupby("store"):
        design = rows.drop(columns=["y", "store"]).assign(one=1)
        lower = np.append(np.zeros(design.shape[1] - 1), -np.inf)
        exact = lsq_linear(design, rows["y"], (lower, np.inf), "bvls").x
        np.testing.assert_allclose(point(result.models[key]), exact, atol=1e-9)
        assert result.models[key]["rows"] == len(rows)


def assert_each_row_once(result, frame, folder):
    assert_exact(result, frame)
    positions = [letter["position"] for letter in read_log(folder / "dead.jsonl")]
    assert len(positions) == len(set(positions)) == result.rows["rejected"] == ROWS // 100


def shard_files(folder):
    return set((folder / "state/shards").iterdir())


def append(frame):
    frame.to_csv("in.csv", index=False, header=False, mode="a")


def test_a_keys_shard_never_changes():
    assert shards_of(np.array(["7", "s1", "é", "東京"], object)).tolist() == [59, 35, 58, 2]
    counts = np.bincount(shards_of(np.arange(100 * SHARDS).astype(str).astype(object)))
    assert 60 < counts.min() < counts.max() < 140


@pytest.mark.parametrize(
    ("names", "workers"),
    [("one key", 3), ("one shard", 2), ("accents", 2), ("accents", SHARDS + 2)],
)
def test_awkward_keys_have_their_own_fits(tmp_path, names, workers):
    candidates = np.array([f"k{number}" for number in range(2000)], object)
    labels = {
        "one key": ["only"],
        "one shard": candidates[shards_of(candidates) == 1][:5],
        "accents": ["\u00e9", "e\u0301", "É", "東京", "🙂"],
    }[names]
    frame = stores(600).assign(store=np.resize(labels, 600))
    frame.to_parquet(tmp_path / "in.parquet")
    run = {"workers": workers, "engine": "local", "state": str(tmp_path / "state")}
    for _ in range(2):
        assert_exact(ssqp.run(by_store(tmp_path / "in.parquet", SIGNS, run=run)), frame)


@pytest.mark.parametrize("model", [{"l1": 0.1}, {"loss": "huber"}])
def test_the_result_does_not_depend_on_the_workers(tmp_path, model):
    stores(9000, 25).to_parquet(tmp_path / "in.parquet")
    tables = by_store(tmp_path / "in.parquet", {"kind": "norm", "bound": 2}, model=model, run={"engine": "local"})
    one, three = (ssqp.run(tables, {"run.workers": count}) for count in (1, 3))
    for field in ("models", "shown", "coefficients", "constraints", "version", "qp_solves"):
        assert json.dumps(one[field]) == json.dumps(three[field])


def test_new_levels_reach_every_key_while_its_shard_is_frozen(tables, tmp_path, monkeypatch, frame):
    levels = np.random.default_rng(0).integers(2 + np.arange(ROWS) // 800)
    frame = frame.assign(kind=[f"v{level}" for level in levels], y=frame["y"] + levels)
    (tmp_path / "in").mkdir()
    tables = overridden(tables, {"source.uri": "in", "model.features": [*"abc", "kind"]}) | {"constraint": []}
    frame[:600].to_csv("in/1.csv", index=False)
    ssqp.run(tables)
    frame[600:].to_csv("in/2.csv", index=False)
    crash_at(monkeypatch, tables, Checkpoints, "save", 4)
    result = ssqp.run(tables, {"run.workers": 3})
    for key, rows in frame.dropna().groupby("store"):
        if rows["kind"].nunique() == 5:
            design = pd.get_dummies(rows.drop(columns="store"), drop_first=True)
            np.testing.assert_allclose(point(result.models[key]), least_squares(design), atol=1e-8)
        assert result.models[key]["rows"] == len(rows)


def test_a_dropped_feature_leaves_the_fit_that_never_had_it(tables, frame):
    ssqp.run(tables, {"model.features": list("abc")})
    for workers in (3, 1):
        result = ssqp.run(tables, {"model.features": list("ac"), "run.workers": workers})
        assert_exact(result, frame.drop(columns="b"))


@pytest.mark.parametrize("call", [2, 4])
def test_driver_dies_while_shards_are_collected(tables, tmp_path, monkeypatch, frame, call):
    crash_at(monkeypatch, tables, Checkpoints, "save", call)
    resumed = ssqp.run(tables, {"run.workers": 3})
    assert_each_row_once(resumed, frame, tmp_path)
    assert resumed.models == ssqp.run(tables, {"run.state": "other"}).models


@pytest.mark.parametrize("state", ["state", None])
def test_worker_loses_its_keys(tables, tmp_path, monkeypatch, frame, caplog, state):
    """As one does that Ray has restarted: in a round, in a snapshot, or while it is being given its shards."""
    calls = iter(range(10**6))
    apply = BaseWorker.apply

    def forgetful(worker, *arguments):
        if next(calls) in (30, 61, 64, 110, 151):
            worker.kept = WorkerState()
        return apply(worker, *arguments)

    monkeypatch.setattr(BaseWorker, "apply", forgetful)
    # The shards must come back from their files.
    monkeypatch.setattr(files, "_KEPT_BYTES", 0)
    assert_each_row_once(ssqp.run(overridden(tables, {"run.state": state})), frame, tmp_path)
    assert caplog.text.count("A worker's state was lost") >= 4


def test_a_checkpoint_writes_only_the_shards_that_changed(tables, tmp_path, frame):
    tables["run"]["checkpoint_every"] = 60
    ssqp.run(tables)
    first = shard_files(tmp_path)
    assert len(first) == len(set(shards_of(frame["store"].to_numpy(object))))
    for _ in range(3):
        before = shard_files(tmp_path)
        append(frame.dropna().query("store == 's1'")[:5])
        ssqp.run(tables, {"run.workers": 3})
        assert len(shard_files(tmp_path) - before) == 1
    # Each of the two checkpoints has its own file for that shard.
    assert len(shard_files(tmp_path)) == len(first) + 1


@pytest.mark.parametrize("harm", ["changed", "deleted"])
def test_shard_file_is_damaged(tables, tmp_path, frame, caplog, harm):
    tables["run"]["checkpoint_every"] = 60
    ssqp.run(tables)
    shared = shard_files(tmp_path)
    append(more := frame.dropna().query("store == 's1'")[:5])
    ssqp.run(tables)
    (newest,) = shard_files(tmp_path) - shared
    if harm == "deleted":
        newest.unlink()
    else:
        newest.write_bytes(newest.read_bytes()[:-1])
    assert_each_row_once(ssqp.run(tables), pd.concat([frame, more]), tmp_path)
    assert newest.name in caplog.text
    for path in shared & shard_files(tmp_path):
        path.write_bytes(b"")
    with pytest.raises(ssqp.InputError, match="Every checkpoint in state is damaged"):
        ssqp.run(tables)


def test_shards_wait_while_the_storage_is_away(tables, tmp_path, frame, caplog):
    folder = tmp_path / "state/shards"

    def come_and_go(iterate):
        if iterate.version == 1:
            folder.touch()
        if "Cannot write a checkpoint" in caplog.text and folder.is_file():
            folder.unlink()
            signal.raise_signal(signal.SIGTERM)

    assert ssqp.run(tables, callback=come_and_go).status == "stopped"
    assert_each_row_once(ssqp.run(tables), frame, tmp_path)


def test_the_limit_on_keys_is_for_each_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(key_bank, "MOST_KEYS", 100)
    stores(2000, 150).to_parquet(tmp_path / "in.parquet")
    tables = by_store(tmp_path / "in.parquet", run={"engine": "local"})
    with pytest.raises(ssqp.InputError, match=r"over 100 values for one worker.*raise \[run\] workers"):
        ssqp.run(tables)
    assert ssqp.run(tables, {"run.workers": 2})["keys"] == 150


def test_an_iterate_keeps_its_models(tables):
    iterates = []
    ssqp.run(tables, callback=iterates.append)
    for iterate in iterates:
        assert sum(model["rows"] for model in iterate.models.values()) == iterate.rows["used"]
    assert ("s11" in iterates[0].models, "s11" in iterates[-2].models) == (False, True)


def test_only_checkpoints_with_shards_have_format_2(tables, tmp_path, monkeypatch):
    ssqp.run(tables, {"solver.batch_size": ROWS})
    plain = tables | {"model": {"target": "y", "features": list("abc")}}
    ssqp.run(plain, {"run.state": "plain", "solver.batch_size": ROWS})
    monkeypatch.setattr(checkpoints, "FORMAT", 1)
    with closing(Checkpoints("plain", tmp_path)) as store:
        assert store.load()
    with pytest.raises(ssqp.InputError, match="has format 2, from a later release"):
        ssqp.run(tables)


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/checkpoint-2-keyed", tmp_path / "job")
    with closing(Checkpoints("state", folder)) as store:
        assert 0 < store.load()["solver"]["state"].tally.used < 400
    result = ssqp.run(folder / "job.toml")
    expected = json.loads((folder / "expected.json").read_text())
    assert (result.rows, list(result.models)) == (expected["rows"], list(expected["models"]))
    for key, model in expected["models"].items():
        assert point(result.models[key]) == pytest.approx(point(model))
