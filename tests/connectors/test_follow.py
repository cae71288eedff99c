import io
import json
import shutil
from contextlib import suppress
from types import SimpleNamespace

import fastavro
import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from ssqp_connectors.files import tail
from ssqp_connectors.files.location import Location
from ssqp_connectors.files.reader import FileReader
from ssqp_connectors.files.storage import File
from ssqp_stream.io.spec import SourceSpec
from tests.registry import avro_record
from tests.support import fitted, job, least_squares, plant, stop, wait_for_rows


@pytest.mark.parametrize("uri", ["in/log.csv", "in/*"])
def test_followed_file_is_rotated(service, tmp_path, uri):
    """By renaming, by truncating, and while the job is down; with a half-written line."""
    frame, log = plant(700), tmp_path / "in" / "log.csv"
    log.parent.mkdir()

    def text(part, header=False):
        return frame[100 * part : 100 * (part + 1)].to_csv(index=False, header=header)

    def append(more):
        with log.open("a") as file:
            file.write(more)

    tables = job(uri, source={"follow": True}, run={"state": "state"})
    driver, port = service(tables)
    append(text(0, header=True) + text(1)[:70])
    wait_for_rows(port, 100)
    append(text(1)[70:])
    wait_for_rows(port, 200)
    append(text(2))
    log.rename(log.with_name("log.csv.1"))
    append(text(3, header=True))
    wait_for_rows(port, 400)
    log.write_text(text(4, header=True))
    wait_for_rows(port, 500)
    stop(driver)
    append(text(5))
    log.with_name("log.csv.1").rename(log.with_name("log.csv.2"))
    log.rename(log.with_name("log.csv.1"))
    append(text(6, header=True))
    driver, port = service(tables)
    wait_for_rows(port, 700)
    result = stop(driver)
    assert result.rows == {"used": 700, "rejected": 0}
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-9)


def test_a_parquet_file_is_read_once_it_is_whole(service, tmp_path):
    (folder := tmp_path / "in").mkdir()
    data = plant(100).to_parquet()
    (folder / "a.parquet").write_bytes(data[:500])
    (folder / "b.parquet").write_bytes(data)
    driver, port = service(job("in", source={"follow": True}))
    wait_for_rows(port, 100)
    (folder / "a.parquet").write_bytes(data)
    wait_for_rows(port, 200)
    assert stop(driver).rows == {"used": 200, "rejected": 0}


class Watcher:
    """Looks at a folder one step at a time, on a clock that the test moves."""

    def __init__(self, folder, monkeypatch, uri="."):
        self.folder, self.now, self.known, self.rows, self.faults = folder, 0.0, {}, [], []
        monkeypatch.setattr(tail, "time", SimpleNamespace(monotonic=lambda: self.now))
        self.location = Location(SourceSpec(uri=uri, follow=True), folder)
        self.tail = tail.Tail(self.location)

    def look(self, seconds=0.0):
        self.now += seconds
        self.known, pieces = self.tail.changes(self.known)
        position = {"pieces": [list(piece) for piece in pieces], "offset": 0}
        reader = FileReader(self.location, self.tail, position, ["n"])
        with suppress(EOFError):
            while True:
                if chunk := reader.read(0.0):
                    self.rows += [int(own) for own in chunk.table["n"].to_pylist() if own is not None]
                    self.faults += chunk.faults.values()
        return sorted(self.rows)


def lines(start, stop):
    return "".join(f'{{"n": {n}}}\n' for n in range(start, stop))


@pytest.mark.parametrize("stale", ["before", "both", "neither"])
def test_a_file_is_renamed_while_its_folder_is_listed(tmp_path, monkeypatch, stale):
    """The listing may have the old name, both or neither."""
    watcher, log = Watcher(tmp_path, monkeypatch), tmp_path / "log.jsonl"
    log.write_text(lines(0, 300))
    watcher.look()
    log.write_text(lines(0, 400))
    before = watcher.location.files()
    (tmp_path / "old").mkdir()
    log.rename(tmp_path / "old/1.jsonl")
    listed = {"before": before, "both": before + watcher.location.files(), "neither": []}[stale]
    log.write_text(lines(400, 500))
    with monkeypatch.context() as patch:
        patch.setattr(watcher.location, "files", lambda: listed)
        watcher.look()
    watcher.look(3)
    assert watcher.look(60) == list(range(500))


