"""Each limit in each format, in a process whose memory and processor time are capped."""

import gzip
import io
import json
import subprocess
import sys

import fastavro
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

from tests.connectors.test_exports import RECORDS, ROWS, workbook
from tests.support import job, write_job

# A job that runs away is ended. These are many times what any case needs, and no measure of speed.
CAPPED = """
import json, os, resource, sys, threading, time
import psutil, ssqp_stream as ssqp

def watch():
    while psutil.Process().memory_info().rss < 1200 << 20:
        time.sleep(0.02)
    os._exit(9)

threading.Thread(target=watch, daemon=True).start()
for path in sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 60, -1))
    try:
        result = ssqp.solve(path)
        print(json.dumps(f"{result.rows['used']} used; {result.rejections['reasons']}"), flush=True)
    except ssqp.InputError as error:
        print(json.dumps(str(error)[:500]), flush=True)
"""


def lines(records):
    return "".join(f"{json.dumps(own)}\n" for own in records).encode()


def text(records):
    cells = ([f'"{cell}"' if "\n" in str(cell) else str(cell) for cell in own.values()] for own in records)
    return "".join(f"{','.join(row)}\n" for row in (records[0], *cells)).encode()


def arrow(write):
    def written(records):
        write(pa.Table.from_pylist(records), held := io.BytesIO())
        return held.getvalue()

    return written


def avro(records):
    fields = [{"name": name, "type": ["double", "string", {"type": "array", "items": "long"}]} for name in records[0]]
    fastavro.writer(held := io.BytesIO(), {"type": "record", "name": "row", "fields": fields}, records)
    return held.getvalue()


TEXT = {"csv": text, "csv.gz": lambda records: gzip.compress(text(records), 1)}
JSON = {
    "jsonl": lines,
    "array.json": lambda records: json.dumps(records).encode(),
    "keyed.json": lambda records: json.dumps({"data": records}).encode(),
}
BINARY = {"parquet": arrow(pyarrow.parquet.write_table), "arrow": arrow(pyarrow.feather.write_feather), "avro": avro}
SHEET = {"xlsx": lambda records: workbook([list(records[0]), *(list(own.values()) for own in records)])}
LIBSVM = {"svm": lambda records: "".join(f"{own['y']} 1:{own['a']} {own.get('x', '')}\n" for own in records).encode()}


def with_one(value, other="x"):
    return [own | {"x": value if k == 20 else other} for k, own in enumerate(RECORDS)]


def nested(depth):
    return {"k": nested(depth - 1)} if depth else 1


def varying(record):
    return [RECORDS[k % 30] | record(k) for k in range(20_000)]


# Records, the formats that can hold them, what the job must say, and its features.
CASES = {
    "a long line": (lambda: with_one("9" * (17 << 20)), TEXT | JSON | LIBSVM, "longer than 16 MiB", None),
    "columns": (
        lambda: [own | {f"c{j}": 1 for j in range(100_001)} for own in RECORDS[:2]],
        TEXT | JSON | BINARY,
        "at most 100,000",
        None,
    ),
    "a long list": (
        lambda: [own | {"x": [1] * 100_001} for own in RECORDS[:3]],
        JSON | BINARY,
        "at most 100,000",
        None,
    ),
    "depth": (lambda: with_one(nested(70), None), JSON, "29 used; {'the record nests deeper than 64'", ["a"]),
    "a large value": (
        lambda: [own | {"y": 1e101 if k == 20 else 1.0 * own["y"]} for k, own in enumerate(RECORDS)],
        TEXT | JSON | BINARY | SHEET | LIBSVM,
        "is infinite",
        None,
    ),
    "lines in a cell": (lambda: with_one("w\n" * 1500), JSON | BINARY | SHEET, "30 used", ["a"]),
    "lines in a quoted cell": (lambda: with_one("w\n" * 1500), TEXT, "line 23: the row does not have 4", ["a"]),
    "keys that vary within a field": (lambda: varying(lambda k: {"x": {f"k{k}": 1}}), JSON, "20000 used", ["a"]),
    "keys that vary": (lambda: varying(lambda k: {f"k{k}": 1}), JSON, "20000 used", None),
}


def outcomes(folder, files, **model):
    for name, data in files.items():
        (folder / name).write_bytes(data)
    jobs = [
        write_job(folder / f"{name}.toml", job(name, target="label" if name.endswith("svm") else "y", model=model))
        for name in files
    ]
    done = subprocess.run([sys.executable, "-c", CAPPED, *jobs], capture_output=True, text=True)
    said = dict(zip(files, map(json.loads, done.stdout.splitlines()), strict=False))
    assert done.returncode == 0, (said, done.stderr[-2000:])
    return said


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_limit_holds_in_each_format(tmp_path, case):
    make, formats, words, features = CASES[case]
    records = make()
    files = {f"t.{suffix}": write(records) for suffix, write in formats.items()}
    said = outcomes(tmp_path, files, **({"features": features} if features else {}))
    assert {name: own for name, own in said.items() if words not in own} == {}


@pytest.mark.slow
def test_cost_follows_the_data_that_is_used(tmp_path):
    recurring = pa.DictionaryArray.from_arrays([0] * 60_000, ["w" * 100_000])
    table = pa.Table.from_pylist(RECORDS * 2000).append_column("x", recurring)
    pyarrow.feather.write_feather(table, feather := io.BytesIO())
    pyarrow.parquet.write_table(table, parquet := io.BytesIO(), store_schema=False)
    files = {
        "formatted.xlsx": workbook([list("aby"), *ROWS], XFD1048576=None),
        "stray.xlsx": workbook([list("aby"), *ROWS], XFD1048576=7),
        "recurring.arrow": feather.getvalue(),
        "recurring.parquet": parquet.getvalue(),
        "empty lines.csv.gz": gzip.compress(text(RECORDS) + b"\n" * (20 << 20), 1),
    }
    used = [int(own.split()[0]) for own in outcomes(tmp_path, files).values()]
    assert used == [30, 30, 60_000, 60_000, 30]


def test_many_lags(tmp_path):
    (said,) = outcomes(tmp_path, {"t.csv": text(RECORDS * 10)}, lags={"y": 10_000}).values()
    assert "lags reach back 10,000 rows, and the source has 300" in said
