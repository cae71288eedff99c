"""A table as people save it must give the rows that were written."""

import gzip

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_connectors.files.source import FileSource
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.transforms import Number
from ssqp_stream.io.base import chunks
from ssqp_stream.io.registry import open_source
from ssqp_stream.io.spec import SourceSpec
from tests.support import fitted, job, least_squares, plant


def read(path, columns=("a", "b"), **keys):
    """The sound rows, and the places of the others."""
    layout, rows, places = FeatureSchema([Number(name) for name in columns], None), [], []
    for chunk in chunks(FileSource(SourceSpec(uri=str(path), **keys), path.parent), layout.columns):
        converted = layout.convert(chunk)
        rows += np.delete(converted.rows.features, list(converted.rejects), axis=0).tolist()
        places += [int(chunk.place(row).split()[-1]) for row in converted.rejects]
    return rows, sorted(places)


@given(
    st.lists(st.tuples(*[st.integers(-(10**9), 10**9)] * 3), min_size=3, max_size=30),
    st.sampled_from(
        [(",", "."), (",", ","), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", "."), ("   ", ".")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sets(
        st.sampled_from(["thousands", "title", "headless", "quoted", "trailing", "gaps", "gzip", "zstd", "shouting"])
    ),
)
def test_random_tables_in_random_dialects(tmp_path_factory, cents, marks, encoding, end, quirks):
    (delimiter, decimal), values = marks, (np.array(cents) / 100).tolist()

    def line(cells):
        quoted = [f'"{cell}"' if "quoted" in quirks or delimiter in cell else cell for cell in cells]
        return delimiter.join(quoted) + delimiter * ("trailing" in quirks)

    style, swap = ",.2f" if "thousands" in quirks else ".2f", str.maketrans(",.", ".," if decimal == "," else ",.")
    lines = [line([format(value, style).translate(swap) for value in row]) for row in values]
    if "gaps" in quirks:
        lines[1:1] = ["", delimiter * 2]
    names = ["column_1", "column_2", "column_3"] if "headless" in quirks else ["größe", "b", "c"]
    if "headless" not in quirks:
        lines.insert(0, line([name.replace("gr", "GR") if "shouting" in quirks else name for name in names]))
    if "title" in quirks:
        lines[:0] = ["Measurements", ""]
    data = (end.join(lines) + end).encode(encoding)
    data = (
        gzip.compress(data)
        if "gzip" in quirks
        else pa.compress(data, "zstd", asbytes=True)
        if "zstd" in quirks
        else data
    )
    (path := tmp_path_factory.mktemp("table") / "table.csv").write_bytes(data)
    assert read(path, names) == (values, [])


@pytest.mark.parametrize(
    ("text", "rejected"),
    [
        ("sep=;\na;b\n1;2,5\n3;4\n", []),
        ("Report,,\n,,\n,a,b\n0,1,2.5\n1,3,4\n,,\n", []),
        ("a,b\n1,2.5,\n3,4,\n", []),
        ("a,b,\n1,2.5\n3,4\n", []),
        ('"a","b"\n"x",1,2.5\n"y",3,4\n', []),
        ("# a b\n1.0e+00 2.5e+00\n3.0e+00 4.0e+00\n", []),
        ("a,b\nm,kg\n1,2.5\n3,4\n", [2]),
        ("a,b\n１,２．５\n3,4\n5,6²\n", [4]),
        (" A , B \n +1 , 25D-1 \n3,4", []),
        ('a,note,b\n1,"two\nlines",2.5\nx,,0\n3,5" pipe,4\n', [4]),
        ('a,b,note\n9,"9,open\n1,2.5,x\n3,4,y\n', [2]),
        ("a,b\n1,2.5\n?,1\n1,N/A\n3,4\nTotal\n", [3, 4, 6]),
        ('[\n {"a": 1,\n  "b": 2.5},\n {"B": "4", "a": 3}\n]', []),
        ('\ufeff{"a": true, "b": 2.5}\r\n\r\nnull\n{"a": 3, "b": 4}', [3]),
        ('{"a": 1, "b": 2.5}\n{"a": 0, "b": 0, "c": ' + "[" * 100_000 + "]" * 100_000 + '}\n{"a": 3, "b": 4}', [2]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_quirks(tmp_path, text, rejected):
    (tmp_path / "t.txt").write_text(text, encoding="utf-8")
    assert read(tmp_path / "t.txt") == ([[1, 2.5], [3, 4]], rejected)


def test_an_ambiguous_comma_is_refused_and_a_key_settles_it(tmp_path):
    (path := tmp_path / "t.csv").write_text("a;b\n1,234;2\n3,456;4\n")
    with pytest.raises(
        ssqp.InputError, match=r"'\d,\d+' the comma may mark decimals or thousands. Set \[source\] decimal"
    ):
        read(path)
    assert [read(path, decimal=mark)[0][0][0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(("delimiter", "half"), [(",", "1.5"), (";", "1,5")])
@pytest.mark.slow
def test_types_do_not_come_from_the_first_block(tmp_path, delimiter, half):
    (path := tmp_path / "t.csv").write_text(
        ("a:b\n" + "1:1\n" * 1_000_000 + f"{half}:1E+05\nA:1\n").replace(":", delimiter)
    )
    rows, rejected = read(path)
    assert (len(rows), rows[-1], rejected) == (1_000_001, [1.5, 1e5], [1_000_003])


def test_a_file_with_quoted_line_ends_is_cut_between_records(tmp_path):
    frame = plant(30_000)
    frame.assign(note=np.where(frame["a"] > 2, 'one,\n"two"\n1,2,3', "plain")).to_csv(tmp_path / "t.csv", index=False)
    result = ssqp.run(job(tmp_path / "t.csv", run={"workers": 7, "engine": "local"}))
    assert result.rows == {"used": 30_000, "rejected": 0}


def test_a_workbook_with_a_cover_and_a_title(tmp_path):
    book, frame = openpyxl.Workbook(), plant(50)
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (["Title"], [], [None, *frame.columns], *([None, *row] for row in frame.to_numpy().tolist())):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_allclose(fitted(ssqp.solve(job(tmp_path / "t.xlsx"))), least_squares(frame), atol=1e-9)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ssqp.InputError, match=r"Set \[source\] sheet"):
        ssqp.solve(job(tmp_path / "t.xlsx"))


def test_arrow_types_and_files_in_another_column_order(tmp_path):
    frame = (
        plant(400).round(0).assign(c=lambda f: f["c"] > 0, d=lambda f: (f["a"] * f["b"]).abs(), e=lambda f: f["y"] % 3)
    )
    table = pa.Table.from_pandas(frame[:200])
    kinds = {
        "a": pa.int8(),
        "b": pa.float32(),
        "c": pa.bool_(),
        "y": pa.float64(),
        "d": pa.decimal128(9, 2),
        "e": pa.float64(),
    }
    table = table.cast(pa.schema(kinds))
    pa.parquet.write_table(table.set_column(5, "e", table["e"].dictionary_encode()), tmp_path / "1.parquet")
    frame[200:][frame.columns[::-1]].rename(columns=str.upper).to_csv(tmp_path / "2.csv", index=False)
    np.testing.assert_allclose(fitted(ssqp.solve(job(tmp_path))), least_squares(frame), atol=1e-8)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"x" * (20 << 20), "longer than 16 MiB"),
        (b"1," * 200_000 + b"\n", "at most 100,000"),
        (bytes(range(256)) * 9, "is not text"),
    ],
    ids=["line", "columns", "binary"],
)
def test_limits(tmp_path, data, words):
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(data, 1))
    with pytest.raises(ssqp.InputError, match=words):
        read(tmp_path / "t.csv.gz")


@pytest.mark.parametrize("heading", ["message", "message text"])
@pytest.mark.parametrize(
    "texts",
    [
        ["Reset your password"],
        ["Reset your password for the staff account", "Urgent: fire drill at noon"],
        ["Call 555 now, or else", "hello", "one; two | three", "see you at 5 pm today"],
        ["same length here"] * 9,
    ],
)
def test_one_column_of_sentences_stays_whole(tmp_path, heading, texts):
    (path := tmp_path / "data.csv").write_text("\n".join([heading, texts[0], "", *texts[1:]]) + "\n")
    assert open_source(SourceSpec(uri=str(path)), tmp_path).preview().table.to_pydict() == {heading: texts}
