"""A column of any Arrow type, in any role, gives a result or a clear error."""

import datetime as dt
import uuid
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pytest

import ssqp_stream as ssqp
from ssqp_stream.cli.check import report
from ssqp_stream.cli.init import write_job as init
from tests.support import fitted, job, least_squares, plant, write_job

FRAME = plant(40)
CODES = [k % 3 for k in range(40)]
WORDS = [f"w{k}" for k in CODES]
LISTS = [[k, k * k] for k in CODES]
NUMBERS = {
    "uint64": pa.array(CODES, pa.uint64()),
    "float16": pa.array(np.array(CODES, np.float16)),
    **{str(own): pa.array(map(Decimal, CODES), own) for own in (pa.decimal32(3, 1), pa.decimal256(40, 2))},
    "run ends": pa.RunEndEncodedArray.from_arrays(range(1, 41), CODES),
    "dictionary": pa.array(CODES).dictionary_encode(),
    "string view": pa.array(map(str, CODES), pa.string_view()),
}
OTHERS = {
    "null": pa.nulls(40),
    "bool8": pa.ExtensionArray.from_storage(pa.bool8(), pa.array([k % 2 for k in CODES], pa.int8())),
    "binary": pa.array([bytes([255, k]) for k in CODES]),
    "binary view": pa.array([bytes([255, k]) for k in CODES], pa.binary_view()),
    "fixed binary": pa.array([bytes([255, k]) for k in CODES], pa.binary(2)),
    "uuid": pa.array([uuid.UUID(int=k).bytes for k in CODES], pa.uuid()),
    "json": pa.array([f'{{"k": {k}}}' for k in CODES], pa.json_()),
    "date": pa.array([dt.date(2020, 1, 1 + k) for k in CODES]),
    "time": pa.array([dt.time(k) for k in CODES]),
    "far timestamp": pa.array([2**62 + k for k in CODES], pa.timestamp("s", "Europe/Paris")),
    "duration": pa.array(CODES, pa.duration("s")),
    "interval": pa.array([(k, 0, 0) for k in CODES], pa.month_day_nano_interval()),
    "run ends of text": pa.RunEndEncodedArray.from_arrays(range(1, 41), WORDS),
    "list view": pa.array(LISTS, pa.list_view(pa.int8())),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.array(LISTS, float)),
    "empty lists": pa.array([[]] * 40, pa.list_(pa.float64())),
    "null lists": pa.array([None] * 40, pa.list_(pa.float64())),
    "lists of lists": pa.array([[own] for own in LISTS]),
    "lists of text": pa.array([[own] for own in WORDS]),
    "lists of structs": pa.array([[{"k": k}] for k in CODES]),
    "struct": pa.array([{"k": k, "l": [k], "s": {"t": "x"}} for k in CODES]),
    "empty struct": pa.array([{}] * 40, pa.struct([])),
    "map by number": pa.array([[(k, 1.0)] for k in CODES], pa.map_(pa.int32(), pa.float64())),
    "map by bytes": pa.array([[(bytes([255, k]), [1])] for k in CODES], pa.map_(pa.binary(), pa.list_(pa.int8()))),
    "union": pa.UnionArray.from_sparse(pa.array([k % 2 for k in CODES], pa.int8()), [pa.array(CODES), pa.array(WORDS)]),
    "dictionary of lists": pa.DictionaryArray.from_arrays(CODES, LISTS[:3]),
}
ROLES = [
    {"model": {}},
    {"model": {"features": ["a", "x"]}},
    {"model": {"categorical": ["x"]}},
    {"model": {"categorical": ["x"], "missing_level": True, "hash": 8}},
    {"model": {"text": ["x"]}},
    {"model": {"interactions": [["a", "x"]]}},
    {"model": {"weight": "x"}},
    {"model": {"lags": {"x": 1}}},
    {"model": {"key": "x"}},
    {"target": "x"},
    {"target": "x", "model": {"loss": "logistic"}},
    {"source": {"where": "x <> 'w1' OR x IS NULL"}},
    {"source": {"time": "x"}, "solver": {"memory": "1h"}},
]


def written(folder, column):
    pyarrow.feather.write_feather(pa.table(FRAME).append_column("x", column), folder / "t.arrow")
    return folder / "t.arrow"


@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_are_fitted(tmp_path, kind):
    result = ssqp.solve(job(written(tmp_path, NUMBERS[kind])))
    np.testing.assert_allclose(fitted(result), least_squares(FRAME.assign(x=CODES)), atol=1e-7)


@pytest.mark.parametrize("kind", NUMBERS | OTHERS)
@pytest.mark.slow
def test_no_role_ends_in_a_traceback(tmp_path, kind, capsys):
    path, statuses = written(tmp_path, (NUMBERS | OTHERS)[kind]), set()
    for role in ROLES:
        with suppress(ssqp.InputError):
            source = {"dead_letter": str(tmp_path / "dead.jsonl"), **role.get("source", {})}
            statuses.add(ssqp.run(job(path, **role | {"source": source})).status)
    assert statuses == {"finished"}
    init(str(path), "y", tmp_path / "first.toml", [])
    assert report(write_job(tmp_path / "job.toml", job(path)), [], False) == 0
