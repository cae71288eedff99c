"""[source] where, against SQLite."""

import signal
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.selection.where import Where
from tests.support import fitted, job, least_squares, plant

ROWS = [(a, b, s) for a in (-1.5, 0.0, 2.0, None) for b in (0.0, 2.0, 10.0, None) for s in ("x", "Xy", "it's", None)]
NUMBERS = st.recursive(
    st.sampled_from(["a", '"b"', "0.0", "2.0", "-1.5", "1e1"]),
    lambda own: st.builds("({} {} {})".format, own, st.sampled_from("+-*"), own) | st.builds("abs({})".format, own),
    max_leaves=3,
)
TEXTS, SIGNS = st.sampled_from(["s", "lower(s)", "'x'", "'it''s'"]), st.sampled_from(["=", "==", "<>", "!=", "<", ">="])
NOT = st.sampled_from(["", "NOT"])
CONDITIONS = st.recursive(
    st.builds("{} {} {}".format, NUMBERS, SIGNS, NUMBERS)
    | st.builds("{} {} {}".format, TEXTS, SIGNS, TEXTS)
    | st.builds("{} IS {} NULL".format, NUMBERS | TEXTS, NOT)
    | st.builds("{} {} BETWEEN {} AND {}".format, NUMBERS, NOT, NUMBERS, NUMBERS)
    | st.builds("{} {} IN ({}, {})".format, NUMBERS, NOT, NUMBERS, NUMBERS | st.just("NULL"))
    | st.builds("s {} IN ('x', 'Xy')".format, NOT)
    | st.builds("lower(s) {} LIKE 'x%'".format, NOT),
    lambda own: st.builds("{} {} {} ({})".format, own, st.sampled_from(["AND", "or"]), NOT, own),
    max_leaves=3,
)


@given(CONDITIONS, st.booleans())
def test_a_condition_means_what_it_does_in_sql(condition, as_text):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE t (a, b, s)")
        database.executemany("INSERT INTO t VALUES (?, ?, ?)", ROWS)
        expected = [row - 1 for (row,) in database.execute(f"SELECT rowid FROM t WHERE {condition} ORDER BY rowid")]
    columns = [pa.array(own).cast(pa.string()) if as_text else pa.array(own) for own in zip(*ROWS, strict=True)]
    assert np.flatnonzero(Where(condition).holds(pa.table(columns, list("abs")), Cells())).tolist() == expected


@pytest.mark.parametrize(
    ("condition", "cells", "expected"),
    [
        ("v >= '2026-01-02'", ["2026-01-01T23:00:00-02:00", "2026-01-01 23:00:00", "soon"], [True, False, False]),
        ("v < '2026-01-02'", pd.to_datetime(["2026-01-01", "2026-01-03"]), [True, False]),
        ("v = 9007199254740993", [9007199254740993, 9007199254740992], [True, False]),
        ("v = '9007199254740993'", ["9007199254740993", "9007199254740992"], [True, False]),
        ("v", [True, False, None], [True, False, False]),
        ("v = 'true'", ["true", "false"], [True, False]),
        ("v IS NOT TRUE", [True, False, None], [False, True, True]),
        ("v <> 'north'", [1.0, 2.0], [True, True]),
        ("v > 0", ["-200", "5", "999"], [False, True, False]),
        ("v.w % 2 = 1", [{"w": 3}, {"w": 4}, None], [True, False, False]),
    ],
)
def test_cells_of_other_types(condition, cells, expected):
    assert Where(condition).holds(pa.table({"v": cells}), Cells([999])).tolist() == expected


@pytest.mark.parametrize(
    "condition",
    ["__import__('os')", "a IN (SELECT 1)", "a >", "a > 0; DROP TABLE t", 'a = "x"', "a > 99", "", "(" * 999],
)
def test_a_bad_condition_is_refused(data, condition):
    with pytest.raises(ssqp.InputError, match="where"):
        ssqp.run(job(data, source={"where": condition}))


def test_lags_levels_and_resuming_see_only_the_kept_rows(tmp_path):
    frame = plant(120_000).assign(g=np.arange(120_000) % 4)
    frame.loc[:50_000, "g"] = 3
    frame.to_csv(tmp_path / "d.csv", index=False)
    model, run = {"categorical": ["g"], "lags": {"a": 1}}, {"state": str(tmp_path / "state"), "checkpoint_every": 1e-4}
    tables = job(tmp_path / "d.csv", source={"where": "g < 2"}, model=model, run=run)
    stopped = ssqp.run(
        tables,
        callback=lambda own: own.status == "running" and own.rows["used"] > 999 and signal.raise_signal(signal.SIGTERM),
    )
    result, kept = ssqp.run(tables), frame[frame.g < 2]
    assert (stopped.status, result.rows) == ("stopped", {"used": len(kept) - 1, "rejected": 1})
    np.testing.assert_allclose(fitted(result), least_squares(kept.assign(lag=kept.a.shift())[1:]), atol=1e-9)
