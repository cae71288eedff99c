import json
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ssqp_stream as ssqp
from ssqp_connectors.files.source import FileSource
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.runtime.state.checkpoints import Checkpoints
from tests.support import fitted, job, least_squares, plant


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 999)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, double_precision=15),
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=3000),
    "arrow": lambda frame, path: frame.to_feather(path, chunksize=777),
    "arrows": write_stream,
}


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("suffix", WRITERS)
def test_one_file_is_split_and_each_row_counts_once(tmp_path, suffix, workers):
    frame = plant(10_001)
    frame.loc[[3, 9000], "b"] = np.nan
    WRITERS[suffix](frame, tmp_path / f"data.{suffix}")
    result = ssqp.run(job(tmp_path / f"data.{suffix}", run={"workers": workers, "engine": "local"}))
    assert result.rows == {"used": 9999, "rejected": 2}
    assert result.rejections["reasons"] == {"'b' is missing": 2}
    np.testing.assert_allclose(fitted(result), least_squares(frame.dropna()), atol=1e-10)


@pytest.mark.parametrize("uri", ["parts", "parts/part*", "**/part-*.*"])
def test_folders_and_globs_of_mixed_formats(tmp_path, monkeypatch, uri):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "_SUCCESS").write_text("done")
    frame = plant(5000)
    for k, (suffix, write) in enumerate(WRITERS.items()):
        write(frame[k * 1000 : (k + 1) * 1000].reset_index(drop=True), tmp_path / "parts" / f"part-{k}.{suffix}")
    result = ssqp.run(job(uri, run={"workers": 2, "engine": "local"}))
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-10)


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_a_list_column_is_a_vector_of_features(tmp_path, suffix):
    frame = plant(500)
    vectors = frame[list("abc")].to_numpy().tolist()
    vectors[7] = [1.0]
    WRITERS[suffix](pd.DataFrame({"v": vectors, "y": frame["y"]}), tmp_path / f"data.{suffix}")
    result = ssqp.run(job(tmp_path / f"data.{suffix}", {"kind": "bounds", "upper": {"v": 9}}))
    assert list(result.coefficients) == ["v[0]", "v[1]", "v[2]"]
    np.testing.assert_allclose(fitted(result), least_squares(frame.drop(7)), atol=1e-10)


def test_bad_lines_are_counted_with_their_places(data):
    lines = data.read_text().splitlines()
    lines[5], lines[9], lines[1500], lines[1700] = "1,2", "1,inf,3,4", "1,2,x,4", "-200,2,3,4"
    data.write_text("\n".join(lines))
    result = ssqp.run(job(data, source={"missing": ["-200"]}, run={"workers": 2, "engine": "local"}))
    assert result.rows == {"used": 1996, "rejected": 4}
    assert sorted(example.split(", ", 1)[1] for example in result.rejections["first"]) == [
        "line 10: 'b' is infinite",
        "line 1501: 'c' is not a number",
        "line 1701: 'a' is missing",
        "line 6: the row does not have 4 fields",
    ]


def test_bad_json_costs_only_its_line(tmp_path):
    lines = ["null", *(json.dumps(row) for row in plant(50).to_dict("records")), '{"a": 1, "b":', "[1]"]
    (tmp_path / "data.jsonl").write_text("\n".join(lines))
    result = ssqp.run(job(tmp_path / "data.jsonl", source={"format": "jsonl"}))
    assert result.rows == {"used": 50, "rejected": 3}


def test_a_truncated_parquet_file_is_named(tmp_path):
    path = tmp_path / "data.parquet"
    plant().to_parquet(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ssqp.InputError, match="not a whole Parquet file"):
        ssqp.run(job(path))


def test_the_parquet_log_holds_what_the_json_log_does(data, tmp_path):
    sinks = [{"uri": str(tmp_path / name)} for name in ("log.jsonl", "log.parquet")]
    ssqp.run(job(data, {"kind": "norm", "bound": 1}, sink=sinks))
    records = [json.loads(line) for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    log = pd.read_parquet(tmp_path / "log.parquet")
    assert log["coefficients"].tolist() == [record["coefficients"] for record in records]
    assert log["status"].iloc[-1] == "finished"


def test_the_simulator_follows_its_gains():
    from ssqp_connectors.simulator import Plant

    result = ssqp.run(job("sim://plant?rows=30000&drift=0&features=3", run={"workers": 2, "engine": "local"}))
    assert result.rows["used"] == 30_000
    np.testing.assert_allclose(result.x, Plant(features=3, drift=0).gains(np.zeros(1)).ravel(), atol=0.005)


@pytest.mark.parametrize("first_rows", [50, 20_000])
def test_files_added_after_a_finished_run_are_shared_among_the_workers(tmp_path, first_rows):
    frame, tables = plant(first_rows + 80_000), job(tmp_path / "in", run={"workers": 4, "engine": "local"})
    (tmp_path / "in").mkdir()
    frame[:first_rows].to_csv(tmp_path / "in/0.csv", index=False)
    tables["run"]["state"] = str(tmp_path / "state")
    ssqp.run(tables)
    for k, start in enumerate((first_rows, first_rows + 70_000), 1):
        frame[start : start + 70_000].to_csv(tmp_path / f"in/{k}.csv", index=False)
    with closing(Checkpoints(tables["run"]["state"], tmp_path)) as store:
        cursors = store.load()["solver"]["ledger"].cursors
    sizes = [lane.size for lane in FileSource(SourceSpec(uri=str(tmp_path / "in")), tmp_path).split(4, cursors)]
    assert len(sizes) == 4
    assert max(sizes) < 1.5 * min(sizes)
    result = ssqp.run(tables)
    assert result.rows["used"] == len(frame)
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-8)
