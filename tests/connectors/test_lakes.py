"""Delta tables, Hive partitions, Avro files, nested fields and files with no suffix."""

import io
import json

import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import ssqp_stream as ssqp
from ssqp_stream.io.base import chunks
from ssqp_stream.io.registry import open_source
from ssqp_stream.io.spec import SourceSpec
from tests.registry import avro_record
from tests.support import command, fitted, job, least_squares, plant, stop, wait_for_rows, write_job

FRAME = plant(900).assign(site=["north pole", "a/b=c%", "é"] * 300)
FRAME["y"] += 2.0 * (FRAME.site == "é")
PLAIN = FRAME.drop(columns="site")
BY_SITE = least_squares(pd.get_dummies(FRAME)[["a", "b", "c", "site_north pole", "site_é", "y"]])
NAMED = {"features": ["a", "b", "c", "site"]}


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


@pytest.mark.parametrize(
    "write",
    [
        pq.write_to_dataset,
        lambda table, path, partition_cols: write_deltalake(path, table, partition_by=partition_cols),
    ],
)
def test_partition_columns_are_there_when_named(tmp_path, write):
    write(arrow(FRAME.assign(year=2026)), tmp_path / "t", partition_cols=["year", "site"])
    np.testing.assert_allclose(fitted(ssqp.solve(job(tmp_path / "t", model=NAMED))), BY_SITE, atol=1e-7)
    assert list(ssqp.run(job(tmp_path / "t", target=-1)).coefficients) == ["a", "b", "c"]
    kept = ssqp.run(job(tmp_path / "t", source={"where": "site = 'a/b=c%' AND year >= 2026"}))
    np.testing.assert_allclose(fitted(kept), least_squares(PLAIN[1::3]), atol=1e-9)


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_text_files_have_partitions_too(tmp_path, suffix):
    for site in ("n", "s", "__HIVE_DEFAULT_PARTITION__"):
        (folder := tmp_path / f"site={site}").mkdir()
        part = plant(50, seed=len(site) + ord(site[0]))
        (folder / f"0.{suffix}").write_text(
            part.to_csv(index=False) if suffix == "csv" else part.to_json(orient="records", lines=True)
        )
    result = ssqp.solve(job(tmp_path, model=NAMED))
    assert (list(result.coefficients)[3:], result.rejections["reasons"]) == (["site=s"], {"'site' is missing": 50})


def test_a_delta_table_is_read_by_its_log(tmp_path):
    write_deltalake(path := tmp_path / "t", arrow(plant(100, seed=5) * 9))
    write_deltalake(path, arrow(PLAIN), mode="overwrite")
    DeltaTable(path).create_checkpoint()
    DeltaTable(path).delete("a > 1")
    np.testing.assert_allclose(fitted(ssqp.solve(job(path))), least_squares(PLAIN[PLAIN.a <= 1]), atol=1e-9)


@pytest.mark.parametrize("follow", [False, True])
def test_delta_table_is_compacted_or_rewritten(tmp_path, service, follow):
    def caught_up(count):
        if not follow:
            return ssqp.run(write_job(tmp_path / "job.toml", tables))
        driver, port = service(tables)
        wait_for_rows(port, count)
        return stop(driver)

    path = tmp_path / "t"
    tables = job(path, source={"follow": follow}, run={"state": "state"})
    for part in range(3):
        write_deltalake(path, arrow(PLAIN[200 * part : 200 * part + 200]), mode="append")
    caught_up(600)
    write_deltalake(path, arrow(PLAIN[600:700]), mode="append")
    DeltaTable(path).optimize.compact()
    write_deltalake(path, arrow(PLAIN[700:]), mode="append")
    np.testing.assert_allclose(fitted(caught_up(900)), least_squares(PLAIN), atol=1e-9)
    DeltaTable(path).delete("a > 1")
    with pytest.raises(ssqp.InputError, match="deletes or updates rows"):
        ssqp.run(tmp_path / "job.toml", {"source.follow": False})
    assert ssqp.run(tmp_path / "job.toml", {"source.follow": False, "source.skip_lost": True}).rows["used"] == 900


def test_an_iceberg_table_is_refused(tmp_path):
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/v1.metadata.json").write_text("{}")
    PLAIN.to_parquet(tmp_path / "0.parquet")
    with pytest.raises(ssqp.InputError, match="an Iceberg table"):
        ssqp.solve(job(tmp_path))


ENVELOPES = [{"op": "c", "ts": k, "payload": {"after": own}} for k, own in enumerate(PLAIN.to_dict("records"))]


