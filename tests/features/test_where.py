"""[source] where, against SQLite and DuckDB."""

import signal
import sqlite3
from contextlib import closing
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.spellings import TEXT_LABELS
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
    [
        "__import__('os')",
        "a IN (SELECT 1)",
        "a >",
        "a > 0; DROP TABLE t",
        'a = "x"',
        "a > 99",
        "",
        "(" * 999,
        "0 < a < 1",
        "a = b = c",
        "a IS 1",
        "a LIKE b",
    ],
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


WORDS = ["1.1", "1.10", "007", "7", "", " x", "x", "X%", "a\\b", "None", "NA", "é", "two\nlines"]
TYPED = pa.table(
    {
        "s": [*WORDS, None] * 3,
        "t": [word for word in ("7", "x", None) for _ in range(len(WORDS) + 1)],
        "n": [0, 7, -3, None, 2, 1] * 7,
        "money": [Decimal("1.10"), Decimal("0.07"), None] * 14,
    }
)
QUOTED = st.sampled_from([f"'{word}'" for word in WORDS])
STRINGS = st.sampled_from(["s", "t", "lower(s)", "UPPER(t)"]) | QUOTED
PATTERNS = QUOTED | st.sampled_from(["'_'", "'%1'", "LOWER('X%')", "'%\\%'", "'two%'", "NULL"])
AMOUNTS = st.sampled_from(["n", "money", "n / 2", "n % 3", "-n", "1.1", "0.07", "3.5", "0"])
TYPED_CONDITIONS = st.recursive(
    st.builds("{} {} {}".format, STRINGS, SIGNS, STRINGS)
    | st.builds("{} {} {}".format, AMOUNTS, SIGNS, AMOUNTS)
    | st.builds("{} IS {} NULL".format, STRINGS | AMOUNTS, NOT)
    | st.builds("{} {} {} {}".format, STRINGS, NOT, st.sampled_from(["LIKE", "ILIKE"]), PATTERNS)
    | st.builds("{} {} IN ({}, {})".format, STRINGS, NOT, STRINGS, QUOTED | st.just("NULL"))
    | st.builds("{} {} BETWEEN {} AND {}".format, STRINGS, NOT, STRINGS, STRINGS),
    lambda own: (
        st.builds("{} {} {} ({})".format, own, st.sampled_from(["AND", "OR"]), NOT, own)
        | st.builds("({}) IS {} {}".format, own, NOT, st.sampled_from(["TRUE", "FALSE", "NULL"]))
    ),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def duck():
    with duckdb.connect(config={"enable_external_access": False}) as database:
        database.register("given", TYPED.append_column("row", pa.array(range(len(TYPED)))))
        database.execute("CREATE TABLE typed AS SELECT * FROM given")
        yield database


@settings(max_examples=300)
@given(TYPED_CONDITIONS)
def test_typed_columns_mean_what_they_do_in_duckdb(duck, condition):
    expected = [row for (row,) in duck.execute(f'SELECT "row" FROM typed WHERE {condition} ORDER BY 1').fetchall()]
    holds = Where(condition).holds(TYPED, Cells(usual_spelling=TEXT_LABELS))
    assert np.flatnonzero(holds).tolist() == expected
    for row in (0, 15, 41):
        if Where(condition).rules_out({"n": TYPED["n"].cast(pa.string())[row].as_py()}, ()):
            assert not holds[row]