def test_a_move_by_copy_and_delete_repeats_nothing_and_a_true_copy_is_read(tmp_path, monkeypatch):
    watcher = Watcher(tmp_path, monkeypatch)
    (tmp_path / "a.jsonl").write_text(lines(0, 9))
    watcher.look()
    shutil.copy(tmp_path / "a.jsonl", tmp_path / "b.jsonl")
    watcher.look()
    (tmp_path / "a.jsonl").unlink()
    assert (watcher.look(1), watcher.look(60)) == (list(range(9)),) * 2
    shutil.copy(tmp_path / "b.jsonl", tmp_path / "c.jsonl")
    assert (len(watcher.look()), len(watcher.look(3))) == (9, 18)


def test_deleting_many_files_opens_few(tmp_path, monkeypatch):
    watcher = Watcher(tmp_path, monkeypatch)
    for n in range(400):
        (tmp_path / f"{n}.jsonl").write_text(lines(200 * n, 200 * n + 100 + n % 100))
    count = len(watcher.look())
    watcher.look()
    for n in range(100):
        (tmp_path / f"{n}.jsonl").unlink()
        (tmp_path / f"new-{n}.jsonl").write_text(lines(10**6 + 200 * n, 10**6 + 200 * n + 200))
    reads, read = [], File.read
    monkeypatch.setattr(File, "read", lambda *own: reads.append(1) or read(*own))
    assert (len(watcher.look()), len(reads) < 1500) == (count + 20_000, True)
    watcher.look(60)
    assert len(watcher.known) == 400


def encoded(kind, frame):
    buffer = io.BytesIO()
    {
        "csv.gz": lambda: frame.to_csv(buffer, index=False, compression="gzip"),
        "csv.bz2": lambda: frame.to_csv(buffer, index=False, compression="bz2"),
        "txt": lambda: frame.to_csv(buffer, index=False, encoding="utf-16"),
        "json": lambda: frame.to_json(buffer, orient="records"),
        "xlsx": lambda: frame.to_excel(buffer, index=False),
        "parquet": lambda: frame.to_parquet(buffer),
        "feather": lambda: frame.to_feather(buffer),
        "avro": lambda: fastavro.writer(
            buffer, avro_record("R", n="long", m="long"), frame.to_dict("records"), sync_interval=50
        ),
    }[kind]()
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["csv.gz", "csv.bz2", "txt", "json", "xlsx", "parquet", "feather", "avro"])
def test_followed_file_is_half_copied(tmp_path, monkeypatch, kind):
    watcher, data = Watcher(tmp_path, monkeypatch), encoded(kind, pd.DataFrame({"n": range(300), "m": 7}))
    for size in [*range(1, 12), *range(12, len(data), len(data) // 60), len(data) - 1, len(data)]:
        (tmp_path / f"d.{kind}").write_bytes(data[:size])
        watcher.look(0.1)
    assert (watcher.look(60), watcher.faults) == (list(range(300)), [])


def test_followed_file_is_bad(tmp_path, monkeypatch):
    watcher, whole = Watcher(tmp_path, monkeypatch), encoded("csv.gz", pd.DataFrame({"n": range(50), "m": 7}))
    bad = {"a.csv.gz": whole[:-9], "b.csv": b"\0" * 99, "c.parquet": b"PAR1 junk PAR1", "d.csv": b"k,m\n1,2\n3,4\n"}
    for name, data in (bad | {"e.jsonl": lines(50, 60).encode()}).items():
        (tmp_path / name).write_bytes(data)
    assert watcher.look() == watcher.look(11) == watcher.look(60) == list(range(50, 60))
    assert [json.loads(own.text) for own in watcher.faults[:2]] == [{"k": 1, "m": 2}, {"k": 3, "m": 4}]
    assert [own.text.split()[0] for own in watcher.faults[2:]] == ["a.csv.gz", "b.csv", "c.parquet"]
    (tmp_path / "a.csv.gz").write_bytes(whole)
    assert watcher.look() == list(range(60))


def test_read_file_is_moved_or_deleted(tmp_path):
    (folder := tmp_path / "in" / "done").mkdir(parents=True)
    frame, tables = plant(900), job(folder.parent, run={"state": str(tmp_path / "state")})
    frame[:300].to_csv(folder.parent / "a.csv", index=False)
    frame[300:600].to_parquet(folder.parent / "b.parquet")
    ssqp.run(tables)
    (folder.parent / "a.csv").rename(folder / "z.csv")
    (folder.parent / "b.parquet").unlink()
    frame[600:].to_csv(folder / "z.csv", index=False, header=False, mode="a")
    np.testing.assert_allclose(fitted(ssqp.run(tables)), least_squares(frame), atol=1e-9)