def as_avro(records, codec):
    after = avro_record("After", **dict.fromkeys("abcy", "double"))
    schema = avro_record("Change", op="string", ts="long", payload=avro_record("Payload", after=["null", after]))
    fastavro.writer(buffer := io.BytesIO(), schema, records, codec, sync_interval=2000)
    return buffer.getvalue()


def lines(records):
    return "".join(json.dumps(own) + "\n" for own in records)


WRITERS = {
    "d.jsonl": lambda path: path.write_text(lines(ENVELOPES)),
    "bad first line.jsonl": lambda path: path.write_text(lines(ENVELOPES[:1]) + "{oops\n" + lines(ENVELOPES[1:])),
    "d.parquet": lambda path: pq.write_table(pa.Table.from_pylist(ENVELOPES), path),
    "d.csv": lambda path: pd.DataFrame(own | {"payload": json.dumps(own["payload"])} for own in ENVELOPES).to_csv(
        path, index=False
    ),
    "flat.csv": lambda path: PLAIN.add_prefix("payload.after.").to_csv(path, index=False),
    "d.avro": lambda path: path.write_bytes(as_avro(ENVELOPES, "deflate")),
    **{
        f"{codec}.avro": lambda path: path.write_bytes(as_avro(ENVELOPES, path.stem))
        for codec in ("null", "snappy", "zstandard", "bzip2", "xz", "lz4")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_nested_fields_go_by_dotted_names(tmp_path, name):
    WRITERS[name](tmp_path / name)
    result = ssqp.solve(job(tmp_path / name, target="payload.after.y"))
    assert list(result.coefficients) == [f"payload.after.{own}" for own in "abc"]
    np.testing.assert_allclose(fitted(result), least_squares(PLAIN), atol=1e-9)
    with pytest.raises(ssqp.InputError, match=r"no column 'payload\.after\.z'"):
        ssqp.solve(job(tmp_path / name, target="payload.after.y", model={"features": ["payload.after.z"]}))


@pytest.mark.slow
def test_a_nested_model_lags_and_predicts(tmp_path):
    WRITERS["d.parquet"](tmp_path / "d.parquet")
    model = {"features": ["payload.after.a"], "lags": {"payload.after.b": 1}}
    write_job(tmp_path / "job.toml", job("d.parquet", target="payload.after.y", model=model))
    assert command("run", "job.toml", "-o", "m.json", cwd=tmp_path).returncode == 0
    printed = command("predict", "m.json", "d.parquet", cwd=tmp_path).stdout.split()[2:]
    frame = PLAIN[["a", "y"]].assign(lag=PLAIN.b.shift())[1:]
    np.testing.assert_allclose(
        np.array(printed, float), frame[["a", "lag"]].assign(one=1) @ least_squares(frame), atol=1e-8
    )


def test_a_torn_avro_file_is_refused(tmp_path):
    (tmp_path / "d.avro").write_bytes(as_avro(ENVELOPES, "null")[:-100])
    with pytest.raises(ssqp.InputError, match="not a whole Avro file"):
        ssqp.solve(job(tmp_path / "d.avro", target="payload.after.y"))


def test_text_that_looks_like_a_date_stays_text(tmp_path):
    """Arrow would respell it in the first file, and not in the second."""
    days = ["2026-01-01", "2026-01-02T10:00:00Z"]
    for name, levels in (("a", days), ("b", [*days, "never"])):
        (tmp_path / f"{name}.jsonl").write_text(lines({"day": own, "y": len(own)} for own in levels * 20))
    result = ssqp.run(job(tmp_path, model={"key": "day", "features": []}))
    assert {key: own["rows"] for key, own in result.models.items()} == {days[0]: 40, days[1]: 40, "never": 20}


def test_files_with_no_suffix_are_read_or_reported(tmp_path, caplog):
    PLAIN[:300].to_csv(tmp_path / "part-00000", index=False)
    PLAIN[300:600].to_parquet(tmp_path / "000001_0")
    PLAIN[600:].to_json(tmp_path / "firehose-1-2026-01-01-4f2a", orient="records", lines=True)
    (tmp_path / "notes").write_text("These rows came from the plant.\nAsk, if in doubt.\nThank you.\n")
    (tmp_path / "old.bak").write_text("a,b,c,y\n1,2,3,4\n")
    np.testing.assert_allclose(fitted(ssqp.solve(job(tmp_path))), least_squares(PLAIN), atol=1e-8)
    assert "notes and " in caplog.text
    assert "old.bak" in caplog.text


def read_whole(path, columns, **settings):
    source = open_source(SourceSpec(uri=str(path), **settings), path.parent)
    return [row for chunk in chunks(source, columns) for row in chunk.table.select(columns).to_pylist()]


@pytest.mark.parametrize("seed", range(8))
def test_a_table_with_any_history_gives_the_rows_that_deltalake_reads(tmp_path, seed):
    rng, path, added = np.random.default_rng(seed), tmp_path / "t", []

    def rows(ids):
        sites = rng.choice(["north pole", "a/b=c%", None], len(ids)).tolist()
        values = {name: rng.normal(size=len(ids)) for name in ("a", *added)}
        return pa.table({"id": ids, "site": pa.array(sites, pa.string()), **values})

    def add_column(fresh):
        added.append(f"Extra {len(added)}")
        write_deltalake(path, rows(fresh), mode="append", schema_mode="merge")

    def merge(fresh):
        merger = DeltaTable(path).merge(rows(fresh - 25), "s.id = t.id", source_alias="s", target_alias="t")
        merger.when_matched_update({"a": "s.a"}).when_not_matched_insert({"id": "s.id", "site": "s.site"}).execute()

    steps = [
        lambda fresh: write_deltalake(path, rows(fresh), mode="append"),
        lambda fresh: write_deltalake(path, rows(fresh), mode="overwrite"),
        add_column,
        merge,
        lambda fresh: DeltaTable(path).delete("a > 1"),
        lambda fresh: DeltaTable(path).optimize.compact(),
        lambda fresh: DeltaTable(path).vacuum(0, dry_run=False, enforce_retention_duration=False),
        lambda fresh: DeltaTable(path).create_checkpoint(),
    ]
    write_deltalake(path, rows(np.arange(50)), partition_by=["site"] if seed % 2 else None)
    for count, step in enumerate(rng.permutation(len(steps)), 1):
        steps[step](100 * count + np.arange(50) if steps[step] is not merge else 100 * (count - 1) + np.arange(50))
        expected = DeltaTable(path).to_pyarrow_table()
        assert sorted(map(repr, read_whole(path, expected.column_names))) == sorted(map(repr, expected.to_pylist()))


@pytest.mark.parametrize("within", ["year=2026", "year=2026/*.parquet", "year=20[2]6/*", "**/*.parquet"])
def test_a_path_within_a_table_is_read_by_its_log(tmp_path, within):
    for frame in (plant(100, seed=5) * 9, PLAIN):
        write_deltalake(tmp_path / "t", arrow(frame.assign(year=2026)), partition_by=["year"], mode="overwrite")
    if not within.startswith("**"):
        write_deltalake(tmp_path / "t", arrow(plant(100).assign(year=2027)), mode="append")
    result = ssqp.solve(job(tmp_path / "t" / within))
    np.testing.assert_allclose(fitted(result), least_squares(PLAIN), atol=1e-9)
    assert any("only name the files' folders" in note and "year" in note for note in result.model["notes"])


@pytest.mark.parametrize("write", [pq.write_to_dataset, lambda t, path, by: write_deltalake(path, t, partition_by=by)])
def test_a_partition_that_the_condition_rules_out_is_never_opened(tmp_path, write):
    write(arrow(FRAME.assign(year=[2025, 2026] * 450)), tmp_path / "t", ["year", "site"])
    for path in (tmp_path / "t/year=2025").rglob("*.parquet"):
        path.write_bytes(b"PAR1 damaged")
    kept = ssqp.run(job(tmp_path / "t", source={"where": "a > 0 AND (year > 2025 OR site IS NULL)"}))
    np.testing.assert_allclose(fitted(kept), least_squares(PLAIN[1::2].query("a > 0")), atol=1e-9)
    with pytest.raises(ssqp.InputError, match="No row satisfies"):
        ssqp.run(job(tmp_path / "t", source={"where": "year = 1999"}))


def test_a_vacuumed_file_is_a_loss_that_can_be_skipped(tmp_path):
    write_deltalake(path := tmp_path / "t", arrow(PLAIN[:300]))
    tables = job(path, run={"state": str(tmp_path / "state")})
    ssqp.run(tables)
    write_deltalake(path, arrow(PLAIN[300:600]), mode="append")
    DeltaTable(path).optimize.compact()
    DeltaTable(path).vacuum(0, dry_run=False, enforce_retention_duration=False)
    write_deltalake(path, arrow(PLAIN[600:]), mode="append")
    with pytest.raises(ssqp.InputError, match=r"vacuumed.*skip_lost"):
        ssqp.run(tables)
    np.testing.assert_allclose(
        fitted(ssqp.run(tables, {"source.skip_lost": True})), least_squares(PLAIN.drop(range(300, 600))), atol=1e-9
    )
